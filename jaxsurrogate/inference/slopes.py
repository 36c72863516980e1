"""The estimands and their derivatives in log h, with the joint sampling distribution of both.

A "pair" is (θ, ∂θ/∂log h), where both arms' bandwidths move together. Its distribution gives the
slope's SE and the slope of θ's SE.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.power import relative_power
from jaxsurrogate.estimands.theta import theta, whole_sample_fit
from jaxsurrogate.inference.distribution import SamplingDistribution
from jaxsurrogate.inference.relative_power import PowerQuery
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.runtime.compiling import compiled


def _in_log(function: Callable[[Array], PyTree], bandwidth: Array) -> tuple[PyTree, PyTree]:
    """`function(bandwidth)` and its derivative in log h, which is h times that in h."""
    return jax.jvp(function, (bandwidth,), (bandwidth,))


def pairs(plan: Plan, bandwidths: Float[Array, "points 2"], weights: Array) -> PyTree:
    """The pair at each bandwidth, stacked along a first axis."""
    return jax.lax.map(lambda h: _in_log(lambda h: theta(plan, weights, h), h), bandwidths)


def _power_pair(sizes: PyTree, query: PowerQuery) -> Array:
    return jnp.stack(jax.jvp(lambda e: relative_power(e, *query), sizes[:1], sizes[1:]), -1)


def _power_pair_and_jacobian(sizes: PyTree, query: PowerQuery) -> PyTree:
    return _power_pair(sizes, query), jax.jacfwd(_power_pair)(sizes, query)


def power_pair(pair: SamplingDistribution, query: PowerQuery) -> SamplingDistribution:
    """From the distribution of one pair, that of [RP, its slope]."""
    sizes = pair.select(lambda both: tuple(each.effect_sizes for each in both))
    value, jacobian = compiled(_power_pair_and_jacobian, quick_compile=True)(sizes.value, query)
    if sizes.draws is not None:
        return sizes.redrawn(value, compiled(_power_pair)(sizes.draws, query))
    terms = zip(sizes.influence, jacobian, strict=True)
    return SamplingDistribution(
        pair.method, value, sum(np.einsum("ise,kse->ik", *term) for term in terms)
    )


def transformation_pair(
    plan: Plan, weights: Array, bandwidth: Array
) -> tuple[GridTransformation, GridTransformation]:
    """ĝ from all rows, and ∂ĝ/∂log h. One program serves whoever needs either."""
    return _in_log(lambda h: whole_sample_fit(plan, weights, h), bandwidth)
