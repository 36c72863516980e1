"""A marker that holds the outcome, and one that was assayed mostly in cases."""

import numpy as np
import pytest
from common import figure_after, warning
from lifelines import KaplanMeierFitter
from validation import marker_mistakes as mistakes

import jaxsurrogate as js


@pytest.mark.parametrize("case", list(mistakes.cases()), ids=lambda case: case[0])
def test_each_warning_fires_where_it_is_due_and_not_elsewhere(case):
    _, code, due, draw, options = case
    assert abs(mistakes.share_warned(code, draw, options, 2000, 10) - due) <= 0.1


def test_a_progression_time_is_named():
    trial = mistakes.illness_death(2000, 0)
    fit = js.evaluate(trial, **mistakes.CENSORED, surrogate="first")
    finding = "The marker 'first' appears to be a time to an event"
    warning(fit, mistakes.LATE, finding, "with its status as surrogate_event=")


@pytest.mark.parametrize("missing", ["drop", "weight"])
def test_a_marker_assayed_in_cases_gives_the_effect_in_all_patients(missing):
    trial = mistakes.vaccine(2000, 0, mistakes.cases_and_some)
    fit = js.evaluate(trial, **mistakes.BINARY, missing=missing)
    shown = figure_after("Δ is", warning(fit, mistakes.SAMPLED, "Pass missing='two_phase'"))
    assert shown == pytest.approx(trial.groupby("a").y.mean().diff().iloc[1], rel=0.01)


def test_the_severity_follows_how_far_the_sampling_moves_the_means():
    def severity(trial):
        (found,) = mistakes.marker_missing_by_outcome(
            mistakes.load_trial(trial, mistakes.Columns(**mistakes.BINARY))
        )
        return found.severity

    assert severity(mistakes.vaccine(2000, 0, mistakes.cases_and_some)) == "serious"
    # Both tails of the outcome lose their markers, so its mean is as it was.
    y = np.tile(np.linspace(-1, 1, 1000), 2)
    trial = {"y": y, "s": np.where(abs(y) > 0.9, np.nan, y), "a": np.repeat([0, 1], 1000)}
    assert severity(trial) == "caution"


def test_with_a_censored_outcome_that_effect_is_kaplan_meiers():
    trial = mistakes.subsample(2000, 0, mistakes.cases_and_some)
    fit = js.evaluate(trial, **mistakes.CENSORED, surrogate="lab")
    shown = figure_after("Δ is", warning(fit, mistakes.SAMPLED))
    control, treated = (
        KaplanMeierFitter().fit(arm.os, arm.died).predict(1095) for _, arm in trial.groupby("a")
    )
    assert shown == pytest.approx(treated - control, rel=0.01)
