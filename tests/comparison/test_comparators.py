"""The four comparators as a function of the weights."""

import jax
import numpy as np
import pytest
from common import PEERS, reference_trial
from comparator_reference import reference_comparators
from jax.tree_util import Partial
from validation.censored_trials import HORIZON, SCENARIOS, draw

import jaxsurrogate as js
from jaxsurrogate.comparison.comparators import NAMES, comparators, prepare_comparators
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.trial import Dropped, TrialData
from jaxsurrogate.inference.distribution import linearise
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import bucket, padded
from jaxsurrogate.weighting.model import weighting_model


def as_trial(y, s, a, known, time=None):
    """The arrays as they are, without the checks of reading."""
    columns = Columns(surrogate="s", arm="a", horizon=None if time is None else HORIZON)
    early, index = np.isnan(s) & known, np.arange(len(y))
    return TrialData(columns, s, a == 1, y, known, early, time, None, index, "1", "0", Dropped())


def prepared(y, s, a, discrete=False):
    sample = as_trial(y, s, a, np.ones(len(y), bool))
    return prepare_comparators(sample, weighting_model(sample), discrete)


def estimates(y, s, a, weights=None, discrete=False):
    weights = padded(np.ones(len(y)) if weights is None else weights, bucket(len(y)))
    return compiled(comparators)(prepared(y, s, a, discrete), weights)


def arrays(setting, n=2000, seed=0):
    return js.simulate(setting, n, seed).to_numpy(float).T


def assert_matches_definitions(found, expected):
    np.testing.assert_allclose(found[:2], expected[:2], rtol=0, atol=1e-3)
    np.testing.assert_allclose(found[2:], expected[2:], rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", PEERS.index.levels[0])
def test_they_match_the_r_packages(name):
    found = estimates(*reference_trial(name).to_numpy(float).T, discrete=name == "discrete_marker")
    peer = PEERS.loc[name].value
    assert found.delta == pytest.approx(peer["delta"], rel=1e-8)
    np.testing.assert_array_less(abs(found.pte - peer[list(NAMES)]), [0.01, 1e-3, 1e-8, 1e-8])
    np.testing.assert_allclose(found.explained, found.pte * found.delta)


@pytest.mark.parametrize("setting", ["1", "4", "two_edges", "skewed", "unequal", "continuous"])
def test_they_match_their_unbinned_definitions_under_weights(setting):
    data, weights = arrays(setting), np.random.default_rng(0).exponential(size=2000)
    expected = reference_comparators(*data, weights)
    assert_matches_definitions(estimates(*data, weights).pte, expected)


@pytest.mark.parametrize("arm", [0, 1])
def test_a_wild_outlier_costs_no_accuracy(arm):
    y, s, a = arrays("continuous")
    s = np.where(np.arange(2000) == np.argmax(a == arm), 1e5, s)
    assert_matches_definitions(estimates(y, s, a).pte, reference_comparators(y, s, a))


def test_a_control_only_level_takes_the_nearest_treated_levels_mean():
    y, s, a = arrays("discrete")
    s = np.where(a == 1, np.maximum(s, 1), s)
    predicted = np.mean([y[(a == 1) & (s == max(level, 1))].mean() for level in s[a == 0]])
    explained = estimates(y, s, a, discrete=True).explained[NAMES.index("pte_parast")]
    assert explained == pytest.approx(y[a == 1].mean() - predicted, abs=1e-8)


def test_in_a_large_trial_the_parast_estimate_reaches_its_limit():
    """In this setting both arms have slope 1, so the explained effect is the marker's, 0.6."""
    y, s, a = arrays("continuous", n=200_000)
    found = estimates(y, s, a)
    assert found.explained[1] == pytest.approx(found.explained[2], abs=0.01)
    assert found.explained[1] == pytest.approx(0.6, abs=0.025)


def test_censoring_reweights_and_early_failures_form_a_category():
    data = draw(SCENARIOS["normal marker"], 2000, 0)
    y, known = 1.0 * (data["t"] > HORIZON), data["e"] | (data["t"] > HORIZON)
    weights = np.empty(2000)
    for rows in (np.flatnonzero(data["a"] == arm) for arm in (0, 1)):
        rows = rows[np.argsort(data["t"][rows])]
        weights[rows] = 1 / np.cumprod(1 - ~known[rows] / np.arange(len(rows), 0, -1))
    sample = as_trial(y, data["s"], data["a"], known, data["t"])
    plan = prepare_comparators(sample, weighting_model(sample), False)
    found = compiled(comparators)(plan, padded(np.ones(2000), bucket(2000)))
    expected = reference_comparators(*(x[known] for x in (y, data["s"], data["a"], weights)))
    assert_matches_definitions(found.pte, expected)


def test_derivatives_agree_with_finite_differences():
    data, step = arrays("4"), 1e-5 * np.random.default_rng(0).normal(size=2000)
    ones = padded(np.ones(2000), bucket(2000))
    spread = linearise(Partial(comparators, prepared(*data)), ones, 2000)
    change = (estimates(*data, 1 + step).pte - estimates(*data, 1 - step).pte) / 2
    np.testing.assert_allclose(step @ spread.influence.pte, change, rtol=1e-5)


@pytest.mark.parametrize(
    "marker",
    [
        pytest.param(lambda s, a: np.append(1e9, s[1:]), id="outlier"),
        pytest.param(lambda s, a: np.exp(4 * s), id="skewed"),
        pytest.param(lambda s, a: s + 1000 * a, id="disjoint"),
        pytest.param(lambda s, a: s * (1 - a), id="constant among the treated"),
        pytest.param(lambda s, a: np.maximum(s, 2), id="no interquartile range"),
        pytest.param(lambda s, a: a, id="the arm itself"),
    ],
)
def test_values_and_derivatives_are_finite_in_float32_with_zero_weights(marker):
    y, s, a = arrays("continuous")
    plan = prepared(y, marker(s, a), a)
    plan = jax.tree.map(lambda x: x.astype("f4") if x.dtype.kind == "f" else x, plan)
    weights = padded((abs(s - 1) > 0.5).astype("f4") * (s < 2.5), bucket(2000))
    spread = linearise(Partial(comparators, plan), weights, 2000)
    assert np.isfinite([spread.value.pte, spread.se.pte]).all()


def test_plans_of_one_bucket_stack_for_vmap():
    trials = [arrays("1", 1800), arrays("skewed", 2400), arrays("discrete", 2000)]
    plans = jax.tree.map(lambda *x: np.stack(x), *(prepared(*each) for each in trials))
    weights = np.array([padded(np.ones(len(y)), 2400) for y, _, _ in trials])
    found = compiled(jax.vmap(comparators))(plans, weights).pte
    np.testing.assert_allclose(found, [estimates(*each).pte for each in trials], rtol=1e-9)
