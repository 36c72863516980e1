"""What a meta-analysis is given: each trial's two effects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsurrogate.inference.intervals import Estimate, critical_value
from jaxsurrogate.inference.random_effects.bivariate import SharedControls
from jaxsurrogate.support.arrays import Floats, Integers

# An unknown correlation of a trial's two errors is tried at so many values, from 0 to this size.
_ASSUMED_CORRELATIONS, _LARGEST_CORRELATION = 5, 0.9
# The level of an interval that does not state its own.
PRINTED_LEVEL = 0.95
# exp() of more than this overflows.
_LARGEST_LOG = 700


class Scale(NamedTuple):
    """How the effects on one endpoint are measured.

    Attributes:
        name: What a reader calls such an effect, such as "hazard ratio" or "mean difference".
        is_ratio: Whether the effects are ratios. The model then holds their logarithms.
    """

    name: str
    is_ratio: bool

    def shown(self, value: float) -> float:
        """An effect as it is reported, from the model's scale."""
        return float(np.exp(min(value, _LARGEST_LOG)) if self.is_ratio else value)

    def shown_estimate(self, estimate: Estimate) -> Estimate:
        """The same for an estimate and its interval. Its `se` stays on the model's scale."""
        lower, upper = map(self.shown, estimate.ci)
        return Estimate(self.shown(estimate.value), estimate.se, (lower, upper))

    def modelled(self, value: float) -> float:
        """An effect on the model's scale, from one as it is reported."""
        return math.log(value) if self.is_ratio else value

    def standard_error(self, lower: float, upper: float, level: float) -> float:
        """On the model's scale, from an interval as it is reported."""
        return (self.modelled(upper) - self.modelled(lower)) / (2 * critical_value(level))

    def precision(self, shown: Estimate) -> float:
        """The size by which a reported effect and its limits are given their decimals."""
        return min(shown.value, 0.5) if self.is_ratio else max(abs(shown.value), shown.se)


DIFFERENCE = Scale("effect", is_ratio=False)
RATIO = Scale("ratio", is_ratio=True)
HAZARD_RATIO = Scale("hazard ratio", is_ratio=True)
ODDS_RATIO = Scale("odds ratio", is_ratio=True)
RISK_RATIO = Scale("risk ratio", is_ratio=True)


class Regression(NamedTuple):
    """The weighted least-squares line through the trials' estimates, on the model's scale.

    Attributes:
        r2: Its R², with an interval by Fisher's z.
        slope: Its slope, with a t interval.
        intercept: Its intercept, likewise.
        weights: What the trials are weighted by, in words.
    """

    r2: Estimate
    slope: Estimate
    intercept: Estimate
    weights: str


@dataclass(frozen=True, eq=False, kw_only=True)
class TrialEffects:
    """Estimates with a row for each comparison. In each pair the marker comes before the outcome.

    Attributes:
        marker: What to call the marker.
        outcome: What to call the outcome.
        names: The trials' names.
        values: The estimated effects. A ratio is held as its logarithm.
        ses: Their standard errors.
        correlations: The correlation of each trial's two errors; NaN where it is unknown.
        unknown_range: The range over which an unknown correlation is varied, if the user gave one.
        moderated: From patients' data, the covariances that the model uses for the trials' own.
        patients: From patients' data, each trial's size.
        marker_scale: How effects on the marker are measured.
        outcome_scale: How effects on the outcome are measured.
        implied_benefit: For a survival outcome, which effects are good: `"lower"` for a hazard
            ratio, and `"higher"` for a difference in survival. The option `benefit` overrides it.
        control_groups: A number for each row. Rows with the same number share a control arm, so
            their errors are correlated, and they are left out together. None if no rows do.
        control_covariances: The part of each row's 2 × 2 covariance, as `covariances` gives it,
            that comes from its control arm. Two rows of a group have that part of their errors in
            common. By default it is half, as with arms of equal size.
    """

    marker: str
    outcome: str
    names: Sequence[str]
    values: Floats
    ses: Floats
    correlations: Floats
    unknown_range: tuple[float, float] | None = None
    moderated: Floats | None = None
    patients: Sequence[int] | None = None
    marker_scale: Scale = DIFFERENCE
    outcome_scale: Scale = DIFFERENCE
    implied_benefit: str | None = None
    control_groups: Integers | None = None
    control_covariances: Floats | None = None

    @classmethod
    def from_covariances(
        cls,
        *,
        marker: str,
        outcome: str,
        names: Sequence[str],
        values: ArrayLike,
        covariances: ArrayLike,
    ) -> "TrialEffects":
        """From each trial's 2 × 2 sampling covariance, which may be singular."""
        matrices = np.array(covariances, float).reshape(-1, 2, 2)
        ses = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        products = ses.prod(1)
        return cls(
            marker=marker,
            outcome=outcome,
            names=names,
            values=np.array(values, float).reshape(-1, 2),
            ses=ses,
            correlations=np.clip(matrices[:, 0, 1] / np.where(products > 0, products, 1), -1, 1),
        )

    @property
    def unknown(self) -> int:
        """How many trials have errors whose correlation is unknown."""
        return int(np.isnan(self.correlations).sum())

    @property
    def assumed_correlations(self) -> Floats:
        """The values that are tried for an unknown correlation. The middle one gives the estimates.

        Two hazard ratios of the same patients err in the same direction. Other endpoints may be
        scored either way round, so the range has the sign of the estimates' own association. That
        is the sign for which errors could pass for a trial-level correlation.
        """
        if not self.unknown:
            return np.array([math.nan])
        ends = self.unknown_range
        if ends is None:
            both_hazards = self.marker_scale == self.outcome_scale == HAZARD_RATIO
            alike = both_hazards or np.cov(self.values.T, aweights=self.weights)[0, 1] >= 0
            ends = (0, _LARGEST_CORRELATION) if alike else (-_LARGEST_CORRELATION, 0)
        return np.linspace(ends[0], ends[1], _ASSUMED_CORRELATIONS).round(12)

    @property
    def weights(self) -> Floats:
        """Each row's share of the patients or, from a table, of the precision on the outcome."""
        if self.patients is not None:
            return np.array(self.patients) / sum(self.patients)
        ses = np.maximum(self.ses[:, 1], np.finfo(float).tiny)
        precisions = (ses.min() / ses) ** 2
        return precisions / precisions.sum()

    @property
    def sharing(self) -> list[Integers]:
        """The rows of each control arm that more than one row has."""
        if self.control_groups is None:
            return []
        groups, sizes = np.unique(self.control_groups, return_counts=True)
        return [np.flatnonzero(self.control_groups == group) for group in groups[sizes > 1]]

    def covariances(self, assumed: float) -> Floats:
        """The sampling covariances, with the `assumed` correlation where it is unknown."""
        if self.moderated is not None:
            return self.moderated
        matrices = self.ses[:, :, None] * self.ses[:, None, :]
        known = np.where(np.isnan(self.correlations), assumed, self.correlations)
        matrices[:, [0, 1], [1, 0]] *= known[:, None]
        return matrices

    def shared_controls(self, assumed: float) -> SharedControls | None:
        """What the rows share, with the `assumed` correlation where it is unknown."""
        if self.control_groups is None:
            return None
        if self.control_covariances is None:
            return SharedControls(self.control_groups, self.covariances(assumed) / 2)
        return SharedControls(self.control_groups, self.control_covariances)


