"""Structure that the rule of thumb would flatten is found, whatever the allocation, and fitted."""

import numpy as np
import pytest
from common import YSA, codes, warning
from scipy import stats

import jaxsurrogate as js

STEP = js.Setting(
    stats.norm(0.5), stats.norm(), lambda s: 0.3 + 1.3 * (s > 0), lambda s: 1.3 * (s > 0), 1.0
)


def fits(setting, count, **options):
    return [js.evaluate(js.simulate(setting, 2000, k), **YSA, **options) for k in range(count)]


def warned(fit):
    return "lack_of_fit" in codes(fit)


@pytest.mark.parametrize("allocation", [0.5, 0.02])
def test_a_step_is_found(allocation):
    assert sum(map(warned, fits(STEP, 20, allocation=allocation))) >= 18


def test_a_smooth_curve_keeps_the_rule_of_thumb():
    rule = 1.06 * 1600**-0.26
    kept = [fit.settings["bandwidth"] == pytest.approx(rule) for fit in fits("continuous", 30)]
    assert sum(kept) >= 28


def test_fine_waves_are_fitted_without_being_asked():
    found, exact = fits("wiggly", 30), js.exact_values("wiggly")
    sizes = [fit.effect_size_g.value for fit in found]
    assert all(map(warned, found))
    assert abs(np.mean(sizes) - exact.effect_size_g) < 3 * stats.sem(sizes)


def test_the_estimator_takes_the_same_bandwidth_and_a_given_one_is_kept():
    data = js.simulate("wiggly", 2000)
    fit, theta = js.evaluate(data, **YSA), js.estimator(data, **YSA)
    assert float(theta(np.ones(2000)).pte) == pytest.approx(fit.pte.value)
    given = js.evaluate(data, **YSA, bandwidth=0.156)
    assert given.settings["bandwidth"] == 0.156 > 3 * theta.bandwidth
    rule, used = 1.06 * 1600**-0.26, fit.settings["bandwidth"]
    figures = f"bandwidth of {rule:.3g} would oversmooth", f"this fit uses {used:.3g}"
    warning(fit, "lack_of_fit", *figures, "compare with bandwidth='cv'")
    warning(given, "lack_of_fit", "finer detail than g", "Try bandwidth='cv' (--bandwidth cv).")
