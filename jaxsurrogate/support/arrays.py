"""The types of host arrays, and their padding to shared sizes."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer]
Flags = NDArray[np.bool_]


def padded(values: NDArray, size: int, fill: float = 0) -> NDArray:
    """`values` with its last axis extended to `size`."""
    result = np.full((*values.shape[:-1], size), fill, values.dtype)
    result[..., : values.shape[-1]] = values
    return result


def bucket(n: int) -> int:
    """The padded length for n rows, so that trials of similar size share compiled code.

    Small trials get wide buckets, since there compiling costs far more than the padding does.
    """
    if n > 13_600:
        step = 1 << (n.bit_length() - 4)
        return -(-n // step) * step
    return min(size for k in range(6) for size in (300 << k, 425 << k) if size >= n)
