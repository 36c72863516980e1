"""The calibration grid: its cover, its true values, and a thin slice of it."""

from dataclasses import astuple
from itertools import combinations, product

import grid
import numpy as np
import pandas as pd
import pytest
from grid_trials import CONDUCTS, DIRECT, MARKERS, OUTCOMES, SHIFT, SIZES, Cell
from scipy.stats import norm

SLICE = [
    Cell("heavy-tailed", "time", "two-phase", 300),
    Cell("binary", "skewed", "clusters", 300),
    Cell("survival", "mostly zero", "dropout", 300),
    Cell("restricted mean", "normal", "2:1", 300),
]


def test_every_possible_pair_of_levels_has_a_cell():
    factors = combinations([OUTCOMES, MARKERS, CONDUCTS, SIZES], 2)
    pairs = {pair for two in factors for pair in product(*two)}
    covered = {pair for cell in grid.PAIRS for pair in combinations(astuple(cell), 2)}
    assert pairs - covered == grid.IMPOSSIBLE


def test_the_true_values_have_their_closed_forms_in_a_normal_trial():
    delta, variance = SHIFT + DIRECT, 1 + 0.8**2
    # g = s + λ r up to a constant, and under either arm r is lognormal.
    spread = np.exp(SHIFT**2)
    lam = -DIRECT / spread
    of_ratio = lam**2 * (spread - 1) * np.array([spread**2, 1])
    of_g = 1 + of_ratio - 2 * lam * SHIFT * np.array([spread, 1])
    sizes = np.array([(delta + lam) / np.sqrt(2 * of_g.sum()), delta / np.sqrt(4 * variance)])
    on_g, on_y = norm.cdf(51**0.5 * sizes - norm.isf(0.025))
    expected = {"delta": delta, "pte": 1 + lam / delta, "pte_predictive": SHIFT / delta}
    found = Cell("continuous", "normal", "2:1", 300).truth()
    assert found == pytest.approx(expected | {"rp_51": on_g / on_y}, abs=1e-4)


def test_the_true_power_is_that_of_drawn_clusters_less_their_covariate():
    cell = Cell("binary", "graded", "clusters + covariates", 300)
    trial, truth = pd.DataFrame(cell.draw(1_000_000, 0)), cell.truth()
    trial["rest"] = trial.y - np.polyfit(trial.x, trial.y, 1)[0] * trial.x
    means = trial.groupby(["a", "site"]).rest.mean().groupby("a")
    delta, sigma = means.mean().diff()[1], np.sqrt(2 * 10 * means.var().sum())
    assert truth["delta"] == pytest.approx(delta, abs=3 * sigma / 1000)
    n = int(list(truth)[-1].removeprefix("rp_"))
    assert n == pytest.approx((2.8016 * sigma / truth["delta"]) ** 2, rel=0.02)


@pytest.mark.slow
def test_a_thin_slice_is_calibrated():
    """Each limit on coverage and size is three Monte Carlo errors from its target."""
    trials = 100
    found = [grid.measure(cell, trials) for cell in SLICE]
    coverage = pd.DataFrame([each["coverage"] for each in found])
    error = np.sqrt(0.95 * 0.05 / trials)
    pooled = error / np.sqrt(len(SLICE))
    assert coverage.min(axis=None) >= 0.92 - 3 * error
    assert coverage.mean().to_numpy() == pytest.approx(0.95, abs=3 * pooled)
    assert np.mean([each["size"] for each in found]) == pytest.approx(0.05, abs=3 * pooled)
    assert np.mean([each["warned"] for each in found]) <= grid.MOST_WARNED
    assert not any(each["failed"] for each in found)
