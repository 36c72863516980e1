"""The paper's grid and supports."""

import numpy as np

from jaxsurrogate.core.kernel import Kernel
from jaxsurrogate.core.layout.grid import Grid
from jaxsurrogate.core.layout.layouts import Layout, _build
from jaxsurrogate.support.arrays import Flags, Floats, padded

TRIM = 0.01


def trimmed_support(marker: Floats, treated: Flags) -> Floats:
    """The paper method's supports: [the reach of g, the treated arm without its thin tails]."""
    low, high = np.quantile(marker[treated], [TRIM, 1 - TRIM])
    control = marker[~treated]
    return np.array([[min(low, control.min()), max(high, control.max())], [low, high]])


def kernel_layout(marker: Floats, edges: Floats, bandwidth: float, size: int) -> Layout:
    """For the paper's kernel. `edges` has the whole sample's supports, then each fold's.

    Every edge is a knot, so the integrals over D_c and D_0 end where they should.
    """
    ends = np.unique(edges)
    margin = 4 * bandwidth
    low, high = ends[0] - margin, ends[-1] + margin
    # A quarter of the knots follow the patients; the rest are even, which serves the tails.
    levels = np.linspace(0, 1, 33)
    quantiles = np.quantile(np.clip(marker, low, high), levels[1:-1])
    points = np.concatenate([[low], quantiles, [high]])
    share = 0.25 * levels + 0.75 * (points - low) / (high - low)
    spread = np.interp(np.linspace(0, 1, max(size - len(ends), 8)), share, points)
    knots = np.unique(np.concatenate([spread, ends]))
    nodes = max(size, edges.size + 8) + 2
    unit = float(marker.std(ddof=1))
    # Standardised, like the outcome, so that the marker's units cannot underflow a density.
    position = (knots - np.median(knots)) / unit
    smoother = _build(
        Kernel,
        padded(position, nodes),
        padded(np.diff(position), nodes - 1),
        padded(np.ones(len(knots)), nodes),
        np.float64(unit),
    )
    spacing = float(np.median(np.diff(knots)))
    return Layout(Grid(knots, np.empty(0)), nodes, smoother, edges[0], unit, spacing)
