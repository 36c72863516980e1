"""Confidence bands for g_opt.

ĝ ± z SE would cover the mean of ĝ, and miss g_opt by the smoothing bias. So the bands are laid
around a reference fit that has far less of it, and then stretched to hold ĝ too.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsurrogate.analysis.learned import arm_markers, require_fitted
from jaxsurrogate.analysis.options import Options
from jaxsurrogate.analysis.setup import Setup, set_up
from jaxsurrogate.analysis.transformation import Transformation, as_marker
from jaxsurrogate.core.crossfit import Plan, whole_sample_fit
from jaxsurrogate.core.grid import Floats, Grid
from jaxsurrogate.inference.compiling import compiled
from jaxsurrogate.inference.intervals import critical_value
from jaxsurrogate.inference.simultaneous import simultaneous_critical
from jaxsurrogate.problems import InputError

UNDERSMOOTHING = 0.5
# The true edge lies past the outermost patient by more than the span of this many with a chance
# of 2 to the minus as many.
EDGE_PATIENTS = 10


def _cell_ends(plan: Plan, bandwidth: Array, weights: Array) -> Float[Array, " ends"]:
    """ĝ in the plan's units at the left and right end of each cell in turn."""
    frame = plan.frame._replace(centre=0 * plan.frame.centre, scale=jnp.ones_like(plan.frame.scale))
    g = whole_sample_fit(replace(plan, frame=frame), weights, bandwidth)
    return jnp.stack([g.left, g.right], -1).ravel()


def _with_covariance(statistic: Partial, weights: Array) -> tuple[Array, Array]:
    """The statistic and J Jᵀ, a column at a time: J itself has ends × n entries."""
    value, forward = jax.linearize(statistic, weights)
    backward = jax.linear_transpose(forward, weights)
    basis = jnp.eye(len(value), dtype=value.dtype)
    return value, jax.lax.map(lambda pick: forward(weights * backward(pick)[0]), basis)


class _Process(NamedTuple):
    """A fit's values at the cell ends in the plan's units, and their covariance."""

    grid: Grid
    value: Floats
    covariance: Floats

    def at(self, s: Floats) -> tuple[Floats, Floats, Floats]:
        """The value and standard error at each point, and its correlation with the next."""
        cell, offset = self.grid.locate(s)
        end, share = np.stack([2 * cell, 2 * cell + 1]), np.stack([1 - offset, offset])

        def between(these: slice, those: slice) -> Floats:
            blocks = self.covariance[end[:, None, these], end[None, :, those]]
            return np.einsum("ik,ijk,jk->k", share[:, these], blocks, share[:, those])

        se = np.sqrt(np.maximum(between(slice(None), slice(None)), 0))
        both = se[:-1] * se[1:]
        onward = between(slice(-1), slice(1, None))
        correlation = np.divide(onward, both, out=np.zeros_like(both), where=both > 0)
        return (share * self.value[end]).sum(0), se, correlation


def _process(setup: Setup) -> _Process:
    statistic = Partial(_cell_ends, setup.plan, setup.bandwidth)
    if setup.options.se == "delta":
        value, covariance = compiled(_with_covariance)(statistic, setup.ones)
    else:
        value = compiled(_cell_ends)(setup.plan, setup.bandwidth, setup.ones)
        deviations = setup.resample(statistic, value).deviations
        covariance = deviations.T @ deviations
    return _Process(setup.layout.grid, np.asarray(value, float), np.asarray(covariance, float))


def _reference(setup: Setup) -> Setup:
    """The splines, undersmoothed. No bandwidth rids the paper's kernel of its bias at an edge."""
    if setup.discrete:
        return setup
    if not setup.options.robust:
        splines = replace(
            setup.options,
            method="robust",
            knots=None,
            folds=None,
            bandwidth="scott",
            bandwidth_per_arm=False,
            bandwidth_loss=None,
            bandwidth_optimizer=None,
            selection_se=False,
        )
        setup = set_up(setup.trial, splines)
    narrow = UNDERSMOOTHING * np.minimum(setup.bandwidth, setup.rule_of_thumb)
    return replace(setup, bandwidth=narrow.astype(setup.bandwidth.dtype))


def _across_edge(setup: Setup, s: Floats) -> Floats:
    """Each point; but where it may lie on either side of a hard edge, a point across that edge.

    g jumps where the controls stop, and the data place that only between two patients.
    """
    atoms, across = setup.layout.grid.atoms, s.copy()
    control = arm_markers(setup, 0)
    control = control[~np.isin(control, atoms)]
    for edge, inward in zip(setup.layout.edges[0], (1, -1), strict=True):
        if np.isfinite(edge):
            depth = np.unique(inward * (control - edge))
            reach = depth[depth > 0][:EDGE_PATIENTS].max(initial=0)
            near = (np.abs(s - edge) <= reach) & ~np.isin(s, atoms)
            side = np.where(s[near] >= edge, -np.inf, np.inf)
            across[near] = np.nextafter(edge, side)
    return across


def _points(setup: Setup, s: Any) -> Floats:
    if s is not None:
        points = np.atleast_1d(as_marker(s))
        if points.ndim != 1 or not len(points):
            raise InputError("s must be one marker value, or a flat list of them.")
        return points
    marker = np.concatenate([arm_markers(setup, arm) for arm in (0, 1)])
    atoms = setup.layout.grid.atoms
    marker = marker[~np.isin(marker, atoms)]
    if not len(marker):
        return atoms
    # Quantiles serve a skewed marker, and even steps the tails.
    quantiles = np.quantile(marker, np.linspace(0.01, 0.99, 99))
    return np.unique([*quantiles, *np.linspace(quantiles[0], quantiles[-1], 101), *atoms])


def _asked(options: Options, **changes: Any) -> Options:
    if changes["se"] not in (None, "perturbation"):
        options = replace(options, weights=None)
    given = {name: value for name, value in changes.items() if value is not None}
    return replace(options, interval="auto", **given)


def transformation_bands(setup: Setup, g: Transformation, s: Any, **changes: Any) -> pd.DataFrame:
    """ĝ and its bands at `s`. `changes` holds `level`, `se` and `resamples`, None to keep each."""
    require_fitted(setup)
    setup = replace(setup, options=_asked(setup.options, **changes))
    s, level = _points(setup, s), setup.options.level
    value = g(s)
    table = np.full((5, len(s)), np.nan)
    table[1:, ~np.isnan(value)] = [[-np.inf], [np.inf]] * 2
    known = np.flatnonzero(~np.isnan(value) & ~g._outside(s))
    known = known[np.argsort(s[known], kind="stable")]

    own, reference = _process(setup), _reference(setup)
    process = own if reference is setup else _process(reference)
    sides = process.at(s[known]), process.at(_across_edge(reference, s[known]))
    centre, scale = float(setup.plan.frame.centre), float(setup.plan.frame.scale)
    table[0, known] = scale * own.at(s[known])[1]
    for row, z in ((1, critical_value(level)), (3, simultaneous_critical(sides[0][2], level))):
        ends = [centre + scale * (fit + k * z * se) for fit, se, _ in sides for k in (-1, 1)]
        ends.append(value[known])
        table[row : row + 2, known] = np.min(ends, 0), np.max(ends, 0)
    names = "se", "lower", "upper", "simultaneous_lower", "simultaneous_upper"
    return pd.DataFrame({"s": s, "value": value} | dict(zip(names, table, strict=True)))
