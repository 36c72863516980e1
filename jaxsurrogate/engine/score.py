"""Set up the score that combines several markers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.own_score import ScoreModel, own_learner
from jaxsurrogate.learners.layouts import Layout
from jaxsurrogate.learners.score import Examples, Ridge, Score
from jaxsurrogate.runtime.compiling import at_precision, compiled
from jaxsurrogate.support.arrays import Flags, Floats, as_leaf, pad_patients, padded
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.weighting.terms import fences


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
