"""A prepared trial, the protocols of its parts, and the parts that learn nothing."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsurrogate.estimands.effects import Effects, HeldOutEffects, OutcomeScaling
from jaxsurrogate.estimands.splitting import Splitting
from jaxsurrogate.learners.binning import Rows, bin_rows
from jaxsurrogate.learners.fitter import BinnedPatients, CurveFitter
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.weighting.effect import row_moments
from jaxsurrogate.weighting.model import PatientWeights, WeightingModel

T = TypeVar("T")


def as_learned(tree: T, learning: Array | float) -> T:
    """The same values, with their derivatives multiplied by `learning`."""
    held = jax.lax.stop_gradient(tree)
    return jax.tree.map(lambda x, h: h + learning * (x - h), tree, held)


class Outcome(Protocol):
    """What is taken for each patient's outcome."""

    def apply(self, plan: "Plan", weights: PatientWeights) -> tuple[Rows, Array | float]:
        """The rows with that outcome, and the part of σ² that they do not show."""


class MarkerSource(Protocol):
    """The one number a patient that g is a function of."""

    def placed(self, plan: "Plan", weights: PatientWeights, between_knots: bool = False) -> Rows:
        """The patients on the grid, by the marker that all of them give.

        With `between_knots` a score that moves with the weights keeps off the kinks of g.
        """

    def split(self, plan: "Plan", weights: PatientWeights) -> tuple[BinnedPatients, BinnedPatients]:
        """The training and the held-out sums, by repeat and fold."""


class Learner(Protocol):
    """Where g comes from."""

    def effects(self, plan: "Plan", weights: PatientWeights, held_out: HeldOutEffects) -> Effects:
        """The effects on the outcome and on g(S), given those on the cross-fitted curves."""

    @property
    def unit(self) -> Array | float:
        """The unit of g, in the outcome's scaled units."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that θ needs besides the weights and the bandwidth.

    Attributes:
        rows: The patients' places on the grid and in the folds.
        scaling: The outcome's units and direction, and the next trial's allocation.
        weighting: How the trial was run.
        outcome: The outcome as recorded, or with a delta adjustment.
        marker: The marker, or a score of several.
        splitting: The way of cross-fitting.
        fitter: How g follows from a training set.
        learner: A cross-fitted g, or a given one.
        learning: 1, or 0 for derivatives that treat ĝ as known. It is data, so that one compiled
            program serves either way.
    """

    rows: Rows
    scaling: OutcomeScaling
    weighting: WeightingModel
    outcome: Outcome
    marker: MarkerSource
    splitting: Splitting
    fitter: CurveFitter
    learner: Learner
    learning: Array | float = 1.0

    def learned(self, tree: T) -> T:
        """What was learned from the data, with its derivatives scaled by `learning`."""
        return as_learned(tree, self.learning)

    def binned(self, rows: Rows, weights: PatientWeights, folds: int) -> BinnedPatients:
        """The sums of these rows, by repeat and fold."""
        outcome = bin_rows(rows, weights.outcome, folds, self.fitter.cells)
        if weights.recorded is None:
            return BinnedPatients(outcome)
        return BinnedPatients(outcome, bin_rows(rows, weights.recorded, folds, self.fitter.cells))

    def whole_sample_fit(self, weights: PatientWeights, bandwidth: ArrayLike) -> GridTransformation:
        """ĝ from all rows, in the outcome's scaled units."""
        return self.fitter.fit(self.whole_sample_sums(weights), bandwidth)

    def whole_sample_sums(self, weights: PatientWeights) -> BinnedPatients:
        """The sums of all rows."""
        rows = self.marker.placed(self, weights)._replace(fold=jnp.zeros_like(self.rows.fold[:1]))
        return jax.tree.map(lambda part: part[0, 0], self.binned(rows, weights, 1))


class SingleMarker(NamedTuple):
    """The marker itself, whose place on the grid is fixed."""

    def placed(self, plan: Plan, weights: PatientWeights, between_knots: bool = False) -> Rows:
        return plan.rows

    def split(self, plan: Plan, weights: PatientWeights) -> tuple[BinnedPatients, BinnedPatients]:
        own = plan.binned(plan.rows, weights, plan.splitting.folds)
        rest = jax.tree.map(lambda part: part[:1].sum(1, keepdims=True) - part, own)
        return plan.splitting.training_and_held_out(own, rest)


class Recorded(NamedTuple):
    """The outcome as it is."""

    def apply(self, plan: Plan, weights: PatientWeights) -> tuple[Rows, float]:
        return plan.rows, 0.0


class DeltaAdjusted(NamedTuple):
    """A shift of the missing outcomes, in the plan's units.

    Attributes:
        by: For each arm, how far their mean lies from what missing at random implies.
        ends: The least and the greatest outcome.
        binary: 1 if the outcome takes only those two values.
    """

    by: Float[Array, " 2"]
    ends: Float[Array, " 2"]
    binary: Float[Array, ""]

    def apply(self, plan: Plan, weights: PatientWeights) -> tuple[Rows, Array]:
        """Each outcome as the mean of all whom it stands for, and what that hides of σ²."""
        rows, allocation = plan.rows, plan.scaling.allocation
        missing = safe_divide(weights.outcome - weights.marker, weights.outcome)
        by, (low, high) = self.by[rows.arm], self.ends
        mean = rows.outcome + by * missing
        hidden = jnp.where(
            self.binary > 0, (mean - low) * (high - mean), by**2 * missing * (1 - missing)
        )
        mass, total, _ = row_moments(hidden, rows.arm, weights.outcome)
        return rows._replace(outcome=mean), jnp.sum(
            total / mass / jnp.stack([1 - allocation, allocation])
        )
