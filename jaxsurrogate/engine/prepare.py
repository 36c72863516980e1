"""From a checked trial to the plan that θ runs on, refusing options that the trial cannot bear."""

from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.methods import METHODS, Method
from jaxsurrogate.engine.options import MAX_KNOTS, Options
from jaxsurrogate.estimands.effects import OutcomeScaling
from jaxsurrogate.estimands.plan import Plan, Recorded, SingleMarker
from jaxsurrogate.estimands.theta import CrossFitted
from jaxsurrogate.learners.binning import Rows
from jaxsurrogate.learners.fitter import CurveFitter
from jaxsurrogate.learners.gopt import Support
from jaxsurrogate.learners.grid import rule_of_thumb
from jaxsurrogate.learners.layouts import Layout, anchors, join, levels_layout
from jaxsurrogate.learners.levels import Levels, evidence
from jaxsurrogate.support.arrays import (
    Flags,
    Integers,
    as_leaf,
    pad_patients,
    padded,
)
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote
from jaxsurrogate.weighting.model import WeightingModel
from jaxsurrogate.weighting.two_phase import information_gain

DISCRETE_LEVELS = 12
MAX_FOLD_LABELS = 200_000_000


def check_request(trial: TrialData, options: Options) -> None:
    """Refuse, by name, options that this trial cannot use."""
    if len(trial) * options.repeats > MAX_FOLD_LABELS:
        raise InputError(
            f"rows × repeats is {len(trial) * options.repeats:,}, and the limit is "
            f"{MAX_FOLD_LABELS:,}. A trial this large needs few repeats."
        )
    if trial.markers is None:
        if options.score is not None:
            raise InputError(f"score combines markers. Give several in {option('surrogate')}.")
        return
    refused = {
        "discrete=True": options.discrete,
        "bandwidth_loss": options.bandwidth_loss is not None,
        "transformation='identity'": options.transformation == "identity",
        "score together with a transformation of your own": options.own_g
        and not isinstance(options.score_model, str),
    }
    for name, given in refused.items():
        if given:
            raise InputError(f"{name} cannot be used with several markers. Leave it out.")


