"""The estimator θ(weights, bandwidth), as the composition of its stages.

`fold_sums` reduces the patients to sums. `CrossFit` fits and evaluates g on those, and so depends
on neither the number of patients nor the weighting. `corrected_effects` returns to the patients.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurrogate.estimands.effects import (
    AllEstimands,
    Effects,
    HeldOutEffects,
    OutcomeScaling,
    grid_moments,
)
from jaxsurrogate.estimands.plan import Plan, as_learned
from jaxsurrogate.estimands.splitting import Splitting
from jaxsurrogate.learners.binning import Sums, along_rows
from jaxsurrogate.learners.fitter import BinnedPatients, CurveFitter
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.weighting.effect import DesignCorrection, Effect, EffectEstimator, row_moments
from jaxsurrogate.weighting.model import (
    PatientWeights,
)


def theta(plan: Plan, weights: Array, bandwidth: ArrayLike) -> AllEstimands:
    """The estimands, at one weight for each patient or, with clusters, for each cluster."""
    return estimands_of(plan, estimate_effects(plan, weights, bandwidth)[0])


def estimands_of(plan: Plan, effects: Effects) -> AllEstimands:
    """The estimands that follow from the effects."""
    return effects.estimands(plan.scaling, plan.learner.unit)


def estimate_effects(
    plan: Plan, units: Array, bandwidth: ArrayLike
) -> tuple[Effects, GridTransformation]:
    """The effects and their variances, and ĝ by repeat and fold."""
    weights = plan.weighting.reweight(units)
    held_out, g = CrossFit.of(plan).evaluate(*fold_sums(plan, weights), bandwidth)
    correction = design_correction(plan, weights, MeanCurves.of(g))
    return corrected_effects(plan, weights, held_out, correction), g


def fold_sums(plan: Plan, weights: PatientWeights) -> tuple[BinnedPatients, Sums]:
    """The sums of each training set, and those of the markers that it holds out."""
    rows = plan.outcome.apply(plan, weights)[0]
    training, held_out = plan.marker.split(replace(plan, rows=rows), weights)
    return training, held_out.marker


class CrossFit(NamedTuple):
    """The parts of a plan that fit g in each training set, and evaluate it on the others."""

    fitter: CurveFitter
    splitting: Splitting
    allocation: Array
    learning: Array | float

    @classmethod
    def of(cls, plan: Plan) -> "CrossFit":
        return cls(plan.fitter, plan.splitting, plan.scaling.allocation, plan.learning)

    def evaluate(
        self, training: BinnedPatients, held_out: Sums, bandwidth: ArrayLike
    ) -> tuple[HeldOutEffects, GridTransformation]:
        """The effects as a simple trial would have them, and ĝ by repeat and fold."""
        g = as_learned(self.fitter.fit_folds(training, bandwidth), self.learning)
        return self.held_out_effects(g, held_out), g

    def held_out_effects(self, g: GridTransformation, held_out: Sums) -> HeldOutEffects:
        """Those effects, given the fits."""
        m = g.treated_mean
        on_g = self.splitting.combine(grid_moments(g.left, g.right, held_out))
        on_m = self.splitting.combine(grid_moments(m[..., :-1], m[..., 1:], held_out))
        noise = self.splitting.noise(g, held_out, self.allocation)
        return HeldOutEffects(on_g.effect(self.allocation), on_m.difference, noise)


class MeanCurves(NamedTuple):
    """The folds' mean ĝ at each cell's ends, and their mean m_1 at each node."""

    left: Float[Array, " cells"]
    right: Float[Array, " cells"]
    treated_mean: Float[Array, " nodes"]

    @classmethod
    def of(cls, g: GridTransformation) -> "MeanCurves":
        return cls(*(part.mean((0, 1)) for part in (g.left, g.right, g.treated_mean)))


def design_correction(
    plan: Plan, weights: PatientWeights, curves: MeanCurves
) -> Float[Array, " 3"] | None:
    """What clusters and covariates do: the shift and design effect of g, and the shift of m_1.

    They are those of the mean curves, since clusters would not share the folds' noise.
    """
    if not plan.weighting.has_design_effect:
        return None
    rows, (left, right, m) = plan.marker.placed(plan, weights, between_knots=True), curves
    estimator = EffectEstimator.of_marker(rows.arm, weights, plan.weighting)
    for_g = estimator.correction(along_rows(left, right, rows), plan.scaling.allocation)
    shift_m = estimator.shift(along_rows(m[:-1], m[1:], rows))
    return jnp.stack([jnp.asarray(each, left.dtype) for each in (*for_g, shift_m)])


def corrected_effects(
    plan: Plan, weights: PatientWeights, held_out: HeldOutEffects, correction: Array | None
) -> Effects:
    """The effects on the outcome and on g(S), under the trial's design."""
    if correction is not None:
        for_g = DesignCorrection(*correction[:2])
        held_out = HeldOutEffects(
            for_g.apply(held_out.g),
            held_out.predictive + correction[2],
            held_out.noise * for_g.design_effect,
        )
    rows, hidden_variance = plan.outcome.apply(plan, weights)
    effects = plan.learner.effects(replace(plan, rows=rows), weights, held_out)
    return effects.with_outcome_variance(hidden_variance)


