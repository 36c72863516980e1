"""The public pure functions, against NumPy sums, finite differences and `method="paper"`."""

import doctest
import re
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import YSA
from numpy.testing import assert_allclose
from paper_reference import fit_continuous
from scipy.stats import norm

import jaxsurrogate as js
from jaxsurrogate import functional as F

N = 2000
GENERATOR = np.random.default_rng(0)
ARM, FOLD = np.arange(N) % 2, np.arange(N) // (N // 2)
MARKER = GENERATOR.normal(0.5 * ARM)
OUTCOME = 0.8 * MARKER + 0.3 * ARM + GENERATOR.normal(size=N)
WEIGHTS = GENERATOR.exponential(size=N)
AT = np.linspace(-2, 2, 41)
GOOD = {"marker": MARKER, "outcome": OUTCOME, "arm": ARM, "fold": FOLD, "bandwidth": 0.2}


@pytest.fixture(autouse=True)
def strict_float64():
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


@jax.jit
def everything(marker, outcome, bandwidth, weights, arm=ARM, fold=FOLD):
    """One or two numbers from each function."""
    g = F.optimal_transformation(marker, outcome, arm, bandwidth, weights)
    own = F.effects(g(marker), outcome, arm, weights)
    found = F.cross_fit(marker, outcome, arm, fold, bandwidth, weights)
    return jnp.stack(
        [
            F.kernel_density(marker, 0.3, bandwidth, weights),
            F.kernel_regression(marker, outcome, 0.3, bandwidth, weights),
            *(g.multiplier, own.pte, own.sigma_g, found.pte),
            F.relative_power(*found.effect_sizes[0], 50),
        ]
    )


@pytest.mark.parametrize("name", [name for name in F.__all__ if name.islower()])
def test_the_docstring_example_runs(name):
    (example,) = doctest.DocTestFinder().find(getattr(F, name), globs={})
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("bandwidth", [0.002, 0.2, 50.0])
def test_kernels_agree_with_numpy_sums(bandwidth):
    kernel = norm.pdf(AT[:, None], MARKER, bandwidth) * WEIGHTS
    density = F.kernel_density(MARKER, AT, bandwidth, WEIGHTS)
    mean = F.kernel_regression(MARKER, OUTCOME, AT, bandwidth, WEIGHTS)
    assert_allclose(density, kernel.sum(1) / WEIGHTS.sum(), rtol=1e-10)
    assert_allclose(mean, kernel @ OUTCOME / kernel.sum(1), rtol=1e-10)


def test_far_from_the_data_the_regression_is_the_nearest_outcome_that_counts():
    mean = F.kernel_regression([0.0, 1, 99], [2.0, 4, 8], [[-100.0], [100]], 0.1, [1, 1, 0])
    assert_allclose(mean, [[2], [4]])


def test_g_agrees_with_the_unbinned_formulas():
    g = F.optimal_transformation(MARKER, OUTCOME, ARM, 0.2)
    at = np.append(AT, [-1e6, 1e6])
    assert_allclose(g(at), fit_continuous(OUTCOME, MARKER, ARM, 0.2)(at), atol=0.01)
    assert np.isnan(g(np.nan))


def test_effects_agree_with_weighted_moments_in_any_units():
    def effect_and_sd(x):
        mean = [np.average(x, weights=WEIGHTS * (a == ARM)) for a in (0, 1)]
        var = [np.average((x - mean[a]) ** 2, weights=WEIGHTS * (a == ARM)) for a in (0, 1)]
        return mean[1] - mean[0], np.sqrt(var[1] / 0.7 + var[0] / 0.3)

    transformed = 1e-12 * (MARKER + 1000)
    (delta_g, sigma_g), (delta, sigma) = effect_and_sd(transformed), effect_and_sd(-OUTCOME)
    found = F.effects(transformed, -OUTCOME, ARM, WEIGHTS, allocation=0.7)
    assert_allclose(found[:5], [delta, delta_g, delta_g / delta, sigma, sigma_g])
    assert_allclose(found.effect_sizes, [[-delta_g / sigma_g, -delta / sigma]])