def weighted_regression(trials: TrialEffects, level: float) -> Regression:
    """The regression that papers report. It takes the estimates for true, independent effects."""
    weights, count = trials.weights, len(trials.names)
    shifted = trials.values - trials.values[0]  # So that equal effects differ by exactly 0.
    means, centred = weights @ trials.values, shifted - weights @ shifted
    (xx, xy), (_, yy) = centred.T * weights @ centred
    # With one effect the same in every trial there is no line, and the figures are NaN.
    with np.errstate(all="ignore"):
        slope, fisher_z = (
            xy / xx,
            np.arctanh(np.clip(abs(xy) / np.sqrt(xx) / np.sqrt(yy), 0, 1 - 1e-15)),
        )
        variance = max(yy - slope * xy, 0) / (count - 2)
        ses = np.sqrt([variance / xx, variance * (1 + means[0] ** 2 / xx)])
        steps = np.array([-critical_value(level), -1, 1, critical_value(level)])
        r2 = np.tanh(np.maximum(fisher_z + steps / np.sqrt(count - 3), 0)) ** 2
    t = critical_value(level, count - 2)
    line = [
        Estimate(float(value), float(se), (float(value - t * se), float(value + t * se)))
        for value, se in zip((slope, means[1] - slope * means[0]), ses, strict=True)
    ]
    lower, below, above, upper = r2.tolist()
    return Regression(
        Estimate(float(np.tanh(fisher_z) ** 2), (above - below) / 2, (lower, upper)),
        line[0],
        line[1],
        "their sizes" if trials.patients else "the inverse variance of their effect on the outcome",
    )


def spanning(estimates: Sequence[Estimate]) -> Estimate:
    """Over the assumed correlations: the middle one's value, the largest SE, and every interval."""
    return Estimate(
        estimates[len(estimates) // 2].value,
        max(each.se for each in estimates),
        (min(each.ci[0] for each in estimates), max(each.ci[1] for each in estimates)),
    )


class EarlySurvival(NamedTuple):
    """How much of a trial-level correlation is owed to failures before the landmark.

    Attributes:
        alone: The correlation of the effects on survival to the landmark and on the outcome.
        added: The marker's gain over that. It is the partial correlation of the effects on the
            marker and on the outcome, given a trial's estimated effect on early survival.
    """

    alone: Estimate
    added: Estimate


# The most degrees of freedom that the other trials can count for.
MOST_PRIOR_DF = 50


def moderated(covariances: Floats, scales: Floats, dfs: Floats) -> Floats:
    """The covariances, of shape (trials, 2, 2), shrunk towards what each trial's size suggests.

    The model takes them as known. In a small unit they are noisy, and a unit that got a small one
    by chance would seem to differ truly from the others, along the direction of its patients' own
    correlation. So they are moderated, as Smyth (2004) moderates variances. A scale is
    1/n₀ + 1/n₁, or its weighted form.
    """
    per_patient = covariances / scales[:, None, None]
    typical = np.average(per_patient, 0, dfs)
    variances = np.diagonal(per_patient, axis1=1, axis2=2)
    ratios = variances / np.maximum(np.diag(typical), np.finfo(float).tiny)
    # The squared coefficient of variation of the true variances, by the method of moments.
    noise = np.average(2 / dfs, weights=dfs)
    spread = (np.average((ratios - 1) ** 2, 0, dfs).max() - noise) / (1 + noise)
    prior_df = min(2 + 2 / spread, MOST_PRIOR_DF) if spread > 0 else MOST_PRIOR_DF
    own = (dfs / (dfs + prior_df))[:, None, None]
    return scales[:, None, None] * (own * per_patient + (1 - own) * typical)
