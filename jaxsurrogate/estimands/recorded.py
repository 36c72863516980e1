"""The marker and the outcome as recorded, and a delta adjustment of the missing outcomes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.learners.binning import Rows
from jaxsurrogate.learners.fitter import BinnedPatients
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.weighting.effect import row_moments
from jaxsurrogate.weighting.model import PatientWeights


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