@pytest.mark.parametrize(
    ("setting", "options"),
    [("1", {}), ("two_edges", {}), ("4", {"folds": 3, "allocation": 0.7, "knots": 64})],
)
def test_cross_fit_agrees_with_the_paper_method_on_the_same_folds(setting, options):
    frame = js.simulate(setting, n=N)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        theta = js.estimator(frame, **YSA, method="paper", **options)
        bandwidth = theta.bandwidth * np.array([1.2, 1.5])
        expected = theta(WEIGHTS, bandwidth)
    fold = theta._setup.plan.rows.fold[0, :N]
    found = F.cross_fit(frame.s, frame.y, frame.a, fold, bandwidth, WEIGHTS, **options)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.parametrize("two_sided", [False, True])
def test_power_agrees_with_the_normal_formula(two_sided):
    def expected(size, n):
        shift, z = np.sqrt(n) * size, norm.isf(0.05)
        return norm.sf(z - shift) + two_sided * norm.cdf(-z - shift)

    size, n = np.array([[-0.1], [0.0], [0.3]]), np.array([20, 200])
    test = {"alpha": 0.1, "two_sided": two_sided}
    assert_allclose(jax.jit(F.power)(size, n, **test), expected(size, n))
    assert_allclose(F.relative_power(size, 0.2, n, **test), expected(size, n) / expected(0.2, n))
    ratio = F.relative_power(size, 0.2, n, 70, **test)
    assert_allclose(ratio, expected(size, n) / expected(0.2, 70))


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    point = MARKER, OUTCOME, np.float64(0.2), WEIGHTS
    jacobians = jax.jit(jax.jacrev(everything, range(4)))(*point)
    directions = [(k, np.random.default_rng(k).normal(size=point[k].shape)) for k in range(4)]
    directions[3] = 3, directions[3][1] * WEIGHTS
    # These patients carry the grid with them: the lowest control, and those at the trimming point.
    ranked = np.argsort(np.where(ARM == 1, MARKER, np.inf))
    for patient in np.where(ARM == 0, MARKER, np.inf).argmin(), *ranked[9:11]:
        directions.append((0, 1.0 * (np.arange(N) == patient)))
    for k, direction in directions:
        up, down = (
            everything(*point[:k], point[k] + step * direction, *point[k + 1 :])
            for step in (1e-7, -1e-7)
        )
        expected = (up - down) / 2e-7
        assert_allclose(np.dot(jacobians[k], direction), expected, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_the_hessian_agrees_with_second_differences():
    def pte(bandwidth):
        return F.cross_fit(MARKER, OUTCOME, ARM, FOLD, bandwidth).pte

    expected = (pte(0.2001) - 2 * pte(0.2) + pte(0.1999)) / 1e-8
    assert_allclose(jax.jit(jax.hessian(pte))(0.2), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_batch_of_trials_agrees_with_each_alone_and_a_bad_one_is_nan():
    good = [
        (MARKER, OUTCOME, 0.2, WEIGHTS, ARM, FOLD),
        (np.exp(MARKER / 3), -OUTCOME, 0.1, WEIGHTS * (WEIGHTS > 0.3), 1 - ARM, FOLD[::-1]),
    ]
    bad = [(MARKER, OUTCOME, 0.2, WEIGHTS, ARM + 1, FOLD), (*good[0][:2], -0.2, *good[0][3:])]
    bad.append((10 * MARKER, *good[0][1:]))  # The bandwidth is then finer than the grid.
    found = jax.jit(jax.vmap(everything))(*map(np.stack, zip(*good, *bad, strict=True)))
    assert_allclose(found[:2], [everything(*trial) for trial in good], rtol=1e-9)
    assert np.isnan(found[2::2, 2:]).all() and np.isnan(found[3]).all()


@pytest.mark.slow
def test_a_zero_weight_leaves_its_row_out():
    kept = np.arange(N) % 7 > 0
    marker = np.where(kept, MARKER, np.resize([np.nan, 1e4, -50], N))
    found = everything(marker, np.where(kept, OUTCOME, np.nan), 0.2, WEIGHTS * kept)
    marker, outcome, arm, fold, weights = (x[kept] for x in (MARKER, OUTCOME, ARM, FOLD, WEIGHTS))
    assert_allclose(found, jax.jit(everything)(marker, outcome, 0.2, weights, arm, fold), rtol=1e-9)


@pytest.mark.slow
def test_the_data_set_the_dtype():
    expected = np.asarray(everything(MARKER, OUTCOME, 0.2, None))
    single = MARKER.astype("f4"), OUTCOME.astype("f4"), np.float64(0.2), None
    assert expected.dtype == np.float64
    assert jax.eval_shape(everything, *single).dtype == np.float32
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        assert_allclose(everything(MARKER, OUTCOME, 0.2, None), expected, rtol=1e-4)


def test_no_array_grows_faster_than_the_patients():
    def total(marker, arm, fold):
        mean = F.kernel_regression(marker, marker, marker, 0.2)
        density = F.kernel_density(marker, marker, 0.2)
        return (mean + density).sum() + F.cross_fit(marker, marker, arm, fold, 0.2).pte

    n = 100_003
    program = jax.jit(jax.grad(total)).lower(np.zeros(n), *np.zeros((2, n), int)).as_text()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", program))
    assert n < max(np.prod([int(k) for k in shape.split("x")[:-1]]) for shape in shapes) < 50 * n


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"marker": MARKER[:, None]}, r"`marker` has shape \(2000, 1\)"),
        ({"outcome": OUTCOME[1:]}, r"`outcome` has shape \(1999,\), but `marker`"),
        ({"weights": np.ones((3, N))}, "`weights` has shape.*vmap"),
        ({"fold": 0}, r"`fold` has shape \(\)"),
        ({"bandwidth": np.ones(3)}, "`bandwidth` has shape"),
        ({"allocation": np.ones(2) / 2}, "`allocation` has shape"),
        ({"folds": 2}, "static_argnames"),
    ],
)
def test_wrong_shapes_are_refused_while_tracing(change, message):
    with pytest.raises(js.InputError, match=message):
        jax.jit(F.cross_fit)(**GOOD | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arm": ARM + 1}, "`arm` must be 0 for a control"),
        ({"arm": ARM / 2}, "`arm` must be 0 for a control"),
        ({"arm": ["drug"] * N}, "`arm` must hold real numbers"),
        ({"weights": ARM}, "The trial has no control"),
        ({"fold": FOLD + 1}, "`fold` must be from 0 to 1"),
        ({"fold": ARM}, "Fold 0 has no treated patient"),
        ({"folds": 3}, "Fold 2 has no control"),
        ({"weights": -WEIGHTS}, "`weights` must be finite and at least 0"),
        ({"weights": 0 * WEIGHTS}, "`weights` are all 0"),
        ({"marker": np.append(MARKER[1:], np.nan)}, "`marker` has a missing"),
        ({"marker": np.ones(N)}, "`marker` is the same"),
        ({"outcome": np.ones(N)}, "`outcome` is the same"),
        ({"bandwidth": 0}, "`bandwidth` must be finite and above 0"),
        ({"bandwidth": 0.001}, "raise `knots`"),
        ({"allocation": 1}, "`allocation` must lie"),
    ],
)
def test_bad_values_are_refused(change, message):
    with pytest.raises(js.InputError, match=message):
        F.cross_fit(**GOOD | change)


def test_the_other_functions_refuse_bad_arguments():
    batch = F.OptimalTransformation(jnp.ones((3, 9)), jnp.ones((3, 9)), jnp.ones(3))
    for call, message in [
        (partial(F.kernel_density, MARKER, AT, [0.1, 0.2]), "must be one number"),
        (partial(F.power, np.ones(3), np.ones(2)), "do not broadcast"),
        (partial(F.power, 0.2, 0), "`n` must be above 0"),
        (partial(F.relative_power, 0.2, 0.1, 50, alpha=5), "`alpha` must lie"),
        (partial(batch, AT), "inside jax.vmap"),
    ]:
        with pytest.raises(js.InputError, match=message):
            call()
