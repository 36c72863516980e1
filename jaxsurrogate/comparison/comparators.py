"""Four earlier estimators of the PTE, as one pure function of the weights.

Each is an explained effect over the same Δ. With censoring, patients who failed before the
marker was measured form a category of their own, whose outcome is known to be a failure.

Wang 2020's bandwidth is 1.06 SD n^−0.26, over both arms. Parast's is 1.06 min(SD, IQR / 1.34)
n^−0.45, over the treated, and a control beyond them takes the nearest one's m_1. With a discrete
marker both kernels become means at each level.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.learners.binning import to_nodes
from jaxsurrogate.learners.grid import Grid, nearest, rule_of_thumb
from jaxsurrogate.render.blocks import estimand_label
from jaxsurrogate.support.arrays import Flags, Floats, as_leaf, bucket, pad_patients, padded
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.weighting.model import WeightingModel


class Lattice(NamedTuple):
    """Gaussian kernel sums at a fixed bandwidth, for patients placed between knots.

    The comparators' bandwidths are set by their definitions and can be thousands of times narrower
    than a skewed marker's range. So the knots are data values: closely spaced where patients are
    dense, every patient where they are sparse, and none in the gaps. The node after the last knot
    holds the early failures.

    Attributes:
        cell: The node on each patient's left.
        offset: The patient's place between that node and the next, from 0 to 1.
        position: Each node, in bandwidths. Long gaps are shortened, to keep float32's digits.
        target: Where the kernel is centred for each node.
        occupied: True at nodes that get weight from the patients being smoothed.
    """

    cell: Int[Array, " n"]
    offset: Float[Array, " n"]
    position: Float[Array, " nodes"]
    target: Float[Array, " nodes"]
    occupied: Bool[Array, " nodes"]

    def totals(self, terms: Float[Array, "n k"], weights: Array) -> Float[Array, "k nodes"]:
        """Share each patient's weighted terms between the nodes on either side."""
        t = self.offset[:, None]
        both = jnp.concatenate([(1 - t) * terms, t * terms], 1) * weights[:, None]
        sums = jax.ops.segment_sum(both, self.cell, len(self.position) - 1)
        return to_nodes(*jnp.split(sums.T, 2))

    def smooth(self, totals: Float[Array, "k nodes"]) -> Float[Array, "k nodes"]:
        """Kernel sums, up to a factor at each node that cancels in their ratios."""
        exponent = (self.position[:, None] - self.target[None]) ** 2 / 2
        exponent = jnp.where(self.occupied[:, None], exponent, jnp.inf)
        # Relative to the nearest patient, so that a far tail is no 0 / 0. The floor serves a
        # resample that leaves that patient out.
        return totals @ jnp.exp(jnp.maximum(exponent.min(0, keepdims=True) - exponent, -28.0))


class ComparatorPlan(NamedTuple):
    """A trial prepared for the comparators. Its shapes depend on the size bucket alone.

    Attributes:
        outcome: Y, centred and divided by `scale`.
        scale: The outcome's standard deviation.
        marker: S, standardised by the treated arm; 0 for an early failure.
        early: 1 for an early failure.
        treated: 1 for treated, 0 for control.
        weighting: How the trial was run.
        pooled_lattice: For smoothing both arms together.
        treated_lattice: For smoothing the treated arm.
    """

    outcome: Float[Array, " n"]
    scale: Float[Array, ""]
    marker: Float[Array, " n"]
    early: Float[Array, " n"]
    treated: Float[Array, " n"]
    weighting: WeightingModel
    pooled_lattice: Lattice
    treated_lattice: Lattice


class Comparators(NamedTuple):
    """The comparators' estimates. The last axis follows `NAMES`.

    Attributes:
        delta: Δ, in the outcome's units.
        explained: The part of Δ that each attributes to the marker.
        pte: `explained` / Δ.
    """

    delta: Float[Array, "*batch"]
    explained: Float[Array, "*batch comparators"]
    pte: Float[Array, "*batch comparators"]


class _Means(NamedTuple):
    """Each arm's weighted means, control first. E flags early failures, whose S is 0."""

    e: Array
    s: Array
    y: Array
    ey: Array
    sy: Array
    ss: Array


class _Weighted(NamedTuple):
    """What every comparator starts from. The weights add to 1."""

    plan: ComparatorPlan
    weights: Float[Array, " n"]
    arms: Float[Array, "2 n"]
    allocation: Float[Array, " 2"]
    means: _Means

    def totals(self, lattice: Lattice, *terms: Array) -> Array:
        return lattice.totals(jnp.stack(terms, 1), self.weights)


