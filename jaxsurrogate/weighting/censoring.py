"""Inverse probability of censoring weights, by Kaplan–Meier or by a Cox model in each arm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Flags, Floats, as_leaf, bucket, pad_patients
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.weighting.regression import (
    by_arm,
    gram,
    minimiser,
    one_patient_ridge,
    outcome_model_terms,
    with_ridge,
)


class KaplanMeierIPCW(NamedTuple):
    """The order in which patients leave follow-up.

    Attributes:
        slot: Each patient's rank in time within the arm, as an index into a (2, n) table.
            Ties share a rank, except that a censoring comes after an event at the same time.
        observed: 1 where the outcome at the horizon is known.
    """

    slot: Int[Array, " n"]
    observed: Float[Array, " n"]

    def reweight(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """w / Ĝ(min(T, horizon)−) where the outcome is known, and 0 elsewhere.

        Ĝ is fitted with the same weights, so derivatives and resampling carry its noise. The
        weighted mean outcome in an arm is that arm's Kaplan–Meier estimate at the horizon.
        """
        n = len(self.slot)
        both = jnp.stack([weights, weights * (1 - self.observed)], -1)
        leaving, censored = jax.ops.segment_sum(both, self.slot, 2 * n).T.reshape(2, 2, n)
        # Summed from the end, so that a small risk set is no difference of large numbers.
        remaining = jax.lax.cumsum(leaving, 1, reverse=True)
        later = jnp.concatenate([remaining[:, 1:], jnp.zeros_like(remaining[:, :1])], 1)
        inflation = jnp.cumsum(jnp.log1p(safe_divide(censored, later)), 1)
        return weights * self.observed * jnp.exp(inflation.ravel()[self.slot])


class _PartialLikelihood(NamedTuple):
    """Minus one arm's Cox log likelihood, with Breslow's rule for ties. The weights add to 1."""

    dropout: "CoxIPCW"
    weights: Float[Array, " n"]
    ridge: Float[Array, ""]

    def _at_risk(self, values: Array) -> Array:
        leaving = jax.ops.segment_sum(values, self.dropout.step, len(values))
        return jax.lax.cumsum(leaving, 0, reverse=True)

    def hazards(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """Each patient's relative hazard and cumulative hazard, and the weight censored by step."""
        terms, step, censored, *_ = self.dropout
        relative = jnp.exp(jnp.where(self.weights > 0, terms @ coefficients, 0))
        lost = jax.ops.segment_sum(self.weights * censored, step, len(step))
        baseline = jnp.cumsum(safe_divide(lost, self._at_risk(self.weights * relative)))
        return relative, relative * baseline[step], lost

    def gradient(self, coefficients: Array) -> Array:
        excess = self.hazards(coefficients)[1] - self.dropout.censored
        return (self.weights * excess) @ self.dropout.terms + self.ridge * coefficients

    def hessian(self, coefficients: Array) -> Array:
        terms, (relative, cumulative, lost) = self.dropout.terms, self.hazards(coefficients)
        risk = (self.weights * relative)[:, None]
        means = safe_divide(self._at_risk(risk * terms), self._at_risk(risk))
        return with_ridge(gram(terms, self.weights * cumulative) - gram(means, lost), self.ridge)


