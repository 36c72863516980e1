"""`method="paper"` against the paper's formulas and its authors' package."""

import jax
import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, PEERS, YSA, reference_trial
from paper_reference import cross_validated
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.learners.binning import Rows, Sums, bin_rows
from jaxsurrogate.learners.grid import Grid
from jaxsurrogate.learners.kernel import kernel_knots, kernel_on, trimmed_support

N_BAR = np.array([50, 100, 150])
CONTROLS_INSIDE = js.Setting(
    stats.uniform(0, 5), stats.uniform(1.5, 2), lambda s: 0.95 - 0.15 * s, lambda s: 0.75 - 0.16 * s
)


def estimates(theta, **rule):
    at_ones = theta(np.ones(theta.n))
    with jax.enable_x64(True):
        return np.array([at_ones.pte, *(at_ones.rp(n, **rule) for n in N_BAR)])


def assert_agrees_with_the_formulas(frame, discrete=False, tolerance=1e-3, **options):
    theta = js.estimator(frame, **YSA, method="paper", **options)
    y, s, a = frame[["y", "s", "a"]].to_numpy(float).T
    bandwidth = 1.06 * s.std(ddof=1) * (len(s) / options.get("folds", 2)) ** -0.26
    fold = theta._setup.plan.rows.fold[0, : len(s)]
    expected = cross_validated(y, s, a, fold, None if discrete else bandwidth, N_BAR)
    np.testing.assert_allclose(estimates(theta), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "setting",
    [
        pytest.param(CONTROLS_INSIDE, id="D0 empty"),
        pytest.param("4", id="D0 on one side"),
        pytest.param("two_edges", id="D0 on both sides"),
        *["1", "2b", "3", "5", "continuous", "unequal"],
    ],
)
def test_binned_estimator_agrees_with_the_unbinned_formulas(setting):
    assert_agrees_with_the_formulas(js.simulate(setting, n=2000))


@pytest.mark.parametrize("name", ["binary_outcome", "continuous_outcome", "actg175_cd4"])
def test_agreement_on_the_reference_trials(name):
    assert_agrees_with_the_formulas(reference_trial(name))


def test_agreement_with_a_harmful_treatment(trial):
    assert_agrees_with_the_formulas(trial.assign(y=1 - trial.y))


def test_agreement_with_three_folds(trial):
    assert_agrees_with_the_formulas(trial, folds=3)


@pytest.mark.parametrize("unseen", [[], [0], [0, 4]], ids=["none", "one side", "both sides"])
def test_agreement_for_a_discrete_marker_with_levels_unseen_among_the_treated(unseen):
    frame = js.simulate("discrete", n=2200)
    frame = frame[~(frame.s.isin(unseen) & (frame.a == 1))]
    assert_agrees_with_the_formulas(frame, discrete=True, tolerance=1e-6)


@pytest.mark.parametrize(
    "name", ["binary_outcome", "continuous_outcome", "pterp_example", "actg175_cd4"]
)
def test_median_over_seeds_is_within_one_sd_of_pterp(name):
    frame = reference_trial(name)
    thetas = (js.estimator(frame, **YSA, method="paper", seed=seed) for seed in range(100))
    median = np.median([estimates(theta, two_sided=True) for theta in thetas], axis=0)
    peer = PEERS.loc[name].loc[["pte", "rp50", "rp100", "rp150"]]
    np.testing.assert_array_less(abs(median - peer.value), peer.sd_over_seeds)


@pytest.mark.parametrize(
    "row",
    list(pd.read_csv(FIXTURES / "population_values.csv").itertuples()),
    ids=lambda row: row.setting,
)
def test_exact_values_match_the_recorded_quadrature(row):
    exact = js.exact_values(row.setting)
    for name in ("delta", "pte", "effect_size_y", "effect_size_g", "lam"):
        assert getattr(exact, name) == pytest.approx(getattr(row, name), abs=1e-3), name
    for n in N_BAR:
        assert exact.rp(n) == pytest.approx(getattr(row, f"rp{n}"), abs=1e-3)


@pytest.mark.parametrize("decimals", [1, 12], ids=["ties", "no ties"])
def test_supports_and_knots_are_the_same_traced_and_in_numpy(trial, decimals):
    def lay_out(marker, treated, among):
        edges = trimmed_support(marker, treated, among)
        return edges, kernel_knots(marker, edges, 0.2, 40, among)

    marker, treated = trial.s.to_numpy().round(decimals), trial.a.to_numpy() == 1
    among = np.arange(len(marker)) % 3 > 0
    edges, knots = lay_out(marker[among], treated[among], True)
    np.testing.assert_allclose(edges[1], np.quantile(marker[among & treated], [0.01, 0.99]))
    assert np.isin(edges, knots).all() and len(np.unique(knots)) == 40
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(lay_out)(marker, treated, among)[1], knots)


def test_densities_count_every_marker_and_regressions_only_those_with_an_outcome(trial):
    y, s, a = trial.y.to_numpy(float), trial.s.to_numpy(), trial.a.to_numpy(int)
    middle, knots = np.median(s), np.linspace(s.min() - 2, s.max() + 2, 400)
    known = (s < middle) | (np.arange(len(s)) % 3 == 0) | (a == 1)
    rows = Rows(y, a, *Grid(knots, np.empty(0)).locate(s), np.zeros((1, len(s)), int))

    @jax.jit
    def curves(*weights):
        binned = (bin_rows(rows, each, 1, len(knots) - 1) for each in weights)
        sums, markers = (Sums(*(part[0, 0] for part in each)).normalised() for each in binned)
        return kernel_on(knots, s.std()).curves(sums, np.full(2, 0.5), markers)

    found = curves(known * 1.0, np.ones(len(s)))
    node, control = np.searchsorted(knots, middle), (a == 0) & known
    kernel = stats.norm.pdf(s, knots[node], 0.5)
    ratio = kernel[a == 0].mean() / kernel[a == 1].mean()
    assert found.density_ratio[node] == pytest.approx(ratio, rel=1e-3)
    mean = np.average(y[control], weights=kernel[control])
    assert found.mean[0, node] == pytest.approx(mean, rel=1e-3)
    assert found.control_outcome == pytest.approx(y[control].mean(), rel=1e-3)
