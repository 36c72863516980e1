"""The default smoother: penalised splines for m_0, m_1 and log r, solved in linear time.

A spline's matrix has five diagonals: the data's three, plus a roughness penalty that can be 10¹⁵
times as large. Adding the two would round the data away, and the data alone fix the straight line
that the penalty leaves free. So the elimination runs on each node's value and slope, as a Kalman
smoother does, and meets the penalty only in a ratio between 0 and 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsurrogate.learners.binning import TRACE, Sums, to_nodes
from jaxsurrogate.learners.gopt import Curves
from jaxsurrogate.learners.levels import empirical_curves

# The splines' penalties are these times h⁴. They make a spline about twice as wide as a Gaussian
# kernel of bandwidth h, which its smaller bias allows. See docs/explanation/estimation.md.
MEAN_STIFFNESS = 8.0
RATIO_STIFFNESS = 1.5
NEWTON_STEPS = 5
MOST_WARM_STEPS = 12


class WarmStart(NamedTuple):
    """A like fit's log r, and how small a step from there must be to be the last.

    The step is measured as a share of r. The error that it leaves is of the order of its square.
    """

    log_ratio: Float[Array, " nodes"]
    tolerance: Float[Array, ""]


class Spline(NamedTuple):
    """Smoothing splines on the marker's normal scores, each fitted within its own support.

    The means are penalised least squares, and log r is a penalised logistic regression of the
    arm on the marker. A spline widens by itself where data are sparse and is linear at an edge,
    so it has neither a kernel's edge bias nor its exploding ratio in the tails.

    Attributes:
        cells: 1 in the cells that m_0, m_1 and r are fitted on.
        width: The distance from each node to the next, in normal scores; 1 past the knots.
        roughness: For each of the three, what ∫ (second derivative)² charges for a squared change
            of slope at the next node.
        reached: As in `Curves`.
        patient: One treated patient's share of a training set.
        ceiling: A smooth upper limit on r. It grows as √n, the rate at which truncated
            importance weights balance bias against variance.
        warm_start: Where a resample's fit starts. That saves steps, but has no reverse derivative.
    """

    cells: Float[Array, "3 cells"]
    width: Float[Array, " nodes"]
    roughness: Float[Array, "3 nodes"]
    reached: Float[Array, " cells"]
    patient: Float[Array, ""]
    ceiling: Float[Array, ""]
    warm_start: WarmStart | None = None

    def curves(
        self, sums: Sums, bandwidth: Float[Array, " 2"], markers: Sums | None = None
    ) -> Curves:
        """The curves at the knots. The ratio takes the control arm's bandwidth.

        Args:
            sums: Of the patients with an outcome, whose weights add to 1 in each arm.
            bandwidth: The control and the treated arm's.
            markers: The same of every recorded marker; None if they are the same.
        """
        ratio = self._limited(self._log_ratio(markers or sums, bandwidth[0]))
        mean = self.means(sums, bandwidth)
        return empirical_curves(sums, markers, mean, ratio, self.reached)

    def _limited(self, log_ratio: Array) -> Array:
        """r / (1 + (r / ceiling)⁴)^(1/4). The floor keeps the derivative finite in float32."""
        excess = jnp.maximum(log_ratio - jnp.log(self.ceiling), -15)
        return self.ceiling * jnp.sqrt(jnp.sqrt(jax.nn.sigmoid(4 * excess)))

    def means(self, sums: Sums, bandwidth: Float[Array, " 2"]) -> Float[Array, "2 nodes"]:
        """m_0 and m_1 at the knots."""
        uu, ut, tt, uy, ty = (part * self.cells[:2] for part in sums)
        main, cross = to_nodes(uu, tt) + TRACE, to_nodes(ut, jnp.zeros_like(ut))
        system = _Banded(main, cross, jnp.stack([self.width] * 2), self.roughness[:2])
        return _solve_banded(system, MEAN_STIFFNESS * bandwidth[:, None] ** 4, to_nodes(uy, ty))

    def _log_ratio(self, sums: Sums, bandwidth: Float[Array, ""]) -> Float[Array, " nodes"]:
        share = to_nodes(sums.left * self.cells[2:], sums.right * self.cells[2:])
        half_patient = self.patient / 2
        # A trace of each arm at every node keeps the fit finite when the arms separate.
        control, treated = share + half_patient * 1e-3 + TRACE
        both = control + treated

        def newton(log_ratio: Array) -> Array:
            chance = jax.nn.sigmoid(log_ratio)
            curvature = both * chance * (1 - chance) + TRACE
            target = curvature * log_ratio + control - both * chance
            system = _Banded(curvature, jnp.zeros_like(self.width), self.width, self.roughness[2])
            return _solve_banded(system, RATIO_STIFFNESS * bandwidth**4, target)

        if self.warm_start is not None:
            importance = share[0] * self._limited(self.warm_start.log_ratio)
            return _converge(newton, self.warm_start, importance)
        # A fixed number of steps keeps the estimator smooth to every order.
        start = jnp.log((control + half_patient) / (treated + half_patient))
        return jax.lax.scan(lambda x, _: (newton(x), None), start, length=NEWTON_STEPS)[0]


def _converge(newton: Callable[[Array], Array], warm_start: WarmStart, importance: Array) -> Array:
    def step(carry: PyTree) -> PyTree:
        count, point, _ = carry
        move = (newton(point) - point).clip(-2, 2)
        return count + 1, point + move, jnp.sum(importance * move**2)

    def unconverged(carry: PyTree) -> Array:
        count, _, moved = carry
        return (count < MOST_WARM_STEPS) & (moved > warm_start.tolerance**2 * importance.sum())

    first = 0, warm_start.log_ratio, jnp.asarray(jnp.inf, importance.dtype)
    return jax.lax.while_loop(unconverged, step, first)[1]


class _Banded(NamedTuple):
    """The matrix A of the quadratic form Σ main x² + 2 Σ cross x x₊ + Σ stiffness (s₊ − s)².

    Here x is a node's value, s is the slope of the cell that it starts, and ₊ marks the next.

    Attributes:
        main: The data's diagonal, above 0.
        cross: The data's entry between each node and the next; 0 at the last.
        width: The distance to the next node, above 0 at the last too.
        stiffness: The penalty on a change of slope at the next node; 0 at the last two.
    """

    main: Float[Array, "*batch nodes"]
    cross: Float[Array, "*batch nodes"]
    width: Float[Array, "*batch nodes"]
    stiffness: Float[Array, "*batch nodes"]


class _Past(NamedTuple):
    """What earlier nodes say of this one's x and s: p x² − 2 u x + c (s − m x − z)²."""

    p: Array
    u: Array
    c: Array
    m: Array
    z: Array


