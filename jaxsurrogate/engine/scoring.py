"""Set up the score that combines several markers: additive, linear, or a researcher's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.score import Examples, Ridge, Score, Straightening, Trained
from jaxsurrogate.learners.layouts import Layout, find_atoms
from jaxsurrogate.runtime.compiling import at_precision, compiled
from jaxsurrogate.runtime.foreign import Foreign
from jaxsurrogate.support.arrays import Flags, Floats, Integers, as_leaf, pad_patients, padded
from jaxsurrogate.support.keywords import set_frozen_fields, whole_number
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.weighting.regression import fences

MAX_STEPS = 10_000
BENDS = 3
_NORMAL = NormalDist()
_KNOT_LEVELS = [_NORMAL.cdf(z) for z in np.linspace(-3, 3, 25)]
# The prior SDs of the curves that a marker's part may hold besides its line.
_OF_NORMAL_SCORE, _OF_POINT_MASS, _OF_THE_REST, _OF_SMOOTH = 1.0, 0.7, 0.5, (0.5, 0.3, 0.15)
_MISUSE = (TypeError, ValueError, LookupError, AttributeError)


@dataclass(frozen=True, eq=False)
class ScoreModel:
    """A differentiable score of your own, for `evaluate(..., surrogate=[...], score=model)`.

    In each training fold it learns to predict the outcome, beside an intercept for each arm: by
    least squares for the standardised outcome, or by logistic loss if the outcome is binary.

    Every kind of standard error goes through all its steps. The delta method's is valid if the
    trained score is smooth in the data. With a ReLU, several optima or an optimiser that does not
    settle, use `se="bootstrap"` or `"perturbation"`, and not the jackknife.

    The function is read when `evaluate` is called, so a later change to what it closes over affects
    only later calls. A marker alone is analysed without it. A pickled fit keeps its estimates, but
    cannot train again, since optax's optimisers cannot be pickled.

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
        raise InputError(
            "score must be 'additive', 'linear' or js.ScoreModel(function, parameters, optimizer)."
        )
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


class Bends(NamedTuple):
    """The curves that a marker's part of an additive score may add to its line.

    Each has mean 0 and, within arms, is uncorrelated with the marker and with the others.

    Attributes:
        knots: Values of the marker, from the least to the greatest within its fences.
        values: Each curve at the knots. It is linear between them.
    """

    knots: Floats
    values: Floats

    def at(self, marker: Floats) -> Floats:
        """A column for each curve."""
        return np.column_stack([np.interp(marker, self.knots, each) for each in self.values])


