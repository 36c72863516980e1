"""Weights by which the patients of one arm stand in for those whose g is unknown.

Each kind gives a factor for every patient's weight, and the noise that estimating it adds.
Influence values here are derivatives of the effect in the logarithm of a patient's weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsurrogate.support.arrays import Flags, Floats

# Keeps the slopes finite where a covariate tells exactly whose marker is recorded.
_RIDGE = 1e-6


class Weighting(NamedTuple):
    """An estimated factor of the weights.

    Attributes:
        factor: 1 over each patient's chance of being seen.
        noise: Maps influence values with `factor` held fixed to what its estimation adds to them.
    """

    factor: Floats
    noise: Callable[[Floats], Floats]


def uncensored(time: Floats, early: Flags, censored: Flags, weights: Floats) -> Weighting:
    """1 / Ĝ(min(T, landmark)), from the Kaplan–Meier curve Ĝ of staying in the trial.

    A censoring comes after an event at the same time. Whoever is neither an `early` failure nor
    `censored` reached the landmark, and comes last.
    """
    rank = np.unique(np.where(early | censored, time, np.inf), return_inverse=True)[1]
    step = np.unique(2 * rank + censored, return_inverse=True)[1]
    at_risk = np.cumsum(np.bincount(step, weights)[::-1])[::-1]
    # Nobody comes after the last step, so its hazard changes no weight.
    hazard = np.append(np.bincount(step, weights * censored)[:-1] / at_risk[1:], 0.0)

    def noise(influence: Floats) -> Floats:
        later = np.append(np.cumsum(np.bincount(step, influence)[::-1])[::-1][1:], 0.0)
        share = later / at_risk
        return weights * (censored * share[step] - _sum_before(share * hazard)[step])

    return Weighting(np.exp(_sum_before(np.log1p(hazard)))[step], noise)


def _sum_before(values: Floats) -> Floats:
    return np.append(0.0, np.cumsum(values)[:-1])


def recorded(design: Floats, due: Flags, unrecorded: Flags, weights: Floats) -> Weighting:
    """1 / π̂, from a logistic regression of having a marker among those in whom it was `due`.

    The first column of `design` is the intercept.
    """
    from scipy.optimize import minimize
    from scipy.special import expit

    share = weights * due / (weights @ due)
    ridge = np.append(0.0, np.full(design.shape[1] - 1, _RIDGE / due.sum()))

    def loss(slopes: Floats) -> tuple[float, Floats]:
        logit = design @ slopes
        value = share @ np.logaddexp(0, np.where(unrecorded, logit, -logit))
        slope = (share * (expit(logit) - ~unrecorded)) @ design
        return value + ridge @ slopes**2 / 2, slope + ridge * slopes

    def curvature(slopes: Floats) -> Floats:
        logit = design @ slopes
        return design.T * (share * expit(logit) * expit(-logit)) @ design + np.diag(ridge)

    start = np.zeros(design.shape[1])
    slopes = minimize(loss, start, jac=True, hess=curvature, method="trust-exact", tol=1e-10).x
    chance = np.where(due, np.maximum(expit(design @ slopes), np.finfo(float).eps), 1.0)

    def noise(influence: Floats) -> Floats:
        pull = np.linalg.lstsq(curvature(slopes), (influence * (1 - chance)) @ design)[0]
        return share * (chance - ~unrecorded) * (design @ pull)

    return Weighting(1 / chance, noise)
