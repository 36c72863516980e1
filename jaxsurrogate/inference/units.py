"""The independent units of a trial, and what it costs to have few of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurrogate.support.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Units:
    """Patients, or clusters.

    Attributes:
        count: How many there are.
        df: The degrees of freedom of a standard error; infinite for patients.
        stretch: For each cluster, the factor on its influence that undoes its leverage.
        inflation: The same for the spread of perturbation or bootstrap draws.
    """

    count: int
    df: float = math.inf
    stretch: Floats | None = None
    inflation: float = 1.0


def clustered_units(cluster: Any, treated: Flags, weights: Floats, correction: Floats) -> Units:
    """Clusters, with Satterthwaite's degrees of freedom for errors that their patients share.

    With K equal clusters that is K − 2 if they were randomised whole, less one for each covariate
    of the cluster itself.
    """
    count = len(correction)
    mass = np.bincount(treated * count + cluster, weights, 2 * count).reshape(2, count)
    variance = np.sum((mass / mass.sum(1, keepdims=True)) ** 2, 0)
    df = variance.sum() ** 2 / (variance @ variance) * np.mean(1 / correction)
    inflation = math.sqrt(variance @ correction / variance.sum())
    return Units(count, max(float(df), 1.0), np.sqrt(correction), inflation)
