"""The small regressions inside θ: how they are fitted, and their terms.

Their derivatives are implicit, so no iteration is differentiated. The terms are made once, in
NumPy. They are flexible in a marker, and safe from its outliers.
"""

from statistics import NormalDist
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Flags, Floats

MAX_STEPS = 60
_LONGEST_STEP = 3.0
_NORMAL_SCORES = np.linspace(-3, 3, 49)
_QUANTILE_LEVELS = np.array([NormalDist().cdf(z) for z in _NORMAL_SCORES])
# A term is left out if the earlier ones explain all but this share of its variance.
_LEAST_NEW_VARIANCE = 5e-3
MOST_CURVE_TERMS = 4
LOST_PER_TERM = 15
# A correction of 1 / (1 − leverage) takes no leverage to be above this.
MOST_LEVERAGE = 0.9


class Convex(Protocol):
    """A pytree that holds a strictly convex loss of the coefficients."""

    def gradient(self, coefficients: Array) -> Array: ...

    def hessian(self, coefficients: Array) -> Array: ...


def gram(terms: Float[Array, "n p"], weights: Float[Array, " n"]) -> Float[Array, "p p"]:
    """Σ w x xᵀ."""
    return jnp.einsum("ni,nj->ij", terms * weights[:, None], terms)


def with_ridge(matrix: Float[Array, "p p"], ridge: Array | float) -> Float[Array, "p p"]:
    """The matrix with `ridge` added along its diagonal."""
    return matrix + ridge * jnp.eye(len(matrix), dtype=matrix.dtype)


def _inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """By sweeping. On many small positive definite matrices this beats a LAPACK call for each."""
    place = jnp.arange(len(matrix))

    def sweep(k: Array, matrix: Array) -> Array:
        here, row = place == k, matrix[k]
        scaled = jnp.where(here, -1, row) / row[k]
        rest = matrix - row[:, None] * scaled[None]
        return jnp.where(here[:, None], scaled[None], jnp.where(here[None], scaled[:, None], rest))

    return -jax.lax.fori_loop(0, len(matrix), sweep, matrix)


def normal_equations(
    terms: Float[Array, "n p"], weights: Array, target: Array, penalty: Array | float = 0.0
) -> Array:
    """The b with (Σ w x xᵀ + penalty) b = target. Weights add to 1, and terms have unit scale.

    The ridge is for a draw that leaves out a whole category. The derivative holds no n × p array.
    """
    ridge = penalty + float(jnp.finfo(terms.dtype).eps) ** 0.75
    held = jax.lax.stop_gradient
    inverse = _inverse(with_ridge(gram(terms, held(weights)), jnp.reshape(held(ridge), (1, -1))))
    return jax.lax.custom_linear_solve(
        lambda b: (weights * (terms @ b)) @ terms + ridge * b,
        target,
        lambda _, b: inverse @ b,
        symmetric=True,
    )


@jax.custom_jvp
def minimiser(loss: Convex, start: Float[Array, " p"]) -> Float[Array, " p"]:
    """The coefficients with the least loss, by Newton steps that halve until the gradient falls."""
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5

    def step(carry: PyTree) -> PyTree:
        count, best, least, move = carry
        gradient = loss.gradient(best + move)
        size = gradient @ gradient
        newton = -_inverse(loss.hessian(best + move)) @ gradient
        newton = newton / jnp.maximum(1, jnp.abs(newton).max() / _LONGEST_STEP)
        fell = (best + move, size, newton), (best, least, move / 2)
        return count + 1, *(jnp.where(size < least, *pair) for pair in zip(*fell, strict=True))

    def unconverged(carry: PyTree) -> Array:
        count, _, _, move = carry
        return (count == 0) | (count < MAX_STEPS) & (jnp.abs(move).max() > tolerance)

    first = 0, start, jnp.asarray(jnp.inf, start.dtype), jnp.zeros_like(start)
    _, best, _, move = jax.lax.while_loop(unconverged, step, first)
    return best + move


def _minimiser_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    loss, start = primals
    # A loop's reverse pass inlines this rule, and would then differentiate the search. So the
    # search is held, and Newton steps from its answer carry the higher derivatives: two steps are
    # exact to the third order. `jax.lax.custom_root` lacks this, so inside a loop its second
    # derivatives are wrong (JAX 0.10.2).
    best = minimiser(*jax.lax.stop_gradient((loss, start)))
    for _ in range(2):
        best = best - _inverse(loss.hessian(best)) @ loss.gradient(best)
    leaves, structure = jax.tree.flatten(loss)
    moving = {
        k: tangent
        for k, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero)
    }

    def gradient(changed: dict[int, Array]) -> Array:
        parts = [changed.get(k, leaf) for k, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, parts).gradient(best)

    push = jax.jvp(gradient, ({k: leaves[k] for k in moving},), (moving,))[1]
    return best, -_inverse(loss.hessian(best)) @ push


