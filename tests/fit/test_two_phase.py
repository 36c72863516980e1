"""A marker that is assayed in a sample chosen by the outcome."""

from collections import Counter

import numpy as np
import pytest
from common import codes
from jax.tree_util import Partial
from scipy.special import expit

import jaxsurrogate as js
from jaxsurrogate.checks.association import Residuals
from jaxsurrogate.checks.conduct import extreme_weights
from jaxsurrogate.checks.contrasts import Patients, Sharing, conditional_means
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.request import Columns
from jaxsurrogate.engine.curve_variance import _cell_ends, curve_variance
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import pad_patients
from jaxsurrogate.weighting.model import WeightingModel, weighting_model

PLAIN = {"surrogate": "s", "arm": "a", "outcome": "y", "missing": "two_phase"}
CENSORED = {"surrogate": "s", "arm": "a", "time": "time", "event": "event", "missing": "two_phase"}
CENSORED |= {"horizon": 3, "landmark": 1}


def weights_of(data, columns):
    model = weighting_model(load_trial(data, Columns(**columns)))
    found = compiled(WeightingModel.reweight)(model, pad_patients(np.ones(len(data))))
    return np.asarray(found.outcome)[: len(data)]


def test_with_a_binary_outcome_it_is_the_analysis_with_the_sampling_fractions():
    trial = js.simulate("two_phase", 2000, seed=1)
    fraction = trial.s.notna().groupby([trial.a, trial.y]).transform("mean")
    np.testing.assert_allclose(weights_of(trial, PLAIN), trial.s.notna() / fraction)


@pytest.mark.slow
def test_delta_and_its_standard_error_are_those_of_all_patients():
    trial = js.simulate("two_phase", 2000, seed=1)
    fit, arms = js.evaluate(trial, **PLAIN), trial.groupby("a").y
    assert fit.delta.value == pytest.approx(arms.mean().diff().iloc[1])
    assert fit.delta.se == pytest.approx(np.sqrt(np.sum(arms.var(ddof=0) / arms.size())))
    assert abs(fit.pte.value - js.exact_values("two_phase").pte) < 3 * fit.pte.se
    assert not {"marker_missing_by_outcome", "extreme_weights"} & codes(fit)
    with pytest.raises(js.InputError, match="Assay every patient"):
        fit.transformation.test(trial, arm="a", missing="two_phase")


@pytest.mark.slow
def test_a_continuous_outcome_keeps_its_mean_when_some_are_missing():
    trial = js.simulate("two_phase_continuous", 2000, seed=2)
    trial["y"] = trial.y.mask(trial.index % 10 == 0)
    weighted = trial.assign(w=weights_of(trial, PLAIN)).dropna()
    for arm, own in weighted.groupby("a"):
        assert np.average(own.y, weights=own.w) == pytest.approx(trial.y[trial.a == arm].mean())
        assert own.w.sum() == pytest.approx(np.sum(trial.a == arm))


def test_cases_after_the_horizon_do_not_crowd_out_the_other_survivors():
    from lifelines import KaplanMeierFitter

    trial = js.simulate("two_phase_survival", 2000, seed=3)
    trial["w"] = weights_of(trial, CENSORED)
    for _, own in trial.groupby("a"):
        survivors = own[own.time > 3]
        expected = KaplanMeierFitter().fit(own.time, own.event).predict(3)
        assert survivors.w.sum() / own.w.sum() == pytest.approx(expected)
        later = np.average(survivors.event, weights=survivors.w)
        assert later == pytest.approx(survivors.event.mean())


@pytest.mark.slow
def test_covariates_are_the_sampling_strata():
    trial, generator = js.simulate("binary", 2000, seed=4), np.random.default_rng(0)
    high = trial.s + 0.5 * generator.normal(size=len(trial)) > 0.25
    chance = np.where(trial.y == 0, 1, np.where(high, 0.1, 0.7))
    sample = trial.assign(s=trial.s.where(generator.random(len(trial)) < chance), high=1 * high)
    errors = []
    for more in ({}, {"covariates": "high"}):
        weights = weights_of(sample, PLAIN | more)
        errors.append(abs(np.average(trial.s, weights=weights) - trial.s.mean()))
    assert errors[1] < 0.06 and errors[0] > 0.25


def test_an_arm_whose_cases_were_not_assayed_is_refused():
    trial = js.simulate("two_phase", 2000, seed=1)
    trial["s"] = trial.s.mask((trial.y == 0) & (trial.a == 1))
    with pytest.raises(js.InputError, match=r"treated arm.*cannot be weighted"):
        load_trial(trial, Columns(**PLAIN))


def rare_cases(seed, slope, assayed=0.05):
    """A lognormal marker, which is assayed in the cases and in a few of the rest."""
    rng, a = np.random.default_rng(seed), np.arange(2000) % 2
    u = rng.normal(0.5 * a)
    y = 1 * (rng.random(2000) < expit(-3.2 - slope * u - 0.3 * a))
    return {"a": a, "y": y, "s": np.where(y | (rng.random(2000) < assayed), np.exp(u), np.nan)}


@pytest.mark.slow
def test_rare_cases_with_a_good_marker_seldom_raise_an_alarm():
    fits = [js.evaluate(rare_cases(seed, 1.3, 0.1), **PLAIN) for seed in range(20)]
    counts = Counter(code for fit in fits for code in codes(fit))
    assert counts["not_predictive"] == 0
    assert counts["bandwidth_sensitive"] <= 2 and counts["c2_violated"] <= 2


@pytest.mark.parametrize(("slope", "least", "most"), [(0, 0.01, 0.08), (1.3, 0.95, 1)])
def test_the_score_test_has_its_size_and_its_power_with_rare_cases(slope, least, most):
    def rejects(a, y, s):
        rows = ~np.isnan(s)
        cases = Residuals.of(y[rows], a[rows], np.where(y, 1, 20)[rows])
        return cases.p_value(np.log(s[rows, None])) < 0.05

    assert least <= np.mean([rejects(**rare_cases(seed, slope)) for seed in range(300)]) <= most


def test_a_bin_that_holds_only_cases_in_one_arm_is_no_reversal():
    def reversed_somewhere(a, y, s):
        rows = ~np.isnan(s)
        patients = Patients(-np.log(s[rows]), y[rows], a[rows], np.where(y, 1.0, 20)[rows])
        _, control, treated, margin = conditional_means(patients, 0.95, Sharing())
        return np.any(treated - control > margin)

    assert np.mean([reversed_somewhere(**rare_cases(seed, 3)) for seed in range(200)]) <= 0.05


@pytest.mark.slow
def test_the_bands_have_the_leverage_correction():
    trial = js.simulate("two_phase_continuous", 2000, seed=2)
    setup = js.evaluate(trial, **PLAIN)._results.setup
    curve = Partial(_cell_ends, setup.plan, setup.bandwidth)
    influence = setup.sampling.linearise(curve).influence
    assert setup.units.leverage_correction.max() > 1.1
    np.testing.assert_allclose(curve_variance(setup).covariance, influence.T @ influence, atol=1e-9)


@pytest.mark.parametrize(("weight", "warned"), [(40, False), (80, True)])
def test_a_sampling_weight_is_extreme_only_if_it_is_much_of_an_arm(weight, warned):
    trial = load_trial(js.simulate("two_phase_continuous", 2000), Columns(**PLAIN))
    weights = np.where(np.arange(2000) == trial.has_marker.argmax(), weight, 1.0)
    assert bool(list(extreme_weights(trial, weights))) == warned