class Scoring(NamedTuple):
    """The score as the whole sample learns it.

    A marker is held within its `fences`, less `centres` and divided by `scales`. The learner's
    prediction from those and any `bends`, less `centre` and divided by `scale`, is the score.

    Attributes:
        score: What θ needs, but for the grid.
        parameters: The learner's.
        values: Each patient's score; NaN without markers.
        unit: The SD that a continuous outcome was divided by; 1 for a binary one.
        bends: Each marker's, in an additive score; else none.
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
    bends: tuple[Bends, ...]

    def terms(self, markers: Floats) -> Floats:
        """What the learner is given at these markers."""
        return _terms(markers, self.fences, self.centres, self.scales, self.bends)

    @property
    def term_scales(self) -> Floats:
        """What each term was divided by: a marker by its scale, and a bend by 1."""
        return np.append(self.scales, np.ones(BENDS * len(self.bends)))

    @property
    def coefficients(self) -> Floats:
        """A regression's score for one unit of each marker, and then of each bend."""
        return np.asarray(self.parameters, float)[2:] / self.term_scales / self.scale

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
    trial: TrialData, weights: Floats, model: ScoreModel | str, used: Flags | bool = True
) -> Scoring:
    """Learn the score from all rows. Markers that are not `used` get no say in it."""
    rows, additive = trial.has_analysed_marker, model == "additive"
    arms = np.column_stack([rows & ~trial.treated, rows & trial.treated])
    seen, treated = trial.raw_markers[rows], trial.treated[rows]
    limits = np.transpose([*map(_skewed_fences, seen.T)]) if additive else _even_fences(seen)
    held = seen.clip(*limits)
    centres, scales = held.mean(0), _within_arms(held - held.mean(0), treated).std(0)
    # A marker that is constant within arms has nothing to teach.
    scales = np.where((scales > 1e-9 * held.std(0)) & used, scales, np.inf)
    bends = (
        tuple(_bends(marker, treated, scale) for marker, scale in zip(held.T, scales, strict=True))
        if additive
        else ()
    )
    terms = _terms(trial.raw_markers, limits, centres, scales, bends)
    terms = np.column_stack([arms, np.where(trial.has_marker[:, None], terms, 0)])
    known = trial.outcome[trial.has_marker_and_outcome]
    logistic = bool(np.isin(known, [known.min(), known.max()]).all())
    unit = 1.0 if logistic else float(known.std())
    target = trial.outcome == known.max() if logistic else (trial.outcome - known.mean()) / unit
    examples = Examples(
        pad_patients(terms, axis=0), pad_patients(1.0 * target), pad_patients(1.0 * rows)
    )
    learner = (
        _ridge(trial, terms, scales, weights[: len(rows)], logistic)
        if isinstance(model, str)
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
            if isinstance(model, str)
            else "Lower the optimiser's step, or start from other parameters."
        )
        raise InputError(f"The markers give no score: it is constant, or not finite. {remedy}")
    if isinstance(score.learner, Ridge):
        score = score._replace(learner=replace(score.learner, start=parameters))
    values = np.where(trial.has_marker, values, np.nan)
    standard = limits, centres, scales, float(centre), float(scale)
    return Scoring(score, parameters, values, *standard, unit, bends)


def _terms(
    markers: Floats, limits: Floats, centres: Floats, scales: Floats, bends: tuple[Bends, ...]
) -> Floats:
    lines = (markers.clip(*limits) - centres) / scales
    return np.column_stack([lines, *(each.at(markers[:, k]) for k, each in enumerate(bends))])


def _within_arms(columns: Floats, treated: Flags) -> Floats:
    """The columns less their means in each arm."""
    means = np.stack([columns[~treated].mean(0), columns[treated].mean(0)])
    return columns - means[treated.astype(int)]


def _even_fences(markers: Floats) -> Floats:
    # Neither value of a binary marker is an outlier, however rare it is.
    binary = np.all((markers == markers.min(0)) | (markers == markers.max(0)), axis=0)
    return np.where(binary, [[-np.inf], [np.inf]], fences(markers))


def _skewed_fences(marker: Floats) -> tuple[float, float]:
    """Like `fences`, but further out in a long tail, by the ratio of the two tails' lengths.

    If most patients share one value, the tails are those of the others, who carry all the signal.
    """
    median = np.median(marker)
    rest = marker[marker != median]
    if not len(rest):
        return -np.inf, np.inf
    spread = rest if 2 * len(rest) < len(marker) else marker
    low, middle, high = np.quantile(spread, [0.025, 0.5, 0.975])
    slack = 0.02 * (high - low)
    skew = (high - middle + slack) / (middle - low + slack) if slack else 1.0
    low, high = min(low, median), max(high, median)
    return low - (high - low) * max(1, 1 / skew), high + (high - low) * max(1, skew)


