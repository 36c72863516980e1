"""A trial as arrays, and which of its patients count for what."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsurrogate.support.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Sample:
    """A trial as arrays. Each optional part is None where it does not apply.

    Attributes:
        outcome: Y.
        marker: S; NaN where there is none. With several markers, their score.
        treated: True in the treated arm.
        observed: False where the outcome is censored or missing.
        time: Follow-up time, for a censored outcome.
        markers: A column for each of several markers.
        unrecorded: True where a marker that was due is missing.
        covariates: A column for each term.
        cluster: Each patient's cluster, numbered from 0.
        case: Each patient's sampling weight.
        marker_driven: Whether censoring may depend on the marker.
    """

    outcome: Floats
    marker: Floats
    treated: Flags
    observed: Flags
    time: Floats | None = None
    markers: Floats | None = None
    unrecorded: Flags | None = None
    covariates: Floats | None = None
    cluster: Integers | None = None
    case: Floats | None = None
    marker_driven: bool = False

    @cached_property
    def has_marker(self) -> Flags:
        """Those with a value of the marker."""
        return ~np.isnan(self.marker)

    @cached_property
    def complete(self) -> Flags:
        """Those with a known outcome, and with a marker or an early failure. They give m_a."""
        return self.observed if self.unrecorded is None else self.observed & ~self.unrecorded

    @cached_property
    def models_outcome(self) -> bool:
        """Whether some outcomes are unknown, with a chance that is modelled on the marker."""
        modelled = self.time is None or self.marker_driven
        return bool(modelled and np.any(self.has_marker & ~self.observed))

    @cached_property
    def counted(self) -> Flags:
        """Those who give f_a, Δ_g and σ_g."""
        return self.complete | self.has_marker if self.models_outcome else self.complete

    @cached_property
    def measured(self) -> Flags:
        """Those of them who have a marker."""
        return self.counted & self.has_marker

    @cached_property
    def paired(self) -> Flags:
        """Those with both a marker and a known outcome."""
        return self.complete & self.has_marker

    @property
    def raw_markers(self) -> Floats:
        """A column for each marker, be there one or several."""
        return self.marker[:, None] if self.markers is None else self.markers

    @cached_property
    def unit_arms(self) -> Integers:
        """The arm of each patient, or of each cluster: 0, 1, or 2 for a cluster with both."""
        if self.cluster is None:
            return self.treated.astype(int)
        share = np.bincount(self.cluster, self.treated) / np.bincount(self.cluster)
        return np.where(share % 1 > 0, 2, share).astype(int)

    @cached_property
    def strata(self) -> Integers:
        """The groups of units that folds and draws keep in proportion: the arms, if possible."""
        return self.unit_arms * (self.unit_arms.max() < 2)

    def censoring_steps(self, arm: int) -> tuple[Flags, Integers]:
        """An arm's patients with a marker, and how many times of censoring each was at risk for.

        Where an event and a censoring tie, the event comes first.
        """
        assert self.time is not None
        rows = self.has_marker & (self.treated == arm)
        time, lost = self.time[rows], ~self.observed[rows]
        return rows, np.searchsorted(np.unique(time[lost]), time) + lost

    def arm_markers(self, arm: int) -> Floats:
        """The markers that g is learned from in one arm; 1 is treated."""
        return self.marker[self.measured & (self.treated == arm)]


def rule_of_thumb(sd: float, n: float) -> float:
    """Scott's rule, undersmoothed by n^(−0.06)."""
    return 1.06 * sd * n ** (-0.2 - 0.06)
