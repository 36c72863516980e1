"""Solve symmetric positive definite systems with five diagonals in linear time.

JAX has no banded solver, and a dense Cholesky for every fold of every draw would dominate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Bands = tuple[Array, Array, Array]
"""A[j, j], A[j, j + 1] and A[j, j + 2] along the last axis, padded with zeros to one length."""


def _shift(values: Array, by: int) -> Array:
    """values[j − by], and 0 off the ends."""
    edges = [(0, 0, 0)] * (values.ndim - 1) + [(by, -by, 0)]
    return jax.lax.pad(values, jnp.zeros((), values.dtype), edges)


def _multiply(bands: Bands, x: Array) -> Array:
    main, first, second = bands
    above = first * _shift(x, -1) + second * _shift(x, -2)
    return main * x + above + _shift(first * x, 1) + _shift(second * x, 2)


def _eliminate(bands: Bands, target: Array) -> Array:
    """Gaussian elimination. Under `vmap`, each step works on all the systems at once."""
    rounding = 4 * float(jnp.finfo(target.dtype).eps)

    def down(taken: Any, row: Any) -> Any:
        # What the rows above have taken from this row and from the next.
        main, first, rhs, next_main, next_rhs = taken
        # Rounding can cancel a pivot in float32; the floor keeps the answer finite.
        inverse = 1 / jnp.maximum(row[0] - main, rounding * row[0])
        a, b = row[1] - first, row[2]
        p, q, z = a * inverse, b * inverse, (row[3] - rhs) * inverse
        return (next_main + a * p, a * q, next_rhs + a * z, b * q, b * z), (p, q, z)

    def up(later: Any, row: Any) -> Any:
        x = row[2] - row[0] * later[0] - row[1] * later[1]
        return (x, later[0]), x

    rows = [jnp.moveaxis(part, -1, 0) for part in (*bands, target)]
    zero = jnp.zeros_like(rows[3][0])
    _, reduced = jax.lax.scan(down, (zero,) * 5, rows)
    _, x = jax.lax.scan(up, (zero, zero), reduced, reverse=True)
    return jnp.moveaxis(x, 0, -1)


def solve(bands: Bands, target: Float[Array, "*batch nodes"]) -> Float[Array, "*batch nodes"]:
    """The x with A x = target. Its derivatives are further solves, not a traced elimination."""
    return jax.lax.custom_linear_solve(
        lambda x: _multiply(bands, x), target, lambda _, b: _eliminate(bands, b), symmetric=True
    )