def comparators(prepared: ComparatorPlan, weights: Float[Array, " units"]) -> Comparators:
    """The comparators at the given weights, of which those of padding must be 0."""
    weights = prepared.weighting.reweight(weights).outcome
    weights = weights / weights.sum()
    e, s, y = prepared.early, prepared.marker, prepared.outcome
    arms = jnp.stack([1 - prepared.treated, prepared.treated])
    # One product with the weights, which over a batch of draws is one matrix product.
    terms = jnp.stack([jnp.ones_like(y), e, s, y, e * y, s * y, s * s])
    sums = (terms[:, None] * arms[None]) @ weights
    trial = _Weighted(prepared, weights, arms, sums[0], _Means(*(sums[1:] / sums[:1])))
    delta = trial.means.y[1] - trial.means.y[0]
    explained = jnp.stack([each.explained(trial) for each in COMPARATORS.values()])
    return Comparators(prepared.scale * delta, prepared.scale * explained, explained / delta)


def _wang2020(trial: _Weighted) -> Array:
    """Δ_g for g = m + λ f_0 / f, with m and f pooled over the arms."""
    lattice = trial.plan.pooled_lattice
    totals = trial.totals(lattice, *trial.arms, trial.plan.outcome)
    control, treated, outcome = lattice.smooth(totals)
    mean, ratio = safe_divide(jnp.stack([outcome, control]), (control + treated)[None])
    law = totals[:2] / trial.allocation[:, None]
    # ∫ f_0² / f is taken over the controls themselves, so the constraint holds exactly.
    multiplier = (trial.means.y[0] - law[0] @ mean) / (law[0] @ ratio)
    return (law[1] - law[0]) @ (mean + multiplier * ratio)


def _parast(trial: _Weighted) -> Array:
    """With a kernel regression among the treated for m_1."""
    lattice, measured = trial.plan.treated_lattice, trial.arms * (1 - trial.plan.early[None])
    control, *sources = trial.totals(lattice, *measured, measured[1] * trial.plan.outcome)
    density, outcome = lattice.smooth(jnp.stack(sources))
    predicted = control @ safe_divide(outcome, density) / trial.allocation[0]
    return _from_prediction(predicted, trial.means)


def _from_prediction(predicted: Array, means: _Means) -> Array:
    """The treated mean less the controls' mean of m_1, given that of m_1(S) (1 − E)."""
    return means.y[1] - predicted - means.ey[0]


def _slope(covariance: Array, variance: Array, mean_square: Array) -> Array:
    """A least-squares slope, which is 0 if the regressor is constant up to rounding."""
    varies = variance > 100 * jnp.finfo(variance.dtype).eps * mean_square
    return safe_divide(covariance, jnp.where(varies, variance, 0))


def _wang_taylor(trial: _Weighted) -> Array:
    """With the treated arm's least-squares line for m_1."""
    means, measured = trial.means, 1 - trial.means.e
    moments = jnp.stack([means.s, means.y - means.ey, means.sy, means.ss])
    s, y, sy, ss = safe_divide(moments[:, 1], measured[1])
    rise = _slope(sy - s * y, ss - s * s, ss) * (means.s[0] - measured[0] * s)
    return _from_prediction(measured[0] * y + rise, means)


def _freedman(trial: _Weighted) -> Array:
    """How far the arm's coefficient falls once S and E are added to the regression."""
    means, allocation = trial.means, trial.allocation
    e, s, y = means[:3]
    within = [e - e * e, -e * s, means.ey - e * y, means.sy - s * y, means.ss - s * s]
    ee, es, ey, sy, ss = jnp.stack(within) @ allocation
    # Sweep out E, then regress what is left of Y on what is left of S.
    s_on_e, y_on_e = _slope(jnp.stack([es, ey]), ee, e @ allocation)
    slope = _slope(sy - es * y_on_e, ss - es * s_on_e, means.ss @ allocation)
    return y_on_e * (e[1] - e[0]) + slope * (s[1] - s[0] - s_on_e * (e[1] - e[0]))


class Comparator(NamedTuple):
    """What tables call an estimator, and the part of Δ that it attributes to the marker."""

    label: str
    explained: Callable[[_Weighted], Array]


COMPARATORS = {
    "pte_wang2020": Comparator("Wang 2020", _wang2020),
    "pte_parast": Comparator("Parast", _parast),
    "pte_wang_taylor": Comparator("Wang–Taylor", _wang_taylor),
    "pte_freedman": Comparator("Freedman", _freedman),
}
NAMES = tuple(COMPARATORS)


def estimator_label(name: str) -> str:
    """What tables call a comparator, or any other estimand."""
    return COMPARATORS[name].label if name in COMPARATORS else estimand_label(name)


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
