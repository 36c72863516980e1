"""The cross-validated loss, and the bandwidth that minimises it, as pure functions of the weights.

Each loss bins the patients once, which does not depend on h, and is then a function of the
(control, treated) bandwidths.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurrogate.estimands.effects import AllEstimands
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.theta import theta
from jaxsurrogate.inference.minimise import Minimum, Objective, as_minimiser, minimise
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Search:
    """What to minimise, and where. A point is log(h / `scott`), for both arms or for each.

    Attributes:
        scott: Scott's bandwidth, before undersmoothing.
        undersmoothing: n^(−0.06), which turns the minimiser into the bandwidth to use.
        line: The points to scan, whose ends are the bounds.
        patients: The number of treated patients with a known outcome.
        size: 1 for a shared bandwidth; 2 for (control, treated).
        loss: The user's own loss, or None.
        optimizer: Holds the user's own optax optimiser, as `wrapped`; or None.
    """

    scott: Float[Array, ""]
    undersmoothing: Float[Array, ""]
    line: Float[Array, " points"]
    patients: Float[Array, ""]
    size: int = field(metadata={"static": True})
    loss: RowLoss | None = field(metadata={"static": True})
    optimizer: Any = field(metadata={"static": True})


def _optimizer(search: Search) -> Any:
    return search.optimizer and search.optimizer.wrapped


def _penalty(point: Array) -> Array:
    """The price of leaving Scott's bandwidth, in treated patients' worth of squared error.

    On a smooth curve the loss is flat but for noise, and its minimum strays. A step down costs
    most, since undersmoothing follows, but the price levels off so that fine structure can pay
    it. The constants were set on simulated trials with smooth and with wavy curves.
    """
    return jnp.mean(jnp.where(point < 0, 10 * jnp.log1p((point / 0.2) ** 2), 2 * point**2))


def _objective(plan: Plan, search: Search, weights: Array) -> Objective:
    if search.loss is not None:
        own = of_rows(search.loss, plan, weights)
        return lambda point: own(search.scott * jnp.exp(point)).astype(point.dtype)
    error = constrained_error(plan, weights, search.scott * search.undersmoothing)

    def objective(point: Array) -> Array:
        return error(search.scott * jnp.exp(point)) * (1 + _penalty(point) / search.patients)

    return objective


def losses(plan: Plan, search: Search, weights: Array, points: Float[Array, "k d"]) -> Array:
    """The loss at each point."""
    return jax.lax.map(_objective(plan, search, weights), points)


def run_search(plan: Plan, search: Search, weights: Array) -> Minimum:
    """Minimise the loss."""
    return minimise(_objective(plan, search, weights), search.line, search.size, _optimizer(search))


def influence(plan: Plan, search: Search, weights: Array, point: Array) -> Float[Array, "2 n"]:
    """∂ log h / ∂w for each arm, given the minimum at these weights."""

    def chosen(weights: Array) -> Array:
        objective = _objective(plan, search, weights)
        return as_minimiser(objective, search.line, lambda: point, search.size)

    return jnp.broadcast_to(jax.jacrev(chosen)(weights), (2, len(weights)))


def reselected(plan: Plan, search: Search, weights: Array) -> AllEstimands:
    """θ at the bandwidth that these weights select."""
    objective = _objective(plan, search, weights)

    def find() -> Array:
        return minimise(objective, search.line, search.size, _optimizer(search)).point

    point = as_minimiser(objective, search.line, find, search.size)
    return theta(plan, weights, search.scott * search.undersmoothing * jnp.exp(point))
