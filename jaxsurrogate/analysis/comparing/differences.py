"""How two markers differ in PTE and RP, when both were measured on the same patients."""

from typing import Any

import numpy as np

from jaxsurrogate.core.power import relative_power
from jaxsurrogate.engine.results import Results
from jaxsurrogate.inference import intervals
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.inference.spread import Spread, from_draws
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Floats

_DIRECTIONS = 4000


def differences(first: Results, second: Results) -> dict[str, Estimate]:
    """The first marker's PTE and RPs less the second's. They share Δ, σ and any draws."""
    first, second = _on_shared_draws(first, second)
    options = first.setup.options
    spreads = {"pte": _minus(first.part("pte"), second.part("pte"))} | {
        f"rp_{n}": _minus(first.rp_spread(n, n)[0], second.rp_spread(n, n)[0])
        for n in options.n_bar
    }
    if first.interval != "fieller":
        return {name: first.plain(spread) for name, spread in spreads.items()}

    gap = _minus(first.part("delta_g"), second.part("delta_g"))
    ends: list[Any] = [intervals.fieller(gap, first.part("delta"), options.level)]
    sizes: Any = _ellipsoid(first, second)
    for n in options.n_bar:
        powers = compiled(relative_power)(sizes, float(n), float(n), options.rule)
        ends.append(np.quantile(powers[0] - powers[1], [0, 1]))
    return dict(zip(spreads, map(intervals.estimate, spreads.values(), ends), strict=True))


def _on_shared_draws(*pair: Results) -> list[Results]:
    """Both, over the draws that are finite for both, so that their deviations line up."""
    if not any(each.spread.failed for each in pair):
        return list(pair)
    finite = pair[0].spread.finite & pair[1].spread.finite
    return [
        each.by(from_draws(each.spread.method, each.spread.value, each.spread.draws, finite))
        for each in pair
    ]


def _minus(first: Spread, second: Spread) -> Spread:
    with np.errstate(invalid="ignore"):
        draws = None if first.draws is None else first.draws - second.draws
        deviations = first.deviations - second.deviations
    return Spread(first.method, first.value - second.value, deviations, draws, first.finite)


def _ellipsoid(first: Results, second: Results) -> Floats:
    """Each marker's (e_g, e_Y) over the surface of the ellipsoid of radius z in all three.

    This extends the ellipse interval of one RP. The range of the difference then leaves out 0
    just when the two e_g differ by more than z standard errors.
    """
    parts = first.part("effect_size_g"), second.part("effect_size_g"), first.part("effect_size_y")
    deviations = np.column_stack([part.deviations for part in parts])
    scales, axes = np.linalg.eigh(deviations.T @ deviations)
    # A Fibonacci spiral spreads points evenly over the sphere.
    height = np.linspace(-1, 1, _DIRECTIONS)
    angle, radius = np.pi * (3 - 5**0.5) * np.arange(_DIRECTIONS), np.sqrt(1 - height**2)
    sphere = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    z = intervals.critical_value(first.setup.options.level)
    points = z * sphere @ (axes * np.sqrt(np.maximum(scales, 0))).T
    points += [part.value for part in parts]
    return np.stack([points[:, [0, 2]], points[:, [1, 2]]])[:, :, None]
