"""What PTE and RP rest on: the predictive share, its warnings, and the candidates."""

import numpy as np
import pytest
from common import YSA, codes
from scipy import stats

import jaxsurrogate as js

RELIANCE = {"not_predictive", "separation", "ratio_limited"}


def test_a_good_marker_gets_none_of_the_warnings(base):
    assert not codes(js.evaluate(base, **YSA)) & (RELIANCE | {"poor_overlap"})


def test_a_marker_that_only_treatment_moves_is_exposed():
    fit = js.evaluate(js.simulate("irrelevant", n=2000), **YSA)
    assert {"not_predictive", "separation"} <= codes(fit)
    assert fit.pte.value == pytest.approx(1 - np.exp(-1), abs=3 * fit.pte.se)
    assert fit.pte_predictive.value == pytest.approx(0, abs=3 * fit.pte_predictive.se)
    for result in (fit.transformation, fit.sample_size()):
        assert "not_predictive" in codes(result)


def test_a_u_shape_is_predictive(base):
    noise = base.y - 0.8 * base.s
    assert "not_predictive" in codes(js.evaluate(base.assign(y=noise), **YSA))
    assert "not_predictive" not in codes(
        js.evaluate(base.assign(y=noise + 0.2 * (base.s - 0.25) ** 2), **YSA)
    )


@pytest.mark.parametrize("setting", ["shift_2", "shift_3", "narrow"])
def test_thin_treated_tails_limit_the_ratio(setting):
    assert "ratio_limited" in codes(js.evaluate(js.simulate(setting, n=2000), **YSA))


def test_a_gap_inside_the_treated_range_is_poor_overlap(base):
    modes = np.where(np.arange(2000) % 2, 2.5, -2.5)
    assert "poor_overlap" in codes(
        js.evaluate(base.assign(s=base.s.mask(base.a == 1, modes + base.s / 2)), **YSA)
    )


def test_the_predictive_share_is_near_its_closed_form(base_fit):
    share = base_fit.pte_predictive
    assert share.value == pytest.approx(0.4 / 0.7, abs=3 * share.se)
    # m_1 is a line here, so the linear comparator estimates the same thing.
    linear = base_fit.compare().estimates["pte_wang_taylor"]
    assert share.value == pytest.approx(linear.value, abs=0.3 * share.se)
    assert share.se == pytest.approx(linear.se, rel=0.1)


@pytest.mark.parametrize("se", ["perturbation", "bootstrap", "jackknife"])
def test_the_predictive_share_has_every_kind_of_se(base, base_fit, se):
    share, delta = js.evaluate(base, **YSA, se=se).pte_predictive, base_fit.pte_predictive
    assert share.value == pytest.approx(delta.value)
    assert share.se == pytest.approx(delta.se, rel=0.12)
    assert share.ci == pytest.approx(delta.ci, abs=0.4 * delta.se)


def test_the_treated_mean_is_fitted_saved_and_tested(base, base_fit, tmp_path):
    fit = js.evaluate(base, **YSA, transformation="treated_mean")
    assert fit.pte.value == pytest.approx(base_fit.pte_predictive.value, abs=0.02 * fit.pte.se)
    fit.transformation.save(tmp_path / "g.json")
    g, s = js.Transformation.load(tmp_path / "g.json"), np.linspace(-0.5, 1.5, 5)
    assert (g.kind, g.lam) == ("treated_mean", 0)
    np.testing.assert_allclose(g(s), 0.8 * s + 0.3, atol=0.15)
    new = js.simulate("base", n=200, seed=1)
    welch = stats.ttest_ind(g(new.s[new.a == 1]), g(new.s[new.a == 0]), equal_var=False)
    assert g.test(new, surrogate="s", arm="a").p_value == pytest.approx(welch.pvalue)


def test_candidates_have_the_effect_sizes_of_their_definitions(base, base_fit):
    table, arms = base_fit.candidates().to_frame(), base.groupby("a").s
    assert list(table.index) == ["optimal", "treated_mean", "identity"]
    raw = np.diff(arms.mean())[0] / np.sqrt(2 * arms.var(ddof=0).sum())
    assert table.effect_size.identity == pytest.approx(raw)
    assert table.n_for_power.identity == np.ceil((stats.norm.ppf([0.975, 0.8]).sum() / raw) ** 2)
    assert table.effect_size.treated_mean == pytest.approx(raw, rel=0.05)
    assert table.rp_50.optimal == base_fit.rp(50).value
    turned = js.evaluate(base.assign(s=-base.s), **YSA).candidates()
    assert (turned.marker_sign, turned.to_frame().effect_size.identity) == (-1, pytest.approx(raw))


def test_a_design_compares_the_candidates_at_its_own_size(base_fit):
    table = base_fit.sample_size(n_bar=70).candidates.to_frame()
    assert table.rp_70.optimal == pytest.approx(base_fit.rp(70).value) and "rp_50" not in table


def test_transforming_pays_when_treatment_narrows_the_marker():
    laws = stats.norm(0, 0.7), stats.norm()
    setting = js.Setting(*laws, lambda s: 0.1 - s**2, lambda s: -(s**2), 1.0)
    gaps = js.evaluate(js.simulate(setting, n=2000), **YSA).candidates().differences
    assert gaps.lower["treated_mean", "identity", "effect_size"] > 0
    assert gaps.lower["optimal", "identity", "rp_50"] > 0