class CrossFitted(NamedTuple):
    """The g that each training set fits."""

    @property
    def unit(self) -> float:
        return 1.0

    def effects(self, plan: Plan, weights: PatientWeights, held_out: HeldOutEffects) -> Effects:
        rows, allocation = plan.rows, plan.scaling.allocation
        of_outcome = EffectEstimator.of_outcome(rows.arm, weights, plan.weighting)
        for_y = of_outcome.correction(rows.outcome, allocation)
        on_y = row_moments(rows.outcome, rows.arm, weights.outcome)
        by_split = plan.splitting.held_out_outcome(rows, weights.outcome)
        return Effects(
            for_y.apply(on_y.effect(allocation)),
            *held_out,
            None if by_split is None else for_y.apply(by_split.effect(allocation)),
        )


class Fixed(NamedTuple):
    """A g that is given, by its value at each patient. Only m_1 is still cross-fitted."""

    values: Float[Array, " n"]

    @property
    def unit(self) -> Array:
        # A user's g need not be in the outcome's units, so it gets a scale of its own.
        return jnp.abs(self.values).max()

    def effects(self, plan: Plan, weights: PatientWeights, held_out: HeldOutEffects) -> Effects:
        predictive = held_out.predictive.mean(keepdims=True)
        return self.without_fitting(plan, weights)._replace(predictive=predictive)

    def without_fitting(self, plan: Plan, weights: PatientWeights) -> Effects:
        """The effects, with 0 for that on m_1(S)."""
        arm, model, allocation = plan.rows.arm, plan.weighting, plan.scaling.allocation
        on_g = EffectEstimator.of_marker(arm, weights, model).effect(
            self.values / self.unit, allocation
        )
        return Effects(
            outcome=EffectEstimator.of_outcome(arm, weights, model).effect(
                plan.rows.outcome, allocation
            ),
            g=Effect(on_g.difference[None], on_g.variance[None]),
            predictive=jnp.zeros_like(on_g.difference[None]),
        )


def whole_sample_fit(plan: Plan, weights: Array, bandwidth: ArrayLike) -> GridTransformation:
    """ĝ from all rows, in the outcome's units."""
    g = plan.whole_sample_fit(plan.weighting.reweight(weights), bandwidth)
    return in_outcome_units(g, plan.scaling)


def in_outcome_units(g: GridTransformation, scaling: OutcomeScaling) -> GridTransformation:
    """A ĝ of the scaled outcome, in the outcome's own units."""
    centre, scale = scaling.centre, scaling.scale
    return g._replace(
        left=centre + scale * g.left,
        right=centre + scale * g.right,
        multiplier=scale * g.multiplier,
        shift=scale * g.shift,
        treated_mean=centre + scale * g.treated_mean,
    )


def in_log_bandwidth(
    function: Callable[[Array], PyTree], bandwidth: Array
) -> tuple[PyTree, PyTree]:
    """`function(bandwidth)` and its derivative in log h, which is h times that in h."""
    return jax.jvp(function, (bandwidth,), (bandwidth,))
