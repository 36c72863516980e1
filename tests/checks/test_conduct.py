"""Trials as they are run: their warnings, the tipping point, and the next trial's size."""

import numpy as np
import pytest
from common import YSA, codes
from statsmodels.stats.power import TTestIndPower

import jaxsurrogate as js
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.request import Columns

ROW = np.arange(2000)
SURVIVAL = {"time": "time", "event": "event", "surrogate": "s", "arm": "a"}
SURVIVAL |= {"landmark": 1, "horizon": 3}


@pytest.mark.slow
def test_missingness_that_follows_the_marker_gets_a_warning_until_it_is_weighted(gappy):
    frame = js.simulate("missing", n=2000)
    assert "informative_missing" in codes(js.evaluate(frame, **YSA))
    assert "informative_missing" not in codes(js.evaluate(frame, **YSA, missing="weight"))
    assert "informative_missing" not in codes(js.evaluate(gappy, **YSA))


@pytest.mark.slow
def test_whole_sites_that_lose_their_outcomes_by_chance_count_as_sites(base):
    """Two of eighty sites lose every outcome, and happen to have high markers."""
    site = base.a * 40 + base.groupby("a").cumcount() % 40
    lost = site.isin([0, 40])
    frame = base.assign(site=site, s=base.s + lost, y=base.y.mask(lost))
    assert "informative_missing" in codes(js.evaluate(frame, **YSA))
    assert "informative_missing" not in codes(js.evaluate(frame, **YSA, cluster="site"))
    everywhere = frame.assign(y=base.y.mask((base.s > 0.5) & (ROW % 2 == 0)))
    assert "informative_missing" in codes(js.evaluate(everywhere, **YSA, cluster="site"))


def test_dropout_that_follows_the_marker_gets_a_warning():
    assert "informative_censoring" in codes(js.evaluate(js.simulate("dropout", n=2000), **SURVIVAL))
    assert "informative_censoring" not in codes(
        js.evaluate(js.simulate("survival", n=2000), **SURVIVAL)
    )


@pytest.mark.parametrize("missing", ["drop", "weight"])
def test_a_forgotten_or_too_early_landmark_gets_a_warning(missing):
    frame = js.simulate("survival", n=2000)

    def warns(data, landmark):
        columns = Columns(**SURVIVAL | {"landmark": landmark, "missing": missing})
        return "early_without_marker" in {each.code for each in load_trial(data, columns).notices}

    assert warns(frame, None) and warns(frame, 0.5)
    assert not warns(frame.assign(s=frame.s.mask(ROW % 3 == 0)), 1)


def test_a_shift_that_no_binary_outcome_can_make_gets_a_warning(gappy):
    frame = gappy.assign(y=(gappy.y > 0.5).where(gappy.y.notna()).astype(float))
    control, treated = frame.groupby("a").y.mean()
    shifts = [control - 0.05, control + 0.05]
    assert shifts[1] < treated - 0.05
    found = js.evaluate(frame, **YSA, missing="weight").tipping_point(shifts)
    (message,) = (each.message for each in found.warnings if each.code == "impossible_shift")
    assert "control arm" in message and message.endswith(f"by {shifts[1]:g}.")


def test_a_range_of_the_marker_with_no_outcome_gets_a_warning(base, gappy):
    blind = base.assign(y=base.y.mask(base.s < -0.8))
    assert "unobserved_range" in codes(js.evaluate(blind, **YSA, missing="weight"))
    assert "unobserved_range" not in codes(js.evaluate(gappy, **YSA, missing="weight"))


@pytest.mark.slow
def test_a_covariate_that_treatment_moved_gets_a_warning(base):
    x = np.random.default_rng(1).normal(size=2000)
    assert "covariate_imbalance" in codes(
        js.evaluate(base.assign(x=x + base.a / 3), **YSA, covariates=["x"])
    )
    assert "covariate_imbalance" not in codes(
        js.evaluate(base.assign(x=x), **YSA, covariates=["x"])
    )


@pytest.mark.parametrize(
    ("column", "option", "phrase"),
    [
        (lambda frame: frame.a, "cluster", "only one cluster"),
        (lambda frame: np.where(ROW == 3, np.nan, ROW // 25), "cluster", "is missing"),
        (lambda frame: ROW - 1.0, "case_weights", "is negative"),
        (lambda frame: 1.0 * frame.a, "case_weights", "too few usable"),
    ],
)
def test_bad_designs_are_refused(base, column, option, phrase):
    with pytest.raises(js.InputError, match=phrase):
        js.evaluate(base.assign(x=column(base)), **YSA, **{option: "x"})


def test_the_tipping_point_is_the_analysis_of_shifted_complete_data():
    """Each patient has a twin without an outcome, so the complete data are known."""
    half = js.simulate("base", n=1000)
    twins, lost = half.loc[ROW % 1000].reset_index(drop=True), ROW >= 1000
    fit = js.evaluate(twins.assign(y=twins.y.mask(lost)), **YSA, missing="weight")
    tipping = fit.tipping_point(shifts=[0.5, 1.5])
    path = tipping.path.set_index(["arm", "shift", "estimand"]).sort_index()
    for arm, moved in {"both": 1, "treated": twins.a, "control": 1 - twins.a}.items():
        direct = js.evaluate(twins.assign(y=twins.y - 0.5 * lost * moved), **YSA)
        found = path.loc[arm, 0.5]
        assert found.value.delta == pytest.approx(direct.delta.value)
        # The twins fall in other folds.
        assert found.value.pte == pytest.approx(direct.pte.value, abs=0.25 * found.se.pte)
        assert found.value.rp_50 == pytest.approx(direct.rp(50).value, rel=0.05)
    assert (tipping.tips["treated"]["delta"], tipping.tips["both"]["delta"]) == (1.5, None)


def test_a_tipping_point_needs_weighted_outcomes(fit):
    with pytest.raises(js.InputError, match="missing='weight'"):
        fit.tipping_point()


@pytest.mark.slow
def test_a_cluster_trial_is_sized_for_the_t_test_of_its_clusters():
    fit = js.evaluate(js.simulate("clusters", n=2000), **YSA, cluster="cluster")
    design = fit.sample_size(n_bar=300)
    # The difference in SDs of a cluster's mean.
    effect = 2 * design.effect_size_g.value * 25**0.5
    each = np.ceil(TTestIndPower().solve_power(effect, alpha=0.05, power=0.8))
    assert design.in_clusters(design.n_for_power_g.n) == 2 * each
    assert design.n == 25 * design.clusters


@pytest.mark.slow
def test_the_variance_check_names_clusters_and_agrees():
    frame = js.simulate("clusters", n=2000)
    fit = js.evaluate(frame, **YSA, cluster="cluster")
    check = fit.check_variance(resamples=200)
    # For Δ and equal clusters, leaving one out is linear.
    assert check.curvature.loc["delta"].to_numpy() == pytest.approx(1, abs=0.04)
    assert check.ratio.jackknife.delta == pytest.approx(1, abs=0.02)
    top = fit.influence().pte.abs().idxmax()
    own = frame[frame.cluster.astype(str) == top]
    assert check.influential.index[0] == top
    assert check.influential.outcome.iloc[0] == pytest.approx(own.y.mean())
