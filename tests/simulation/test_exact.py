import pickle

import numpy as np
import pytest
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.simulation import Survival
from jaxsurrogate.simulation.settings import design_settings, find_setting, tidy_settings


def linear(treated, control, direct=0.2, slope=0.3, **rest):
    return js.Setting(
        treated, control, lambda s: direct + slope * s, lambda s: slope * s, 1, **rest
    )


def listed(levels, masses):
    return stats.rv_discrete(values=(levels, masses))


@pytest.mark.parametrize("shift", [0.5, 1, 3, 5, 8])
def test_a_normal_shift_has_its_closed_form_however_far_the_tail_matters(shift):
    exact = js.exact_values(linear(stats.norm(shift), stats.norm()))
    delta, lam = 0.2 + 0.3 * shift, -0.2 * np.exp(-(shift**2))
    # E_0[r^k] = exp(k (k + 1) d² / 2), and tilting by r moves the marker's mean by −d.
    treated = 0.09 - 0.6 * lam * shift + lam**2 * np.expm1(shift**2)
    control = 0.09 + 0.6 * 0.2 * shift + 0.04 * np.expm1(shift**2)
    assert exact.lam == pytest.approx(lam, rel=1e-4, abs=0)
    assert exact.pte == pytest.approx(1 + lam / delta)
    assert exact.pte_predictive == pytest.approx(0.3 * shift / delta)
    size = (delta + lam) / np.sqrt(2 * treated + 2 * control)
    assert exact.effect_size_g == pytest.approx(size, rel=1e-4, abs=0)
    assert exact.warnings == ()


@pytest.mark.parametrize(
    ("treated", "control", "infinite"),
    [
        (stats.norm(0.6), stats.norm(0, 1.2), None),
        (stats.norm(0.6), stats.norm(0, 1.23), "r²"),
        (stats.norm(0.6), stats.norm(0, 1.42), "r"),
        (stats.norm(0.6), stats.t(30), "r"),
        (stats.t(5, 0.6), stats.norm(), None),
        (stats.beta(1.4, 1), stats.uniform(), None),
        (stats.beta(1, 1.6, 1), stats.uniform(1), "r²"),
        (stats.beta(2, 2), stats.uniform(-1, 3), "r"),
        (stats.poisson(5), stats.poisson(3), None),
        (stats.geom(0.5), stats.geom(0.35), "r²"),
    ],
)
def test_an_infinite_moment_of_r_is_named_and_its_limits_are_given(treated, control, infinite):
    exact = js.exact_values(linear(treated, control))
    assert np.isfinite([exact.pte, exact.lam, exact.rp(50), *exact.g(np.array([1.0]))]).all()
    if infinite:
        (warning,) = exact.warnings
        assert f"mean of {infinite} is" in warning.message
        assert "Pass that as transformation" in warning.message
    else:
        assert not exact.warnings
    assert (exact.effect_size_g == 0) == bool(infinite)
    assert (exact.lam == 0) == (infinite == "r")
    if infinite == "r":
        assert exact.pte == pytest.approx(1)


def test_a_perfect_marker_needs_no_moment_of_r():
    exact = js.exact_values(linear(stats.norm(1), stats.norm(0, 2), direct=0))
    assert exact.effect_size_g == pytest.approx(1 / np.sqrt(10)) and not exact.warnings


