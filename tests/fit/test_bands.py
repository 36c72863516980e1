import numpy as np
import pytest
from common import YSA
from scipy import stats
from validation.curve_truths import central_points, coverage

import jaxsurrogate as js
from jaxsurrogate.inference.intervals import simultaneous_critical

NESTED = ["simultaneous_lower", "lower", "value", "upper", "simultaneous_upper"]


def test_the_bands_are_nested_around_g(fit):
    band = fit.transformation_bands()
    np.testing.assert_array_equal(band.value, fit.transformation(band.s))
    assert (np.diff(band[NESTED]) >= 0).all() and np.isfinite(band).all(axis=None)
    narrow = fit.transformation_bands(level=0.8)
    assert (narrow.upper - narrow.lower < band.upper - band.lower).all()


def test_points_keep_their_order_and_unlearned_ones_are_unbounded(fit):
    band = fit.transformation_bands([5, 1e6, np.nan, 2])
    np.testing.assert_array_equal(band.iloc[[3, 0]], fit.transformation_bands([2, 5]))
    assert list(band.loc[1, ["lower", "upper"]]) == [-np.inf, np.inf]
    assert band.loc[2].isna().all() and fit.transformation_bands(1e6).upper[0] == np.inf
    with pytest.raises(js.InputError, match="flat list"):
        fit.transformation_bands([[1, 2]])


def test_autodiff_and_resampling_agree(fit):
    delta, drawn = (fit.transformation_bands([2, 4, 6], se=se) for se in ("delta", "perturbation"))
    # 500 draws leave an error of 3% in a standard error.
    np.testing.assert_allclose(drawn.se, delta.se, rtol=0.12)
    assert not np.array_equal(drawn.se, delta.se)


def test_the_se_of_a_discrete_g_is_that_of_the_formula():
    data = js.simulate("discrete")

    def g(count):
        """From the numbers of patients by arm, level and outcome."""
        f, m = count.sum(2) / count.sum((1, 2))[:, None], count[..., 1] / count.sum(2)
        r = f[0] / f[1]
        return m[1] + r * (f[0] @ (m[0] - m[1])) / (f[0] @ r)

    count = np.zeros((2, 5, 2))
    np.add.at(count, (data.a, data.s.astype(int), data.y), 1)
    slopes = np.array(
        [g(count + 1e-20j * step).imag * 1e20 for step in np.eye(20).reshape(-1, 2, 5, 2)]
    )
    band = js.evaluate(data, **YSA, method="paper", se="delta").transformation_bands()
    np.testing.assert_allclose(band.se, np.sqrt(count.ravel() @ slopes**2), rtol=1e-5)


def test_a_level_without_events_gets_wilsons_bound():
    data = js.simulate("discrete")
    data.loc[data.s == 4, "y"] = 1
    band = js.evaluate(data, **YSA, method="paper", se="delta").transformation_bands(4)
    wilson = stats.binomtest(0, np.sum((data.s == 4) & (data.a == 1))).proportion_ci(
        method="wilson"
    )
    assert wilson.high < band.value[0] - band.lower[0] < 1.5 * wilson.high


def test_the_band_holds_both_sides_of_a_jump_whose_place_is_uncertain():
    data = js.simulate("4")
    data = data.assign(y=data.y + 3.0 * data.a)
    fit, edge = js.evaluate(data, **YSA), data.s[data.a == 0].min()
    band = fit.transformation_bands([1.9, (2 + edge) / 2, 2.1])
    assert band.lower[0] > band.upper[2]
    assert band.lower[1] < band.value[2] < band.value[0] < band.upper[1]


@pytest.mark.parametrize("setting", ["2b", "wiggly"])
@pytest.mark.slow
def test_the_bands_cover_despite_smoothing_bias(setting):
    s = central_points(setting)
    truth = js.exact_values(setting).g(s)
    fits = (js.evaluate(js.simulate(setting, seed=seed), **YSA) for seed in range(10))
    assert sum(coverage(fit, s, truth)[0] for fit in fits) >= 8


@pytest.mark.parametrize("reach", [0.01, 0.3, 3])
def test_the_critical_value_against_simulation(reach):
    t = np.linspace(0, 3, 60)
    covariance = np.exp(-(((t[:, None] - t) / reach) ** 2))
    draws = np.random.default_rng(0).multivariate_normal(0 * t, covariance, 40_000)
    critical = simultaneous_critical(np.diag(covariance, 1), 0.95)
    assert np.mean(np.abs(draws).max(1) <= critical) == pytest.approx(0.951, abs=0.005)


def test_ties_at_an_edge_do_not_widen_the_band_far_from_it():
    rng = np.random.default_rng(0)
    a = np.arange(2000) % 2
    s = rng.integers(0, 8 + 8 * a)
    fit = js.evaluate({"y": s + 0.1 * rng.normal(size=2000), "s": s, "a": a}, **YSA)
    bands = fit.transformation_bands([1, 3])
    # With no direct effect g(s) = s, and the controls stop at 7.
    assert (bands.lower < [1, 3]).all() and (bands.upper > [1, 3]).all()
    assert (bands.upper - bands.lower < 0.5).all()
