"""Learn g within several trials: from all of them, and without each in turn.

The curves m_0 and m_1 are those of a partially linear model with an intercept for each trial and
arm. The intercepts are profiled out, so all that is needed of the trials is a sum over them, and
one is left out by subtraction.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.prepare import check_request
from jaxsurrogate.engine.score import Ridge, Score
from jaxsurrogate.engine.scoring import Scoring, learn_score
from jaxsurrogate.engine.setup import Setup, on_grid, with_bandwidth
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.theta import in_outcome_units
from jaxsurrogate.learners.binning import Rows, Sums
from jaxsurrogate.learners.fitter import BinnedPatients, CurveFitter
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Flags, Floats, Integers, as_leaf, bucket, pad_patients
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import quote
from jaxsurrogate.weighting.model import PatientWeights

# Keeps a contrast that no trial sees within itself at its value in the pooled patients.
_DAMPING = 1e-7


class TrialTotals(NamedTuple):
    """Sums over trials. With b a trial's weight at each cell's two ends, in each arm:

    Attributes:
        sums: The patients' own sums.
        outcome: Σ b ȳ, where ȳ is the trial's mean outcome.
        curve: Σ b pᵀ, where p times a curve's nodes is the trial's mean of that curve.
    """

    sums: BinnedPatients
    outcome: Float[Array, "ends 2 cells"]
    curve: Float[Array, "ends 2 cells nodes"]


def trial_totals(each: BinnedPatients, early_cell: int) -> TrialTotals:
    """From NumPy sums with a first axis of trials.

    Early failures get no intercept, since their outcome is all but the same in every trial.
    """
    sums, measured = each.outcome, np.arange(each.outcome.uu.shape[-1]) != early_cell
    ends = np.stack([sums.left, sums.right]) * measured
    mass = np.maximum(ends.sum((0, 3)), np.finfo(float).tiny)
    mean = ((sums.uy + sums.ty) * measured).sum(-1) / mass
    share = np.zeros((*mass.shape, len(measured) + 1))
    share[..., :-1] += ends[0] / mass[..., None]
    share[..., 1:] += ends[1] / mass[..., None]
    return TrialTotals(
        jax.tree.map(lambda part: part.sum(0), each),
        np.einsum("ekac,ka->eac", ends, mean),
        ends.transpose(0, 2, 3, 1) @ share.swapaxes(0, 1),
    )


def fit_within_trials(
    fitter: CurveFitter, totals: TrialTotals, bandwidth: Float[Array, " 2"]
) -> GridTransformation:
    """ĝ from outcomes less their trials' intercepts, which are found together with the curves."""
    own, weight = totals.sums.outcome, totals.curve.sum(-1)

    def aligned(mean: Float[Array, "2 nodes"]) -> BinnedPatients:
        shift = totals.outcome - jnp.einsum("eacn,an->eac", totals.curve, mean)
        shift -= weight * (shift.sum((0, 2)) / weight.sum((0, 2)))[None, :, None]
        outcome = Sums(own.uu, own.ut, own.tt, own.uy - shift[0], own.ty - shift[1])
        return totals.sums._replace(outcome=outcome)

    def backfit(mean: Array) -> tuple[Array, Array]:
        return (fitter.curves(aligned(mean.reshape(2, -1)), bandwidth).mean.ravel(),) * 2

    # A step of backfitting is affine in the curves, so one step of Newton's finds its limit.
    pooled = fitter.curves(totals.sums, bandwidth).mean.ravel()
    slope, stepped = jax.jacfwd(backfit, has_aux=True)(pooled)
    system = jnp.eye(len(pooled), dtype=pooled.dtype) - (1 - _DAMPING) * slope
    mean = pooled + jnp.linalg.solve(system, stepped - pooled)
    return fitter.fit(aligned(mean.reshape(2, -1)), bandwidth)


# A score is learned anew without each fold, so many trials share so many folds.
_MOST_SCORE_FOLDS = 25


class WithinFit(NamedTuple):
    """A fit to some of the trials.

    Attributes:
        held_out: The trials that it did not see.
        g: ĝ and m_1, in the outcome's units.
        scoring: With several markers, the score that it learned.
        cell: Every patient's cell on the grid.
        offset: Every patient's place in that cell.
    """

    held_out: Integers
    g: GridTransformation
    scoring: Scoring | None
    cell: Integers
    offset: Floats


