"""One score from several markers, learned by predicting the outcome within arms."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.learners.binning import Rows
from jaxsurrogate.learners.fitter import BinnedPatients
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.weighting.model import PatientWeights
from jaxsurrogate.weighting.regression import gram, minimiser, normal_equations

# Adam and its kin take the root of a squared gradient, which has no derivative at exactly 0.
_NUDGE = 1e-15


# Past this many rows, a score's folds are refitted for the derivative instead of being stored.
_STORED_ROWS = 20_000


# The knots are patients' own scores. This factor moves every patient a little off them.
_OFF_KNOTS = 0.99

# A bend whose squared t statistic is this keeps half of its coefficient.
_HALF_KEPT = 6.0
# How much of a marker's line is taken as a sign that it may also bend.
_SHARE_OF_LINE = 0.3
_LEAST_KEPT = 1e-3


class Examples(NamedTuple):
    """What a score learns from.

    Attributes:
        terms: An indicator of each arm, then the markers, centred and of unit SD within arms.
            In an additive score each marker's bends follow, in turn.
        target: The outcome: 0 or 1 if binary, else standardised.
        measured: 1 for patients with markers; 0 for early failures and padding.
    """

    terms: Float[Array, "n terms"]
    target: Float[Array, " n"]
    measured: Float[Array, " n"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Deviance:
    examples: Examples
    weights: Float[Array, " n"]
    ridge: Float[Array, " terms"]

    def gradient(self, coefficients: Array) -> Array:
        error = jax.nn.sigmoid(self.examples.terms @ coefficients) - self.examples.target
        return (self.weights * error) @ self.examples.terms + self.ridge * coefficients

    def hessian(self, coefficients: Array) -> Array:
        mean = jax.nn.sigmoid(self.examples.terms @ coefficients)
        return gram(self.examples.terms, self.weights * mean * (1 - mean)) + jnp.diag(self.ridge)


def _least_squares(examples: Examples, weights: Array, ridge: Array) -> Array:
    terms = examples.terms
    return normal_equations(terms, weights, (weights * examples.target) @ terms, ridge)


class Straightening(NamedTuple):
    """The penalty that prefers the line: heavy on each bend, unless a first fit speaks for it.

    Each free term costs the predicted share some noise, so a fixed penalty would have to be either
    too light for many markers or too heavy for a curved one. This one is smooth in the weights.

    Attributes:
        variances: Each bend's variance within arms.
        patients: How many patients of equal weight would estimate a coefficient as well.
    """

    variances: Float[Array, "markers bends"]
    patients: Float[Array, ""]

    def penalty(self, examples: Examples, weights: Array, ridge: Array, logistic: bool) -> Array:
        """What to add to `ridge`, going by a least-squares fit with that ridge alone."""
        first, straight = _least_squares(examples, weights, ridge), 2 + len(self.variances)
        noise = weights @ (examples.target - examples.terms @ first) ** 2 + 1e-6
        squares = first**2 * self.patients / noise
        lines = squares[2:straight, None]
        bends = self.variances * squares[straight:].reshape(self.variances.shape)
        # The odds of the share that a bend keeps of its unpenalised coefficient.
        odds = (bends / _HALF_KEPT) ** 2 + _SHARE_OF_LINE * self.variances**2 * lines + _LEAST_KEPT
        information = noise * self.variances if logistic else self.variances
        return jnp.pad((information / odds).ravel(), (straight, 0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ridge:
    """A penalised regression with an intercept for each arm and slopes that the arms share.

    Attributes:
        start: Where a logistic fit starts; the whole sample's coefficients, once they are known.
        ridge: The penalty on each coefficient, for weights that add to 1.
        straightening: The further penalty of an additive score; None for a linear one.
        logistic: Whether the outcome is binary.
    """

    start: Float[Array, " terms"]
    ridge: Float[Array, " terms"]
    straightening: Straightening | None
    logistic: bool = field(metadata={"static": True})

    def learn(self, examples: Examples, weights: Array) -> Array:
        """The coefficients."""
        ridge = self.ridge
        if self.straightening is not None:
            ridge = ridge + self.straightening.penalty(examples, weights, ridge, self.logistic)
        if self.logistic:
            return minimiser(_Deviance(examples, weights, ridge), self.start)
        return _least_squares(examples, weights, ridge)

    def predict(self, parameters: Array, markers: Array) -> Array:
        """The part of the prediction that the markers make."""
        return markers @ parameters[2:]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trained:
    """A researcher's own score, trained by a fixed number of steps that derivatives go through.

    The arms' intercepts are refitted before each step. Were they left to lag, the score would
    learn the difference between the arms, and so favour any marker that treatment moves.

    Attributes:
        start: Its first parameters.
        function: Maps parameters and markers to a number for each patient.
        optimizer: Holds an optax optimiser, as `wrapped`.
        steps: The number of steps.
        logistic: Whether the outcome is binary.
    """

    start: PyTree
    function: Callable[[PyTree, Array], Array] = field(metadata={"static": True})
    optimizer: Any = field(metadata={"static": True})
    steps: int = field(metadata={"static": True})
    logistic: bool = field(metadata={"static": True})

    def learn(self, examples: Examples, weights: Array) -> PyTree:
        """The parameters after the last step."""
        arms, markers, target = examples.terms[:, :2], examples.terms[:, 2:], examples.target
        optimizer = self.optimizer.wrapped

        def mean(linear: Array) -> Array:
            return jax.nn.sigmoid(linear) if self.logistic else linear

        def refit(intercepts: Array, own: Array) -> Array:
            """Newton's step, which is exact for least squares and is damped otherwise."""
            fitted = mean(own + arms @ intercepts)
            curvature = weights * fitted * (1 - fitted) if self.logistic else weights
            move = (weights * (target - fitted)) @ arms / (curvature @ arms + 1e-9)
            return intercepts + (2 * jnp.tanh(move / 2) if self.logistic else move)

        @jax.checkpoint
        def step(carry: PyTree, _: None) -> tuple[PyTree, None]:
            parameters, intercepts, state = carry
            own, pullback = jax.vjp(lambda each: self.predict(each, markers), parameters)
            intercepts = refit(intercepts, own)
            (gradient,) = pullback(weights * (mean(own + arms @ intercepts) - target))
            gradient = jax.tree.map(lambda each: each + _NUDGE, gradient)
            move, state = optimizer.update(gradient, state, parameters)
            moved = jax.tree.map(lambda x, dx: (x + dx).astype(x.dtype), parameters, move)
            return (moved, intercepts, state), None

        own, zeros = self.predict(self.start, markers), jnp.zeros(2, target.dtype)
        intercepts = jax.lax.fori_loop(0, 5 * self.logistic, lambda _, x: refit(x, own), zeros)
        first = self.start, intercepts, optimizer.init(self.start)
        return jax.lax.scan(step, first, length=self.steps)[0][0]

    def predict(self, parameters: PyTree, markers: Array) -> Array:
        """The part of the prediction that the markers make."""
        return self.function(parameters, markers).astype(markers.dtype)


