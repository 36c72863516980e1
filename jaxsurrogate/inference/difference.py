"""The effect on g in a new trial, with the standard error and degrees of freedom of its t test.

The estimate and its influence values are the fit's own. CR2 then corrects the part of them that
is a regression's residuals. With no covariates, clusters or weights, this is Welch's test.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.inference.cr2 import (
    ArmRegression,
    Grouping,
    arm_regressions,
    centred_covariates,
    degrees_of_freedom,
    variance_bias_factor,
)
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

_LEAST_SEEN = 0.5
_ROUNDING = 1e-10


class Difference(NamedTuple):
    """Treated less control.

    Attributes:
        value: The estimate.
        se: Its standard error.
        df: Satterthwaite's degrees of freedom.
        influence: The corrected influence values of the patients, or of the clusters.
        loadings: The estimate's derivative in each patient's value.
        weights: The inverse probability weights.
    """

    value: float
    se: float
    df: float
    influence: Floats
    loadings: Floats
    weights: Floats


def is_plain(trial: TrialData) -> bool:
    """Whether every patient has a known g, counts once, and is independent of the others."""
    designs = trial.covariates, trial.clusters, trial.case_weights
    return all(each is None for each in designs) and bool(trial.complete_case.all())


def tested_difference(values: Floats, trial: TrialData) -> Difference:
    """The effect on g, whose `values` must give a standard error above 0."""
    arms = [values[trial.complete_case & (trial.treated == arm)] for arm in (False, True)]
    if not any(np.ptp(arm) for arm in arms):
        raise InputError(
            f"g of {quote(trial.marker_name)} is constant within each arm, so there is no "
            "standard error. Check that the marker is in the units that g was learned in."
        )
    found = difference(values, trial)
    if found.se < _ROUNDING * np.ptp(values[trial.complete_case]):
        raise _no_variation(trial)
    return found


def difference(values: Floats, trial: TrialData, of_outcome: bool = False) -> Difference:
    """The effect on `values`, which are read only where the marker, or the outcome, is known."""
    for rows, label in (
        (trial.treated, trial.treated_label),
        (~trial.treated, trial.control_label),
    ):
        if not (trial.complete_case[rows].all() or trial.has_marker[rows].any()):
            raise InputError(
                f"Nobody in the arm {quote(label)} has a marker, so those who lack one cannot be "
                f"weighted for. Check {option('landmark')} and the units of time."
            )
    known = trial.complete_case if of_outcome else trial.in_marker_means
    unit, centre = float(np.ptp(values[known])), values[known & ~trial.treated].mean()
    scaled = np.where(known, values - centre, 0.0) / (unit or math.inf)
    found = _scaled_difference(scaled, trial, of_outcome)
    return found._replace(
        value=unit * found.value, se=unit * found.se, influence=unit * found.influence
    )


def welch_df(variances: Floats, dfs: Sequence[float]) -> float:
    """Satterthwaite's degrees of freedom for a sum of independent estimates of variance."""
    spread = np.sum((variances / (variances.sum() or 1)) ** 2 / dfs)
    return float(1 / spread) if spread else math.inf


def _scaled_difference(values: Floats, trial: TrialData, of_outcome: bool) -> Difference:
    # Here, since applying a saved g needs no JAX.
    from jaxsurrogate.inference.marker_effect import marker_effect

    effect = marker_effect(trial, values, of_outcome)
    fits, influence = arm_regressions(trial, values, effect.weights), effect.influence
    units = Grouping(trial.cluster, len(trial.unit_arms))
    # Without clusters each arm has a variance of its own, as in Welch's test.
    groups = [[fit] for fit in fits] if trial.cluster is None else [fits]
    seen = [variance_bias_factor(each) for each in groups]
    if min(seen) < _LEAST_SEEN:
        raise _no_variation(trial)
    for arm, fit, share in zip((0, 1), fits, (seen[0], seen[-1]), strict=True):
        correction = fit.loadings[:, 0] * (fit.corrected / math.sqrt(share) - fit.residuals)
        influence[trial.treated == arm] += (2 * arm - 1) * correction
    influence -= _twice_counted(fits, trial, units)
    totals = units.total(influence)
    dfs = [degrees_of_freedom(each) for each in groups]
    df = dfs[0]
    if trial.cluster is None:
        df = welch_df(np.bincount(trial.treated, influence**2).astype(float), dfs)
    se = float(np.linalg.norm(totals))
    return Difference(effect.value, se, df, totals, effect.loadings, effect.weights)


def _twice_counted(fits: Sequence[ArmRegression], trial: TrialData, units: Grouping) -> Floats:
    """The part of each influence through the covariates' mean that is the slopes' own noise."""
    gap = fits[1].coefficients[1:] - fits[0].coefficients[1:]
    if not len(gap):
        return np.zeros(len(trial))
    weights = np.ones(len(trial)) if trial.case_weights is None else trial.case_weights
    shares = centred_covariates(trial) * (weights / weights.sum())[:, None]
    totals = units.total(shares)
    covariance, noise = totals.T @ totals, 0.0
    for fit in fits:
        errors = fit.units.total(fit.loadings[:, 1:] * fit.corrected[:, None])
        noise += np.sum(covariance * (errors.T @ errors))
    square = gap @ covariance @ gap
    return shares @ gap * (1 - math.sqrt(1 - noise / square) if square > noise else 1.0)


def _no_variation(trial: TrialData) -> InputError:
    if trial.covariates is None:
        return InputError(
            f"The effect on g is the same in every cluster of {quote(trial.columns.cluster)}, so "
            "there is no standard error. Check that column."
        )
    units = "patients" if trial.clusters is None else "clusters"
    return InputError(
        f"The covariates leave too little variation between {units} for a standard error. Leave "
        f"out of {option('covariates')} those that single out {units}, or that follow from the "
        "marker."
    )
