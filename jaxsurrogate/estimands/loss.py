"""Cross-validated losses of ĝ, as functions of the (control, treated) bandwidths.

Each builder bins the patients once, which does not depend on h, and returns the loss.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.learners.binning import Sums
from jaxsurrogate.weighting.effect import row_moments

# The most that ĝ's fall counts for at any one control, in SDs of the outcome.
LIMIT = 3.0

Loss = Callable[[Float[Array, " 2"]], Float[Array, ""]]
RowLoss = Callable[[Array, Array, Array, Array], Array]


def _shares(held_out: Sums, arm: int) -> Sums:
    """One arm's sums, with weights that add to 1 over all repeats and folds."""
    return Sums(*(part[:, :, arm] / held_out.mass[:, :, arm].sum() for part in held_out))


def constrained_error(plan: Plan, weights: Array, pilot: Float[Array, ""]) -> Loss:
    """The held-out E{(Y − g)² | A = 1} under g's constraint, over the outcome's variance.

    The squared error alone is least at m_1, so it would reward a ĝ for missing the constraint.
    The Lagrangian charges 2λ for each unit by which the held-out controls' mean of ĝ falls, and
    is then a constant plus ∫ (ĝ − g_opt)² f_1. λ, and the level to fall from, are those of the
    whole sample at the `pilot` bandwidth. Controls in D_0 are left out: no treated patient
    balances them, so they would reward a bias at the junction.
    """
    counts = plan.weighting.reweight(weights)
    training, held_out = plan.marker.split(plan, counts)
    control, treated = _shares(held_out.marker, 0), _shares(held_out.outcome, 1)
    junction = plan.fitter.support.junction
    own = junction == jnp.arange(len(junction), dtype=junction.dtype)
    start = plan.whole_sample_fit(counts, pilot)
    shared = jnp.where(
        (own[:-1] & own[1:])[None, None, None], jnp.stack([control.left, control.right]), 0
    )
    outcome = row_moments(plan.rows.outcome, plan.rows.arm, counts.outcome)

    def loss(bandwidth: Array) -> Array:
        left, right, *_ = plan.fitter.fit_folds(training, bandwidth)
        square = treated.uu * left**2 + 2 * treated.ut * left * right + treated.tt * right**2
        error = jnp.sum(square - 2 * (treated.uy * left + treated.ty * right))
        fall = jnp.stack([start.left[None, None] - left, start.right[None, None] - right])
        # Where r̂ explodes, one control could earn any reward. The limit stops that, and the
        # augmented Lagrangian's square makes it a cost.
        charge = 2 * start.multiplier * jnp.sum(shared * LIMIT * jnp.tanh(fall / LIMIT))
        charge += jnp.sum(shared * fall) ** 2
        return outcome.second[1] / outcome.mass[1] + error + charge

    return loss


def of_rows(function: RowLoss, plan: Plan, weights: Array) -> Loss:
    """`function(y, g, treated, weights)` of every held-out prediction, in the outcome's units."""
    counts = plan.weighting.reweight(weights)
    training, rows, scaling = plan.marker.split(plan, counts)[0], plan.rows, plan.scaling
    # A fit is named for the fold that it leaves out, or in the paper's method, that it is made on.
    others = jnp.asarray(list(plan.splitting.steps_to_fits), rows.fold.dtype)
    fold = (rows.fold[:, None] + others[None, :, None]) % plan.splitting.folds
    at = jnp.arange(len(fold))[:, None, None], fold, rows.cell[None, None]
    offset = rows.offset[None, None]
    y, treated, weights = (
        jnp.broadcast_to(column, fold.shape).ravel()
        for column in (scaling.centre + scaling.scale * rows.outcome, rows.arm == 1, counts.outcome)
    )

    def loss(bandwidth: Array) -> Array:
        g = plan.fitter.fit_folds(training, bandwidth)
        predicted = g.left[at] * (1 - offset) + g.right[at] * offset
        return function(y, scaling.centre + scaling.scale * predicted.ravel(), treated, weights)

    return loss
