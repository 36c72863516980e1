"""From validated arrays to the plan that the estimator runs on."""

from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.core.binning import Rows
from jaxsurrogate.core.effects import Frame
from jaxsurrogate.core.gopt import Support
from jaxsurrogate.core.layout.layouts import Layout, levels_layout
from jaxsurrogate.core.layout.methods import Method
from jaxsurrogate.core.layout.sample import Sample, rule_of_thumb
from jaxsurrogate.core.layout.supports import anchors, join
from jaxsurrogate.core.levels import Levels, evidence
from jaxsurrogate.core.plan import Plan
from jaxsurrogate.support.arrays import Floats, Integers, bucket, padded

_EVERYWHERE = np.array([-np.inf, np.inf])


class Recipe(NamedTuple):
    """The choices that shape a plan."""

    method: Method
    discrete: bool
    folds: int
    repeats: int
    knots: int
    allocation: float
    seed: int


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
        hand = ((dealt + np.arange(len(members))) % folds).astype(np.int16)
        fold[:, members] = generator.permuted(np.tile(hand, (repeats, 1)), axis=1)
        dealt += len(members)
    return fold


def split_sample(sample: Sample, folds: int, repeats: int, seed: int) -> Integers:
    """Each patient's fold in each repeat. A cluster stays whole."""
    if sample.cluster is None:
        return assign_folds(sample.treated + 2 * ~sample.complete, folds, repeats, seed)
    return assign_folds(sample.unit_arms, folds, repeats, seed)[:, sample.cluster]


def prepare(sample: Sample, fold: Integers, recipe: Recipe) -> Prepared:
    """Fix the grid and the supports. The plan is that of a simple trial, with direction +1."""
    method, size = recipe.method, bucket(len(sample.marker))
    share = method.training_share(recipe.folds)
    if recipe.discrete:
        layout, fold_edges = levels_layout(np.unique(sample.marker[sample.measured])), None
    else:
        layout, fold_edges = method.smoothing(sample, fold, share, recipe.knots)

    cell, offset = layout.grid.locate(sample.marker)
    known = sample.outcome[sample.complete]
    centre, scale = known.mean(), known.std()
    arrays: list[Any] = [
        (sample.outcome - centre) / scale,
        sample.treated.astype(np.int32),
        cell.astype(np.int32),
        offset,
        fold,
    ]
    slot = sample.treated * layout.nodes + cell

    def counts(rows: Any) -> Integers:
        return np.bincount(slot[rows], minlength=2 * layout.nodes).reshape(2, -1)

    total, fold_support = counts(sample.counted), None
    reach = _EVERYWHERE if fold_edges is None else layout.edges[0]
    support = join(layout.grid, layout.edges[1], reach, total > 0)
    if fold_edges is not None:
        each: Any = [
            join(layout.grid, treated, reach, counts(sample.counted & (fold[0] == k)) > 0)
            for k, (reach, treated) in enumerate(fold_edges)
        ]
        fold_support = Support(*np.array(each).swapaxes(0, 1)[:, None])
    constants: Any = np.array([centre, scale, 1.0, recipe.allocation])
    plan = Plan(
        rows=Rows(*(padded(array, size) for array in arrays)),  # type: ignore[arg-type]
        smoother=layout.smoother,
        support=support,
        frame=Frame(*constants),
        folds=recipe.folds,
        pooled=method.pooled,
        fold_support=fold_support,
        levels=_levels(layout, support, total, counts(sample.complete)[1], recipe),
        constrained=np.float64(1),
        learning=np.float64(1),
    )
    return Prepared(plan, layout, rule_of_thumb(layout.unit, share * sample.measured.sum()))


def _levels(
    layout: Layout, support: Support, total: Integers, treated: Integers, recipe: Recipe
) -> Levels | None:
    """`treated` counts those with a known outcome in each cell."""
    grid, share = layout.grid, recipe.method.training_share(recipe.folds)
    if not len(grid.atoms) and not total[:, grid.early_cell].any():
        return None
    patients = share * treated.sum()
    cover: Floats = evidence(total[0] / total[0].sum(), treated / treated.sum(), patients)
    fields: list[Any] = [
        padded(np.ones(len(grid.knots)), layout.nodes),
        anchors(grid, support, np.stack([total[0], treated]), cover),
        patients,
        recipe.method.pseudo_patients / (share * total[1].sum()),
    ]
    return Levels(*fields)