minimiser.defjvp(_minimiser_jvp, symbolic_zeros=True)


def fences(markers: Floats) -> Floats:
    """For each column, the [low, high] past which a value is an outlier.

    They lie one span beyond the central 95% of the values, and so about 6 SDs from the mean of a
    normal marker. A marker that hardly varies there, such as a rare flag, keeps its range.
    """
    low, high = np.quantile(markers, [0.025, 0.975], axis=0)
    span = np.where(high > low, high - low, np.inf)
    return np.stack([low - span, high + span])


def _spline_terms(scores: Floats, count: int) -> list[Floats]:
    """The terms that a natural cubic spline adds to a line, from the smoothest on.

    Each is an even or an odd function, so negating the marker changes at most its sign.
    """
    knots = np.linspace(-1.7, 1.7, count + 2)
    # Σ c |x − knot|³ is linear beyond the knots if c is orthogonal to 1 and to the knots.
    polynomials = np.linalg.qr(np.vander(knots, increasing=True))[0]
    return list(polynomials[:, 2:].T @ np.abs(scores - knots[:, None]) ** 3)


def _curve_terms(marker: Floats, size: int) -> list[Floats]:
    """A line, then a spline in the normal scores; then the other of the marker and its scores."""
    points, tie = np.unique(np.quantile(marker, _QUANTILE_LEVELS), return_inverse=True)
    scores = np.interp(marker, points, np.bincount(tie, _NORMAL_SCORES) / np.bincount(tie))
    held = marker.clip(*fences(marker))
    held = held - held.mean()
    alike = (held @ scores) ** 2 >= 0.9 * (held @ held) * len(scores) * scores.var()
    first, last = (held, scores) if alike else (scores, held)
    return [first, *_spline_terms(scores, size - 1), last] if size > 1 else [first]


def marker_terms(markers: Floats, rows: Flags, size: int) -> Floats:
    """Terms for a curve of about `size` degrees of freedom in each marker; 0 outside `rows`."""
    columns = [term for marker in markers[rows].T for term in _curve_terms(marker, size)]
    terms = np.zeros((len(rows), len(columns)))
    terms[rows] = np.column_stack(columns)
    return terms


def whitened(terms: Floats, rows: Flags, new: float = _LEAST_NEW_VARIANCE) -> Floats:
    """Terms with the same span that, over `rows`, have mean 0, variance 1 and no correlation.

    They are 0 in other rows. Terms that add next to nothing become columns of zeros, so that the
    shape does not depend on the data.
    """
    centred = terms - rows @ terms / rows.sum()
    centred[~rows] = 0
    covariance = centred.T @ centred / rows.sum()
    basis = np.zeros_like(covariance)
    for k, variance in enumerate(np.diag(covariance)):
        direction = np.eye(len(basis))[k] - basis @ (basis.T @ covariance[k])
        left = direction @ covariance @ direction
        if left > new * variance and variance > 1e-24 * np.mean(terms[:, k] ** 2):
            basis[:, k] = direction / np.sqrt(left)
    return centred @ basis


def covariate_terms(trial: TrialData) -> Floats:
    """A column of ones, then the covariates as uncorrelated terms of unit variance."""
    ones = np.ones((len(trial), 1))
    if trial.covariates is None:
        return ones
    return np.column_stack([ones, whitened(trial.covariates.values, ones[:, 0] > 0, new=0)])


def outcome_model_terms(trial: TrialData) -> Floats:
    """What an unknown outcome may depend on: a curve in each marker, and the covariates."""
    expected, markers = trial.has_marker, trial.raw_markers
    fewer = min(np.sum(expected & ~trial.observed), trial.has_marker_and_outcome.sum())
    size = np.clip(fewer // (2 * LOST_PER_TERM * markers.shape[1]), 1, MOST_CURVE_TERMS)
    terms = marker_terms(markers, expected, int(size))
    if trial.covariates is not None:
        terms = np.column_stack([terms, trial.covariates.values])
    return whitened(terms, expected)


def by_arm(trial: TrialData, rows: Flags) -> Floats:
    """1 for the controls among `rows`, and in a second row for the treated."""
    return np.array([rows & ~trial.treated, rows & trial.treated], float)


def one_patient_ridge(trial: TrialData, rows: Flags) -> Floats:
    """Each arm's penalty that is worth one of `rows`, for weights that add to 1 in the arm."""
    return 1 / np.maximum(np.bincount(trial.treated[rows], minlength=2), 1)
