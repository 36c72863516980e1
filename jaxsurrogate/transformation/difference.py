"""The arms' difference in mean g, under any design of the new trial.

In each arm g is regressed on the covariates, centred over both arms, and the intercept is that
arm's mean (Lin 2013). With no covariates, clusters or weights, this is Welch's test.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurrogate.data.trial import Trial
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote
from jaxsurrogate.transformation import weighting
from jaxsurrogate.transformation.sandwich import (
    Regression,
    Units,
    degrees_of_freedom,
    regress,
    share_seen,
)

LEAST_CHANCE = 0.05
_LEAST_SEEN = 0.5
_ROUNDING = 1e-12


class Difference(NamedTuple):
    """Treated less control.

    Attributes:
        value: The estimate.
        se: Its standard error.
        df: Satterthwaite's degrees of freedom.
        unlikely: The patients whose chance of having a known g is under `LEAST_CHANCE`.
    """

    value: float
    se: float
    df: float
    unlikely: int = 0


class _Arm(NamedTuple):
    rows: Flags
    fit: Regression
    weight_noise: Floats
    unlikely: int


def is_plain(trial: Trial) -> bool:
    """Whether every patient has a known g, counts once, and is independent of the others."""
    designs = trial.covariates, trial.clusters, trial.case_weights
    return all(each is None for each in designs) and bool(trial.complete.all())


def difference(values: Floats, trial: Trial) -> Difference:
    """The effect on `values`, which are read only where the trial is `complete`."""
    arms = [values[trial.complete & (trial.treated == arm)] for arm in (False, True)]
    if not any(np.ptp(arm) for arm in arms):
        raise InputError(
            f"g of {quote(trial.marker_label)} is constant within each arm, so there is no "
            "standard error. Check that the marker is in the units that g was learned in."
        )
    unit = float(np.ptp(values[trial.complete]))
    if is_plain(trial):
        variances = np.array([np.var(arm / unit, ddof=1) / len(arm) for arm in arms])
        df = _welch_df(variances, [len(arm) - 1 for arm in arms])
        return Difference(
            float(arms[1].mean() - arms[0].mean()), unit * math.sqrt(variances.sum()), df
        )
    found = _by_design(np.where(trial.complete, values - arms[0].mean(), 0.0) / unit, trial)
    return found._replace(value=unit * found.value, se=unit * found.se)


def _welch_df(variances: Floats, dfs: Sequence[float]) -> float:
    return float(1 / np.sum((variances / variances.sum()) ** 2 / dfs))


def _by_design(values: Floats, trial: Trial) -> Difference:
    n = len(trial)
    weights = np.ones(n) if trial.case_weights is None else trial.case_weights
    covariates = np.empty((n, 0)) if trial.covariates is None else trial.covariates.values
    covariates = covariates - weights @ covariates / weights.sum()
    units = Units(None, n)
    if trial.clusters is not None:
        units = Units(trial.clusters.code, len(trial.clusters.labels))
    arms = control, treated = [
        _fit_arm(trial, trial.treated == arm, values, covariates, weights, units)
        for arm in (False, True)
    ]
    # Without clusters each arm has a variance of its own, as in Welch's test.
    groups = [[arm.fit] for arm in arms] if units.code is None else [[arm.fit for arm in arms]]
    seen = [share_seen(fits) for fits in groups]
    if min(seen) < _LEAST_SEEN:
        raise _no_variation(trial)
    influence = _centring_noise(arms, covariates * (weights / weights.sum())[:, None], units)
    for sign, arm, share in ((-1, control, seen[0]), (1, treated, seen[-1])):
        direct = arm.fit.loadings[:, 0] * arm.fit.corrected / math.sqrt(share)
        influence[arm.rows] += sign * (direct + arm.weight_noise)
    se = float(np.linalg.norm(units.total(influence)))
    if se < _ROUNDING:
        raise _no_variation(trial)
    dfs = [degrees_of_freedom(fits) for fits in groups]
    df = dfs[0]
    if units.code is None:
        df = _welch_df(np.bincount(trial.treated, influence**2).astype(float), dfs)
    value = float(treated.fit.coefficients[0] - control.fit.coefficients[0])
    return Difference(value, se, df, control.unlikely + treated.unlikely)


def _fit_arm(
    trial: Trial, rows: Flags, values: Floats, covariates: Floats, weights: Floats, units: Units
) -> _Arm:
    design, weights = np.column_stack([np.ones(rows.sum()), covariates[rows]]), weights[rows]
    stages = _weightings(trial, rows, design, weights)
    factor = math.prod((stage.factor for stage in stages), start=np.ones(len(weights)))
    own = Units(None, len(weights)) if units.code is None else Units(units.code[rows], units.size)
    fit = regress(design, values[rows], weights * factor * trial.complete[rows], own)
    direct = fit.loadings[:, 0] * fit.residuals
    noise = sum((stage.noise(direct) for stage in stages), np.zeros(len(weights)))
    return _Arm(rows, fit, noise, int(np.sum(factor > 1 / LEAST_CHANCE)))


def _weightings(
    trial: Trial, rows: Flags, design: Floats, weights: Floats
) -> list[weighting.Weighting]:
    early, known = trial.early[rows], trial.complete[rows]
    unrecorded = np.zeros_like(known) if trial.unrecorded is None else trial.unrecorded[rows]
    censored, measured = ~known & ~unrecorded, known & ~early
    if not (known.all() or measured.any()):
        label = trial.treated_label if trial.treated[rows][0] else trial.control_label
        raise InputError(
            f"Nobody in the arm {quote(label)} has a marker, so nobody can stand in for those who "
            f"lack one. Check {option('landmark')} and the units of time."
        )
    stages = []
    if trial.time is not None and censored.any():
        stages.append(weighting.uncensored(trial.time[rows], early, censored, weights))
    if unrecorded.any():
        stages.append(weighting.recorded(design, measured | unrecorded, unrecorded, weights))
    return stages


def _centring_noise(arms: Sequence[_Arm], shares: Floats, units: Units) -> Floats:
    """Each patient's influence through the covariates' mean, where the arms' slopes differ.

    The slopes' own noise would count again here, so it is taken out of the sum of squares.
    """
    gap = arms[1].fit.coefficients[1:] - arms[0].fit.coefficients[1:]
    if not len(gap):
        return np.zeros(len(shares))
    totals = units.total(shares)
    spread, noise = totals.T @ totals, 0.0
    for _, fit, *_ in arms:
        errors = fit.units.total(fit.loadings[:, 1:] * fit.corrected[:, None])
        noise += np.sum(spread * (errors.T @ errors))
    square = gap @ spread @ gap
    return shares @ gap * (math.sqrt(1 - noise / square) if square > noise else 0.0)


def _no_variation(trial: Trial) -> InputError:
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
