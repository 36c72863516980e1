"""The paper's Gaussian kernel smoother, with its grid and supports.

No shape here depends on the data, so the same code lays a trial out in NumPy for `evaluate`, and
under JAX's transformations for `functional`. There the grid moves with the marker, and
derivatives follow it.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsurrogate.learners.binning import TRACE, Sums, to_nodes
from jaxsurrogate.learners.gopt import Curves
from jaxsurrogate.learners.grid import Grid
from jaxsurrogate.learners.layouts import Layout
from jaxsurrogate.support.arrays import AnyArray, Floats

TRIM = 0.01
_FEWEST_KNOTS = 8
_QUANTILE_LEVELS = 33


def gaussian(squared: Array, bandwidth: ArrayLike) -> Array:
    """The kernel's weight K_h(u) = φ(u / h) / h, where `squared` is (u / h)²."""
    return jnp.exp(-squared / 2) / (bandwidth * math.sqrt(2 * math.pi))


class Kernel(NamedTuple):
    """The paper's Gaussian kernel densities and Nadaraya–Watson regressions.

    Attributes:
        position: Each knot, in multiples of `unit`.
        width: Each cell's width, likewise; 0 for atoms and padding.
        smooth: 1 at knots; 0 at atoms and padding.
        unit: The marker's standard deviation.
    """

    position: Float[Array, " nodes"]
    width: Float[Array, " cells"]
    smooth: Float[Array, " nodes"]
    unit: Float[Array, ""]

    def curves(
        self, sums: Sums, bandwidth: Float[Array, " 2"], markers: Sums | None = None
    ) -> Curves:
        """The curves, with the constraint integrated against the estimated control density.

        Args:
            sums: Of the patients with an outcome, for the regressions and the controls' mean.
            bandwidth: The control and the treated arm's.
            markers: Of every recorded marker, for the densities; None if they are the same.
        """
        h = bandwidth[:, None, None] / self.unit
        # Linear binning adds a variance of δ²/6 to the kernel's.
        blur = to_nodes(self.width**2, self.width**2) / 12
        h = h / jnp.sqrt(1 + blur[None, :, None] / h**2)
        kernel = gaussian(((self.position[:, None] - self.position[None])[None] / h) ** 2, h)
        kernel = (
            kernel * jnp.outer(self.smooth, self.smooth)[None] + jnp.diag(1 - self.smooth)[None]
        )

        def smoothed(left: Array, right: Array) -> Array:
            return jnp.einsum("ai,aij->aj", to_nodes(left, right), kernel)

        density, total = smoothed(sums.left, sums.right), smoothed(sums.uy, sums.ty)
        mean = total / (density + TRACE)
        if markers is not None:
            density = smoothed(markers.left, markers.right)
        ratio = (density[0] + TRACE * self.smooth) / (density[1] + TRACE)
        left, right = self.width / 2 + 1 - self.smooth[:-1], self.width / 2
        outcome = jnp.sum(to_nodes(left, right) * total[0])
        reached = jnp.ones_like(left)
        left, right = left * density[0, :-1], right * density[0, 1:]
        return Curves(mean, ratio, reached, left, right, outcome, self.width)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def trimmed_support(marker: AnyArray, treated: AnyArray, among: AnyArray | bool = True) -> AnyArray:
    """The paper method's supports: [the reach of g, the treated arm without its thin tails].

    Only the rows that `among` flags count.
    """
    xp = namespace(marker, treated, among)
    levels = xp.asarray([TRIM, 1 - TRIM], marker.dtype)
    trimmed = _quantiles(marker, treated & among, levels)
    control = ~treated & among
    low = xp.where(control, marker, trimmed[0]).min()
    high = xp.where(control, marker, trimmed[1]).max()
    return xp.stack([xp.stack([low, high]), trimmed])