def test_the_far_levels_of_a_count_are_summed():
    exact = js.exact_values(linear(stats.poisson(1), stats.poisson(6)))
    assert exact.lam == pytest.approx(-0.2 * np.exp(-25), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("levels", "loc"), [([0, 2.5, 10], 0), ([0.1, 0.2, 0.7], 0.2), (None, 0.5)]
)
def test_any_levels_are_summed_and_drawn(levels, loc):
    p1, p0 = stats.binom.pmf([0, 1, 2], 2, [[0.6], [0.3]])
    laws = [stats.binom(2, p, loc) for p in (0.6, 0.3)]
    if levels:
        laws = [listed(levels, p)(loc=loc) for p in (p1, p0)]
    setting, values = linear(*laws), np.add(levels or [0, 1, 2], loc)
    exact, lam = js.exact_values(setting), -0.2 / (p0**2 / p1).sum()
    assert exact.delta == pytest.approx(0.2 + 0.3 * (p1 - p0) @ values)
    assert exact.g(values) == pytest.approx(0.2 + 0.3 * values + lam * p0 / p1)
    assert np.unique(js.simulate(setting, 200).s) == pytest.approx(values)


def test_a_level_that_only_controls_have_joins_the_nearest_shared_one():
    laws = listed([0, 4], [0.2, 0.8]), listed([0, 1, 4, 9], [0.4, 0.3, 0.2, 0.1])
    setting = js.Setting(*laws, lambda s: 1 + 2 * s, lambda s: s, 1)
    control, levels = np.array([0.4, 0.3, 0.2, 0.1]), np.array([0.0, 1, 4, 9])
    gap, ratio = np.array([1, 1, 5, 5]), np.array([2, 2, 0.25, 0.25])
    exact, lam = js.exact_values(setting), -(control @ gap) / (control @ ratio)
    assert exact.g(levels) == pytest.approx(levels + gap + lam * ratio)
    assert exact.pte_predictive == pytest.approx(1 - control @ gap / exact.delta)
    assert js.exact_values(setting, transformation="treated_mean").pte == pytest.approx(
        exact.pte_predictive
    )


def test_the_named_transformations_and_an_irrelevant_marker():
    raw = js.exact_values("base", transformation="identity")
    assert [raw.delta, raw.delta_g, raw.effect_size_g] == pytest.approx([0.7, 0.5, 0.25])
    exact = js.exact_values("irrelevant")
    assert [exact.pte, exact.pte_predictive] == pytest.approx([1 - np.exp(-1), 0], abs=1e-6)
    assert js.exact_values("irrelevant", transformation="treated_mean").effect_size_g == 0
    with pytest.raises(js.InputError, match="transformation must be one of"):
        js.exact_values("base", transformation="log")
    with pytest.raises(js.InputError, match="early failure"):
        js.exact_values("survival", transformation="identity")


def test_early_failures_are_a_level_whose_g_is_0_if_no_treated_patient_has_one():
    def exact(*early):
        laws, means = [stats.norm()] * 2, [lambda s: 0.6, lambda s: 0.5]
        return js.exact_values(js.Setting(*laws, *means, survival=Survival(early=early)))

    marker, lam = np.array([np.nan, 0]), -0.08 / (0.2 * 2 + 0.8 * 8 / 9)
    assert exact(0.2, 0.1).g(marker) == pytest.approx([2 * lam, 0.6 + lam * 8 / 9])
    assert exact(0.2, 0).g(marker) == pytest.approx([0, 0.5])


def test_built_in_settings_and_exact_values_can_be_pickled():
    for setting in (tidy_settings() | design_settings()).values():
        assert js.simulate(pickle.loads(pickle.dumps(setting)), 50).equals(js.simulate(setting, 50))
    exact, s = js.exact_values("4"), np.array([1.5, 3.5])
    assert pickle.loads(pickle.dumps(exact)).g(s) == pytest.approx(exact.g(s))


def test_a_tidy_setting_draws_arms_then_markers_then_outcomes():
    """Saved studies rest on this order."""
    generator = np.random.default_rng(3)
    arm = generator.random(100) < 0.5
    control = generator.gamma(9, 0.5, (~arm).sum())
    treated = generator.gamma(2, 2, arm.sum())
    y = generator.random(100)[arm] < np.exp(-0.2 * treated)
    trial = find_setting(1).draw(100, np.random.default_rng(3))
    assert (trial["s"][~arm] == control).all() and (trial["y"][arm] == y).all()
