"""How two markers differ in PTE and RP, when both were measured on the same patients."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from jaxsurrogate.engine.results import SHARES, Results
from jaxsurrogate.inference import intervals
from jaxsurrogate.inference.distribution import SamplingDistribution
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.inference.relative_power import PowerQuery, rp_at
from jaxsurrogate.inference.units import covariance_of
from jaxsurrogate.support.arrays import Floats

_DIRECTIONS = 4000


def differences(
    first: Results, second: Results, names: Sequence[str] | None = None
) -> dict[str, Estimate]:
    """The first marker's estimates less the second's. They share Δ, σ and any draws.

    `names` are of `SHARES`, RPs and `effect_size`; by default PTE, the RPs and the predicted share.
    """
    first, second = _on_shared_draws(first.for_differences, second.for_differences)
    options = first.setup.options
    sizes = cache(lambda: _ellipsoid(first, second))

    def gap(name: str) -> SamplingDistribution:
        return first.select(name).minus(second.select(name))

    def difference(name: str) -> Estimate:
        if name in SHARES:
            return first.fieller_estimate(gap(name), gap(SHARES[name]))
        if name == "effect_size":
            return first.setup.intervals.scalar(gap("effect_size_g"))
        n = float(name.removeprefix("rp_"))
        distribution = first.rp_distribution(n, n)[0].minus(second.rp_distribution(n, n)[0])
        if first.interval != "fieller":
            return first.setup.intervals.scalar(distribution)
        powers = rp_at(sizes(), PowerQuery(n, n, options.rule))
        return intervals.estimate(distribution, np.quantile(powers[0] - powers[1], [0, 1]))

    names = names or ["pte", *options.rp_sizes, "pte_predictive"]
    return {name: difference(name) for name in names}


def _on_shared_draws(*pair: Results) -> list[Results]:
    """Both, over the draws that are finite for both, so that their deviations line up."""
    if not any(each.distribution.failed for each in pair):
        return list(pair)
    finite = pair[0].distribution.finite & pair[1].distribution.finite
    return [each.with_distribution(each.distribution.over(finite)) for each in pair]


def _ellipsoid(first: Results, second: Results) -> Floats:
    """Each marker's (e_g, e_Y) over the surface of the ellipsoid of radius z in all three.

    This extends the ellipse interval of one RP. The range of the difference then leaves out 0
    just when the two e_g differ by more than z standard errors.
    """
    parts = (
        first.select("effect_size_g"),
        second.select("effect_size_g"),
        first.select("effect_size_y"),
    )
    scales, axes = np.linalg.eigh(covariance_of(part.influence for part in parts))
    # A Fibonacci spiral spreads points evenly over the sphere.
    height = np.linspace(-1, 1, _DIRECTIONS)
    angle, radius = np.pi * (3 - 5**0.5) * np.arange(_DIRECTIONS), np.sqrt(1 - height**2)
    sphere = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    points = first.critical * sphere @ (axes * np.sqrt(np.maximum(scales, 0))).T
    points += [part.value for part in parts]
    return np.stack([points[:, [0, 2]], points[:, [1, 2]]])[:, :, None]
