"""Warnings where the data contradict what a comparator assumes. NumPy only, linear in n.

They look at the patients with a marker. Tests are at the 1% level, so chance seldom raises one.
"""

from collections.abc import Iterator

import numpy as np

from jaxsurrogate.checks.contrasts import Patients, Sharing, conditional_means, exceedance
from jaxsurrogate.comparison.comparators import robust_spread
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.inference.intervals import critical_value
from jaxsurrogate.support.arrays import Floats, Integers
from jaxsurrogate.support.problems import Notice

LEVEL = 0.99
GROUPS = 8
PER_GROUP = 30
OUTSIDE = 0.05
INFLATED_SD = 2.0


def assumption_notices(setup: Setup) -> list[Notice]:
    """What each comparator assumes and these data deny."""
    trial, scaling = setup.trial, setup.plan.scaling
    rows = np.flatnonzero(trial.has_marker_and_outcome)
    marker, outcome = trial.marker[rows], trial.outcome[rows]
    patients = Patients(
        (marker - np.median(marker)) / marker.std(),
        scaling.direction * (outcome - outcome.mean()) / scaling.scale,
        trial.treated[rows].astype(int),
        setup.outcome_weights[rows].astype(float),
    )
    sharing = Sharing(trial.cluster, setup.units).among(trial.has_marker_and_outcome)
    return [
        *_score_held_fixed(setup),
        *_support(patients, setup.discrete),
        *_monotone(_arm(patients, 1)),
        *_ordered(patients, sharing),
        *_linear(patients),
        *_pooled_kernel(patients, setup.discrete),
    ]


def _score_held_fixed(setup: Setup) -> Iterator[Notice]:
    if setup.scoring is not None:
        message = (
            "The comparators take one marker, so each patient is given a score learned from other "
            "patients. Their standard errors hold that score fixed, and may be too small."
        )
        yield Notice("score_held_fixed", message)


def _arm(patients: Patients, arm: int) -> Patients:
    return Patients(*(column[patients.arm == arm] for column in patients))