class _Slope(NamedTuple):
    """A cell's slope, as a linear function of the next node's value and slope."""

    constant: Array
    per_value: Array
    per_slope: Array


def _shift(values: Array, by: int) -> Array:
    """values[j − by], and 0 off the ends."""
    edges = [(0, 0, 0)] * (values.ndim - 1) + [(by, -by, 0)]
    return jax.lax.pad(values, jnp.zeros((), values.dtype), edges)


def _multiply(system: _Banded, x: Array) -> Array:
    main, cross, width, stiffness = system
    slope = (_shift(x, -1) - x) / width
    moment = stiffness * (_shift(slope, -1) - slope)
    shear = (_shift(moment, 1) - moment) / width
    return main * x + cross * _shift(x, -1) + _shift(cross * x, 1) + (_shift(shear, 1) - shear)


@jax.jit
def _eliminate(system: _Banded, target: Array) -> Array:
    """Under `vmap`, each step works on all the systems at once."""
    rounding = 4 * float(jnp.finfo(target.dtype).eps)

    def down(past: _Past, row: tuple[_Banded, Array]) -> tuple[_Past, _Slope]:
        (main, cross, width, stiffness), rhs = row
        # A lone patient in a cell can cancel a pivot in float32; the floor keeps the answer finite.
        p, u = jnp.maximum(past.p + main, rounding * main), past.u + rhs
        lever = 1 + past.m * width
        c = p * width**2 + past.c * lever**2
        m = (width * (p + cross) + past.c * past.m * lever) / c
        z = (past.c * lever * past.z - u * width) / c
        next_p = (past.c * (p + 2 * cross * lever) - (cross * width) ** 2) / c
        next_u = u * (past.c * lever - cross * width**2)
        next_u = (next_u + past.c * past.z * width * (p + cross * lever)) / c
        free, tied = c / (c + stiffness), stiffness / (c + stiffness)
        return _Past(next_p, next_u, c * tied, m, z), _Slope(free * z, free * m, tied)

    def up(
        later: tuple[Array, Array], row: tuple[_Slope, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        rule, width = row
        slope = rule.constant + rule.per_value * later[0] + rule.per_slope * later[1]
        x = later[0] - width * slope
        return (x, slope), x

    rows = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), (system, target))
    zero = jnp.zeros_like(rows[1][0])
    _, slopes = jax.lax.scan(down, _Past(zero, zero, zero, zero, zero), rows)
    _, x = jax.lax.scan(up, (zero, zero), (slopes, rows[0].width), reverse=True)
    return jnp.moveaxis(x, 0, -1)


@jax.jit
def _solve_banded(
    system: _Banded, scale: Array, target: Float[Array, "*batch nodes"]
) -> Float[Array, "*batch nodes"]:
    """The x with A x = target, once the stiffness in A is multiplied by `scale`.

    Its derivatives are further solves, not a traced elimination. A change in `scale` is carried
    by the data, since the penalty times x would be all rounding.
    """
    held = jax.lax.stop_gradient(scale)
    one = jnp.exp(jnp.log(held) - jnp.log(scale))
    scaled = _Banded(one * system.main, one * system.cross, system.width, held * system.stiffness)
    return jax.lax.custom_linear_solve(
        lambda x: _multiply(scaled, x),
        one * target,
        lambda _, b: _eliminate(scaled, b),
        symmetric=True,
    )
