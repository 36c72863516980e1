"""Inference for RP, from the distribution of the two effect sizes."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsurrogate.estimands.power import PowerRule, relative_power
from jaxsurrogate.inference.distribution import SamplingDistribution
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Floats

_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)
_BLOCK = 1024
_CIRCLE = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], -1)


class PowerQuery(NamedTuple):
    """RP(n_g, n_y) under a test."""

    n_g: float
    n_y: float
    rule: PowerRule


def _power(query: PowerQuery, sizes: Float[Array, "splits 2"]) -> Array:
    return relative_power(sizes, *query)


def _explore(
    sizes: Float[Array, "splits 2"], steps: Float[Array, "k 2"], query: PowerQuery
) -> tuple[Array, Array, Array, Array]:
    """RP at `sizes`, its gradient there, and its least and greatest value over the steps."""
    points = sizes[None] + jnp.concatenate([jnp.zeros_like(steps[:1]), steps])[:, None]
    values, pullback = jax.vjp(lambda e: relative_power(e, *query), points)
    return values[0], pullback(jnp.ones_like(values))[0][0], values.min(), values.max()


def rp_with_ellipse(
    sizes: SamplingDistribution, query: PowerQuery, z: float
) -> tuple[SamplingDistribution, list[float]]:
    """RP's distribution, and its range over the ellipse (e − ê)ᵀ V⁻¹ (e − ê) ≤ z².

    RP is far from linear in the effect sizes, which are themselves close to normal. It has no
    extremum inside the ellipse, so the boundary is searched. With z = 0 there is no search.
    """
    deviations = sizes.influence.mean(1) if len(sizes.value) > 1 else sizes.influence[:, 0]
    scales, axes = np.linalg.eigh(deviations.T @ deviations)
    steps = z * _CIRCLE[: None if z else 1] @ (axes * np.sqrt(np.maximum(scales, 0))).T
    value, gradient, *ends = compiled(_explore, quick_compile=True)(sizes.value, steps, query)
    if sizes.draws is None:
        power = replace(
            sizes, value=value, influence=np.einsum("nij,ij", sizes.influence, gradient)
        )
    else:
        power = sizes.redrawn(value, rp_at(sizes.draws, query))
    more = sizes.second_order and sizes.second_order.through(Partial(_power, query), sizes)
    return replace(power, second_order=more), ends


def rp_at(sizes: Floats, query: PowerQuery) -> Floats:
    """RP at many effect sizes, a block at a time, so that one program serves any number."""
    flat = sizes.reshape(-1, *sizes.shape[-2:])
    block, found = np.zeros((_BLOCK, *flat.shape[1:])), np.empty(len(flat))
    for start in range(0, len(flat), _BLOCK):
        count = len(part := flat[start : start + _BLOCK])
        block[:count] = part
        powers = compiled(relative_power, quick_compile=True)(block, *query)
        found[start : start + count] = powers[:count]
    return found.reshape(sizes.shape[:-2])
