"""Find things among increasing knots, in NumPy or under a JAX transformation.

Traced shapes cannot depend on the data, so the knots may be padded by repeating the last.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(*arrays: Any) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def nearest(points: Any, values: Any) -> Any:
    """The index of the nearest of the increasing `points`; the lower one on a tie."""
    return namespace(points, values).searchsorted(points[:-1] / 2 + points[1:] / 2, values)


def place(knots: Any, values: Any) -> tuple[Any, Any]:
    """Each value's cell, and its offset in it from 0 to 1. One beyond the knots goes to the end."""
    xp = namespace(knots, values)
    inside = xp.clip(values, knots[0], knots[-1])
    last = xp.sum(knots < knots[-1]) - 1
    cell = xp.minimum(xp.searchsorted(knots, inside, side="right") - 1, last)
    return cell, (inside - knots[cell]) / xp.diff(knots)[cell]


def held_within(knots: Any, ends: Any) -> Any:
    """For each knot, the index of the nearest one from `ends[0]` to `ends[1]`."""
    return nearest(knots, namespace(knots, ends).clip(knots, ends[0], ends[1]))
