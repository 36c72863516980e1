"""Set up the score that combines several markers: the default one, or a researcher's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.score import Examples, Ridge, Score, Trained
from jaxsurrogate.learners.layouts import Layout
from jaxsurrogate.runtime.compiling import at_precision, compiled
from jaxsurrogate.runtime.foreign import Foreign
from jaxsurrogate.support.arrays import Flags, Floats, as_leaf, pad_patients, padded
from jaxsurrogate.support.keywords import set_frozen_fields, whole_number
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.weighting.regression import fences

MAX_STEPS = 10_000
_MISUSE = (TypeError, ValueError, LookupError, AttributeError)


@dataclass(frozen=True, eq=False)
class ScoreModel:
    """A differentiable score of your own, for `evaluate(..., surrogate=[...], score=model)`.

    In each training fold it learns to predict the outcome, beside an intercept for each arm: by
    least squares for the standardised outcome, or by logistic loss if the outcome is binary.

    Every kind of standard error goes through all its steps. The delta method's is valid if the
    trained score is smooth in the data. With a ReLU, several optima or an optimiser that does not
    settle, use `se="bootstrap"` or `"perturbation"`, and not the jackknife.

    Attributes:
        function: A JAX function `(parameters, markers) -> scores`. `markers` has a row for each
            patient and a column for each marker, with mean 0, and SD 1 within arms. A patient's
            score may depend on that patient's row alone.
        parameters: The first parameters, as a pytree of floats.
        optimizer: An optax optimiser that needs only gradients, such as `optax.adam(0.05)`.
        steps: The number of steps, each on the whole training fold.
    """

    function: Callable[[PyTree, Array], Array]
    parameters: PyTree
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
        set_frozen_fields(
            self, parameters=parameters, steps=whole_number("steps", self.steps, 1, MAX_STEPS)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A result's options hold the model, so it goes without any part that cannot be pickled."""
        parts = Foreign(self.function), self.parameters, Foreign(self.optimizer), self.steps
        return _unpickled, parts


def _unpickled(function: Foreign, parameters: PyTree, optimizer: Foreign, steps: int) -> ScoreModel:
    return ScoreModel(function.wrapped, parameters, optimizer.wrapped, steps)


class _Traced(Foreign):
    """A score's function as it is now, so that nothing it closes over can change a fit later.

    It is traced for one patient, so no score can depend on another's markers.
    """

    def __init__(self, function: Any, parameters: PyTree, markers: int) -> None:
        super().__init__(function)
        self._programs = {}
        for dtype in map(np.dtype, ("float32", "float64")):
            arguments = at_precision((parameters, np.zeros((1, markers))), dtype)
            with jax.enable_x64(True):
                traced = jax.make_jaxpr(Foreign(function))(*arguments)
            if [each.shape for each in traced.out_avals] not in ([(1,)], [(1, 1)]):
                raise ValueError("it gives another shape.")
            constants = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts]
            self._programs[dtype] = traced.jaxpr, constants

    def __call__(self, parameters: PyTree, markers: Array) -> Array:
        leaves = [jnp.asarray(leaf, markers.dtype) for leaf in jax.tree.leaves(parameters)]

        def one(row: Array) -> Array:
            return jax.core.eval_jaxpr(*self._programs[markers.dtype], *leaves, row[None])[0]

        with jax.enable_x64(True):
            return jax.vmap(one)(markers).reshape(-1).astype(markers.dtype)


def own_learner(model: object, markers: int, logistic: bool) -> Trained:
    """The learner of a `ScoreModel`. That of an earlier analysis is kept, with its programs."""
    if isinstance(model, Trained):
        return model
    if not isinstance(model, ScoreModel):
        raise InputError("score must be a js.ScoreModel(function, parameters, optimizer).")
    parameters, optimizer = model.parameters, model.optimizer
    try:
        function = _Traced(model.function, parameters, markers)
    except _MISUSE as error:
        raise InputError(
            f"A score's function must map (parameters, markers of shape (n, {markers})) to shape "
            f"(n,), in JAX. This one failed: {_first_line(error)}"
        ) from error
    try:
        with jax.enable_x64(True):
            jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), parameters)
    except _MISUSE as error:
        raise InputError(
            "A score's optimizer must need only gradients and parameters, as optax.adam does. "
            f"This one failed: {_first_line(error)}"
        ) from error
    return Trained(parameters, function, Foreign(optimizer), model.steps, logistic)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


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
    parameters: PyTree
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
        return self.score._replace(
            knots=as_leaf(padded(knots, layout.nodes, knots[-1])),
            last_cell=as_leaf(np.int32(len(knots) - 2)),
        )


