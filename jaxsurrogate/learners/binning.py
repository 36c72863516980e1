"""The first stage of the estimator: weighted sums by fold, arm and cell.

g is linear within a cell, so five sums a cell give its fit and its first two moments exactly.
The cost of fitting g then does not depend on the number of patients.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxsurrogate.support.numerics import safe_divide

# Far below one patient's weight, and far enough above underflow to square in float32.
TRACE = 1e-9
_BLOCK = 8192


class Rows(NamedTuple):
    """The patients, placed on the grid. Padding rows must get a zero weight.

    Attributes:
        outcome: Y, centred and scaled.
        arm: 1 for treated, 0 for control.
        cell: The cell that holds the marker.
        offset: Its place in that cell, from 0 to 1.
        fold: The fold in each repeat of the split.
    """

    outcome: Float[Array, " n"]
    arm: Int[Array, " n"]
    cell: Int[Array, " n"]
    offset: Float[Array, " n"]
    fold: Int[Array, "repeats n"]


class Sums(NamedTuple):
    """Weighted sums in each cell, where t is the offset and u = 1 − t. Arm 0 is control."""

    uu: Float[Array, "*batch 2 cells"]
    ut: Float[Array, "*batch 2 cells"]
    tt: Float[Array, "*batch 2 cells"]
    uy: Float[Array, "*batch 2 cells"]
    ty: Float[Array, "*batch 2 cells"]

    @property
    def left(self) -> Array:
        """The weight that each cell gives its left node."""
        return self.uu + self.ut

    @property
    def right(self) -> Array:
        """The weight that each cell gives its right node."""
        return self.ut + self.tt

    @property
    def mass(self) -> Array:
        """Each arm's total weight."""
        return (self.left + self.right).sum(-1)

    def normalised(self) -> "Sums":
        """The same sums with each arm's weights adding to 1."""
        scale = safe_divide(1.0, self.mass)[..., None]
        return Sums(*(part * scale for part in self))


def to_nodes(left: Array, right: Array) -> Array:
    """Add what each node gets from the cells on its two sides."""
    zero = jnp.zeros_like(left[..., :1])
    return jnp.concatenate([left, zero], -1) + jnp.concatenate([zero, right], -1)


def bin_rows(rows: Rows, weights: Float[Array, " n"], folds: int, cells: int) -> Sums:
    """The sums, each of shape (repeats, folds, 2, cells)."""
    if len(weights) <= 2 * _BLOCK:
        return _bin_block(rows, weights, folds, cells)
    # A large trial goes block by block, so that a Jacobian's work stays in the cache.
    block = math.gcd(len(weights), _BLOCK)

    def cut(column: Array) -> Array:
        return jnp.moveaxis(column.reshape(*column.shape[:-1], -1, block), -2, 0)

    @jax.checkpoint
    def add(sums: Sums, part: tuple[Rows, Array]) -> tuple[Sums, None]:
        return jax.tree.map(jnp.add, sums, _bin_block(*part, folds, cells)), None

    zero = jnp.zeros((len(rows.fold), folds, 2, cells), jnp.result_type(weights, rows.offset))
    return jax.lax.scan(add, Sums(*[zero] * 5), jax.tree.map(cut, (rows, weights)))[0]


def along_rows(left: Array, right: Array, rows: Rows) -> Float[Array, " n"]:
    """Each patient's value of a function that is linear in each cell."""
    return left[rows.cell] * (1 - rows.offset) + right[rows.cell] * rows.offset


def _bin_block(rows: Rows, weights: Float[Array, " n"], folds: int, cells: int) -> Sums:
    t, u, y = rows.offset, 1 - rows.offset, rows.outcome
    terms = weights[:, None] * jnp.stack([u * u, u * t, t * t, u * y, t * y], -1)
    segments = (rows.fold.astype(rows.arm.dtype) * 2 + rows.arm[None]) * cells + rows.cell[None]
    sums = _add_up(terms, segments, folds * 2 * cells).reshape(-1, folds, 2, cells, 5)
    return Sums(*(sums[..., term] for term in range(5)))


def _segment_sums(terms: Array, segments: Array, count: int) -> Array:
    def one(segment: Array) -> Array:
        return jax.ops.segment_sum(terms, segment, count, mode="promise_in_bounds")

    # A loop, because a vmap would hold a copy of the terms for every repeat.
    return one(segments[0])[None] if len(segments) == 1 else jax.lax.map(one, segments)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _add_up(
    terms: Float[Array, "n k"], segments: Int[Array, "repeats n"], count: int
) -> Float[Array, "repeats count k"]:
    """Segment sums. Under `vmap` a patient's draws lie side by side, to be added as one vector."""
    plain = partial(_segment_sums, count=count)
    function = jax.custom_batching.custom_vmap(lambda *args: plain(*args))

    @function.def_vmap
    def over_draws(size: int, batched: PyTree, terms: Array, segments: Array) -> tuple[Array, bool]:
        # A second derivative batches the tangents alone, and then neither argument is batched.
        if not any(batched):
            return plain(terms, segments), False
        if batched[1]:
            return jax.vmap(plain, (0 if batched[0] else None, 0))(terms, segments), True
        wide = plain(jnp.moveaxis(terms, 0, -1).reshape(terms.shape[1], -1), segments)
        return jnp.moveaxis(wide.reshape(*wide.shape[:2], -1, size), -1, 0), True

    return function(terms, segments)


@_add_up.defjvp
def _add_up_jvp(count: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    # A loop's reverse pass inlines this rule, and `custom_vmap` has no reverse derivative.
    terms, segments = primals
    return _segment_sums(terms, segments, count), _segment_sums(tangents[0], segments, count)
