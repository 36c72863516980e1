"""Gaussian kernel sums at a fixed bandwidth, on knots that follow the data.

The comparators' bandwidths are set by their definitions and can be thousands of times narrower
than a skewed marker's range. So the knots are data values: closely spaced where patients are
dense, every patient where they are sparse, and none in the gaps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurrogate.core.binning import to_nodes
from jaxsurrogate.core.layout.grid import Grid, nearest
from jaxsurrogate.support.arrays import Flags, Floats, padded

# Distances in bandwidths. The normal density underflows in float64 at the first.
_UNDERFLOW = 38.6
_APART = 100.0
_OUTERMOST = 12


class Lattice(NamedTuple):
    """Patients placed between knots. The node after the last knot holds the early failures.

    Attributes:
        cell: The node on each patient's left.
        offset: The patient's place between that node and the next, from 0 to 1.
        position: Each node, in bandwidths. Long gaps are shortened, to keep float32's digits.
        target: Where the kernel is centred for each node.
        occupied: True at nodes that get weight from the patients being smoothed.
    """

    cell: Int[Array, " n"]
    offset: Float[Array, " n"]
    position: Float[Array, " nodes"]
    target: Float[Array, " nodes"]
    occupied: Bool[Array, " nodes"]

    def totals(self, terms: Float[Array, "n k"], weights: Array) -> Float[Array, "k nodes"]:
        """Share each patient's weighted terms between the nodes on either side."""
        t = self.offset[:, None]
        both = jnp.concatenate([(1 - t) * terms, t * terms], 1) * weights[:, None]
        sums = jax.ops.segment_sum(both, self.cell, len(self.position) - 1)
        return to_nodes(*jnp.split(sums.T, 2))

    def smooth(self, totals: Float[Array, "k nodes"]) -> Float[Array, "k nodes"]:
        """Kernel sums, up to a factor at each node that cancels in their ratios."""
        exponent = (self.position[:, None] - self.target) ** 2 / 2
        exponent = jnp.where(self.occupied[:, None], exponent, jnp.inf)
        # Relative to the nearest patient, so that a far tail is no 0 / 0. The floor serves a
        # resample that leaves that patient out.
        return totals @ jnp.exp(jnp.maximum(exponent.min(0) - exponent, -28.0))


def lay_lattice(
    marker: Floats, known: Flags, source: Flags, bandwidth: float, nodes: int, size: int
) -> Lattice:
    """Place the patients, padded to `size` rows.

    Args:
        marker: S, NaN for an early failure.
        known: The patients who will have any weight.
        source: Those of them who will be smoothed.
        bandwidth: The kernel's standard deviation.
        nodes: The number of nodes, with padding.
        size: The number of rows, with padding.
    """
    measured = ~np.isnan(marker)
    sources = np.unique(marker[source & measured])
    # Beyond the sources only their last few values count, so those are not binned.
    outermost = np.concatenate([sources[:_OUTERMOST], sources[-_OUTERMOST:]])
    knots = _choose_knots(np.unique(marker[known & measured]), outermost, bandwidth, nodes - 2)
    cell, offset = Grid(knots, np.empty(0)).locate(marker)
    occupied = np.zeros(nodes, bool)
    occupied[cell[source & (offset < 1)]] = True
    occupied[cell[source & (offset > 0)] + 1] = True

    steps = padded(np.minimum(np.diff(knots) / bandwidth, _APART), nodes - 1, fill=_APART)
    position = np.append(0, np.cumsum(steps))
    position -= position[len(knots) // 2]
    # Where the kernel underflows, Rsurrogate copies the nearest prediction that it could make.
    far = np.abs(knots - sources[nearest(sources, knots)]) > _UNDERFLOW * bandwidth
    usable = np.flatnonzero(~far & np.isin(knots, marker[known & ~source]))
    target = position.copy()
    if len(usable):
        target[np.flatnonzero(far)] = position[usable[nearest(knots[usable], knots[far])]]
    fields: list[Any] = [padded(cell.astype(np.int32), size), padded(offset, size)]
    fields += [position, target, occupied]
    return Lattice(*fields)


def _choose_knots(values: Floats, required: Floats, bandwidth: float, most: int) -> Floats:
    """At most `most` of the increasing `values`: all of them, or several to a bandwidth."""
    if len(values) <= most:
        return values
    required = np.union1d(required, values[[0, -1]])
    room = most - len(required)
    for parts in (24, 16, 12, 8, 6, 4):
        width = bandwidth / parts
        opens_step = np.diff(np.floor(values / width), prepend=-np.inf) > 0
        chosen = np.flatnonzero(opens_step | (np.diff(values, append=np.inf) > width))
        if len(chosen) <= room:
            break
    # Still too many, in a huge trial or a long tail: thin them where patients are fewest.
    stride = 1.0
    while len(kept := chosen[np.diff(chosen // stride, prepend=-1) > 0]) > room:
        stride *= 1.2
    return np.union1d(values[kept], required)