def _whole_sample(score: Score, weights: Array) -> PyTree:
    parameters = score.learn(weights)
    return parameters, *score.standardised(parameters)


def learn_score(
    trial: TrialData, weights: Floats, model: ScoreModel | None, used: Flags | bool = True
) -> Scoring:
    """Learn the score from all rows. Markers that are not `used` get no say in it."""
    rows = trial.has_analysed_marker
    terms, limits, centres, scales = _terms(trial, used)
    known = trial.outcome[trial.has_marker_and_outcome]
    logistic = bool(np.isin(known, [known.min(), known.max()]).all())
    unit = 1.0 if logistic else float(known.std())
    target = trial.outcome == known.max() if logistic else (trial.outcome - known.mean()) / unit
    examples = Examples(
        pad_patients(terms, axis=0), pad_patients(1.0 * target), pad_patients(1.0 * rows)
    )
    learner = (
        _ridge(scales, len(known), logistic)
        if model is None
        else own_learner(model, len(scales), logistic)
    )
    score = Score(examples, learner, knots=as_leaf(np.zeros(2)), last_cell=as_leaf(np.int32(0)))
    score = at_precision(score, weights.dtype)
    parameters, values, centre, scale = compiled(_whole_sample)(score, weights)
    # Rounded, so that patients with the same markers have the same score.
    values = values[: len(rows)].astype(float).round(np.finfo(weights.dtype).precision - 2)
    if not np.isfinite(values).all() or not values[rows].std() > 0.5:
        remedy = (
            "Check that they, and the outcome, vary within arms."
            if model is None
            else "Lower the optimiser's step, or start from other parameters."
        )
        raise InputError(f"The markers give no score: it is constant, or not finite. {remedy}")
    if isinstance(score.learner, Ridge):
        score = score._replace(learner=replace(score.learner, start=parameters))
    values = np.where(trial.has_marker, values, np.nan)
    return Scoring(
        score, parameters, values, limits, centres, scales, float(centre), float(scale), unit
    )


def _terms(trial: TrialData, used: Flags | bool) -> tuple[Floats, Floats, Floats, Floats]:
    """`Examples.terms`, then the markers' fences, centres and scales."""
    markers, rows = trial.raw_markers, trial.has_analysed_marker
    seen = markers[rows]
    # Neither value of a binary marker is an outlier, however rare it is.
    binary = np.all((seen == seen.min(0)) | (seen == seen.max(0)), axis=0)
    limits = np.where(binary, [[-np.inf], [np.inf]], fences(seen))
    held = np.where(trial.has_marker[:, None], markers.clip(*limits), 0)
    centres = held[rows].mean(0)
    centred = trial.has_marker[:, None] * (held - centres)
    arms = np.column_stack([rows & ~trial.treated, rows & trial.treated])
    scales = (centred - arms @ (arms.T @ centred / arms.sum(0)[:, None]))[rows].std(0)
    # A marker that is constant within arms has nothing to teach.
    scales = np.where((scales > 1e-9 * centred[rows].std(0)) & used, scales, np.inf)
    return np.column_stack([arms, centred / scales]), limits, centres, scales


def _ridge(scales: Floats, patients: int, logistic: bool) -> Ridge:
    """The penalty is a prior under which the markers together explain as much as they leave."""
    penalty = np.isfinite(scales).sum() / patients / (4 if logistic else 1)
    ridge = as_leaf(np.append([1e-9] * 2, np.full(len(scales), max(penalty, 1e-9))))
    return Ridge(0 * ridge, ridge, logistic)