class CoxIPCW(NamedTuple):
    """Censoring after the landmark, with a hazard that depends on the marker and the covariates.

    Attributes:
        terms: The model's terms, uncorrelated and of unit variance.
        step: How many of the arm's distinct times of censoring the patient was at risk for.
        censored: 1 where censoring hides the outcome.
        followed: 1 for each arm's patients who were followed past the landmark.
        ridge: Each arm's penalty, which keeps the fit finite where few are censored.
    """

    terms: Float[Array, "n p"]
    step: Int[Array, " n"]
    censored: Float[Array, " n"]
    followed: Float[Array, "2 n"]
    ridge: Float[Array, " 2"]

    def fit(self, weights: Float[Array, " n"]) -> tuple[Float[Array, "2 p"], Float[Array, " n"]]:
        """Each arm's log hazard ratios, and each patient's cumulative hazard of censoring."""

        def arm(followed: Array, ridge: Array) -> tuple[Array, Array]:
            own = followed * weights
            loss = _PartialLikelihood(self, safe_divide(own, own.sum()), ridge)
            coefficients = minimiser(loss, jnp.zeros_like(self.terms[0]))
            return coefficients, followed * loss.hazards(coefficients)[1]

        coefficients, hazard = jax.vmap(arm)(self.followed, self.ridge)
        return coefficients, hazard.sum(0)

    def reweight(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """w over the probability of being uncensored where the outcome is known, else 0."""
        kept = weights * (1 - self.censored)
        stretched = kept * jnp.exp((1 - self.censored) * self.fit(weights)[1])
        # As Kaplan–Meier weights do by themselves, those who remain stand for all who were
        # followed. Otherwise noise in their total would change the share of early failures.
        scale = safe_divide(self.followed @ weights, self.followed @ stretched)
        return stretched * (1 + (scale - 1) @ self.followed)


def marker_follow_up(trial: TrialData) -> tuple[Floats | None, Flags]:
    """The times and the uncensored: to the horizon, or to the landmark if nothing later counts."""
    if trial.time is None or not (trial.marker_has_own_weights or trial.columns.horizon is None):
        return trial.time, trial.observed
    reached = trial.marker_expected
    return np.where(reached, np.inf, trial.time), trial.observed | reached


def for_independent_censoring(trial: TrialData) -> KaplanMeierIPCW | None:
    """For censoring that depends on the arm alone."""
    time, observed = marker_follow_up(trial)
    return None if time is None else _kaplan_meier(trial, time, observed)


def for_later_censoring(trial: TrialData) -> KaplanMeierIPCW | None:
    """For the same after the landmark, if `for_independent_censoring` stopped there."""
    if trial.time is None or trial.models_outcome or not trial.marker_has_own_weights:
        return None
    return _kaplan_meier(trial, trial.time, trial.observed)


def for_marker_censoring(trial: TrialData) -> KaplanMeierIPCW | None:
    """For a time marker's own censoring, among the patients who reach the landmark."""
    censored = trial.marker_censored
    if trial.marker_time is None or censored is None or not censored.any():
        return None
    time = np.where(trial.has_marker | censored, trial.marker_time, -np.inf)
    return _kaplan_meier(trial, time, ~censored)


def _kaplan_meier(trial: TrialData, time: Floats, observed: Flags) -> KaplanMeierIPCW:
    rank = np.unique(time, return_inverse=True)[1]
    rank = np.unique(2 * rank + ~observed, return_inverse=True)[1]
    slot = (rank + bucket(len(trial)) * trial.treated).astype(np.int32)
    return KaplanMeierIPCW(pad_patients(slot), pad_patients(1.0 * observed))


def for_informative_censoring(trial: TrialData) -> CoxIPCW | None:
    """For censoring after the landmark that depends on the marker and the covariates."""
    if trial.time is None or not trial.models_outcome:
        return None
    expected, step = trial.has_marker, np.zeros(len(trial), np.int32)
    for rows in (expected & trial.treated, expected & ~trial.treated):
        # Where an event and a censoring tie, the event comes first.
        time, lost = trial.time[rows], ~trial.observed[rows]
        step[rows] = np.searchsorted(np.unique(time[lost]), time) + lost
    return CoxIPCW(
        terms=pad_patients(outcome_model_terms(trial), axis=0),
        step=pad_patients(step),
        censored=pad_patients(1.0 * (expected & ~trial.observed)),
        followed=pad_patients(by_arm(trial, expected)),
        ridge=as_leaf(one_patient_ridge(trial, expected)),
    )
