"""The estimands and their derivatives in log h, with the joint sampling spread of both.

A "pair" is (θ, ∂θ/∂log h), where both arms' bandwidths move together. Its derivative in the
weights holds the mixed derivative, which gives the slope's SE and the slope of θ's SE.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsurrogate.core.crossfit import Plan, theta, whole_sample_fit
from jaxsurrogate.core.gopt import Optimal
from jaxsurrogate.core.power import relative_power
from jaxsurrogate.inference.relative_power import PowerQuery
from jaxsurrogate.inference.spread import Spread, value_and_jacobian
from jaxsurrogate.inference.units import Units
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Floats, padded


def _in_log(function: Any, bandwidth: Array) -> tuple[Any, Any]:
    """`function(bandwidth)` and its derivative in log h, which is h times that in h."""
    return jax.jvp(function, (bandwidth,), (bandwidth,))


def _for_pte_and_rp(plan: Plan, bandwidth: Array, weights: Array) -> Any:
    # Each field that is left out saves a reverse pass.
    unused: Any = dict.fromkeys(["sigma", "sigma_g", "fitted_effect_size"])
    unused |= dict.fromkeys(["delta_predictive", "pte_predictive"])
    return theta(plan, weights, bandwidth)._replace(**unused)


def pairs(plan: Plan, bandwidths: Float[Array, "points 2"], weights: Array) -> Any:
    """The pair at each bandwidth, stacked along a first axis."""
    return jax.lax.map(
        lambda h: _in_log(lambda h: _for_pte_and_rp(plan, h, weights), h), bandwidths
    )


def _linear_pairs(plan: Plan, bandwidths: Array, weights: Array, stretch: Array) -> Any:
    def first_order(h: Array) -> Any:
        return value_and_jacobian(Partial(_for_pte_and_rp, plan, h), weights)

    def at(h: Array) -> tuple[Any, Any]:
        (value, jacobian), (slope, mixed) = _in_log(first_order, h)
        leaves, shape = jax.tree.flatten((jacobian, mixed))
        rows = [leaf.reshape(-1, len(weights)) * stretch[None] for leaf in leaves]
        # A triangular factor has the same covariances, in a size that does not grow with n.
        factor = jnp.linalg.qr(jnp.concatenate(rows).T, mode="r")
        parts = jnp.split(factor, np.cumsum([len(each) for each in rows[:-1]]), 1)
        shaped = [p.reshape(-1, *leaf.shape[:-1]) for p, leaf in zip(parts, leaves, strict=True)]
        return (value, slope), jax.tree.unflatten(shape, shaped)

    return jax.lax.map(at, bandwidths)


def linearise_pairs(plan: Plan, bandwidths: Floats, ones: Floats, units: Units) -> Spread:
    """The spread of `pairs` by the delta method."""
    stretch = ones if units.stretch is None else padded(units.stretch, len(ones))
    value, factor = compiled(_linear_pairs)(plan, bandwidths, ones, stretch.astype(ones.dtype))
    value, factor = jax.tree.map(lambda leaf: leaf.astype(float), (value, factor))
    return Spread(
        "delta", value, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), factor), units=units
    )


def _power_pair(sizes: Any, query: PowerQuery) -> Array:
    return jnp.stack(jax.jvp(lambda e: relative_power(e, *query), sizes[:1], sizes[1:]), -1)


def _power_pair_and_jacobian(sizes: Any, query: PowerQuery) -> Any:
    return _power_pair(sizes, query), jax.jacfwd(_power_pair)(sizes, query)


def power_pair(pair: Spread, query: PowerQuery) -> Spread:
    """From the spread of one pair, that of [RP, its slope]."""
    sizes = pair.select(lambda both: tuple(each.effect_sizes for each in both))
    value, jacobian = compiled(_power_pair_and_jacobian)(sizes.value, query)
    if sizes.draws is not None:
        return sizes.redrawn(value, compiled(_power_pair)(sizes.draws, query))
    terms = zip(sizes.deviations, jacobian, strict=True)
    return Spread(pair.method, value, sum(np.einsum("ise,kse->ik", *term) for term in terms))


def transformation_slope(plan: Plan, weights: Array, bandwidth: Array) -> Optimal:
    """∂ĝ/∂log h, for ĝ from all rows."""
    return _in_log(lambda h: whole_sample_fit(plan, weights, h), bandwidth)[1]
