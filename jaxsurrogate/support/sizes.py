"""Sample sizes: reading those that a user gives, and finding the least that is enough."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import number
from jaxsurrogate.support.problems import InputError

MAX_PLANNED = 10**9


def sample_sizes(name: str, value: ArrayLike) -> Floats:
    """`value` as an array of any shape, whose entries are finite and above 0."""
    given = np.asarray(value, object)
    return np.reshape([number(name, each) for each in given.flat], given.shape)


def common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape that the named shapes broadcast to."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"`{name}` {shape}" for name, shape in shapes.items())
        raise InputError(f"These shapes do not broadcast together: {listed}.") from None


def paired_sizes(n: ArrayLike, n_bar: ArrayLike | None) -> tuple[Floats, Floats]:
    """`n` and `n_bar`, which is by default `n`, in one shape."""
    on_g = sample_sizes("n", n)
    on_y = on_g if n_bar is None else sample_sizes("n_bar", n_bar)
    shape = common_shape({"n": on_g.shape, "n_bar": on_y.shape})
    return np.broadcast_to(on_g, shape), np.broadcast_to(on_y, shape)


def share_lost(name: str, value: float) -> float:
    """`value` as a share that is at least 0, and below 1."""
    none = not isinstance(value, str) and np.array_equal(value, 0)
    return 0.0 if none else number(name, value, 0, 1)


def before_dropout(n: int, dropout: float) -> int:
    """How many to enrol, so that n remain."""
    return math.ceil(round(n / (1 - dropout), 6))


def least_size(enough: Callable[[int], bool], least: int = 1) -> int | None:
    """The least n from `least` on that is enough, by bisection; None if no trial is that large."""
    low, high = least - 1, least
    while not enough(high):
        if high >= MAX_PLANNED:
            return None
        low, high = high, min(2 * high, MAX_PLANNED)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