def check_folds(trial: TrialData, fold: Integers, options: Options, method: Method) -> None:
    """Refuse more folds than the trial can take."""
    known = trial.complete_case if method.pooled else trial.has_marker_and_outcome
    smallest = np.bincount(trial.treated[known], minlength=2).min()
    if options.folds > (most := smallest // method.fold_patients):
        raise InputError(
            f"The smaller arm has {smallest} usable patients, too few for {options.folds} folds "
            f"with method={options.method!r}. The most it allows is {most}."
        )
    if trial.cluster is None:
        return
    for labels in fold[:, known]:
        own = np.bincount(2 * labels + trial.treated[known], minlength=2 * options.folds)
        own = own.reshape(-1, 2)
        if (
            method.splitting(options.folds).training_and_held_out(own, own.sum(0) - own)[0].min()
            < method.fold_patients
        ):
            raise InputError(
                f"With whole clusters in {options.folds} folds, a training set has too few "
                f"patients of one arm. Each arm needs more clusters with known outcomes, or "
                f"{option('folds')} another value."
            )


def is_discrete(trial: TrialData, name: str, options: Options) -> bool:
    """Whether the marker is to be analysed by its levels."""
    marker = trial.marker[trial.has_analysed_marker]
    if not options.discrete and len(np.unique(marker[:1000])) > DISCRETE_LEVELS:
        return False
    levels, name = len(np.unique(marker)), quote(name)
    if options.discrete is None:
        # With few patients a level, smoothing across the levels does better than their means.
        return levels <= 2 or levels <= min(DISCRETE_LEVELS, max(len(marker) / 20, 5))
    if options.discrete and levels > min(MAX_KNOTS, len(marker) / 4):
        raise InputError(
            f"{name} has {levels:,} distinct values among {len(marker):,} patients, too many to "
            f"treat as discrete. Leave out {option('discrete')}, or group the values."
        )
    if not options.discrete and levels < 3:
        raise InputError(f"{name} has only {levels} values, which cannot be smoothed over.")
    return options.discrete


_EVERYWHERE = np.array([-np.inf, np.inf])


class Prepared(NamedTuple):
    """A plan, with its layout and its rule-of-thumb bandwidth."""

    plan: Plan
    layout: Layout
    bandwidth: float


def assign_folds(stratum: Integers, folds: int, repeats: int, seed: int) -> Integers:
    """Random folds of equal size within each stratum, of shape (repeats, n)."""
    generator = np.random.default_rng(seed)
    fold = np.empty((repeats, len(stratum)), np.int16)
    dealt = 0
    for label in np.flatnonzero(np.bincount(stratum)):
        members = np.flatnonzero(stratum == label)
        hand = (dealt + np.arange(len(members))) % folds
        for repeat in fold:
            repeat[members] = generator.permutation(hand)
        dealt += len(members)
    return fold


def split_sample(trial: TrialData, folds: int, repeats: int, seed: int) -> Integers:
    """Each patient's fold in each repeat. A cluster stays whole."""
    if trial.cluster is None:
        return assign_folds(trial.treated + 2 * ~trial.complete_case, folds, repeats, seed)
    return assign_folds(trial.unit_arms, folds, repeats, seed)[:, trial.cluster]


def prepare(trial: TrialData, fold: Integers, options: Options, discrete: bool) -> Prepared:
    """Fix the grid and the supports. The plan is that of a simple trial, with direction +1."""
    method = METHODS[options.method]
    share = method.training_share(options.folds)
    if discrete:
        layout, fold_edges = levels_layout(np.unique(trial.marker[trial.has_analysed_marker])), None
    else:
        layout, fold_edges = method.smoothing(trial, fold, share, options)

    cell, offset = layout.grid.locate(trial.marker)
    known = trial.outcome[trial.complete_case]
    centre, scale = known.mean(), known.std()
    rows = Rows(
        outcome=pad_patients((trial.outcome - centre) / scale),
        arm=pad_patients(trial.treated.astype(np.int32)),
        cell=pad_patients(cell.astype(np.int32)),
        offset=pad_patients(offset),
        fold=pad_patients(fold),
    )
    slot = trial.treated * layout.nodes + cell

    def counts(among: Flags) -> Integers:
        return np.bincount(slot[among], minlength=2 * layout.nodes).reshape(2, -1)

    total, fold_support = counts(trial.in_marker_means), None
    reach = _EVERYWHERE if fold_edges is None else layout.edges[0]
    support = join(layout.grid, layout.edges[1], reach, total > 0)
    if fold_edges is not None:
        each: Any = [
            join(layout.grid, treated, reach, counts(trial.in_marker_means & (fold[0] == k)) > 0)
            for k, (reach, treated) in enumerate(fold_edges)
        ]
        fold_support = Support(*np.array(each).swapaxes(0, 1)[:, None])
    levels = _levels(layout, support, total, counts(trial.complete_case)[1], method, share)
    plan = Plan(
        rows=rows,
        scaling=OutcomeScaling(
            centre=as_leaf(centre),
            scale=as_leaf(scale),
            direction=as_leaf(1.0),
            allocation=as_leaf(options.allocation),
        ),
        weighting=WeightingModel(),
        outcome=Recorded(),
        marker=SingleMarker(),
        splitting=method.splitting(options.folds),
        fitter=CurveFitter(layout.smoother, support, fold_support, levels, as_leaf(1.0)),
        learner=CrossFitted(),
        learning=as_leaf(1.0),
    )
    patients = trial.has_analysed_marker.sum() * (information_gain(trial) if method.adapts else 1)
    return Prepared(plan, layout, rule_of_thumb(layout.unit, share * patients))


def _levels(
    layout: Layout,
    support: Support,
    total: Integers,
    treated: Integers,
    method: Method,
    share: float,
) -> Levels | None:
    """`treated` counts those with a known outcome in each cell, and `share` trains a fit."""
    grid = layout.grid
    if not len(grid.atoms) and not total[:, grid.early_cell].any():
        return None
    patients = share * treated.sum()
    cover = np.asarray(evidence(total[0] / total[0].sum(), treated / treated.sum(), patients))
    return Levels(
        smooth=as_leaf(padded(np.ones(len(grid.knots)), layout.nodes)),
        anchor=as_leaf(anchors(grid, support, np.stack([total[0], treated]), cover)),
        patients=as_leaf(patients),
        pseudo_count=as_leaf(method.pseudo_patients / (share * total[1].sum())),
    )
