import json

import numpy as np
import pytest
from common import YSA, warning
from scipy import integrate, stats
from validation.censored_trials import COLUMNS, SCENARIOS, draw
from validation.curve_truths import shortfalls

import jaxsurrogate as js
from jaxsurrogate.learners.gopt import Curves, Support, optimal_transformation
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.simulation.settings import find_setting


def test_a_paradox_is_caught_by_the_default_fit():
    fit = js.evaluate(js.simulate("paradox"), **YSA)
    check = fit.check_conditions()
    assert check.violated and check.c1.upper.min() < 0
    worst = check.c1.u[check.c1.upper.idxmin()]
    warning(fit, "c1_violated", f"near g(marker) = {worst:.3g}", "PTE need not be above 0")
    assert "(C1) violated" in fit.summary(detail=True) and "paradox" in str(check)
    assert json.loads(json.dumps(check.to_dict(), allow_nan=False))["verdicts"]["c1"] == "violated"


def test_a_direct_harm_violates_the_second_condition():
    setting = js.Setting(stats.norm(1), stats.norm(), lambda s: s - 0.4, lambda s: s, 0.5)
    fit = js.evaluate(js.simulate(setting), **YSA)
    assert shortfalls(setting, js.exact_values(setting))[1] > 0.3
    check = fit.check_conditions()
    assert check.verdicts["c2"] == "violated"
    worst = check.c2.u[check.c2.upper.idxmin()]
    warning(fit, "c2_violated", f"g(marker) near {worst:.3g}", "could overstate the effect")


@pytest.mark.parametrize("setting", ["perfect", "noise"])
def test_false_alarms_are_rare_where_a_condition_holds_with_equality(setting):
    assert shortfalls(find_setting(setting), js.exact_values(setting)) == [0, 0]
    fits = (js.evaluate(js.simulate(setting, seed=seed), **YSA) for seed in range(40))
    assert sum(fit.check_conditions().violated for fit in fits) <= 4


def test_the_curves_of_a_given_g_are_the_plain_shares_and_means():
    data = js.simulate("discrete").assign(y=lambda d: 5 - 2 * d.y)
    check = js.evaluate(data, **YSA, transformation=lambda s: 7 - s).check_conditions()
    np.testing.assert_allclose([*check.c1.u, *check.c2.u], [3, 4, 5, 6, 3, 4, 5, 6, 7])
    for arm, rows in (("control", data[data.a == 0]), ("treated", data[data.a == 1])):
        np.testing.assert_allclose(check.c1[arm], [np.mean(7 - rows.s > u) for u in range(3, 7)])
        np.testing.assert_allclose(check.c2[arm], rows.groupby("s").y.mean()[::-1])
    np.testing.assert_allclose(check.c1.difference, check.c1.control - check.c1.treated)


def test_censoring_is_allowed_for():
    data = draw(SCENARIOS["discrete marker"], 20_000, 0)
    own = {"transformation": lambda s: np.nan_to_num(s, nan=-1)}
    c2 = js.evaluate(data, **COLUMNS, **own).check_conditions().c2
    np.testing.assert_allclose(c2.control[:5], [0, 0.25, 0.39, 0.53, 0.67], atol=0.04)


def test_arms_that_share_no_values_are_not_checked():
    data = js.simulate("continuous").assign(s=lambda d: d.s + 50 * d.a)
    check = js.evaluate(data, **YSA, transformation="identity").check_conditions()
    assert check.verdicts == {"c1": "not rejected", "c2": "not checked"} and check.c2.empty
    assert check.overlap["control"]["outside"] == 1 and "not checked" in str(check)


def core_effect(setting, low, high):
    """Δ_g of the estimator's own g_opt, when it is handed the true curves on a fine grid."""
    s = np.linspace(low, high, 8001)
    laws = setting.control_marker, setting.treated_marker
    mass = np.array([np.diff(law.cdf(s)) for law in laws])
    mean = np.array([setting.mean(arm, s) for arm in (0, 1)])
    shared = np.clip(s, max(law.support()[0] for law in laws), laws[1].support()[1])
    ratio = laws[0].pdf(shared) / laws[1].pdf(shared)
    outcome = mass[0] @ (mean[0, :-1] + mean[0, 1:]) / 2
    curves = Curves(mean, ratio, 1.0 * (mass[0] > 0), mass[0] / 2, mass[0] / 2, outcome)
    junction = np.searchsorted(s, np.clip(s, *laws[1].support()))
    g = compiled(optimal_transformation)(curves, Support(junction, np.arange(len(s))))
    return (mass[1] - mass[0]) @ (g.left + g.right) / 2


@pytest.mark.parametrize(
    ("name", "span", "common", "junctions"),
    [
        ("1", (1e-6, 48), (1e-6, 48), {}),
        ("4", (0.5, 4.5), (2, 3), {3: 0.5}),
        ("two_edges", (0, 5), (1, 3), {1: 0.2, 3: 0.4}),
    ],
)
def test_the_effect_on_g_is_parasts_under_a_reference_distribution(name, span, common, junctions):
    """Δ_g = Δ_L(F_new) + P0(Dc) K1 Δ01(s*) / {K2 + K1 r(s*)}; `junctions` maps s* to K1."""
    setting, exact = find_setting(name), js.exact_values(name)
    f0, f1 = setting.control_marker.pdf, setting.treated_marker.pdf

    def gap(s):
        return setting.control_mean(s) - setting.treated_mean(s)

    def over_common(function):
        return integrate.quad(function, *common)[0]

    k2 = over_common(lambda s: f0(s) ** 2 / f1(s))
    factor = over_common(f0) / (k2 + sum(k1 * f0(s) / f1(s) for s, k1 in junctions.items()))
    parast = exact.delta + over_common(lambda s: gap(s) * f0(s) * factor)
    expected = parast + factor * sum(k1 * gap(s) for s, k1 in junctions.items())
    assert exact.delta_g == pytest.approx(expected, abs=1e-6)
    assert core_effect(setting, *span) == pytest.approx(expected, abs=1e-5)