class Score(NamedTuple):
    """A score, and the grid that it is placed on.

    Attributes:
        examples: What it learns from.
        learner: How it learns.
        knots: The grid's knots, with the last repeated as padding.
        last_cell: The last cell between two knots.
    """

    examples: Examples
    learner: Ridge | Trained
    knots: Float[Array, " nodes"]
    last_cell: Int[Array, ""]

    def learn(self, weights: Float[Array, " n"]) -> PyTree:
        """The learner's parameters, from the patients with these weights."""
        weights = weights * self.examples.measured
        return self.learner.learn(self.examples, safe_divide(weights, weights.sum()))

    def standardised(self, parameters: PyTree) -> tuple[Float[Array, " n"], Array, Array]:
        """Each patient's score, and the centre and scale that gave it mean 0 and SD 1.

        g does not depend on the score's scale, and this way one grid serves every fold and draw.
        """
        raw = self.learner.predict(parameters, self.examples.terms[:, 2:])
        share = self.examples.measured / self.examples.measured.sum()
        centre = share @ raw
        scale = jnp.sqrt(share @ (raw - centre) ** 2 + 1e-18)
        return (raw - centre) / scale, centre, scale

    def place(self, rows: Rows, parameters: PyTree, factor: float = 1.0) -> Rows:
        """The patients on the grid by `factor` times this score. The offsets carry its slope."""
        score, measured = factor * self.standardised(parameters)[0], self.examples.measured
        cell = jnp.searchsorted(self.knots, score, side="right").astype(rows.cell.dtype) - 1
        cell = jnp.clip(cell, 0, self.last_cell)
        offset = (score - self.knots[cell]) / jnp.diff(self.knots)[cell]
        offset = jnp.where(offset <= 0, 0, jnp.where(offset >= 1, 1, offset))
        return rows._replace(
            cell=jnp.where(measured > 0, cell, rows.cell), offset=measured * offset
        )


class CompositeMarker(NamedTuple):
    """A score of several markers, learned anew in each training set and at each set of weights."""

    score: Score

    def placed(self, plan: Plan, weights: PatientWeights, between_knots: bool = False) -> Rows:
        parameters = plan.learned(self.score.learn(weights.outcome))
        return self.score.place(plan.rows, parameters, _OFF_KNOTS if between_knots else 1.0)

    def split(self, plan: Plan, weights: PatientWeights) -> tuple[BinnedPatients, BinnedPatients]:
        labels, folds = plan.rows.fold, plan.splitting.folds

        def halves(number: Array) -> BinnedPatients:
            own = labels[number // folds] == number % folds
            training, held_out = plan.splitting.training_and_held_out(own, ~own)
            parameters = plan.learned(self.score.learn(jnp.where(training, weights.outcome, 0)))
            rows = plan.rows._replace(fold=held_out[None].astype(labels.dtype))
            return plan.binned(self.score.place(rows, parameters), weights, 2)

        each = halves if labels.shape[1] <= _STORED_ROWS else jax.checkpoint(halves)
        sums = jax.lax.map(each, jnp.arange(len(labels) * folds, dtype=labels.dtype))

        def half(k: int) -> BinnedPatients:
            return jax.tree.map(lambda x: x[:, 0, k].reshape(len(labels), folds, 2, -1), sums)

        return half(0), half(1)


def held_out_scores(plan: Plan, score: Score, weights: Array) -> Float[Array, " n"]:
    """Each patient's score from a fit that did not see that patient, in the first repeat."""
    fold, splitting = plan.rows.fold[0], plan.splitting

    def own(k: Array) -> Array:
        training = splitting.training_and_held_out(fold == k, fold != k)[0]
        values = score.standardised(score.learn(jnp.where(training, weights, 0)))[0]
        return jnp.where((fold + splitting.steps_to_fits[0]) % splitting.folds == k, values, 0)

    return jax.lax.map(own, jnp.arange(splitting.folds, dtype=fold.dtype)).sum(0)
