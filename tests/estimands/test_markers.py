"""Awkward markers: the default method's answers, and finiteness where there is no answer."""

import jax
import numpy as np
import pytest
from common import YSA
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.engine.first_order import first_order
from jaxsurrogate.learners.grid import Grid
from jaxsurrogate.learners.layouts import anchors, hard_edges, join

LIMIT = -0.15  # A third of the markers of the "continuous" setting lie below it.


def exact_with_detection_limit():
    """The "continuous" setting on narrow cells, of which the first holds all below the limit."""
    edges = np.append(-np.inf, np.linspace(LIMIT, 6, 600))
    laws, means = [], []
    for centre, direct in ((0.6, 0.3), (0.0, 0.0)):
        mass = np.diff(stats.norm.cdf(edges, centre))
        mean = direct + centre - np.diff(stats.norm.pdf(edges, centre)) / mass
        laws.append(stats.rv_discrete(values=(np.arange(len(mass)), mass / mass.sum()))())
        means.append(lambda cell, mean=mean: mean[cell.astype(int)])
    # The noise, which includes the spread of the marker within a cell, bears only on e_Y.
    return js.exact_values(js.Setting(*laws, *means, noise=1.5))


def with_outlier(frame, arm):
    return frame.s.mask(frame.index == frame.index[frame.a == arm][0], 1e9)