@dataclass(frozen=True, eq=False)
class WithinTrials:
    """The trials' patients on one grid.

    Attributes:
        setup: That of all the patients, whose `weights` are the ones to learn with.
        trial: Each patient's trial.
        sizes: Each trial's weight, which is n₀ n₁ / (n₀ + n₁).
    """

    setup: Setup
    trial: Integers
    sizes: Floats

    def whole(self) -> WithinFit:
        """The fit to all the trials."""
        rows, n = self.setup.plan.rows, len(self.trial)
        g = self._fit(self._totals(self._binned(rows), slice(None)))
        cell, offset = np.asarray(rows.cell[:n]), np.asarray(rows.offset[:n])
        return WithinFit(np.arange(0), g, self.setup.scoring, cell, offset)

    def folds(self) -> Iterator[WithinFit]:
        """The fit without each trial, or with a score of many trials without each fold of them."""
        setup, trials = self.setup, np.arange(len(self.sizes))
        if setup.scoring is None:
            each, whole = self._binned(setup.plan.rows), self.whole()
            totals = self._totals(each, slice(None))
            for own in trials[:, None]:
                g = self._fit(jax.tree.map(np.subtract, totals, self._totals(each, own)))
                yield whole._replace(held_out=own, g=g)
            return
        fold = trials % _MOST_SCORE_FOLDS
        for k in np.unique(fold):
            training = np.asarray(pad_patients(fold[self.trial] != k))
            scoring = _relearned(setup.scoring, setup.trial, setup.outcome_weights * training)
            cell, offset = setup.layout.grid.locate(scoring.values)
            placed = {"cell": pad_patients(cell.astype(np.int32)), "offset": pad_patients(offset)}
            totals = self._totals(self._binned(setup.plan.rows._replace(**placed)), fold != k)
            yield WithinFit(trials[fold == k], self._fit(totals), scoring, cell, offset)

    def _binned(self, rows: Rows) -> BinnedPatients:
        count = len(self.sizes)
        slots = np.zeros(bucket(count))
        sums = compiled(_by_trial)(self.setup.plan, rows, self.setup.weights, slots)
        return jax.tree.map(lambda part: part[0, :count], sums)

    def _totals(self, each: BinnedPatients, chosen: slice | Integers | Flags) -> TrialTotals:
        own = jax.tree.map(lambda part: part[chosen], each)
        return trial_totals(own, self.setup.layout.grid.early_cell)

    def _fit(self, totals: TrialTotals) -> GridTransformation:
        setup = self.setup
        g = compiled(fit_within_trials)(setup.plan.fitter, totals, setup.bandwidth)
        return in_outcome_units(g, setup.plan.scaling)


def _by_trial(plan: Plan, rows: Rows, weights: PatientWeights, slots: Array) -> BinnedPatients:
    return plan.binned(rows, weights, len(slots))


def set_up_within(
    pooled: TrialData, trial: Integers, weights: Floats, options: Options
) -> WithinTrials:
    """`weights` has a row for the outcome and one for the marker, from each trial's own design."""
    check_request(pooled, options)
    group = 2 * trial + pooled.treated
    _require_variation(pooled, group)
    counts = np.bincount(group, pooled.complete_case).reshape(-1, 2)
    sizes = counts.prod(1) / counts.sum(1)
    # A trial weighs the same in both arms, so that unequal allocations do not confound them.
    outcome, marker = (
        pad_patients(each * sizes[trial] / np.bincount(group, each)[group]) for each in weights
    )
    scoring = None
    if pooled.markers is not None:
        scoring = _score_within(pooled, group, np.asarray(outcome), options.score_model)
        pooled = replace(pooled, marker=scoring.values)
    learning = PatientWeights(outcome, marker, marker, marker, None)
    setup = on_grid(pooled, options, trial[None].astype(np.int32), learning, scoring)
    return WithinTrials(with_bandwidth(setup), trial, sizes)


def _require_variation(pooled: TrialData, group: Integers) -> None:
    for role, label, values, known in (
        ("marker", pooled.marker_name, pooled.raw_markers, pooled.has_marker_and_outcome),
        ("outcome", pooled.outcome_name, pooled.outcome[:, None], pooled.complete_case),
    ):
        rows = known & pooled.treated
        last = np.zeros((group.max() + 1, values.shape[1]))
        last[group[rows]] = values[rows]
        if (values[rows] == last[group[rows]]).all():
            raise InputError(
                f"The {role} {quote(label)} is constant within each trial's treated arm, so the "
                "outcome's regression on the marker cannot be learned within trials. For effects "
                "that are already estimated, use MetaAnalysis.from_effects (--marker-effect)."
            )


def _score_within(pooled: TrialData, group: Integers, weights: Floats, model: str) -> Scoring:
    """A least-squares score of the markers and the outcome less their means in each group."""
    scoring, group = learn_score(pooled, weights, model), np.asarray(pad_patients(group))
    examples, learner = scoring.score.examples, scoring.score.learner
    assert isinstance(learner, Ridge)
    own = weights * examples.measured

    def centred(values: Array) -> Array:
        return values - (np.bincount(group, own * values) / np.bincount(group, own))[group]

    terms = np.column_stack([examples.terms[:, :2], *map(centred, examples.terms[:, 2:].T)])
    within = scoring.score._replace(
        examples=examples._replace(terms=as_leaf(terms), target=centred(examples.target)),
        learner=replace(learner, logistic=False),
    )
    return _relearned(scoring._replace(score=within), pooled, weights)


def _relearned(scoring: Scoring, pooled: TrialData, weights: Floats) -> Scoring:
    parameters = compiled(Score.learn)(scoring.score, weights)
    terms = scoring.terms(pooled.raw_markers)
    raw = np.where(pooled.has_marker, np.sum(terms * parameters[2:], 1), np.nan)
    scale = float(raw[pooled.has_analysed_marker].std())
    if not scale > 0:
        raise InputError("The markers give no score. Check that the outcome varies within trials.")
    return scoring._replace(parameters=parameters, values=raw / scale, centre=0.0, scale=scale)
