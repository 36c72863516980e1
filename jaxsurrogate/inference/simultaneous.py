"""The critical value of a band that holds at many points at once."""

import math

import numpy as np

from jaxsurrogate.inference.intervals import critical_value
from jaxsurrogate.support.arrays import Floats


def simultaneous_critical(correlation: Floats, level: float) -> float:
    """A c such that max |Z_j| ≤ c with at least that probability, for standard normal Z_j.

    `correlation` is that of each Z_j with the next. Hunter's bound adds to the chance that the
    first is out the chance that each next one leaves the band, which on a smooth curve is the
    tube formula and nearly exact. Šidák's bound is the better one for unrelated points. Neither
    needs a random draw.
    """
    length = float(np.arccos(np.minimum(np.abs(correlation), 1)).sum())
    low, high = critical_value(level), critical_value(level ** (1 / (len(correlation) + 1)))
    for _ in range(30):
        middle = (low + high) / 2
        chance = math.erfc(middle / math.sqrt(2)) + length / math.pi * math.exp(-(middle**2) / 2)
        low, high = (middle, high) if chance > 1 - level else (low, middle)
    return high
