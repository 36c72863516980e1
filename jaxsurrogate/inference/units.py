"""The independent units of a trial, and what it costs to have few of them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.inference.cr2 import arm_regressions, degrees_of_freedom
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.weighting.two_phase import sampling_leverage

_MOST_CORRECTION = 10


@dataclass(frozen=True, eq=False)
class SamplingUnits:
    """Patients, or clusters.

    Attributes:
        count: How many there are.
        df: The degrees of freedom of a standard error; infinite for patients.
        leverage_correction: For each unit, the factor on its influence that undoes its leverage.
        inflation: The same for the spread of perturbation or bootstrap draws.
    """

    count: int
    df: float = math.inf
    leverage_correction: Floats | None = None
    inflation: float = 1.0


def patient_units(trial: TrialData, weights: Floats) -> SamplingUnits:
    """Patients, with HC3's correction where a two-phase sample gives some of them leverage.

    HC2's is too little, since those with most leverage also have the greatest weights.
    """
    leverage = sampling_leverage(trial, weights)
    correction = None if leverage is None else 1 / (1 - leverage)
    return SamplingUnits(len(trial), leverage_correction=correction)


def clustered_units(trial: TrialData, values: Floats, weights: Floats) -> SamplingUnits:
    """Clusters, with CR2's correction and degrees of freedom for the effect on `values`.

    A statistic has one influence value for each cluster. So CR2 enters as the factor that it puts
    on an error which the cluster's patients share.
    """
    fits = arm_regressions(trial, values, weights)
    plain = sum(fit.units.total(fit.loadings[:, 0]) ** 2 for fit in fits) + np.finfo(float).tiny
    corrected = sum(fit.units.total(fit.corrected_loadings) ** 2 for fit in fits)
    correction = np.clip(corrected / plain, 1, _MOST_CORRECTION)
    return SamplingUnits(
        count=len(correction),
        df=max(degrees_of_freedom(fits), 1.0),
        leverage_correction=np.sqrt(correction),
        inflation=math.sqrt(np.average(correction, weights=plain)),
    )


def covariance_of(influences: Iterable[Floats]) -> Floats:
    """The covariance of some statistics' entries, from their influence values on the same units."""
    flat = np.hstack([each.reshape(len(each), -1) for each in influences])
    return flat.T @ flat
