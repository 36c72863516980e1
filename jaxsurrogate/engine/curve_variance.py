"""The sampling distribution of the whole curve ĝ, in memory that is linear in n."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.theta import whole_sample_fit
from jaxsurrogate.inference.sampling import Sampling
from jaxsurrogate.learners.grid import Grid
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Floats, padded
from jaxsurrogate.support.numerics import safe_divide


class CurvePoints(NamedTuple):
    """A curve at some marker values, in the outcome's units.

    Attributes:
        value: The curve.
        se: Its standard error.
        correlation: Of each point with the next.
        growth: How fast its variance would grow if the truth lay below, and above, the estimate.
    """

    value: Floats
    se: Floats
    correlation: Floats
    growth: Float[np.ndarray, "2 points"]

    def limits(self, z: float) -> Floats:
        """The values g with (g − ĝ)² ≤ z² Var(ĝ), the variance taken at g as Wilson does.

        Where events are few, a low estimate comes with a low standard error, and ĝ ± z SE fails.
        """
        lean = z**2 * self.growth / 2
        return self.value + [[-1], [1]] * (lean + np.hypot(lean, z * self.se))


class CurveVariance(NamedTuple):
    """ĝ, its covariance and its `growth`, in the plan's units, at each cell's two ends in turn."""

    grid: Grid
    centre: float
    scale: float
    value: Floats
    covariance: Floats
    growth: Float[np.ndarray, "2 ends"]

    def at(self, s: Floats) -> CurvePoints:
        """The curve at these marker values."""
        cell, offset = self.grid.locate(s)
        end, share = np.stack([2 * cell, 2 * cell + 1]), np.stack([1 - offset, offset])

        def between(these: slice, those: slice) -> Floats:
            blocks = self.covariance[end[:, None, these], end[None, :, those]]
            return np.einsum("ik,ijk,jk->k", share[:, these], blocks, share[:, those])

        se = np.sqrt(np.maximum(between(slice(None), slice(None)), 0))
        both, onward = se[:-1] * se[1:], between(slice(-1), slice(1, None))
        return CurvePoints(
            self.centre + self.scale * (share * self.value[end]).sum(0),
            self.scale * se,
            np.divide(onward, both, out=np.zeros_like(both), where=both > 0),
            self.scale * (share * self.growth[:, end]).sum(1),
        )


def _cell_ends(plan: Plan, bandwidth: Array, weights: Array) -> Float[Array, " ends"]:
    unit = jnp.ones_like(plan.scaling.scale)
    plan = replace(plan, scaling=plan.scaling._replace(centre=0 * unit, scale=unit))
    g = whole_sample_fit(plan, weights, bandwidth)
    return jnp.stack([g.left, g.right], -1).ravel()


def _derivatives(plan: Plan, bandwidth: Array, ones: Array, correction: Array) -> PyTree:
    """ĝ; J C² Jᵀ, ΣJ³ / ΣJ² for J = ∂ĝ/∂w; and Σ(∂ĝ/∂Y)², one over the patients behind each value.

    C is the leverage correction. They are found an end at a time, as J itself has ends × n entries.
    """

    def ends(weights: Array, outcome: Array) -> Array:
        rows = plan.rows._replace(outcome=outcome)
        return _cell_ends(replace(plan, rows=rows), bandwidth, weights)

    value, forward = jax.linearize(ends, ones, plan.rows.outcome)
    backward = jax.linear_transpose(forward, ones, plan.rows.outcome)

    def one_end(pick: Array) -> tuple[Array, Array, Array]:
        influence, leverage = backward(pick)
        influence = ones * influence
        skew = safe_divide(jnp.sum(influence**3), jnp.sum(influence**2))
        return forward(correction**2 * influence, 0 * leverage), skew, jnp.sum(leverage**2)

    return value, *jax.lax.map(one_end, jnp.eye(len(value), dtype=value.dtype))


def _correction(sampling: Sampling) -> Floats:
    """The factor on each unit's influence that undoes its leverage; 0 for padding."""
    ones, factor = sampling.ones, sampling.units.leverage_correction
    return ones if factor is None else padded(factor.astype(ones.dtype), len(ones))


def compile_curve_variance_ahead(setup: Setup) -> None:
    """Start to compile what `curve_variance` needs, beside other work."""
    arguments = setup.plan, setup.bandwidth, setup.ones, _correction(setup.sampling)
    compiled(_derivatives, quick_compile=True).compile_ahead(*arguments)


def curve_variance(setup: Setup) -> CurveVariance:
    """ĝ from all rows, with its covariance by the options' `se` method."""
    plan, sampling = setup.plan, setup.sampling
    arguments = plan, setup.bandwidth, setup.ones, _correction(sampling)
    parts = compiled(_derivatives, quick_compile=True)(*arguments)
    value, covariance, skew, leverage = (np.asarray(part, float) for part in parts)
    if sampling.options.se != "delta":
        covariance = sampling.resample(Partial(_cell_ends, plan, setup.bandwidth), value).covariance
    slopes = [np.zeros_like(skew), skew]
    outcome = np.asarray(plan.rows.outcome)[np.flatnonzero(setup.trial.complete_case)]
    low, high = outcome.min(), outcome.max()
    if np.all((outcome == low) | (outcome == high)):
        # The binomial variance's own slope, which holds even where there is no event to show it.
        slopes.append(leverage * (low + high - 2 * np.clip(value, low, high)))
    growth = np.stack([-np.min(slopes, 0), np.max(slopes, 0)])
    centre, scale = float(plan.scaling.centre), float(plan.scaling.scale)
    return CurveVariance(setup.layout.grid, centre, scale, value, covariance, growth)


def _value_and_covariance(statistic: Partial, ones: Array, correction: Array) -> PyTree:
    """The statistic and J C² Jᵀ, a row at a time, for J = ∂/∂w and the leverage correction C."""
    value, forward = jax.linearize(statistic, ones)
    backward = jax.linear_transpose(forward, ones)
    picks = jnp.eye(len(value), dtype=value.dtype)
    return value, jax.lax.map(lambda pick: forward(correction**2 * backward(pick)[0]), picks)


def joint_covariance(sampling: Sampling, statistic: Partial) -> tuple[Floats, Floats]:
    """A long vector that is a function of the weights, and its covariance by the `se` method."""
    ones, correction = sampling.ones, _correction(sampling)
    parts = compiled(_value_and_covariance, quick_compile=True)(statistic, ones, correction)
    value, covariance = (np.asarray(part, float) for part in parts)
    if sampling.options.se != "delta":
        covariance = sampling.resample(statistic, value).covariance
    return value, covariance
