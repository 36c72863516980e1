"""Set up the score that combines several markers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurrogate.core.layout.layouts import Layout
from jaxsurrogate.core.layout.sample import Sample
from jaxsurrogate.core.layout.terms import fences
from jaxsurrogate.core.plan import Plan
from jaxsurrogate.core.score import Examples, Ridge, Score, Trained
from jaxsurrogate.runtime.compiling import at_precision, compiled
from jaxsurrogate.runtime.foreign import Foreign
from jaxsurrogate.support.arrays import Floats, bucket, padded
from jaxsurrogate.support.keywords import settle, whole_number
from jaxsurrogate.support.problems import InputError

MAX_STEPS = 10_000


@dataclass(frozen=True, eq=False)
class ScoreModel:
    """A differentiable score of your own, for `evaluate(..., surrogate=[...], score=model)`.

    In each training fold it learns to predict the outcome, beside an intercept for each arm: by
    least squares, or by logistic loss if the outcome is binary. Every standard error goes through
    all its steps. The delta method's is valid if the function and the optimiser are smooth in the
    data; with a ReLU, or a training run that has several optima, use `se="bootstrap"`.

    Attributes:
        function: A JAX function `(parameters, markers) -> scores`. `markers` has a row for each
            patient and a column for each marker, with mean 0 and SD 1 within arms.
        parameters: The first parameters, as a pytree of floats.
        optimizer: An optax optimiser. Give Adam an `eps_root`, or it has no derivative at 0.
        steps: The number of steps, each on the whole training fold.
    """

    function: Callable[[Any, Any], Any]
    parameters: Any
    optimizer: Any
    steps: int = 200

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("A score's function must take (parameters, markers).")
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise InputError("A score's optimizer must be an optax optimiser.")
        try:
            parameters = jax.tree.map(lambda leaf: np.array(leaf, float), self.parameters)
        except (TypeError, ValueError):
            raise InputError("A score's parameters must be a pytree of numbers.") from None
        settle(self, parameters=parameters, steps=whole_number("steps", self.steps, 1, MAX_STEPS))


class Scoring(NamedTuple):
    """The score as the whole sample learns it.

    A marker is held within its `fences`, less `centres` and divided by `scales`. The learner's
    prediction from those, less `centre` and divided by `scale`, is the score.

    Attributes:
        score: What θ needs, but for the grid.
        parameters: The learner's.
        values: Each patient's score; NaN without markers.
        unit: The SD that a continuous outcome was divided by; 1 for a binary one.
    """

    score: Score
    parameters: Any
    values: Floats
    fences: Floats
    centres: Floats
    scales: Floats
    centre: float
    scale: float
    unit: float

    def on(self, layout: Layout) -> Score:
        """What θ needs."""
        knots = layout.grid.knots
        grid: Any = padded(knots, layout.nodes, knots[-1]), np.int32(len(knots) - 2)
        return self.score._replace(knots=grid[0], last_cell=grid[1])


def _whole_sample(score: Score, weights: Any) -> Any:
    parameters = score.learn(weights)
    return parameters, *score.standardised(parameters)


def held_out_scores(plan: Plan, weights: Any) -> Any:
    """Each patient's score from a fit that did not see that patient, in the first repeat."""
    score = plan.score
    assert score is not None
    fold = plan.rows.fold[0]

    def own(k: Any) -> Any:
        left_out = fold == k if plan.pooled else (fold + 1) % plan.folds == k
        training = fold != k if plan.pooled else fold == k
        values = score.standardised(score.learn(jnp.where(training, weights, 0)))[0]
        return jnp.where(left_out, values, 0)

    return jax.lax.map(own, jnp.arange(plan.folds, dtype=fold.dtype)).sum(0)


def learn_score(sample: Sample, weights: Floats, model: Any, used: Any = True) -> Scoring:
    """Learn the score from all rows. Markers that are not `used` get no say in it."""
    markers, rows, size = sample.raw_markers, sample.measured, bucket(len(sample.marker))
    limits = fences(markers[rows])
    held = np.where(sample.has_marker[:, None], markers.clip(*limits), 0)
    arms = np.column_stack([rows & ~sample.treated, rows & sample.treated])
    centres, within = held[rows].mean(0), held - arms @ (arms.T @ held / arms.sum(0)[:, None])
    scales = within[rows].std(0)
    # A marker that is constant within arms has nothing to teach.
    scales = np.where((scales > 1e-12 * held[rows].std(0)) & used, scales, np.inf)
    terms = np.column_stack([arms, sample.has_marker[:, None] * (held - centres) / scales])

    known = sample.outcome[sample.paired]
    logistic = bool(np.isin(known, [known.min(), known.max()]).all())
    unit = 1.0 if logistic else float(known.std())
    target = sample.outcome == known.max() if logistic else (sample.outcome - known.mean()) / unit
    fields: list[Any] = [np.pad(terms, ((0, size - len(terms)), (0, 0)))]
    fields += [padded(1.0 * column, size) for column in (target, rows)]
    count = int(np.isfinite(scales).sum())
    learner = _learner(model, terms.shape[1], count / len(known), logistic, weights.dtype)
    blank: Any = np.zeros(2), np.int32(0)
    score = at_precision(Score(Examples(*fields), learner, *blank), weights.dtype)

    parameters, values, centre, scale = compiled(_whole_sample)(score, weights)
    # Rounded, so that patients with the same markers have the same score.
    values = values[: len(rows)].astype(float).round(np.finfo(weights.dtype).precision - 2)
    if not np.isfinite(values).all() or np.ptp(values[rows]) == 0:
        raise InputError(
            "The markers give no score: it is constant, or not finite. Check that they vary within "
            "arms. With a score of your own, lower the optimiser's step."
        )
    if isinstance(score.learner, Ridge):
        score = score._replace(learner=replace(score.learner, start=parameters))
    values = np.where(sample.has_marker, values, np.nan)
    standard = limits, centres, scales
    return Scoring(score, parameters, values, *standard, float(centre), float(scale), unit)


def _learner(model: Any, terms: int, penalty: float, logistic: bool, dtype: Any) -> Any:
    """The ridge is a prior under which the markers together explain as much as they leave."""
    if model is None:
        ridge: Any = np.append([1e-9] * 2, [penalty / (4 if logistic else 1)] * (terms - 2))
        return Ridge(0 * ridge, ridge, logistic)
    if not isinstance(model, ScoreModel):
        raise InputError("score must be a js.ScoreModel(function, parameters, optimizer).")
    function, parameters = Foreign(model.function), at_precision(model.parameters, dtype)
    usage = f"A score's function must map (parameters, markers of shape (n, {terms - 2})) to (n,)."
    try:
        with jax.enable_x64(True):
            found = jax.eval_shape(
                function, parameters, jax.ShapeDtypeStruct((7, terms - 2), dtype)
            )
    except (TypeError, ValueError, IndexError, KeyError) as error:
        raise InputError(f"{usage} This one failed: {str(error).splitlines()[0]}") from error
    if getattr(found, "shape", None) != (7,):
        raise InputError(f"{usage} This one gives another shape.")
    intercepts: Any = np.zeros(2)
    optimizer = Foreign(model.optimizer)
    return Trained(parameters, intercepts, function, optimizer, model.steps, logistic)