def _groups(marker: Floats) -> Integers:
    """About equal groups along the marker, numbered from 0. Ties stay together."""
    _, value, counts = np.unique(marker, return_inverse=True, return_counts=True)
    midrank = (np.cumsum(counts) - counts / 2) / len(marker)
    count = np.clip(len(marker) // PER_GROUP, 1, GROUPS)
    return np.unique(np.floor(midrank * count), return_inverse=True)[1][value]


def _support(patients: Patients, discrete: bool) -> Iterator[Notice]:
    control, treated = (patients.u[patients.arm == arm] for arm in (0, 1))
    outside = (control < treated.min()) | (control > treated.max())
    count = np.sum(~np.isin(control, treated) if discrete else outside)
    # Were the arms alike, this many extremes would all be controls with about this chance.
    chance = (count + 1) * (len(control) / len(patients.u)) ** float(count)
    if count > OUTSIDE * len(control) and chance < 1 - LEVEL:
        message = (
            f"{count / len(control):.0%} of the controls have marker values that no treated "
            "patient reaches. Parast's and Wang and Taylor's estimators extrapolate there, "
            "Parast's from so few patients that its interval is too narrow."
        )
        yield Notice("controls_outside_support", message)


def _monotone(treated: Patients) -> Iterator[Notice]:
    group, weight = _groups(treated.u), treated.weight
    mass, square = np.bincount(group, weight), np.bincount(group, weight**2)
    mean = np.bincount(group, weight * treated.outcome) / mass
    own = np.bincount(group, (weight * (treated.outcome - mean[group])) ** 2)
    # A group's outcomes can all be alike by chance, so it gets at least the pooled variance.
    variance = np.maximum(own, square * own.sum() / square.sum()) / mass**2
    first, second = np.triu_indices(len(mass), 1)
    z = critical_value(1 - 2 * (1 - LEVEL) / max(len(first), 1))
    change, margin = mean[second] - mean[first], z * np.sqrt(variance[first] + variance[second])
    if _both_ways(change, margin):
        message = (
            "Among the treated, the mean outcome both rises and falls with the marker. Parast's "
            "estimator assumes that it is monotone, and may then lie outside 0 to 1."
        )
        yield Notice("not_monotone", message)


def _both_ways(change: Floats, margin: Floats) -> bool:
    return bool(np.any(change > margin + 1e-9) and np.any(change < -margin - 1e-9))


def _ordered(patients: Patients, sharing: Sharing) -> Iterator[Notice]:
    above = exceedance(patients, LEVEL, sharing)
    if _both_ways(above.treated - above.control, above.margin):
        message = (
            "The arms' marker distributions cross. Parast's estimator assumes that they are "
            "stochastically ordered, and like the two linear ones misses a change in spread."
        )
        yield Notice("distributions_cross", message)
    means = conditional_means(patients, LEVEL, sharing)
    if np.any(means.treated - means.control < -means.margin - 1e-9):
        message = (
            "At some marker values, treatment moves the outcome against its overall effect. "
            "Parast's estimator assumes that it does not, and may then exceed 1."
        )
        yield Notice("residual_effect_reversed", message)


def _adds_to(patients: Patients, model: list[Floats], extra: Floats) -> bool:
    """Whether the `extra` columns improve a linear model, by a score test."""
    from scipy.special import chdtri

    root = np.sqrt(patients.weight)[:, None]
    design = root * np.column_stack([np.ones(len(root)), *model])
    targets = root * np.column_stack([patients.outcome, extra])
    residual = targets - design @ np.linalg.lstsq(design, targets)[0]
    errors, added = residual[:, :1], residual[:, 1:]

    def rejects(scores: Floats) -> bool:
        sizes, axes = np.linalg.eigh(scores.T @ scores)
        # Directions that the model already spans, or fits exactly, hold only rounding.
        real = sizes > 1e-12 * len(root)
        statistic = np.sum((errors.T @ added @ axes[:, real]) ** 2 / sizes[real])
        return bool(real.any() and statistic > chdtri(real.sum(), 1 - LEVEL))

    # The sandwich variance alone is too small where a rare outcome leaves a group without events.
    pooled = np.linalg.norm(root * errors) / np.linalg.norm(patients.weight)
    return rejects(added * errors) and rejects(added * root * pooled)


def _curved(arm: Patients) -> bool:
    group = _groups(arm.u)
    return _adds_to(arm, [arm.u], np.eye(group.max() + 1)[group])


def _linear(patients: Patients) -> Iterator[Notice]:
    if _curved(_arm(patients, 1)):
        message = (
            "Among the treated, the mean outcome is not a straight line in the marker, as Wang "
            "and Taylor's and Freedman's estimators assume."
        )
        yield Notice("not_linear", message)
    elif _curved(_arm(patients, 0)):
        message = (
            "Among the controls, the mean outcome is not a straight line in the marker, as "
            "Freedman's estimator assumes."
        )
        yield Notice("not_linear", message)
    if _adds_to(patients, [patients.u, patients.arm.astype(float)], patients.arm * patients.u):
        message = (
            "The outcome's slope on the marker differs between the arms. Freedman's estimator "
            "assumes one slope."
        )
        yield Notice("arm_marker_interaction", message)


def _pooled_kernel(patients: Patients, discrete: bool) -> Iterator[Notice]:
    if not discrete and patients.u.std() > INFLATED_SD * robust_spread(patients.u):
        message = (
            "Skewness or outliers inflate the marker's SD, and with it the bandwidth of Wang et "
            "al. 2020, which biases that estimator towards 0. Try the marker's logarithm or ranks."
        )
        yield Notice("oversmoothed", message)
    imbalance = abs(patients.arm.mean() - 0.5)
    if imbalance > 0.05 + critical_value(LEVEL) / np.sqrt(4 * len(patients.arm)):
        message = (
            "The arms differ in size. The g of Wang et al. 2020 pools them, so what it estimates "
            "changes with the allocation."
        )
        yield Notice("unequal_arms", message)
