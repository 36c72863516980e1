"""Compare the arms along u = g(S), for the conditions (C1) and (C2). NumPy only, linear in n."""

from typing import NamedTuple

import numpy as np

from jaxsurrogate.checks.association import Residuals
from jaxsurrogate.inference.intervals import as_student, simultaneous_critical
from jaxsurrogate.inference.units import SamplingUnits
from jaxsurrogate.support.arrays import Flags, Floats, Integers

THRESHOLDS = 25
BINS = 8
LEAST_IN_BIN = 10
PER_BIN = 40


class Patients(NamedTuple):
    """Those with a known outcome. Arm 1 is treated, and the weights allow for censoring."""

    u: Floats
    outcome: Floats
    arm: Integers
    weight: Floats

    def totals(self, group: Integers, groups: int, values: Floats) -> Floats:
        """The sums of `values`, of shape (2, groups)."""
        sums = np.bincount(self.arm * groups + group, values, 2 * groups)
        return np.asarray(sums, float).reshape(2, groups)


class Sharing(NamedTuple):
    """The patients' clusters, if any, which widen every band."""

    cluster: Integers | None = None
    units: SamplingUnits = SamplingUnits(0)

    def critical(self, z: float, patients: Patients, values: Floats) -> float:
        """z, stretched by the design effect of `values` and by the clusters' being few."""
        if self.cluster is None:
            return z
        residuals = Residuals.of(values, patients.arm, patients.weight, self.cluster)
        stretch = self.units.inflation * np.sqrt(residuals.design_effect())
        return stretch * as_student(z, self.units.df)

    def among(self, rows: Flags) -> "Sharing":
        """The same for some of the patients."""
        return self if self.cluster is None else self._replace(cluster=self.cluster[rows])


class Contrast(NamedTuple):
    """Each arm's curve at the points u, and the half-width of their difference's band."""

    u: Floats
    control: Floats
    treated: Floats
    margin: Floats


_NOTHING = Contrast(*np.empty((4, 0)))


def _cuts(u: Floats, groups: int) -> Floats:
    """Values that split u into about equal groups, each closed above. Ties stay together."""
    ordered = np.sort(u)
    cuts = ordered[np.arange(1, groups) * len(u) // groups]
    # A heavy tie gets a group of its own, so the value below it is a cut too.
    ties = cuts[1:][cuts[1:] == cuts[:-1]]
    below = ordered[
        np.maximum(np.searchsorted(ordered, [*ties, *cuts[cuts == ordered[-1]]]) - 1, 0)
    ]
    cuts = np.union1d(cuts, below)
    return cuts[cuts < ordered[-1]]


def exceedance(patients: Patients, level: float, sharing: Sharing) -> Contrast:
    """P{g(S) > u} in each arm."""
    smallest = np.bincount(patients.arm, minlength=2).min()
    cuts = _cuts(patients.u, int(np.clip(smallest // 5, 2, THRESHOLDS + 1)))
    if not len(cuts):
        return _NOTHING
    group, groups = np.searchsorted(cuts, patients.u), len(cuts) + 1
    mass, square = (patients.totals(group, groups, patients.weight**k) for k in (1, 2))
    total = mass.sum(1, keepdims=True)
    above = np.arange(groups) > np.arange(len(cuts))[:, None]
    share, square = (mass / total) @ above.T, square / total**2
    residual = above - share[..., None]
    covariance = np.einsum("ag,aig,ajg->ij", square, residual, residual)
    # An arm with nobody past u has no variance of its own; the pooled share gives it one.
    pooled = mass.sum(0) @ above.T / total.sum()
    own = np.diag(covariance)
    se = np.sqrt(np.maximum(own, pooled * (1 - pooled) * square.sum()))
    both = np.sqrt(own[:-1] * own[1:])
    correlation = np.divide(np.diag(covariance, 1), both, out=np.zeros_like(both), where=both > 0)
    z = sharing.critical(simultaneous_critical(correlation, level), patients, group.astype(float))
    return Contrast(cuts, share[0], share[1], z * se)


def conditional_means(patients: Patients, level: float, sharing: Sharing) -> Contrast:
    """E{Y | g(S) = u} in each arm, in bins of u where both arms have patients."""
    arms = [patients.u[patients.arm == arm] for arm in (0, 1)]
    shared = (patients.u >= max(map(np.min, arms))) & (patients.u <= min(map(np.max, arms)))
    patients = Patients(*(column[shared] for column in patients))
    smallest = np.bincount(patients.arm, minlength=2).min()
    if smallest < LEAST_IN_BIN:
        return _NOTHING
    cuts = _cuts(patients.u, int(np.clip(smallest // PER_BIN, 1, BINS)))
    group = np.searchsorted(cuts, patients.u)
    full = patients.totals(group, len(cuts) + 1, np.ones(len(group))).min(0) >= LEAST_IN_BIN
    if not full.any():
        return _NOTHING
    kept = full[group]
    patients = Patients(*(column[kept] for column in patients))
    group, sharing = (np.cumsum(full) - 1)[group[kept]], sharing.among(shared).among(kept)
    return _within_bins(patients, group, int(full.sum()), level, sharing)


def _within_bins(
    patients: Patients, group: Integers, groups: int, level: float, sharing: Sharing
) -> Contrast:
    """Each arm's mean at the bin's mean u, along a slope that the arms share.

    Without the slope, an arm that lies higher within a bin would seem to have a better outcome.
    """
    u, outcome, arm, weight = patients

    def total(values: Floats) -> Floats:
        return patients.totals(group, groups, values)

    mass = total(weight)
    mean_u, mean_y = total(weight * u) / mass, total(weight * outcome) / mass
    across, residual = u - mean_u[arm, group], outcome - mean_y[arm, group]
    spread = total(weight * across**2).sum(0)
    # A bin that holds one value of u has no slope, only rounding.
    inverse = np.divide(1, spread, out=np.zeros(groups), where=spread > 1e-16 * mass.sum(0))
    slope = total(weight * across * residual).sum(0) * inverse
    residual = residual - slope[group] * across
    middle = (mass * mean_u).sum(0) / mass.sum(0)
    control, treated = mean_y + slope * (middle - mean_u)

    tilt = (mean_u[1] - mean_u[0]) * inverse
    influence = (weight * ((2 * arm - 1) / mass[arm, group] - tilt[group] * across)) ** 2
    # The sandwich variance is not enough, since a few binary outcomes can all be alike.
    pooled = total(weight * residual**2).sum(0) / mass.sum(0) * total(influence).sum(0)
    # If weights follow the outcome, one arm's few patients may all be light by chance. The other's
    # then show what noise to expect, once the arms' usual weights are allowed for.
    usual = total(weight**2).sum(1, keepdims=True) / mass.sum(1, keepdims=True)
    noise = np.sum(total((weight * residual) ** 2) / usual, 0) / mass.sum(0)
    shared = noise * np.sum(usual / mass, 0)
    variance = np.max([total(influence * residual**2).sum(0), pooled, shared], 0)
    df = np.bincount(group) - 3
    z = sharing.critical(simultaneous_critical(np.zeros(groups - 1), level), patients, residual)
    t = z + (z**3 + z) / (4 * df)
    return Contrast(middle, control, treated, t * np.sqrt(variance * (df + 3) / df))
