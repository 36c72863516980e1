"""What PTE and RP rest on: the predicted share and its warnings."""

import numpy as np
import pytest
from common import YSA, codes, figure_after, warning

import jaxsurrogate as js

RELIANCE = {"not_predictive", "separation", "ratio_limited"}


def test_a_good_marker_gets_none_of_the_warnings(base):
    assert not codes(js.evaluate(base, **YSA)) & (RELIANCE | {"poor_overlap"})


def test_a_marker_that_only_treatment_moves_is_exposed():
    fit = js.evaluate(js.simulate("irrelevant", n=2000), **YSA)
    warning(fit, "not_predictive", "do not show that the outcome is associated with 's'")
    figures = f"PTE is {fit.pte.value:.2f}", f"only {fit.pte_predictive.value:z.2f} of the effect"
    warning(fit, "separation", *figures, "judge this one by the predicted share")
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
    data = js.simulate(setting, n=2000)
    found = warning(js.evaluate(data, **YSA), "ratio_limited", "truncates the density ratio")
    # The share lies between those of the controls beyond all the treated, and beyond most of them.
    control, treated = (arm for _, arm in data.groupby("a").s)
    least, most = (1 - control.between(*treated.quantile([p, 1 - p])).mean() for p in (0, 0.02))
    assert least - 0.01 < figure_after("", found) / 100 < most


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


def marked(fit):
    """The first word of each row that the summary calls unreliable."""
    return [line.split()[0] for line in str(fit).splitlines() if line.endswith("unreliable")]


def test_controls_that_are_more_spread_out_make_a_limited_ratio_a_caution_in_a_small_trial():
    study = js.study("narrow", 300, 30)
    assert study.warning_rates().set_index("code").caution["ratio_limited"] >= 0.7


def test_an_interval_that_a_warning_undermines_is_printed_as_unreliable(base_fit):
    fit = js.evaluate(js.simulate("narrow", n=2000), **YSA, n_bar=[50])
    assert js.exact_values("narrow").rp(50) < fit.rp(50).ci[0]
    assert marked(fit) == ["Δ_g,", "PTE,", "RP(50),"]
    assert "unreliable" not in str(fit.conclusion) + str(base_fit)


def test_separation_with_few_treated_events_leaves_no_share_reliable():
    trial = js.simulate("2b", n=280, seed=1)
    fit, count = js.evaluate(trial, **YSA), len(trial.query("a == 1 and y == 0"))
    warning(fit, "few_treated_events", f"Only {count} of the treated", "at least 20 such patients")
    assert marked(fit)[:3] == ["Predicted", "Δ_g,", "PTE,"]
    assert "unreliable 95% interval" in str(fit.conclusion)
    assert "few_treated_events" not in codes(js.evaluate(js.simulate("2b", n=2000), **YSA))
