"""What must not change a result, under seeded combinations of the options."""

import numpy as np
import pytest
from common import YSA
from scipy.special import expit
from statsmodels.stats.power import TTestIndPower
from validation import site_gaps

import jaxsurrogate as js

pytestmark = pytest.mark.slow
CLUSTERS = YSA | {"cluster": "cluster"}


def combination(seed):
    """A trial and its options. Each feature is in about half of the seeds."""
    generator = np.random.default_rng(seed)
    trial, options = js.simulate("clusters", n=2000, seed=seed), dict(YSA)
    x, other, chance = generator.normal(size=(3, len(trial)))
    trial = trial.assign(y=trial.y + x, x=x, t=trial.s + other, w=generator.gamma(6, size=len(x)))
    features = {
        "cluster": "cluster",
        "covariates": ["x"],
        "case_weights": "w",
        "missing": "weight",
        "surrogate": ["s", "t"],
        "method": "paper",
    }
    options |= {name: value for name, value in features.items() if generator.random() < 0.5}
    if "missing" in options:
        trial["y"] = trial.y.mask(expit(2 * chance) < expit(-1 - trial.s))
    return trial, options | {"se": "delta"}


def summary(fit):
    """Each estimate that has no units, and its SE."""
    estimates = fit.pte, fit.pte_predictive, fit.effect_size_y, fit.effect_size_g, fit.rp(100)
    return np.array([[each.value for each in estimates], [each.se for each in estimates]])


def assert_alike(fit, other, share_of_se):
    value, se = summary(fit)
    np.testing.assert_array_less(np.abs(summary(other) - [value, se]) / se, share_of_se)


@pytest.mark.parametrize("seed", range(5))
def test_units_signs_arms_and_precision_change_nothing(seed):
    trial, options = combination(seed)
    fit = js.evaluate(trial, **options)
    rescaled = trial.assign(y=7 + 1e3 * trial.y, s=5 + 1e-3 * trial.s, x=-trial.x, w=9 * trial.w)
    assert_alike(fit, js.evaluate(rescaled, **options), 1e-4)
    # The grid of a negated marker is not quite the mirror image, but Δ and σ do not use the grid.
    negated = js.evaluate(trial.assign(s=-trial.s, t=-trial.t), **options)
    assert_alike(fit, negated, 0.03)
    assert (negated.delta.value, negated.sigma.value) == pytest.approx(
        (fit.delta.value, fit.sigma.value), rel=1e-7
    )
    assert_alike(fit, js.evaluate(trial.assign(y=-trial.y), **options), 0.03)
    # g_opt is defined by which arm is the control, so only the outcome's estimates must mirror.
    swapped = js.evaluate(trial, **options, treated=0, control=1)
    assert (-swapped.delta.value, swapped.delta.se, swapped.sigma.value) == pytest.approx(
        (fit.delta.value, fit.delta.se, fit.sigma.value), rel=1e-7
    )
    assert_alike(fit, js.evaluate(trial, **options, precision="float32"), 0.02)


@pytest.mark.parametrize("draw", [site_gaps.whole_sites_missing, site_gaps.sites_open_in_turn])
def test_gaps_that_follow_the_site_leave_the_next_trials_variance_alone(draw):
    trial, options = draw(40_000, 0)
    fit = js.evaluate(trial, **options)
    exact = js.exact_values("clusters" if "outcome" in options else site_gaps.SURVIVAL)
    sigmas = exact.delta / exact.effect_size_y, exact.delta_g / exact.effect_size_g
    for found, sigma in zip((fit.sigma, fit.sigma_g), sigmas, strict=True):
        assert found.value == pytest.approx(sigma, abs=3 * found.se)
        assert found.se < 0.06 * found.value


def test_the_next_trial_is_unweighted():
    trial = js.simulate("clusters", n=2000)
    weights = np.where(trial.cluster % 10 == 0, 20, 1)
    design = js.evaluate(trial.assign(w=weights), **CLUSTERS, case_weights="w").sample_size()
    # The least even number of equal clusters whose t test has 80% power at that effect size.
    in_cluster_sds = 2 * design.effect_size_y.value * design.cluster_size**0.5
    per_arm = TTestIndPower().solve_power(in_cluster_sds, power=0.8, alpha=0.05)
    assert design.in_clusters(design.n_for_power_y.n) == 2 * np.ceil(per_arm)
