"""From one weight for each independent unit to what each patient counts for."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import AnyArray, Floats, as_leaf, pad_patients
from jaxsurrogate.weighting import censoring, missing, two_phase
from jaxsurrogate.weighting.clusters import Clustering, FollowUp, follow_up, leverage_correction
from jaxsurrogate.weighting.covariates import LinAdjustment, floored, for_covariates


class Weighting(Protocol):
    """A pytree that gives the patients with a value their inverse probability weights."""

    def reweight(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """The new weights. Any model is fitted here, with `weights`, so that its noise counts."""


Builder = Callable[[TrialData], Weighting | None]
"""Lays a weighting out for a trial, or gives None if that trial does not need it."""

# In order of use: first for the patients without a marker, then for those with only a marker.
FOR_MARKER: list[Builder] = [
    missing.for_missing_markers,
    missing.for_first_phase,
    censoring.for_independent_censoring,
    two_phase.for_second_phase,
]
FOR_OUTCOME: list[Builder] = [
    missing.for_missing_outcomes,
    censoring.for_informative_censoring,
    censoring.for_later_censoring,
]


class PatientWeights(NamedTuple):
    """What each patient counts for. No weight is negative.

    Attributes:
        outcome: The weights of the patients with a known outcome.
        recorded: Those of the patients with a marker; None if they are the same.
        sampled: The weights before any adjustment or loss.
        enrolled: Those after the adjustment for covariates, before any loss.
        unfloored: The factor that restores Lin's exact weights for a mean; None without covariates.
    """

    outcome: Float[Array, " n"]
    recorded: Float[Array, " n"] | None
    sampled: Float[Array, " n"]
    enrolled: Float[Array, " n"]
    unfloored: Float[Array, " n"] | None

    @property
    def marker(self) -> Float[Array, " n"]:
        """The weights that give the marker's distribution."""
        return self.outcome if self.recorded is None else self.recorded


class WeightingModel(NamedTuple):
    """How the trial was run. Each part is None, or empty, where it does not apply.

    Attributes:
        clustering: The clusters, each of which has one weight.
        outcome_follow_up: With clusters, how long the patients' outcomes were followed.
        marker_follow_up: The same for the marker.
        case_weights: Each patient's sampling weight; 0 for padding. Clusters always come with it.
        adjustment: The baseline covariates.
        for_marker: What makes up, in turn, for the patients without a marker.
        for_outcome: What then makes up for those with a marker but no outcome.
    """

    clustering: Clustering | None = None
    outcome_follow_up: FollowUp | None = None
    marker_follow_up: FollowUp | None = None
    case_weights: Float[Array, " n"] | None = None
    adjustment: LinAdjustment | None = None
    for_marker: tuple[Weighting, ...] = ()
    for_outcome: tuple[Weighting, ...] = ()

    def reweight(self, weights: Float[Array, " units"]) -> PatientWeights:
        """What each patient counts for. Every model on the way is refitted with these weights."""
        sampled = weights if self.clustering is None else weights[self.clustering.cluster]
        if self.case_weights is not None:
            sampled = sampled * self.case_weights
        enrolled, unfloored = sampled, None
        if self.adjustment is not None:
            factor = self.adjustment.factor(sampled)
            enrolled, unfloored = sampled * floored(factor), factor / floored(factor)
        marker = _in_turn(self.for_marker, enrolled)
        recorded = marker if self.for_outcome else None
        outcome = _in_turn(self.for_outcome, marker)
        return PatientWeights(outcome, recorded, sampled, enrolled, unfloored)

    @property
    def has_design_effect(self) -> bool:
        """Whether a next trial that is run this way has a variance of its own."""
        return self.clustering is not None or self.adjustment is not None

    @property
    def has_losses(self) -> bool:
        """Whether there are inverse probability weights."""
        return bool(self.for_marker or self.for_outcome)


def _in_turn(weightings: Sequence[Weighting], weights: Array) -> Array:
    for each in weightings:
        weights = each.reweight(weights)
    return weights


def weighting_model(trial: TrialData) -> WeightingModel:
    """The parts that this trial needs. One in which nothing is missing needs no model for it."""
    model = WeightingModel(
        case_weights=None if trial.case_weights is None else pad_patients(trial.case_weights),
        adjustment=for_covariates(trial),
        for_marker=tuple(each for build in FOR_MARKER if (each := build(trial)) is not None),
        for_outcome=tuple(each for build in FOR_OUTCOME if (each := build(trial)) is not None),
    )
    if trial.cluster is None:
        return model
    case_weights = np.ones(len(trial)) if trial.case_weights is None else trial.case_weights
    time, observed = censoring.marker_follow_up(trial)
    return model._replace(
        case_weights=pad_patients(case_weights),
        clustering=Clustering(
            cluster=pad_patients(trial.cluster.astype(np.int32)),
            size=pad_patients(np.bincount(trial.cluster).astype(float)),
            correction=pad_patients(leverage_correction(trial, case_weights)),
            randomised_whole=as_leaf(float(trial.unit_arms.max() < 2)),
        ),
        outcome_follow_up=follow_up(trial.treated, trial.time, ~trial.observed),
        marker_follow_up=follow_up(trial.treated, time, ~observed),
    )


def inverse_probabilities(trial: TrialData, weights: PatientWeights, own: AnyArray) -> Floats:
    """One kind of `weights` without the adjustment for covariates, and without padding."""
    final, sampled, enrolled = (
        np.asarray(each, float)[: len(trial)] for each in (own, weights.sampled, weights.enrolled)
    )
    return final * sampled / enrolled
