"""Figures and intervals in words."""

import pytest

from jaxsurrogate.render.blocks import figure, interval


@pytest.mark.parametrize(
    ("value", "scale", "shown"),
    [(5.494e-16, 1.0, "0.000"), (0.0004, None, "0.000400"), (1234.56, None, "1235")],
)
def test_a_figure_keeps_its_digits_and_hides_rounding(value, scale, shown):
    assert figure(value, scale) == shown


def test_a_limit_that_bounds_nothing_is_infinite():
    assert interval((0.5, 4.839e191), 1.2) == "0.500 to inf"
    assert interval((-3e20, 3e20), 1.2) == "unbounded"
    assert interval((1e12, 3e12), 2e12) == "1.000e+12 to 3.000e+12"
