"""The estimator θ(weights, bandwidth), and the two learners: a cross-fitted g and a given one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsurrogate.estimands.effects import AllEstimands, Effects, OutcomeScaling, grid_moments
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.learners.binning import along_rows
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
    rows, hidden_variance = plan.outcome.apply(plan, weights)
    effects, g = plan.learner.effects(replace(plan, rows=rows), weights, bandwidth)
    return effects.with_outcome_variance(hidden_variance), g


class CrossFitted(NamedTuple):
    """Fit g in each training set, and evaluate it on the other patients."""

    @property
    def unit(self) -> float:
        return 1.0

    def effects(
        self, plan: Plan, weights: PatientWeights, bandwidth: ArrayLike
    ) -> tuple[Effects, GridTransformation]:
        rows, splitting, allocation = plan.rows, plan.splitting, plan.scaling.allocation
        training, held_out = plan.marker.split(plan, weights)
        g = plan.learned(plan.fitter.fit_folds(training, bandwidth))
        on_g = splitting.combine(grid_moments(g.left, g.right, held_out.marker))
        m = g.treated_mean
        on_m = splitting.combine(grid_moments(m[..., :-1], m[..., 1:], held_out.marker))
        for_g, shift_m = _corrections(plan, weights, g)
        of_outcome = EffectEstimator.of_outcome(rows.arm, weights, plan.weighting)
        for_y = of_outcome.correction(rows.outcome, allocation)
        on_y = row_moments(rows.outcome, rows.arm, weights.outcome)
        by_split = splitting.held_out_outcome(rows, weights.outcome)
        noise = splitting.noise(g, held_out.marker, allocation)
        effects = Effects(
            outcome=for_y.apply(on_y.effect(allocation)),
            g=for_g.apply(on_g.effect(allocation)),
            predictive=on_m.difference + shift_m,
            noise=None if noise is None else for_g.design_effect * noise,
            held_out=None if by_split is None else for_y.apply(by_split.effect(allocation)),
        )
        return effects, g


def _corrections(
    plan: Plan, weights: PatientWeights, g: GridTransformation
) -> tuple[DesignCorrection, Array | float]:
    """Those of g and of m_1. They use the folds' mean ĝ, whose noise clusters would not share."""
    if not plan.weighting.has_design_effect:
        return DesignCorrection(), 0.0
    rows = plan.marker.placed(plan, weights, between_knots=True)
    estimator = EffectEstimator.of_marker(rows.arm, weights, plan.weighting)
    left, right, m = (part.mean((0, 1)) for part in (g.left, g.right, g.treated_mean))
    correction = estimator.correction(along_rows(left, right, rows), plan.scaling.allocation)
    return correction, estimator.shift(along_rows(m[:-1], m[1:], rows))


class Fixed(NamedTuple):
    """A g that is given, by its value at each patient. Only m_1 is still cross-fitted."""

    values: Float[Array, " n"]

    @property
    def unit(self) -> Array:
        # A user's g need not be in the outcome's units, so it gets a scale of its own.
        return jnp.abs(self.values).max()

    def effects(
        self, plan: Plan, weights: PatientWeights, bandwidth: ArrayLike
    ) -> tuple[Effects, GridTransformation]:
        fitted, g = CrossFitted().effects(plan, weights, bandwidth)
        effects = self.without_fitting(plan, weights)
        return effects._replace(predictive=fitted.predictive.mean(keepdims=True)), g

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


def transformation_pair(
    plan: Plan, weights: Array, bandwidth: Array
) -> tuple[GridTransformation, GridTransformation]:
    """ĝ from all rows, and ∂ĝ/∂log h. One program serves whoever needs either."""
    return in_log_bandwidth(lambda h: whole_sample_fit(plan, weights, h), bandwidth)
