"""Figures and axes that a reader would stumble over."""

import re

import numpy as np
import pytest
from common import YSA, words
from matplotlib.figure import Figure
from scipy.stats import norm

import jaxsurrogate as js


def drawn(fit, kind):
    return fit.plot(kind, ax=Figure().subplots())


@pytest.mark.parametrize("unit", [0.7, 7e-12, 7e12])
def test_rounding_error_is_shown_as_0_in_any_units(base, unit):
    level = 1.0 * (base.s > 0)
    fit = js.evaluate(base.assign(s=level, y=unit * level), **YSA)
    for shown in (fit.transformation, fit.check_conditions()):
        tiny = [abs(float(x)) for x in re.findall(r"\S+\de[-+]\d+", str(shown))]
        assert min(tiny, default=unit) > unit / 1000
    assert re.search(r"λ 0\.000 Level g 0 0\.000 1 (0\.700|7\.000e.12)", words(fit.transformation))


def test_two_markers_that_are_the_same_differ_by_0(base):
    both = js.screen(base.assign(t=3 * base.s), outcome="y", surrogate=["s", "t"], arm="a")
    assert not re.search(r"\de-\d", str(both))
    assert "PTE 0.000 0.000 0.000 to 0.000" in words(both)


def test_a_small_effect_size_keeps_its_digits():
    """Each arm has 1,000 patients, of whom 500 and 501 have the marker 1."""
    place, arm = np.arange(2000) // 2, np.arange(2000) % 2
    marker = 1.0 * (place < 500 + arm)
    fit = js.evaluate({"a": arm, "s": marker, "y": marker + arm + place % 3}, **YSA)
    assert "Raw marker 0.0010 " in words(fit.candidates())


def test_a_small_allocation_keeps_its_digits(base):
    fit = js.evaluate(base, **YSA, allocation=0.004)
    assert "0.4% of patients treated" in fit.methods()
    assert "0.4% of them treated" in words(fit.summary(detail=True))


@pytest.mark.parametrize("slope", [0.5, 3])
def test_an_axis_of_probabilities_ends_near_0_and_1(base, slope):
    noise = np.random.default_rng(1).logistic(size=len(base))
    fit = js.evaluate(base.assign(y=1.0 * (noise < slope * base.s)), **YSA)
    g = fit.transformation_bands().value
    low, high = drawn(fit, "transformation").get_ylim()
    assert min(g.min(), 0) - 0.05 < low < g.min() and g.max() < high < max(g.max(), 1) + 0.05
    for kind in ("c1", "c2"):
        low, high = drawn(fit, kind).get_ylim()
        assert low > -0.25 and high < 1.05


def test_densities_are_those_of_the_whole_trial_under_two_phase_sampling(base):
    """S is N(0.5 A, 1). All cases are assayed, and a tenth of the others."""
    case = base.s + np.random.default_rng(1).normal(size=len(base)) > 1.5
    assayed = case | (np.random.default_rng(2).random(len(base)) < 0.1)
    data = base.assign(y=1.0 * case, s=(1.0 * (base.s > 0.5)).where(assayed))
    ax = drawn(js.evaluate(data, **YSA, missing="two_phase"), "transformation")
    bars = {each.get_label()[:7]: each for each in ax.containers}
    for arm, name in enumerate(("Control", "Treated")):
        low, high = (bar.get_height() for bar in bars[name])
        assert high / (low + high) == pytest.approx(norm.sf(0.5, 0.5 * arm), abs=0.1)
        assert data.s[data.a == arm].mean() > norm.sf(0.5, 0.5 * arm) + 0.2


def test_about_names_its_own_class(fit):
    assert repr(fit.about) == "Metadata('s' for 'y', n=2000)"
    assert type(fit.about).__name__ == "Metadata"
