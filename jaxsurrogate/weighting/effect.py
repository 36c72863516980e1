"""The one estimator of a treatment effect, for the outcome, for g(S) and for a new trial."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.weighting.clusters import FollowUp, pair_sum
from jaxsurrogate.weighting.model import PatientWeights, WeightingModel
from jaxsurrogate.weighting.regression import covariate_terms


class Effect(NamedTuple):
    """The treated mean less the control mean, and σ²: n times its variance in a next trial of n."""

    difference: Float[Array, "*batch"]
    variance: Float[Array, "*batch"]


class Moments(NamedTuple):
    """Σw, Σwx and Σwx² in each arm."""

    mass: Float[Array, "*batch 2"]
    first: Float[Array, "*batch 2"]
    second: Float[Array, "*batch 2"]

    @property
    def difference(self) -> Array:
        """The treated mean less the control mean. NaN if an arm has no weight."""
        mean = self.first / self.mass
        return mean[..., 1] - mean[..., 0]

    def variance(self, allocation: ArrayLike) -> Array:
        """Var_1 / π + Var_0 / (1 − π)."""
        within = safe_divide(self.second, self.mass) - safe_divide(self.first, self.mass) ** 2
        return within[..., 1] / allocation + within[..., 0] / (1 - allocation)

    def effect(self, allocation: ArrayLike) -> Effect:
        """The effect in a simple trial, with no clusters and no covariates."""
        return Effect(self.difference, self.variance(allocation))


def row_moments(values: Array, group: Int[Array, " n"], weights: Array, groups: int = 2) -> Moments:
    """The moments of one value a patient, in each group."""
    member = (group[None] == jnp.arange(groups, dtype=group.dtype)[:, None]).astype(values.dtype)
    powers = jnp.stack([jnp.ones_like(values), values, values**2])
    return Moments(*((member[None] * powers[:, None]) @ weights))


class DesignCorrection(NamedTuple):
    """What clusters and covariates change in the effect of a simple trial.

    Attributes:
        shift: What Lin's exact weights add to the difference under the floored ones.
        design_effect: The factor on the variance.
    """

    shift: Array | float = 0.0
    design_effect: Array | float = 1.0

    def apply(self, simple: Effect) -> Effect:
        """The effect under the design."""
        return Effect(simple.difference + self.shift, simple.variance * self.design_effect)


class EffectEstimator(NamedTuple):
    """The estimator of the effect on any variable that is known for the same patients.

    Attributes:
        arm: 1 for treated, 0 for control.
        own: The weights of the patients with a value.
        weights: All the patients' weights, of which `own` are one kind.
        model: How the trial was run.
        follow_up: With clusters, how long this variable was followed.
    """

    arm: Int[Array, " n"]
    own: Float[Array, " n"]
    weights: PatientWeights
    model: WeightingModel
    follow_up: FollowUp | None

    @classmethod
    def of_outcome(cls, arm: Array, weights: PatientWeights, model: WeightingModel) -> Self:
        """For the outcome."""
        return cls(arm, weights.outcome, weights, model, model.outcome_follow_up)

    @classmethod
    def of_marker(cls, arm: Array, weights: PatientWeights, model: WeightingModel) -> Self:
        """For a function of the marker."""
        return cls(arm, weights.marker, weights, model, model.marker_follow_up)

    def difference(self, values: Array) -> Float[Array, ""]:
        """The estimate of the effect on `values`."""
        return row_moments(values, self.arm, self.own).difference + self.shift(values)

    def effect(self, values: Array, allocation: Array) -> Effect:
        """The same, with its variance in a next trial that has this treated share."""
        simple = row_moments(values, self.arm, self.own).effect(allocation)
        return self.correction(values, allocation).apply(simple)

    def shift(self, values: Array) -> Array | float:
        """What Lin's exact weights add to the difference under the floored ones."""
        if self.weights.unfloored is None:
            return 0.0
        exact = row_moments(values, self.arm, self.own * self.weights.unfloored)
        return exact.difference - row_moments(values, self.arm, self.own).difference

    def correction(self, values: Array, allocation: Array) -> DesignCorrection:
        """For a next trial with such clusters and covariates, in which nothing is missing."""
        if not self.model.has_design_effect:
            return DesignCorrection()
        arm, adjustment, clustering = self.arm, self.model.adjustment, self.model.clustering
        plain = row_moments(values, arm, self.own)
        weights, share = self.own / self.own.sum(), plain.mass / plain.mass.sum()
        if adjustment is None:
            predicted = (plain.first / plain.mass)[:, None]
        else:
            predicted = adjustment.predictions(values, weights)
        residual = values - jnp.where(arm == 1, predicted[1], predicted[0])
        # An effect that varies with the covariates varies from one sample of them to the next.
        own_effect = predicted[1] - predicted[0]
        own_effect = own_effect - jnp.sum(weights * own_effect)
        left = row_moments(residual, arm, weights)
        variance = left.variance(allocation) + jnp.sum(weights * own_effect**2)
        if clustering is not None and self.follow_up is not None:
            whole = clustering.randomised_whole > 0
            planned = jnp.stack([1 - allocation, allocation])
            scale = jnp.where(whole, jnp.sqrt(share / planned), 1) / share
            influence = jnp.where(arm == 1, scale[1], -scale[0]) * residual + own_effect
            enrolled, sampled = (x / x.sum() for x in (self.weights.enrolled, self.weights.sampled))
            pairs = pair_sum(influence, weights, enrolled, sampled, clustering, self.follow_up)
            # Balance within clusters removes a share of the variance, the same at any allocation.
            moved = safe_divide(left.variance(allocation), left.variance(share[1]))
            variance += pairs * jnp.where(whole | (pairs > 0), 1, moved)
        simple = plain.variance(allocation)
        design_effect = jnp.where(simple > 1e-18, variance / jnp.maximum(simple, 1e-18), 1)
        return DesignCorrection(self.shift(values), design_effect)


def design_effect_of_case_weights(
    trial: TrialData, values: Floats, weights: Floats, allocation: float
) -> float:
    """The variance of the effect in a next trial with these case weights, over that without.

    The terms are those of `EffectEstimator.correction`. With the weights, each square and each
    product within a cluster counts once more by the case weights. Nothing is missing in either.

    Args:
        trial: A trial with case weights.
        values: The variable whose effect is meant.
        weights: Those of the patients with a value, which include the case weights.
        allocation: The next trial's treated share.
    """
    assert trial.case_weights is not None
    arm, terms = trial.treated.astype(int), covariate_terms(trial)
    share, values = np.bincount(arm) / len(arm), np.where(weights > 0, values, 0)
    weights, case = (
        each * (share / np.bincount(arm, each))[arm] for each in (weights, trial.case_weights)
    )
    weighted_terms = [terms.T * weights * (arm == k) for k in (0, 1)]
    predicted = [terms @ (np.linalg.pinv(x @ terms) @ (x @ values)) for x in weighted_terms]
    own_effect = predicted[1] - predicted[0]
    scale = np.array([-1, 1]) / np.sqrt(share * [1 - allocation, allocation])
    residual = values - np.choose(arm, predicted)
    influence = scale[arm] * residual + own_effect - weights @ own_effect
    without, weighted = weights @ influence**2, len(arm) * (weights * case) @ influence**2
    if (cluster := trial.cluster) is not None:
        first, second = (np.bincount(cluster, (weights * influence) ** k) for k in (1, 2))
        pairs = first**2 - second
        without += pairs @ (np.bincount(cluster) / np.bincount(cluster, case))
        weighted += len(arm) * pairs.sum()
    return float(weighted / without) if min(weighted, without) > 0 else 1.0
