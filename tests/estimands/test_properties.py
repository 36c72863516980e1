"""What must hold of the estimator on any trial."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from common import YSA
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.estimands.theta import theta, whole_sample_fit
from jaxsurrogate.learners.binning import Rows
from jaxsurrogate.runtime.compiling import compiled

both_methods = pytest.mark.parametrize("method", ["robust", "paper"])
few = settings(max_examples=8, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10**6)
factors = st.floats(-6, 6).map(lambda power: 10**power)
signs = st.sampled_from([-1, 1])


def summary(estimands):
    return np.append(estimands.pte, estimands.effect_sizes)


def at_ones(frame, method):
    estimator = js.estimator(frame, **YSA, method=method)
    return jax.tree.map(np.asarray, estimator(np.ones(estimator.n)))


def fitted(frame, method):
    """The setup, ĝ from all rows on its grid, and ĝ as a function."""
    setup = js.estimator(frame, **YSA, method=method)._setup
    g = compiled(whole_sample_fit)(setup.plan, setup.ones, setup.bandwidth)

    def function(marker):
        cell, offset = setup.layout.grid.locate(np.asarray(marker, float))
        return (1 - offset) * g.left[cell] + offset * g.right[cell]

    return setup, g, function


@few
@given(st.sampled_from(["1", "4", "two_edges", "skewed", "continuous", "discrete"]), seeds)
def test_g_has_the_outcomes_mean_among_controls(setting, seed):
    frame = js.simulate(setting, n=2000, seed=seed)
    controls = frame[frame.a == 0]
    assert fitted(frame, "robust")[2](controls.s).mean() == pytest.approx(controls.y.mean())


@few
@given(st.sampled_from(["1", "4", "two_edges", "continuous"]), seeds)
def test_the_papers_g_meets_the_constraint_under_the_smoothed_control_density(setting, seed):
    frame = js.simulate(setting, n=2000, seed=seed)
    setup, _, g = fitted(frame, "paper")
    controls = frame[frame.a == 0]
    jitter = setup.bandwidth[0] * stats.norm.ppf((np.arange(50) + 0.5) / 50)
    smoothed = g(np.add.outer(controls.s.to_numpy(), jitter).ravel()).mean()
    assert smoothed == pytest.approx(controls.y.mean(), abs=2e-3 * frame.y.std())


@both_methods
@few
@given(seeds)
def test_g_is_continuous_at_each_junction_and_parallel_to_the_control_mean_beyond(method, seed):
    frame = js.simulate("two_edges", n=2000, seed=seed)
    # Without noise, and with slopes of opposite sign, so that following m_1 or staying flat shows.
    frame = frame.assign(y=np.where(frame.a == 1, 4 + 0.2 * frame.s, -0.5 * frame.s))
    setup, _, g = fitted(frame, method)
    low, high = setup.layout.edges[1]
    assert (low, high) == pytest.approx((1, 3), abs=0.06)
    for junction, beyond in ((low, np.linspace(0.5, low, 9)), (high, np.linspace(high, 4.5, 9))):
        inside = junction + 1e-3 * np.sign(2 - junction)
        np.testing.assert_allclose(g(beyond), g([inside]) - 0.5 * (beyond - junction), atol=0.08)


@both_methods
@few
@given(signs, factors, st.floats(-100, 100))
def test_affine_changes_of_the_outcome_only_rescale_the_effects(trial, method, sign, factor, shift):
    before = at_ones(trial, method)
    after = at_ones(trial.assign(y=sign * factor * (trial.y + shift)), method)
    np.testing.assert_allclose(summary(after), summary(before), rtol=1e-7)
    assert after.delta_g == pytest.approx(sign * factor * before.delta_g)


@both_methods
@few
@given(factors, st.floats(-100, 100))
def test_the_markers_units_do_not_matter(trial, method, factor, shift):
    after = at_ones(trial.assign(s=factor * (trial.s + shift)), method)
    np.testing.assert_allclose(summary(after), summary(at_ones(trial, method)), rtol=1e-6)


@both_methods
@pytest.mark.parametrize("setting", ["1", "4"])
def test_the_markers_sign_matters_no_more_than_the_binning(method, setting):
    frame = js.simulate(setting, n=2000)
    after = at_ones(frame.assign(s=-frame.s), method)
    np.testing.assert_allclose(summary(after), summary(at_ones(frame, method)), rtol=1e-3)


@both_methods
@few
@given(seeds)
def test_an_outcome_that_the_marker_determines_is_fully_explained(method, seed):
    """It holds in the limit, so the trial is large enough for smoothing to leave little bias."""
    frame = js.simulate("continuous", n=16_000, seed=seed)
    assert at_ones(frame.assign(y=np.tanh(frame.s)), method).pte == pytest.approx(1, abs=0.02)


def test_a_perfect_but_noisy_surrogate_has_a_pte_of_one_on_average():
    values = [at_ones(js.simulate("perfect", 2000, seed), "robust").pte for seed in range(40)]
    assert abs(np.mean(values) - 1) < 3 * stats.sem(values) < 0.06


@both_methods
def test_a_zero_weight_equals_dropping_the_row(trial, method):
    estimator = js.estimator(trial, **YSA, method=method)
    setup, kept = estimator._setup, np.random.default_rng(0).random(estimator.n) < 0.8
    rows = Rows(*(part[..., np.flatnonzero(kept)] for part in setup.plan.rows))
    dropped = compiled(theta)(replace(setup.plan, rows=rows), np.ones(kept.sum()), setup.bandwidth)
    np.testing.assert_allclose(summary(estimator(kept * 1.0)), summary(dropped), rtol=1e-9)


def test_influence_values_agree_with_finite_differences(trial, fit):
    estimator, influence = js.estimator(trial, **YSA), fit.influence()
    step = 1e-4 * np.random.default_rng(0).normal(size=estimator.n)
    up, down = estimator(1 + step), estimator(1 - step)
    with jax.enable_x64(True):
        for name in ("delta", "delta_g", "pte", "sigma", "sigma_g"):
            change = float(getattr(up, name) - getattr(down, name)) / 2
            assert influence[name] @ step == pytest.approx(change, rel=1e-5), name
        change = float(up.rp(50) - down.rp(50)) / 2
    assert influence["rp_50"] @ step == pytest.approx(change, rel=1e-5)


@both_methods
def test_derivatives_in_weights_and_bandwidth_agree_with_finite_differences(method):
    estimator = js.estimator(js.simulate("two_edges", n=2000), **YSA, method=method)
    generator = np.random.default_rng(1)
    weights, h = generator.exponential(size=estimator.n) + 0.01, estimator.bandwidth
    step = 1e-5 * generator.normal(size=estimator.n)
    with jax.enable_x64(True):
        by_weight, by_h = jax.jit(jax.grad(lambda *x: estimator(*x).pte, (0, 1)))(weights, h)
        change = estimator(weights + step, h).pte - estimator(weights - step, h).pte
        assert float(by_weight @ step) == pytest.approx(float(change) / 2, rel=1e-5)
        change = estimator(weights, h + 1e-5).pte - estimator(weights, h - 1e-5).pte
        assert float(by_h) == pytest.approx(float(change) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("setting", ["1", "unequal", "continuous"])
def test_the_autodiff_se_of_delta_is_its_closed_form(setting):
    frame = js.simulate(setting, n=2000)
    arms, fit = frame.groupby("a").y, js.evaluate(frame, **YSA)
    assert fit.delta.se == pytest.approx(np.sqrt((arms.var(ddof=0) / arms.size()).sum()), rel=1e-10)
    assert fit.sigma.value == pytest.approx(np.sqrt(2 * arms.var(ddof=0).sum()), rel=1e-10)


def test_the_seed_barely_moves_pte_on_actg175(actg175):
    columns = {"outcome": "event_free", "surrogate": "cd420", "arm": "treat"}
    fits = [js.evaluate(actg175, **columns, seed=seed).pte for seed in range(20)]
    assert 0 < np.std([each.value for each in fits], ddof=1) < 0.1 * min(each.se for each in fits)