HARD = {
    "orders of magnitude": ("skewed", lambda frame: frame.s),
    "exponentiated": ("continuous", lambda frame: 10 ** (2 * frame.s)),
    "treated outlier": ("1", lambda frame: with_outlier(frame, 1)),
    "control outlier": ("1", lambda frame: with_outlier(frame, 0)),
    "detection limit": ("continuous", lambda frame: frame.s.clip(LIMIT)),
    "half the limit": ("continuous", lambda f: np.exp(f.s).where(f.s > LIMIT, np.exp(LIMIT) / 2)),
    "controls beyond one side": ("4", lambda frame: frame.s),
    "controls beyond both sides": ("two_edges", lambda frame: frame.s),
    "discrete": ("discrete", lambda frame: frame.s),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.slow
def test_the_default_is_close_to_unbiased(case):
    setting, marker = HARD[case]
    exact = exact_with_detection_limit() if "limit" in case else js.exact_values(setting)
    values = []
    for seed in range(40):
        frame = js.simulate(setting, n=2400, seed=seed)
        found = js.estimator(frame.assign(s=marker(frame)), **YSA)(np.ones(2400))
        values.append([float(found.pte), float(np.asarray(found.effect_sizes)[0, 0])])
    # Three Monte Carlo errors are under half the SD of one trial's estimate.
    error = np.mean(values, 0) - [exact.pte, exact.effect_size_g]
    np.testing.assert_array_less(abs(error), 3 * stats.sem(values))
    assert np.std(values, 0)[0] < 0.25


def test_one_wild_outlier_moves_little(trial, fit):
    spoiled = js.evaluate(trial.assign(s=with_outlier(trial, 0)), **YSA)
    assert spoiled.pte.value == pytest.approx(fit.pte.value, abs=0.15 * fit.pte.se)
    assert spoiled.pte.se == pytest.approx(fit.pte.se, rel=0.05)


DEGENERATE = {
    "ordinary": lambda s, a: s,
    "outlier": lambda s, a: np.append(1e9, s[1:]),
    "two clusters": lambda s, a: s + 50 * (s > 0.3),
    "nearly all at a limit": lambda s, a: np.maximum(s, np.quantile(s, 0.98)),
    "tied at both ends and in the middle": lambda s, a: np.clip(s, -1, 1.5) * (abs(s) > 0.2),
    "disjoint arms": lambda s, a: s + 20 * a,
    "constant among the treated": lambda s, a: s * (1 - a),
    "constant among the controls": lambda s, a: np.exp(s) * a,
    "a limit that only controls reach": lambda s, a: np.where((a == 0) & (s < -0.3), -5, s),
}


@pytest.mark.parametrize("method", ["robust", "paper"])
@pytest.mark.parametrize("case", DEGENERATE)
def test_values_and_derivatives_are_finite_in_float32_with_zero_weights(case, method):
    y, s, a = js.simulate("continuous", n=2000).to_numpy().T
    data = {"y": y, "s": DEGENERATE[case](s, a), "a": a}
    setup = js.estimator(data, **YSA, method=method, precision="float32")._setup
    emptied = setup.ones.copy()
    emptied[:2000] = (s < 0.5) | (s > 1.5) & (a == 0)
    for weights in (setup.ones, emptied):
        found = first_order(setup.plan, weights, setup.bandwidth)
        assert found.value.pte.dtype == np.float32
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


@pytest.mark.parametrize("setting", ["1", "4", "skewed"])
def test_float32_agrees_with_float64(setting):
    frame = js.simulate(setting, n=2000)
    single, double = (js.evaluate(frame, **YSA, precision=p).pte for p in ("float32", "float64"))
    assert single.value == pytest.approx(double.value, abs=0.05 * double.se)
    assert single.se == pytest.approx(double.se, rel=0.02)


def test_a_constant_g_explains_nothing_and_has_no_effect_size():
    """Each level has the same share and mean in both arms, apart from a direct effect."""
    level, arm = np.tile([0.0, 1.0], 1000), np.repeat([0, 1], 1000)
    data = {"y": arm + (level - 0.5) * (1 - arm), "s": level, "a": arm}
    fit = js.evaluate(data, **YSA)
    # m_1 is 1 and r is 1, so λ = −1 brings g to the controls' mean of 0.
    np.testing.assert_allclose(fit.transformation([0, 1]), 0, atol=1e-9)
    assert fit.transformation.lam == pytest.approx(-1, rel=0.01)
    assert fit.pte.value == pytest.approx(0, abs=0.01)
    # The arms match exactly, so a fold's imbalance is the reverse of its training set's.
    assert fit.effect_size_g.value <= 0
    assert fit.sample_size().n is None
    # m_1 alone is constant in every fold too.
    flat = js.evaluate(data, **YSA, transformation="treated_mean")
    assert (flat.sigma_g.value, flat.pte.value) == pytest.approx((0, 0), abs=1e-6)
    assert flat.sample_size().n is None


def test_when_every_treated_patient_is_at_the_limit_g_is_the_control_mean():
    y, s, a = js.simulate("continuous", n=2000).to_numpy().T
    s = np.where(a == 1, LIMIT, np.maximum(s, LIMIT))
    fit = js.evaluate({"y": y, "s": s, "a": a}, **YSA)
    expected = y[(a == 0) & (s == LIMIT)].mean() - y[a == 0].mean()
    assert fit.delta_g.value == pytest.approx(expected, abs=0.2 * fit.delta_g.se)


def test_hard_edges_are_found_and_thin_tails_are_not():
    generator = np.random.default_rng(0)
    control, treated = np.sort([generator.uniform(2, 4, 500), generator.uniform(1, 3, 500)])
    np.testing.assert_allclose(hard_edges(control, treated), [[2, np.inf], [-np.inf, 3]], atol=0.02)
    assert np.isinf(hard_edges(*np.sort(generator.normal([[0], [0.5]], 1, (2, 500))))).all()


def test_a_level_without_treated_patients_joins_the_nearest_point_that_both_arms_reach():
    grid, everywhere = Grid(np.arange(5.0), np.array([-9.0])), np.array([-np.inf, np.inf])
    seen = np.array([[0, 0, 1, 1, 0, 1, 0, 0], [1, 1, 1, 1, 0, 0, 0, 0]], bool)
    support = join(grid, everywhere, everywhere, seen)
    assert anchors(grid, support, seen.astype(int), np.zeros(8))[5] == 2
