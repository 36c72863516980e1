"""Four earlier estimators of the PTE, as one pure function of the weights.

Each is an explained effect over the same Δ. With censoring, patients who failed before the
marker was measured form a category of their own, whose outcome is known to be a failure.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurrogate.core.binning import safe_divide
from jaxsurrogate.core.censoring import Censoring, order_follow_up
from jaxsurrogate.core.layout.lattice import Lattice, lay_lattice
from jaxsurrogate.core.layout.prepare import Sample, rule_of_thumb
from jaxsurrogate.support.arrays import Floats, bucket, padded

NAMES = ("pte_wang2020", "pte_parast", "pte_wang_taylor", "pte_freedman")


class ComparatorPlan(NamedTuple):
    """A trial prepared for the comparators. Its shapes depend on the size bucket alone.

    Attributes:
        outcome: Y, centred and divided by `scale`.
        scale: The outcome's standard deviation.
        marker: S, standardised by the treated arm; 0 for an early failure.
        early: 1 for an early failure.
        treated: 1 for treated, 0 for control.
        censoring: The follow-up, or None.
        pooled_lattice: For smoothing both arms together.
        treated_lattice: For smoothing the treated arm.
    """

    outcome: Float[Array, " n"]
    scale: Float[Array, ""]
    marker: Float[Array, " n"]
    early: Float[Array, " n"]
    treated: Float[Array, " n"]
    censoring: Censoring | None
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
    explained: Float[Array, "*batch 4"]
    pte: Float[Array, "*batch 4"]


def robust_spread(values: Floats) -> float:
    """min(SD, IQR / 1.34), or the SD alone where ties leave no interquartile range."""
    sd, iqr = values.std(ddof=1), np.ptp(np.quantile(values, [0.25, 0.75]))
    return float(min(sd, iqr / 1.34) if iqr > 0 else sd * (np.ptp(values) > 0))


def prepare_comparators(sample: Sample, discrete: bool) -> ComparatorPlan:
    """Fix the bandwidths and the knots. For a discrete marker the kernels give cell means."""
    size, known = bucket(len(sample.marker)), sample.observed
    early = np.isnan(sample.marker)
    both, treated = sample.marker[known & ~early], sample.marker[known & ~early & sample.treated]
    spread = robust_spread(treated) or robust_spread(both)
    wide, narrow = rule_of_thumb(both.std(ddof=1), len(both)), 1.06 * spread * len(treated) ** -0.45
    if discrete:
        wide = narrow = np.diff(np.unique(both)).min() / 8
    scale = sample.outcome[known].std()
    fields: list[Any] = [
        padded((sample.outcome - sample.outcome[known].mean()) / scale, size),
        scale,
        padded(np.where(early | ~known, 0.0, sample.marker - np.median(treated)) / spread, size),
        padded(early.astype(float), size),
        padded(sample.treated.astype(float), size),
        None if sample.time is None else order_follow_up(sample.time, known, sample.treated, size),
        lay_lattice(sample.marker, known, known, wide, 192, size),
        lay_lattice(sample.marker, known, known & sample.treated, narrow, min(size, 512), size),
    ]
    return ComparatorPlan(*fields)


class _Means(NamedTuple):
    """Each arm's weighted means, control first. E flags early failures, whose S is 0."""

    e: Array
    s: Array
    y: Array
    ey: Array
    sy: Array
    ss: Array


def comparators(prepared: ComparatorPlan, weights: Float[Array, " n"]) -> Comparators:
    """The comparators at the given weights, of which the padding rows' must be 0."""
    if prepared.censoring is not None:
        weights = prepared.censoring.reweight(weights)
    e, s, y = prepared.early, prepared.marker, prepared.outcome
    arms = jnp.stack([1 - prepared.treated, prepared.treated])
    # One product with the weights, which over a batch of draws is one matrix product.
    sums = (jnp.stack([jnp.ones_like(y), e, s, y, e * y, s * y, s * s])[:, None] * arms) @ weights
    mass, means = sums[0], _Means(*(sums[1:] / sums[0]))
    delta = means.y[1] - means.y[0]

    def totals(lattice: Lattice, *terms: Array) -> Array:
        return lattice.totals(jnp.stack(terms, 1), weights) / mass.sum()

    allocation = mass / mass.sum()
    pooled, treated = prepared.pooled_lattice, prepared.treated_lattice
    measured = arms * (1 - e)
    control, *sources = totals(treated, *measured, measured[1] * y)
    density, outcome = treated.smooth(jnp.stack(sources))
    explained = jnp.stack(
        [
            _wang2020(pooled, totals(pooled, *arms, y), allocation, means.y[0]),
            _from_prediction(control @ safe_divide(outcome, density) / allocation[0], means),
            _from_prediction(_treated_line(means), means),
            _freedman(means, allocation),
        ]
    )
    return Comparators(prepared.scale * delta, prepared.scale * explained, explained / delta)


def _wang2020(lattice: Lattice, totals: Array, allocation: Array, control_outcome: Array) -> Array:
    """Δ_g for g = m + λ f_0 / f, with m and f pooled over the arms."""
    control, treated, outcome = lattice.smooth(totals)
    mean, ratio = safe_divide(jnp.stack([outcome, control]), control + treated)
    law = totals[:2] / allocation[:, None]
    # ∫ f_0² / f is taken over the controls themselves, so the constraint holds exactly.
    multiplier = (control_outcome - law[0] @ mean) / (law[0] @ ratio)
    return (law[1] - law[0]) @ (mean + multiplier * ratio)


def _from_prediction(predicted: Array, means: _Means) -> Array:
    """The treated mean less the controls' mean of m_1, given that of m_1(S) (1 − E)."""
    return means.y[1] - predicted - means.ey[0]


def _slope(covariance: Array, variance: Array, mean_square: Array) -> Array:
    """A least-squares slope, which is 0 if the regressor is constant up to rounding."""
    varies = variance > 100 * jnp.finfo(variance.dtype).eps * mean_square
    return safe_divide(covariance, variance * varies)


def _treated_line(means: _Means) -> Array:
    """The controls' mean of m_1(S) (1 − E), with the treated arm's least-squares line for m_1."""
    measured = 1 - means.e
    moments = jnp.stack([means.s, means.y - means.ey, means.sy, means.ss])
    s, y, sy, ss = safe_divide(moments[:, 1], measured[1])
    return measured[0] * y + _slope(sy - s * y, ss - s * s, ss) * (means.s[0] - measured[0] * s)


def _freedman(means: _Means, allocation: Array) -> Array:
    """How far the arm's coefficient falls once S and E are added to the regression."""
    e, s, y = means[:3]
    within = [e - e * e, -e * s, means.ey - e * y, means.sy - s * y, means.ss - s * s]
    ee, es, ey, sy, ss = jnp.stack(within) @ allocation
    # Sweep out E, then regress what is left of Y on what is left of S.
    s_on_e, y_on_e = _slope(jnp.stack([es, ey]), ee, e @ allocation)
    slope = _slope(sy - es * y_on_e, ss - es * s_on_e, means.ss @ allocation)
    return y_on_e * (e[1] - e[0]) + slope * (s[1] - s[0] - s_on_e * (e[1] - e[0]))
