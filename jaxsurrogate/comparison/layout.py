"""Lay a trial out for the comparators."""

import numpy as np

from jaxsurrogate.comparison.comparators import ComparatorPlan, Lattice
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.learners.grid import Grid, nearest, rule_of_thumb
from jaxsurrogate.support.arrays import Flags, Floats, as_leaf, bucket, pad_patients, padded
from jaxsurrogate.weighting.model import WeightingModel

# Distances in bandwidths. The normal density underflows in float64 at the first.
_UNDERFLOW = 38.6
_APART = 100.0
_OUTERMOST = 12


def robust_spread(values: Floats) -> float:
    """min(SD, IQR / 1.34), or the SD alone where ties leave no interquartile range."""
    sd, iqr = values.std(ddof=1), np.ptp(np.quantile(values, [0.25, 0.75]))
    return float(min(sd, iqr / 1.34) if iqr > 0 else sd * (np.ptp(values) > 0))


def prepare_comparators(
    trial: TrialData, weighting: WeightingModel, discrete: bool
) -> ComparatorPlan:
    """Fix the bandwidths and the knots. For a discrete marker the kernels give cell means."""
    size, known = bucket(len(trial.marker)), trial.complete_case
    early = np.isnan(trial.marker)
    both, treated = trial.marker[known & ~early], trial.marker[known & ~early & trial.treated]
    spread = robust_spread(treated) or robust_spread(both)
    wide, narrow = rule_of_thumb(both.std(ddof=1), len(both)), 1.06 * spread * len(treated) ** -0.45
    if discrete:
        wide = narrow = np.diff(np.unique(both)).min() / 8
    scale = trial.outcome[known].std()
    marker = np.where(early | ~known, 0.0, trial.marker - np.median(treated)) / spread
    return ComparatorPlan(
        outcome=pad_patients((trial.outcome - trial.outcome[known].mean()) / scale),
        scale=as_leaf(scale),
        marker=pad_patients(marker),
        early=pad_patients(early.astype(float)),
        treated=pad_patients(trial.treated.astype(float)),
        weighting=weighting,
        pooled_lattice=lay_lattice(trial.marker, known, known, wide, 192, size),
        treated_lattice=lay_lattice(
            trial.marker, known, known & trial.treated, narrow, min(size, 512), size
        ),
    )


def lay_lattice(
    marker: Floats, known: Flags, source: Flags, bandwidth: float, nodes: int, size: int
) -> Lattice:
    """Place the patients, padded to `size` rows.

    Args:
        marker: S, NaN for an early failure.
        known: The patients who will have any weight.
        source: Those of them who will be smoothed.
        bandwidth: The kernel's standard deviation.
        nodes: The number of nodes, with padding.
        size: The number of rows, with padding.
    """
    measured = ~np.isnan(marker)
    sources = np.unique(marker[source & measured])
    # Beyond the sources only their last few values count, so those are not binned.
    outermost = np.concatenate([sources[:_OUTERMOST], sources[-_OUTERMOST:]])
    knots = _choose_knots(np.unique(marker[known & measured]), outermost, bandwidth, nodes - 2)
    cell, offset = Grid(knots, np.empty(0)).locate(marker)
    occupied = np.zeros(nodes, bool)
    occupied[cell[source & (offset < 1)]] = True
    occupied[cell[source & (offset > 0)] + 1] = True

    steps = padded(np.minimum(np.diff(knots) / bandwidth, _APART), nodes - 1, fill=_APART)
    position = np.append(0, np.cumsum(steps))
    position -= position[len(knots) // 2]
    # Where the kernel underflows, Rsurrogate copies the nearest prediction that it could make.
    far = np.abs(knots - sources[nearest(sources, knots)]) > _UNDERFLOW * bandwidth
    usable = np.flatnonzero(~far & np.isin(knots, marker[known & ~source]))
    target = position.copy()
    if len(usable):
        target[np.flatnonzero(far)] = position[usable[nearest(knots[usable], knots[far])]]
    return Lattice(
        cell=as_leaf(padded(cell.astype(np.int32), size)),
        offset=as_leaf(padded(offset, size)),
        position=as_leaf(position),
        target=as_leaf(target),
        occupied=as_leaf(occupied),
    )


def _choose_knots(values: Floats, required: Floats, bandwidth: float, most: int) -> Floats:
    """At most `most` of the increasing `values`: all of them, or several to a bandwidth."""
    if len(values) <= most:
        return values
    required = np.union1d(required, values[[0, -1]])
    room = most - len(required)
    for parts in (24, 16, 12, 8, 6, 4):
        width = bandwidth / parts
        opens_step = np.diff(np.floor(values / width), prepend=-np.inf) > 0
        chosen = np.flatnonzero(opens_step | (np.diff(values, append=np.inf) > width))
        if len(chosen) <= room:
            break
    # Still too many, in a huge trial or a long tail: thin them where patients are fewest.
    stride = 1.0
    while len(kept := chosen[np.diff(chosen // stride, prepend=-1) > 0]) > room:
        stride *= 1.2
    return np.union1d(values[kept], required)
