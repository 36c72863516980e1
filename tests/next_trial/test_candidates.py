"""The transformations that a next trial could use."""

import numpy as np
import pytest
from common import YSA
from scipy import stats

import jaxsurrogate as js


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
