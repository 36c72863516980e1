"""Clusters, covariates, case weights, missing values and dropout, against independent answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from common import YSA
from lifelines import CoxPHFitter
from scipy.special import expit

import jaxsurrogate as js
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.weighting.censoring import CoxIPCW

N, SIZE = 2000, 25
EVERYTHING = {"missing": "weight", "cluster": "site", "covariates": ["x"], "case_weights": "w"}
DROPOUT = {"time": "time", "event": "event", "surrogate": "s", "arm": "a", "censoring": "marker"}
DROPOUT |= {"landmark": 1, "horizon": 3}


@pytest.fixture(scope="module")
def sites():
    """80 sites of 25, randomised whole. The outcome has a part that each shares; the marker not."""
    generator, site = np.random.default_rng(0), np.arange(N) // SIZE
    a, (x, s, y) = site % 2, generator.normal(size=(3, N))
    s = s + 0.5 * a
    y = 0.8 * s + 0.3 * a + x + y + 0.6 * generator.normal(size=N // SIZE)[site]
    w = generator.gamma(4, size=N)
    return pd.DataFrame({"y": y, "s": s, "a": a, "x": x, "site": site, "w": w})


@pytest.fixture(scope="module")
def untidy(sites):
    first, second = np.random.default_rng(1).random((2, N))
    return sites.assign(
        y=sites.y.mask(first < expit(-1 - sites.s)), s=sites.s.mask(second < expit(sites.x - 2))
    )


def test_case_weights_give_weighted_least_squares_whatever_their_scale(sites):
    fit = js.evaluate(sites, **YSA, case_weights="w")
    peer = smf.wls("y ~ a", sites, weights=sites.w).fit(cov_type="HC0")
    assert (fit.delta.value, fit.delta.se) == pytest.approx((peer.params.a, peer.bse.a), rel=1e-9)
    scaled = js.evaluate(sites.assign(w=1e6 * sites.w), **YSA, case_weights="w")
    np.testing.assert_allclose(scaled.to_frame(), fit.to_frame(), rtol=1e-7)


def test_clusters_give_the_cluster_robust_se_and_a_t_interval(sites):
    delta = js.evaluate(sites, **YSA, cluster="site").delta
    robust = {"groups": sites.site, "use_correction": False}
    peer = smf.ols("y ~ a", sites).fit(cov_type="cluster", cov_kwds=robust)
    assert (delta.value, delta.se) == pytest.approx((peer.params.a, peer.bse.a * (40 / 39) ** 0.5))
    # With equal clusters that is the t test on their means.
    means = smf.ols("y ~ a", sites.groupby("site").mean()).fit()
    assert delta.ci == pytest.approx(tuple(means.conf_int().loc["a"]))


def test_the_outcome_and_g_each_get_their_own_design_effect(sites):
    fit, plain = js.evaluate(sites, **YSA, cluster="site"), js.evaluate(sites, **YSA)
    between = sites.groupby(["a", "site"]).y.mean().groupby("a").var()
    assert fit.sigma.value**2 == pytest.approx(2 * SIZE * between.sum())
    # The intraclass correlations are 0.36 / 3 and 0; 80 sites give a design effect within 16%.
    assert (fit.sigma.value / plain.sigma.value) ** 2 == pytest.approx(1 + 24 * 0.12, rel=0.35)
    assert (fit.sigma_g.value / plain.sigma_g.value) ** 2 == pytest.approx(1, rel=0.35)


def test_matched_sets_of_uneven_arms_plan_an_even_trial():
    """A set's shared part cancels at any allocation, which leaves σ² = 4 for noise of SD 1."""
    generator, site, a = np.random.default_rng(0), np.arange(N) // SIZE, np.arange(N) % 5 == 0
    s = generator.normal(0.5 * a)
    y = 0.6 * s + a + 0.8 * generator.normal(size=N) + 2 * generator.normal(size=80)[site]
    fit = js.evaluate({"y": y, "s": s, "a": a, "site": site}, **YSA, cluster="site")
    assert fit.sigma.value == pytest.approx(2, rel=0.2)


def test_covariates_give_lins_regression_and_the_variance_that_it_leaves(sites):
    fit = js.evaluate(sites, **YSA, covariates=["x"])
    peer = smf.ols("y ~ a * center(x)", sites).fit(cov_type="HC0")
    assert fit.delta.value == pytest.approx(peer.params.a, rel=1e-9)
    assert fit.delta.se == pytest.approx(peer.bse.a, rel=0.005)
    assert fit.sigma.value == pytest.approx(2 * peer.resid.std(), rel=0.005)


