"""Warnings that a fit's estimates may mislead."""

import numpy as np
import pandas as pd
import pytest
from common import YSA, codes, figure_after, warning, words

import jaxsurrogate as js


def test_a_weak_effect_is_unbounded_and_says_so(trial):
    data = trial.assign(y=np.arange(2000) % 7)
    fit, arms = js.evaluate(data, **YSA), data.groupby("a").y
    assert fit.delta.ci[0] < 0 < fit.delta.ci[1] and "unbounded" in str(fit)
    assert fit.pte.ci == (-np.inf, np.inf) and fit.to_dict()["pte"]["ci"] == [None, None]
    z = abs(arms.mean().diff()[1]) / np.sqrt(np.sum(arms.var(ddof=0) / arms.size()))
    finding = f"only {z:.1f} standard errors from zero"
    warning(fit, "weak_effect", finding, "its value says little, and its interval is unbounded")


def test_a_sound_trial_gets_no_warning():
    assert js.evaluate(js.simulate("continuous"), **YSA).warnings == []


def test_a_bandwidth_that_half_resolves_a_curve_is_flagged():
    fit = js.evaluate(js.simulate("wiggly"), **YSA, bandwidth=0.06)
    found = warning(fit, "bandwidth_sensitive", "See fit.bandwidth_sensitivity()")
    assert figure_after("by about", found) >= 1


def test_poor_overlap_gives_the_share_of_controls_beyond_the_treated():
    data = js.simulate("4")
    low, high = data.s[data.a == 1].quantile([0.01, 0.99])
    share = 1 - data.s[data.a == 0].between(low, high).mean()
    fit = js.evaluate(data, **YSA)
    warning(fit, "poor_overlap", f"{share:.0%} of the controls", "g is extrapolated")


def test_disjoint_arms_cannot_identify_g(trial):
    fit = js.evaluate(trial.assign(s=trial.s + 99 * trial.a), **YSA)
    warning(fit, "poor_overlap", "100% of the controls", "do not rely on PTE or RP")
    assert "cannot identify g" in words(fit)


def test_a_pte_below_zero_is_given_with_its_cause():
    fit = js.evaluate(js.simulate("paradox"), **YSA)
    cause = "chance does not explain", "a trial on this marker could point the wrong way"
    warning(fit, "pte_outside_range", f"PTE is {fit.pte.value:.3g}, outside 0 to 1", *cause)


def test_a_marker_of_noise_is_not_shown_to_capture_the_effect():
    fit = js.evaluate(js.simulate("noise"), **YSA)
    assert fit.delta_g.ci[0] < 0 < fit.delta_g.ci[1]
    warning(fit, "weak_marker", "g(S) includes zero", "do not show that the marker captures any")


def test_a_small_arm_and_few_events_are_counted(trial):
    small = pd.concat([trial[trial.a == 1]] * 2 + [trial[trial.a == 0][:60]])
    finding = "The smaller arm has 60 patients with a known outcome, under 200."
    warning(js.evaluate(small, **YSA), "small_sample", finding, "Go by the intervals")
    rare = trial.assign(y=trial.y * trial.a * (trial.index < 80))
    finding = f"Only {rare.y.sum():.0f} patients have the rarer outcome"
    warning(js.evaluate(rare, **YSA), "small_sample", finding, "Estimates may be biased")


@pytest.mark.slow
def test_wild_draws_of_the_papers_method_are_put_down_to_their_fold():
    columns = {"arm": "a", "time": "time", "event": "event", "landmark": 1, "horizon": 3}
    columns |= {"surrogate": "s_time", "surrogate_event": "s_event", "method": "paper"}
    wild, tame = (js.evaluate(js.simulate("progression", seed=k), **columns) for k in (9, 1))
    assert wild.pte.se > 1 > 0.2 > tame.pte.se and "weak_effect_in_fold" not in codes(tame)
    finding = f"PTE's standard error {wild.pte.se:.2g}"
    found = warning(wild, "weak_effect_in_fold", finding, "Use method='robust'")
    assert figure_after("that is only", found) < 3 < wild.delta.value / wild.delta.se
