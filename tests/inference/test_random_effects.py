"""The random-effects models, against dense matrices, importance sampling and quadrature."""

import json
import subprocess
import sys

import numpy as np
import pytest
from meta_effects import programme
from scipy import integrate, linalg, stats

from jaxsurrogate.inference.random_effects.bivariate import (
    BivariateRandomEffects,
    Covariances,
    SharedControls,
    mean_posterior,
    split_errors,
    trial_sums,
)
from jaxsurrogate.inference.random_effects.univariate import UnivariateRandomEffects
from jaxsurrogate.support.problems import InputError


def drawn(count, correlation=0.9, **options):
    return programme(np.random.default_rng(count), count, correlation, **options)[1:3]


def summary(model, effect=1.5, se=0.1):
    found = model.correlation(0.95), model.slope(0.95), model.predictive(effect, se).estimate(0.95)
    return np.array([(each.ci[0], each.value, each.ci[1]) for each in found])


@pytest.mark.parametrize("groups", [None, [5, 1, 5, 2, 2, 3, 5], [0] * 7])
@pytest.mark.parametrize("error_correlation", [-0.4, 1])
def test_the_likelihood_is_the_density_of_the_contrasts_between_trials(error_correlation, groups):
    effects, covariances = drawn(7, error_correlation=error_correlation)
    shared, between = None, 0
    if groups is not None:
        shared = SharedControls(np.array(groups), covariances / 2)
        ses = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)).ravel()
        siblings = np.equal.outer(groups, groups) & ~np.eye(7, dtype=bool)
        pair = np.array([[1, error_correlation], [error_correlation, 1]])
        between = np.kron(siblings, pair / 2) * np.outer(ses, ses)
    design = np.tile(np.eye(2), (7, 1))
    contrasts = linalg.null_space(design.T).T
    for a, b, c in [(0.3, 0.1, 0.2), (2, -1.4, 1), (1e-3, 0, 5)]:
        full = between + linalg.block_diag(*(covariances + np.array([[a, b], [b, c]])))
        density = stats.multivariate_normal(cov=contrasts @ full @ contrasts.T)
        omega = Covariances(*np.array([[a], [b], [c], [a * c - b * b]]))
        found = mean_posterior(trial_sums(omega, effects, split_errors(covariances, shared)))
        expected = density.logpdf(contrasts @ effects.ravel()) - np.log(7)
        assert found.log_likelihood[0] == pytest.approx(expected, abs=1e-8)
        information = design.T @ linalg.solve(full, design)
        mean = linalg.solve(information, design.T @ linalg.solve(full, effects.ravel()))
        np.testing.assert_allclose([found.marker[0], found.outcome[0]], mean)


def test_the_posterior_agrees_with_weighted_draws_from_the_stated_prior():
    effects, covariances = drawn(6)
    rng, size = np.random.default_rng(0), 150_000
    sds = 5 * effects.std(0, ddof=1) * np.abs(rng.normal(size=(size, 2)))
    rho = np.sin(rng.uniform(-np.pi / 2, np.pi / 2, size))
    omega = sds[:, :, None] * sds[:, None, :]
    omega[:, [0, 1], [1, 0]] *= rho[:, None]
    precisions = np.linalg.inv(omega[:, None] + covariances)
    unknown = np.linalg.inv(precisions.sum(1))
    mean = np.einsum("nij,nj->ni", unknown, np.einsum("nkij,kj->ni", precisions, effects))
    residuals = effects - mean[:, None]
    weights = np.sqrt(np.linalg.det(precisions).prod(1) * np.linalg.det(unknown))
    weights *= np.exp(-np.einsum("nki,nkij,nkj->n", residuals, precisions, residuals) / 2)
    weights /= weights.sum()
    new = omega + unknown
    slope = new[:, 0, 1] / (new[:, 0, 0] + 0.1**2)
    noise = np.sqrt(new[:, 1, 1] - slope * new[:, 0, 1]) * rng.normal(size=size)
    draws = rho, rho * sds[:, 1] / sds[:, 0], mean[:, 1] + slope * (1.5 - mean[:, 0]) + noise
    model, line = BivariateRandomEffects(effects, covariances), draws[1]
    means = mean + np.einsum("nij,nj->ni", np.linalg.cholesky(unknown), rng.normal(size=(size, 2)))
    draws += means[:, 1] - line * means[:, 0], sds[:, 1] * np.sqrt(1 - rho**2)
    more = [(x.ci[0], x.value, x.ci[1]) for x in (model.intercept(0.95), model.residual_sd(0.95))]
    assert model.probability_positive == pytest.approx(weights @ (rho > 0), abs=0.01)
    found = [*summary(model), *more]
    for values, quantiles in zip(draws, found, strict=True):
        for probability, quantile in zip((0.025, 0.5, 0.975), quantiles, strict=True):
            deviations = weights * ((values < quantile) - probability)
            assert abs(deviations.sum()) < 4 * np.linalg.norm(deviations)


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (3, {}),
        (8, {"correlation": 1, "se": 0.01}),
        (10, {"error_correlation": 1}),
        (25, {"sd": 0}),
        (300, {"correlation": 1}),
    ],
)
def test_refining_the_integration_changes_no_printed_digit(count, options):
    data = drawn(count, **options)
    first, finer = (summary(BivariateRandomEffects(*data, refinement=r)) for r in (1, 1.6))
    np.testing.assert_allclose(first, finer, rtol=5e-5, atol=5e-5)


