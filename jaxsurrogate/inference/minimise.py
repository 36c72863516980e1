"""Minimise a function of one or two numbers within bounds: a coarse scan, then optax.

It is pure and has fixed shapes, so it runs under `jit` and `vmap`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

SCAN_POINTS = 15
MAX_STEPS = 100
# A search that ends about this close to a minimum has converged for every practical purpose.
NEAR = 0.02

Objective = Callable[[Float[Array, " d"]], Float[Array, ""]]


class Minimum(NamedTuple):
    """Where a search ended, and how it got there.

    Attributes:
        point: The lowest point that the optimiser visited.
        converged: Whether the gradient vanishes there, or points out of the bounds.
        scanned: The scan's points and values.
        visited: The optimiser's points, values and gradients; the first `steps` count.
        steps: How many points the optimiser visited.
    """

    point: Float[Array, " d"]
    converged: Bool[Array, ""]
    scanned: tuple[Float[Array, "points d"], Float[Array, " points"]]
    visited: tuple[Float[Array, "most d"], Float[Array, " most"], Float[Array, "most d"]]
    steps: Int[Array, ""]


def _or_infinite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def _scan(objective: Objective, bounds: Array, size: int) -> tuple[Array, Array, Any]:
    """The lowest point along the diagonal and then along each axis, the curvature, and the scan."""
    line = jnp.linspace(*bounds, SCAN_POINTS)
    moving = jnp.ones((1, size), bool)
    if size > 1:
        moving = jnp.concatenate([moving, jnp.eye(size, dtype=bool)])

    def sweep(best: Array, moves: Array) -> tuple[Array, Any]:
        points = jnp.where(moves, line[:, None], best)
        values = jax.lax.map(objective, points)
        return points[_or_infinite(values).argmin()], (points, values)

    best, (points, values) = jax.lax.scan(sweep, jnp.zeros(size, line.dtype), moving)
    diagonal = _or_infinite(values[0])
    around = diagonal[jnp.clip(diagonal.argmin() + jnp.array([-1, 1]), 0, SCAN_POINTS - 1)]
    rise = jnp.where(jnp.isfinite(around), around - diagonal.min(), 0).sum()
    curvature = jnp.where(rise > 0, rise / (line[1] - line[0]) ** 2, 1)
    return best, curvature, (points.reshape(-1, size), values.ravel())


def _backtracking(longest: Array, slack: float) -> Any:
    """Keep a quasi-Newton step short and downhill, and go halfway back after a rise.

    optax's line searches do as much, but each compiles further copies of the objective.
    """

    def init(point: Array) -> tuple[Array, Array]:
        return point, jnp.asarray(jnp.inf, point.dtype)

    def update(step: Array, best: Any, point: Array, *, value: Array, grad: Array, **_: Any) -> Any:
        step = jnp.where(jnp.isfinite(step).all(), step, grad)
        step = jnp.where(step @ grad > 0, -step, step) * (grad != 0)
        step = step / jnp.maximum(1, jnp.abs(step).max() / longest)
        fell = value <= best[1] + slack
        lowest = jnp.where(fell, point, best[0]), jnp.where(fell, value, best[1])
        return jnp.where(fell, step, (best[0] - point) / 2), lowest

    return optax.GradientTransformationExtraArgs(init, update)


def minimise(
    objective: Objective, bounds: Float[Array, " 2"], size: int, optimizer: Any = None
) -> Minimum:
    """Search for the least value of `objective` with each of `size` coordinates within `bounds`.

    The optimiser, by default L-BFGS, starts from the scan's lowest point, so that it does not
    settle in a poor local minimum. It sees the objective divided by its curvature there: a
    gradient is then about the distance to the minimum, whatever the objective's units.
    """
    start, curvature, scanned = _scan(objective, bounds, size)
    low, high = bounds
    eps = float(jnp.finfo(start.dtype).eps)
    tolerance, slack = eps ** (1 / 3), eps**0.5
    if optimizer is None:
        guard = _backtracking((high - low) / (SCAN_POINTS - 1), slack)
        optimizer = optax.chain(optax.scale_by_lbfgs(memory_size=2 * size - 1), guard)
    optimizer = optax.with_extra_args_support(optimizer)

    def scaled(point: Array) -> Array:
        return objective(point) / curvature

    def inward(point: Array, grad: Array) -> Array:
        return jnp.where((point <= low) & (grad > 0) | (point >= high) & (grad < 0), 0, grad)

    def step(carry: Any) -> Any:
        count, _, point, state, visited = carry
        value, grad = jax.value_and_grad(scaled)(point)
        row = point, value, grad
        visited = tuple(each.at[count].set(new) for each, new in zip(visited, row, strict=True))
        grad = inward(point, grad)
        move, state = optimizer.update(
            grad, state, point, value=value, grad=grad, value_fn=lambda x: scaled(x.clip(low, high))
        )
        moved = optax.apply_updates(point, move).clip(low, high)
        done = (jnp.abs(grad).max() < tolerance) | ~jnp.isfinite(moved).all()
        return count + 1, done, moved, state, visited

    blank = jnp.full((MAX_STEPS, size), jnp.nan, start.dtype)
    first = 0, False, start, optimizer.init(start), (blank, blank[:, 0], blank)
    steps, *_, (points, values, grads) = jax.lax.while_loop(
        lambda carry: (carry[0] < MAX_STEPS) & ~carry[1], step, first
    )
    # Near the minimum the values differ by rounding alone, and the gradient is the better judge.
    distance = _or_infinite(jnp.abs(inward(points, grads)).max(1))
    best = jnp.argmin(_or_infinite(values) - slack * (distance < tolerance))
    visited = points, values * curvature, grads * curvature
    return Minimum(points[best], distance[best] < NEAR, scanned, visited, steps)


def as_minimiser(
    objective: Objective, bounds: Array, find: Callable[[], Array], size: int
) -> Array:
    """`find()`, a minimum of `objective`, with its derivative by the implicit function theorem.

    The derivative is in whatever `objective` closes over, and is 0 for a coordinate on a bound.
    """

    def stationary(point: Array) -> Array:
        # Only this function's derivatives are used, so a bound needs no offset to be its root.
        on_bound = (point <= bounds[0]) | (point >= bounds[1])
        return jnp.where(on_bound, point, jax.grad(objective)(point))

    def solve(linear: Objective, target: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(target)), target)

    return jax.lax.custom_root(stationary, jnp.zeros(size, bounds.dtype), lambda *_: find(), solve)