def test_lins_weights_are_exact_where_some_are_negative():
    trial = js.simulate("base", n=2000)
    trial["x"] = np.random.default_rng(0).normal(0.6 * trial.a, 0.5) + trial.s
    trial["y"] += 0.1 * trial.x
    treated = trial.x[trial.a == 1]
    assert (
        1 + (trial.x.mean() - treated.mean()) * (treated - treated.mean()) / treated.var()
    ).min() < 0
    peer = smf.ols("y ~ a * center(x)", trial).fit()
    assert js.evaluate(trial, **YSA, covariates="x").delta.value == pytest.approx(peer.params.a)


@pytest.mark.slow
def test_actg175_adjusted_for_the_baseline_count(actg175):
    columns = {"outcome": "cd496", "surrogate": "cd420", "arm": "arms", "treated": 1, "control": 0}
    delta = js.evaluate(actg175, **columns, covariates=["cd40"]).delta
    assert delta.value == pytest.approx(66.06, abs=0.005)
    assert delta.se == pytest.approx(11.39, rel=0.01)


def test_designs_that_change_nothing_give_the_plain_result(trial, fit):
    same = trial.assign(site=np.arange(N), w=7.0, x=1.0)
    np.testing.assert_array_equal(js.evaluate(same, **YSA, **EVERYTHING).to_frame(), fit.to_frame())


@pytest.mark.slow
def test_weights_for_missing_values_recover_the_complete_trial(sites, untidy):
    fit = js.evaluate(untidy, **YSA, **EVERYTHING)

    def lin(rows):
        centred = rows.assign(x=rows.x - np.average(rows.x, weights=rows.w))
        return smf.wls("y ~ a * x", centred, weights=rows.w).fit().params.a

    assert fit.delta.value == pytest.approx(lin(sites), abs=0.5 * fit.delta.se)
    complete = np.average(sites.s, weights=sites.w * sites.a) - np.average(
        sites.s, weights=sites.w * (1 - sites.a)
    )
    predicted = fit.pte_predictive.value * fit.delta.value
    assert predicted == pytest.approx(0.8 * complete, rel=0.2)


@pytest.mark.slow
def test_influence_values_agree_with_finite_differences_with_everything_together(untidy):
    influence = js.evaluate(untidy, **YSA, **EVERYTHING).influence()
    theta = js.estimator(untidy, **YSA, **EVERYTHING)
    step = 1e-4 * np.random.default_rng(0).normal(size=theta.n)
    up, down = theta(1 + step), theta(1 - step)
    names = "delta", "delta_g", "pte", "sigma", "sigma_g"
    change = {name: float(getattr(up, name)) - float(getattr(down, name)) for name in names}
    change["rp_50"] = float(up.rp(50)) - float(down.rp(50))
    # Each site's derivative is stretched for its leverage.
    derivative = influence[list(change)].div(theta._setup.units.leverage_correction, axis=0)
    np.testing.assert_allclose(2 * step @ derivative, list(change.values()), rtol=1e-4)


@pytest.mark.slow
def test_the_censoring_model_is_a_cox_fit():
    frame = js.simulate("dropout", n=N)
    dropout = js.estimator(frame, **DROPOUT)._setup.plan.weighting.for_outcome[0]
    weights = np.random.default_rng(0).gamma(4, size=len(dropout.terms))
    unpenalised = dropout._replace(ridge=np.full(2, 1e-12))
    coefficients, hazard = compiled(CoxIPCW.fit)(unpenalised, weights)
    used = dropout.terms.any(0)
    for arm in (0, 1):
        rows = np.flatnonzero((frame.a == arm) & frame.s.notna())
        own, terms = frame.iloc[rows], pd.DataFrame(dropout.terms[rows][:, used]).add_prefix("x")
        time, lost = own.time.clip(upper=3).values, ((own.event == 0) & (own.time < 3)).values
        peer = CoxPHFitter().fit(
            terms.assign(time=time, lost=lost, w=weights[rows]),
            *("time", "lost"),
            weights_col="w",
            robust=True,
            fit_options={"precision": 1e-12, "r_precision": 1e-14},
        )
        np.testing.assert_allclose(coefficients[arm, used], peer.params_, atol=1e-4)
        expected = peer.predict_cumulative_hazard(terms, times=[3]).iloc[0]
        np.testing.assert_allclose(hazard[rows][time == 3], expected[time == 3], rtol=1e-3)
