"""Warnings that a fit's estimates may mislead."""

import numpy as np
import pandas as pd
import pytest
from common import YSA, codes

import jaxsurrogate as js


def test_a_weak_effect_is_unbounded_and_says_so(trial):
    fit = js.evaluate(trial.assign(y=np.arange(2000) % 7), **YSA)
    assert fit.delta.ci[0] < 0 < fit.delta.ci[1]
    assert fit.pte.ci == (-np.inf, np.inf) and fit.to_dict()["pte"]["ci"] == [None, None]
    assert "weak_effect" in codes(fit) and "unbounded" in str(fit)


@pytest.mark.parametrize(
    ("setting", "code"),
    [
        ("4", "poor_overlap"),
        ("paradox", "pte_outside_range"),
        ("noise", "weak_marker"),
        ("wiggly", "lack_of_fit"),
    ],
)
def test_each_hazard_gets_its_warning(setting, code):
    assert code in codes(js.evaluate(js.simulate(setting), **YSA))


def test_a_sound_trial_gets_no_warning():
    assert js.evaluate(js.simulate("continuous"), **YSA).warnings == []


def test_a_bandwidth_that_half_resolves_a_curve_is_flagged():
    assert "bandwidth_sensitive" in codes(js.evaluate(js.simulate("wiggly"), **YSA, bandwidth=0.06))


def test_a_small_arm_few_events_and_disjoint_arms_are_flagged(trial):
    small = pd.concat([trial[trial.a == 1]] * 2 + [trial[trial.a == 0][:60]])
    assert "small_sample" in codes(js.evaluate(small, **YSA))
    rare = trial.assign(y=trial.y * trial.a * (trial.index < 80))
    assert "small_sample" in codes(js.evaluate(rare, **YSA))
    assert "cannot identify g" in " ".join(
        str(js.evaluate(trial.assign(s=trial.s + 99 * trial.a), **YSA)).split()
    )