def test_results_follow_the_units_signs_and_origins_of_the_effects():
    effects, covariances = drawn(9)
    units, origin = np.array([-1e6, 1e-7]), np.array([3e6, 5e-7])
    moved = BivariateRandomEffects(effects * units + origin, covariances * np.outer(units, units))
    found = summary(moved, 1.5 * units[0] + origin[0], 1e5)
    back = [
        -found[0, ::-1],
        found[1, ::-1] * units[0] / units[1],
        (found[2] - origin[1]) / units[1],
    ]
    np.testing.assert_allclose(back, summary(BivariateRandomEffects(effects, covariances)), 1e-5)


@pytest.mark.parametrize("count", [4, 12, 200])
def test_leaving_a_trial_out_is_fitting_the_others(count):
    effects, covariances = drawn(count, error_correlation=0)
    effects[0, 1] += 3
    found = list(BivariateRandomEffects(effects, covariances).leave_one_out())
    for k in (0, 1, 2):
        rest = BivariateRandomEffects(np.delete(effects, k, 0), np.delete(covariances, k, 0))
        true = rest.predictive(effects[k, 0], np.sqrt(covariances[k, 0, 0]))
        sds = np.sqrt(true.sds**2 + covariances[k, 1, 1])
        below = [true.weights @ stats.norm.cdf(x, true.means, sds) for x in found[k].interval(0.9)]
        np.testing.assert_allclose(below, [0.05, 0.95], atol=1e-5)


def test_rows_that_share_a_control_arm_are_left_out_together():
    effects, covariances = drawn(12, error_correlation=0)
    groups = np.arange(12) // 2
    whole, rest = (
        BivariateRandomEffects(
            effects[k:], covariances[k:], shared=SharedControls(groups[k:], covariances[k:] / 2)
        )
        for k in (0, 2)
    )
    true = rest.predictive(effects[1, 0], np.sqrt(covariances[1, 0, 0]))
    sds = np.sqrt(true.sds**2 + covariances[1, 1, 1])
    ends = whole.leave_one_out()[1].interval(0.9)
    below = [true.weights @ stats.norm.cdf(x, true.means, sds) for x in ends]
    np.testing.assert_allclose(below, [0.05, 0.95], atol=1e-5)


def test_a_left_out_trial_s_prediction_uses_the_correlation_of_its_errors():
    effects, covariances = drawn(200, sd=0.1, error_correlation=0.9)
    rows = zip(BivariateRandomEffects(effects, covariances).leave_one_out(), effects, strict=True)
    assert stats.kstest([each.cdf(pair[1]) for each, pair in rows], "uniform").pvalue > 0.01


def test_trials_without_sampling_error_are_used_unless_they_make_the_posterior_improper():
    effects, covariances = drawn(200)
    found = BivariateRandomEffects(effects, 0 * covariances)
    plain = stats.linregress(*effects.T)
    assert found.correlation(0.95).value == pytest.approx(plain.rvalue, abs=0.003)
    assert found.slope(0.95).se == pytest.approx(plain.stderr, rel=0.03)
    effects[:2, 1], covariances[:2] = 0, np.diag([0.04, 0])
    with pytest.raises(InputError, match="standard error of 0"):
        BivariateRandomEffects(effects, covariances)


def test_a_saved_model_predicts_the_same_without_jax():
    model = BivariateRandomEffects(*drawn(5))
    script = """
import json, sys
from jaxsurrogate.inference.random_effects.bivariate import BivariateRandomEffects
print(BivariateRandomEffects.from_dict(json.load(sys.stdin)).predictive(2, 0.1).quantile(0.1))
assert "jax" not in sys.modules
"""
    saved = json.dumps(model.to_dict())
    printed = subprocess.check_output([sys.executable, "-c", script], input=saved, text=True)
    assert float(printed) == pytest.approx(model.predictive(2, 0.1).quantile(0.1))
    for damaged in ({}, {"effects": [[1, 2]] * 3, "covariances": [[1, 2, 1]] * 3}):
        with pytest.raises(InputError):
            BivariateRandomEffects.from_dict(damaged)


def test_assurance_agrees_with_direct_integration_over_the_mean_and_the_sd():
    values, ses = np.array([0.1, 0.45, 0.3, 0.22, 0.5]), np.array([0.05, 0.1, 0.08, 0.04, 0.12])
    mu, tau = np.meshgrid(np.linspace(-3, 3.6, 1321), np.linspace(0, 1.6, 321))
    density = stats.norm.pdf(values, mu[..., None], np.hypot(tau[..., None], ses)).prod(-1)
    density *= stats.halfnorm.pdf(tau, scale=1.5 * values.std(ddof=1))

    def mean(of):
        return integrate.trapezoid((of * density).sum(1)) / integrate.trapezoid(density.sum(1))

    def assurance(n):
        return mean(stats.norm.cdf((np.sqrt(n) * mu - 1.96) / np.sqrt(1 + n * tau**2)))

    model = UnivariateRandomEffects(values, ses)
    assert model.assurance(100, 1.96) == pytest.approx(assurance(100), abs=1e-6)
    n = model.sample_size(0.8, 1.96)
    assert assurance(n - 1) < 0.8 <= assurance(n)
    assert model.sample_size(0.99, 1.96) is None
    below = integrate.cumulative_trapezoid(density.sum(1), initial=0)
    median = np.interp(0.5, below / below[-1], tau[:, 0])
    assert model.between_sd(0.95).value == pytest.approx(median, abs=1e-4)
    assert mean(np.clip((model.mean(0.95).value - mu) / 0.005 + 0.5, 0, 1)) == pytest.approx(
        0.5, abs=1e-3
    )