def kernel_knots(
    marker: AnyArray,
    edges: AnyArray,
    bandwidth: AnyArray | float,
    size: int,
    among: AnyArray | bool = True,
) -> AnyArray:
    """About `size` knots, padded by repeating the last. `edges` holds the ends of every support.

    Every edge is a knot, so the integrals over D_c and D_0 end where they should. The knots run
    four bandwidths past the outermost, to take in the tails of the estimated densities.
    """
    xp, dtype = namespace(marker, edges), marker.dtype
    ends = xp.sort(edges.ravel())
    low, high = ends[:1] - 4 * bandwidth, ends[-1:] + 4 * bandwidth
    # A quarter of the knots follow the patients; the rest are even, which serves the tails.
    levels = xp.linspace(0, 1, _QUANTILE_LEVELS, dtype=dtype)
    quantiles = _quantiles(marker, among, levels[1:-1], (low, high))
    points = xp.concatenate([low, quantiles, high])
    share = 0.25 * levels + 0.75 * (points - low) / (high - low)
    steps = xp.maximum(size - 1 - xp.sum(ends[1:] > ends[:-1]), _FEWEST_KNOTS) - 1
    step = xp.arange(max(size, _FEWEST_KNOTS))
    spread = xp.where(step < steps, xp.interp(step.astype(dtype) / steps, share, points), high)
    # Two more nodes than knots: one for early failures, and one that stays empty.
    return _distinct(xp.concatenate([spread, ends]), max(size, ends.size + _FEWEST_KNOTS) + 2)


def kernel_on(knots: AnyArray, unit: AnyArray) -> Kernel:
    """The smoother on padded knots, for a marker whose standard deviation is `unit`."""
    xp = namespace(knots, unit)
    smooth = xp.append(True, knots[1:] > knots[:-1])
    # Standardised, like the outcome, so that the marker's units cannot underflow a density.
    position = (knots - knots[smooth.sum() // 2]) / unit
    return Kernel(position, xp.diff(position), smooth.astype(knots.dtype), xp.asarray(unit))


def kernel_layout(marker: Floats, edges: Floats, bandwidth: float, size: int) -> Layout:
    """For the paper's kernel. `edges` has the whole sample's supports, then each fold's."""
    nodes, unit = kernel_knots(marker, edges, bandwidth, size), marker.std(ddof=1)
    knots = np.unique(nodes)
    grid, spacing = Grid(knots, np.empty(0)), float(np.median(np.diff(knots)))
    return Layout(grid, len(nodes), kernel_on(nodes, unit), edges[0], float(unit), spacing)


def _quantiles(
    values: AnyArray,
    among: AnyArray | bool,
    levels: AnyArray,
    limits: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
) -> AnyArray:
    """Linearly interpolated quantiles of the flagged values, once they are held within limits."""
    xp = namespace(values, among)
    flagged = xp.broadcast_to(among, values.shape)
    last = flagged.sum() - 1
    rank = levels * last.astype(levels.dtype)
    below = rank.astype(int)
    ranks = xp.stack([below, xp.minimum(below + 1, last)])
    lower, upper = xp.clip(_order_statistics(values, flagged, ranks), *limits)
    return lower + (rank - below.astype(rank.dtype)) * (upper - lower)


def _order_statistics(values: AnyArray, among: AnyArray, ranks: AnyArray) -> AnyArray:
    xp = namespace(values, among)
    if xp is np:
        return np.sort(values[among])[ranks]
    # The sort does not depend on the flags, so all folds and all draws of weights share it.
    order = xp.argsort(values)
    return values[order[xp.searchsorted(xp.cumsum(among[order]), ranks + 1)]]


def _distinct(values: AnyArray, size: int) -> AnyArray:
    """The distinct values in order, with the greatest repeated to make up `size`."""
    xp = namespace(values)
    values = xp.sort(values)
    rank = xp.cumsum(xp.append(False, values[1:] > values[:-1]))
    return values[xp.searchsorted(rank, xp.minimum(xp.arange(size), rank[-1]))]