def _bends(marker: Floats, treated: Flags, scale: float) -> Bends:
    """The principal components of the curves that the marker's own line leaves unexplained.

    So a skewed marker's first is its normal score, a normal one's is U-shaped, and a binary one has
    none. Each keeps its prior SD. The outcome plays no part.
    """
    knots, curves = _likely_curves(marker)
    if np.isinf(scale):
        return Bends(knots, np.zeros((BENDS, len(knots))))
    curves = np.vstack([(knots - marker.mean()) / scale, curves])
    columns = Bends(knots, curves).at(marker)
    curves, within = curves - columns.mean(0)[:, None], _within_arms(columns, treated)
    covariance = within.T @ within / len(marker)
    slopes = covariance[0, 1:]
    variances, axes = np.linalg.eigh(covariance[1:, 1:] - np.outer(slopes, slopes))
    leading = (axes * (variances > 1e-9)).T[::-1][:BENDS]
    return Bends(knots, leading @ (curves[1:] - np.outer(slopes, curves[0])))


def _likely_curves(marker: Floats) -> tuple[Floats, Floats]:
    """Knots, and at them curves that depend only on the marker's ranks, each times its prior SD.

    They are the normal score, a step at each point mass, and smooth functions of the normal score
    among the other patients. Two of those grow exponentially, so that they can undo a logarithm.
    """
    values, counts = np.unique(marker, return_counts=True)
    atom, knots = find_atoms(values, counts), values
    if len(values) > len(_KNOT_LEVELS):
        beside = atom | np.append(atom[1:], False) | np.append(False, atom[:-1])
        knots = np.union1d(np.quantile(values, [0, *_KNOT_LEVELS, 1]), values[beside])

    def normal_scores(counts: Integers) -> Floats:
        ranks = np.interp(knots, values, (np.cumsum(counts) - counts / 2) / counts.sum())
        return np.array([_NORMAL.inv_cdf(rank) for rank in ranks])

    rest = normal_scores(np.where(atom, 1, counts))
    smooth = np.array([np.cosh(0.9 * rest), np.sinh(0.9 * rest), np.cos(1.5 * rest)])
    curves = np.vstack([normal_scores(counts), rest, *(knots == each for each in values[atom])])
    priors = [_OF_NORMAL_SCORE, _OF_THE_REST * atom.any(), *[_OF_POINT_MASS] * atom.sum()]
    # The smooth functions lose what a line in the same scores explains.
    columns = Bends(knots, np.vstack([np.ones_like(rest), rest, smooth])).at(marker)
    line = np.linalg.lstsq(columns[:, :2], columns[:, 2:], rcond=None)[0]
    curves = np.vstack([curves, smooth - line[0, :, None] - np.outer(line[1], rest)])
    sd = Bends(knots, curves).at(marker).std(0)
    factors = np.append(priors, _OF_SMOOTH) / np.where(sd > 1e-8, sd, np.inf)
    return knots, curves * factors[:, None]


def _ridge(
    trial: TrialData, terms: Floats, scales: Floats, weights: Floats, logistic: bool
) -> Ridge:
    """The penalty is a prior under which the markers together explain as much as they leave."""
    rows = trial.has_marker_and_outcome
    penalty = np.isfinite(scales).sum() / rows.sum() / (4 if logistic else 1)
    ridge = as_leaf(np.append([1e-9] * 2, np.full(terms.shape[1] - 2, max(penalty, 1e-9))))
    straightening = None
    if (bends := terms[:, 2 + len(scales) :]).size:
        seen = trial.has_analysed_marker
        variances = _within_arms(bends[seen], trial.treated[seen]).var(0).reshape(-1, BENDS)
        straightening = Straightening(
            as_leaf(variances), as_leaf(np.float64(_effective_size(trial, weights)))
        )
    return Ridge(0 * ridge, ridge, straightening, logistic)


def _effective_size(trial: TrialData, weights: Floats) -> float:
    """Kish's effective size, but allowing for weights that vary with the outcome."""
    rows = trial.has_marker_and_outcome
    share, outcome = weights[rows] / weights[rows].sum(dtype=float), trial.outcome[rows]
    squares = (outcome - share @ outcome) ** 2
    return float(share @ squares / (share**2 @ squares) if squares.any() else rows.sum())
