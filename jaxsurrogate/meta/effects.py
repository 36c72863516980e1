"""What a meta-analysis is given: each trial's two effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsurrogate.inference.random_effects.bivariate import SharedControls
from jaxsurrogate.support.arrays import Floats, Integers

# The range over which the correlation of a trial's two errors is varied if it is unknown.
UNKNOWN_CORRELATION = (-0.9, 0.9)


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


DIFFERENCE = Scale("effect", is_ratio=False)
RATIO = Scale("ratio", is_ratio=True)
HAZARD_RATIO = Scale("hazard ratio", is_ratio=True)
ODDS_RATIO = Scale("odds ratio", is_ratio=True)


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
        unknown_range: The range over which an unknown correlation is varied.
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
    unknown_range: tuple[float, float] = UNKNOWN_CORRELATION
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
