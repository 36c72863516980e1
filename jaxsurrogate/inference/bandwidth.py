"""The cross-validated bandwidth as a pure function of the weights."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurrogate.estimands.effects import AllEstimands
from jaxsurrogate.estimands.loss import RowLoss, constrained_error, of_rows
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.theta import theta
from jaxsurrogate.inference.minimise import Minimum, Objective, as_minimiser, minimise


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
