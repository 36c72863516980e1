"""Censoring weights, and patients who fail before the marker is measured."""

import numpy as np
import pytest
from common import YSA, codes, warning
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight
from validation.censored_trials import COLUMNS, HORIZON, LANDMARK, SCENARIOS, draw, exact

import jaxsurrogate as js
from jaxsurrogate.estimands.theta import whole_sample_fit
from jaxsurrogate.runtime.compiling import compiled

NORMAL, _, DISCRETE = SCENARIOS.values()
every_smoother = pytest.mark.parametrize(
    ("scenario", "method"),
    [(NORMAL, "robust"), (NORMAL, "paper"), (DISCRETE, "robust"), (DISCRETE, "paper")],
    ids=["robust", "paper", "discrete robust", "discrete paper"],
)


def kaplan_meier(data, arm, weights=None):
    """Survival at the horizon, and Greenwood's standard error."""
    rows = data["a"] == arm
    weights = None if weights is None else weights[rows]
    curve = SurvfuncRight(data["t"][rows], data["e"][rows], freq_weights=weights)
    last = np.searchsorted(curve.surv_times, HORIZON, side="right") - 1
    return curve.surv_prob[last], None if weights is not None else curve.surv_prob_se[last]


@pytest.fixture(scope="module")
def tied():
    """Times in quarters, so that events and censorings tie, also at the landmark and horizon."""
    data = draw(NORMAL, 2000, 0)
    return data | {"t": np.ceil(4 * data["t"]) / 4}


def test_without_censoring_it_is_the_binary_analysis(trial, fit):
    times = np.random.default_rng(0).uniform(0.1, 1, len(trial)) + trial.y
    data = trial.assign(t=times, e=(trial.y == 0) | (times > 1.5))
    censored = js.evaluate(data, time="t", event="e", horizon=1, surrogate="s", arm="a")
    np.testing.assert_allclose(censored.to_frame(), fit.to_frame(), rtol=1e-9)


def test_delta_and_its_se_are_kaplan_meier_and_greenwood(tied):
    (control, control_se), (treated, treated_se) = (kaplan_meier(tied, arm) for arm in (0, 1))
    fit = js.evaluate(tied, **COLUMNS)
    assert fit.delta.value == pytest.approx(treated - control, rel=1e-10)
    assert fit.delta.se == pytest.approx(np.hypot(control_se, treated_se), rel=1e-8)
    # Power is that of a trial that follows everyone to the horizon.
    binomial = 2 * (treated * (1 - treated) + control * (1 - control))
    assert fit.sigma.value == pytest.approx(np.sqrt(binomial), rel=1e-10)


def test_the_weights_reach_the_kaplan_meier(tied):
    weights = np.random.default_rng(0).poisson(1, 2000) + 0.0
    kept = {name: column[weights > 0] for name, column in tied.items()}
    control, treated = (kaplan_meier(kept, arm, weights[weights > 0])[0] for arm in (0, 1))
    found = js.estimator(tied, **COLUMNS)(weights)
    assert float(found.delta) == pytest.approx(treated - control, rel=1e-10)


def test_influence_values_include_the_censoring_weights(tied):
    step = 1e-4 * np.random.default_rng(0).normal(size=2000)
    theta, influence = js.estimator(tied, **COLUMNS), js.evaluate(tied, **COLUMNS).influence()
    change = (float(theta(1 + step).pte) - float(theta(1 - step).pte)) / 2
    assert influence.pte @ step == pytest.approx(change, rel=1e-5)
    assert (influence.pte[~tied["e"] & (tied["t"] < HORIZON)] != 0).all()


@every_smoother
@pytest.mark.slow
def test_estimates_with_early_failures_are_close_to_unbiased(scenario, method):
    thetas = (js.estimator(draw(scenario, 2400, k), **COLUMNS, method=method) for k in range(40))
    values = [float(theta(np.ones(2400)).delta_g) for theta in thetas]
    truth = exact(scenario)
    assert abs(np.mean(values) - truth["pte"] * truth["delta"]) < 3 * stats.sem(values) < 0.01


def g_of_early_failures(data, method):
    setup = js.estimator(data, **COLUMNS, method=method)._setup
    g = compiled(whole_sample_fit)(setup.plan, setup.ones, setup.bandwidth)
    return g.left[setup.layout.grid.early_cell], g.multiplier


@every_smoother
def test_g_of_early_failures_is_lambda_times_their_ratio(scenario, method):
    data = draw(scenario._replace(censoring_rate=(1e-9, 1e-9)), 2400, 0)
    control, treated = (np.mean(data["t"][data["a"] == arm] <= LANDMARK) for arm in (0, 1))
    value, multiplier = g_of_early_failures(data, method)
    # The default method adds about one patient to the treated count.
    assert value == pytest.approx(multiplier * control / treated, rel=0.03)


@every_smoother
def test_with_no_treated_early_failure_their_g_is_their_outcome(scenario, method):
    value, _ = g_of_early_failures(draw(scenario._replace(early=(0.05, 0)), 2400, 0), method)
    assert value == pytest.approx(0, abs=1e-6)


def test_excluding_early_failures_is_the_analysis_of_those_left():
    data = draw(NORMAL._replace(censoring_rate=(1e-9, 1e-9)), 2400, 0)
    left = {name: column[data["t"] > LANDMARK] for name, column in data.items()}
    excluded = js.evaluate(data, **COLUMNS, early_failures="exclude")
    np.testing.assert_allclose(excluded.to_frame(), js.evaluate(left, **YSA).to_frame(), rtol=1e-9)


def test_extreme_weights_get_a_warning(tied):
    heavy = draw(NORMAL._replace(censoring_rate=(0.1, 0.9)), 2000, 0)
    uncensored = kaplan_meier(heavy | {"e": ~heavy["e"]}, 1)[0]
    finding = (
        f"weight is {1 / uncensored:.0f}: some patients had a low probability of being uncensored"
    )
    warning(js.evaluate(heavy, **COLUMNS), "extreme_weights", finding, "Use an earlier horizon.")
    assert "extreme_weights" not in codes(js.evaluate(tied, **COLUMNS))
