"""From validated arrays to the plan that the estimator runs on."""

from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.core.binning import Rows
from jaxsurrogate.core.censoring import order_follow_up
from jaxsurrogate.core.crossfit import Plan
from jaxsurrogate.core.effects import Frame
from jaxsurrogate.core.gopt import Support
from jaxsurrogate.core.layout import layouts
from jaxsurrogate.core.layout.kernel import kernel_layout, trimmed_support
from jaxsurrogate.core.layout.supports import join
from jaxsurrogate.support.arrays import Flags, Floats, Integers, bucket, padded


class Sample(NamedTuple):
    """A trial as arrays. `marker` is NaN for an early failure, and `time` None if uncensored."""

    outcome: Floats
    marker: Floats
    treated: Flags
    observed: Flags
    time: Floats | None = None


class Recipe(NamedTuple):
    """The choices that shape a plan; `robust` is False for the paper's method."""

    robust: bool
    discrete: bool
    folds: int
    repeats: int
    knots: int
    allocation: float
    seed: int


class Prepared(NamedTuple):
    """A plan, with its layout and its rule-of-thumb bandwidth."""

    plan: Plan
    layout: layouts.Layout
    bandwidth: float


def rule_of_thumb(sd: float, n: float) -> float:
    """Scott's rule, undersmoothed by n^(−0.06)."""
    return 1.06 * sd * n ** (-0.2 - 0.06)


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


def prepare(sample: Sample, recipe: Recipe) -> Prepared:
    """Fix the folds, the grid and the supports. The plan's direction is left at +1."""
    size = bucket(len(sample.marker))
    stratum = sample.treated + 2 * ~sample.observed
    fold = assign_folds(stratum, recipe.folds, recipe.repeats, recipe.seed)
    measured = sample.observed & ~np.isnan(sample.marker)
    marker, treated = sample.marker[measured], sample.treated[measured]
    share = (recipe.folds - 1 if recipe.robust else 1) / recipe.folds
    one_patient = 1 / (share * np.sum(sample.treated & sample.observed))

    fold_edges = None
    if recipe.discrete:
        layout = layouts.levels_layout(np.unique(marker), one_patient * recipe.robust)
    elif recipe.robust:
        layout = layouts.spline_layout(marker, treated, one_patient, recipe.knots)
    else:
        subsets = [slice(None), *(fold[0, measured] == k for k in range(recipe.folds))]
        edges = np.array([trimmed_support(marker[i], treated[i]) for i in subsets])
        rule = rule_of_thumb(marker.std(ddof=1), share * len(marker))
        layout, fold_edges = kernel_layout(marker, edges, rule, recipe.knots), edges[1:]

    cell, offset = layout.grid.locate(sample.marker)
    known = sample.outcome[sample.observed]
    centre, scale = known.mean(), known.std()
    arrays: list[Any] = [
        (sample.outcome - centre) / scale,
        sample.treated.astype(np.int32),
        cell.astype(np.int32),
        offset,
        fold,
    ]
    support, fold_support = _supports(sample, recipe, layout, cell, fold, fold_edges)
    constants: Any = np.array([centre, scale, 1.0, recipe.allocation])
    time = sample.time
    plan = Plan(
        rows=Rows(*(padded(array, size) for array in arrays)),  # type: ignore[arg-type]
        censoring=None
        if time is None
        else order_follow_up(time, sample.observed, sample.treated, size),
        smoother=layout.smoother,
        fold_support=fold_support,
        support=support,
        frame=Frame(*constants),
        given=None,
        folds=recipe.folds,
        pooled=recipe.robust,
    )
    return Prepared(plan, layout, rule_of_thumb(layout.unit, share * len(marker)))


def _supports(
    sample: Sample,
    recipe: Recipe,
    layout: layouts.Layout,
    cell: Integers,
    fold: Integers,
    fold_edges: Floats | None,
) -> tuple[Support, Support | None]:
    """The whole sample's support, and each training set's unless they share it."""
    slot = (sample.treated * layout.nodes + cell)[sample.observed]
    table = 2 * layout.nodes
    total = np.bincount(slot, minlength=table).reshape(2, -1)
    if recipe.robust and not recipe.discrete:
        return join(layout.grid, layout.edges[1], np.array([-np.inf, np.inf]), total > 0), None

    def support(edges: Floats, counts: Integers) -> Support:
        return join(layout.grid, edges[1], edges[0], counts > 0)

    each = []
    for labels in fold[:, sample.observed].astype(int):
        own = np.bincount(labels * table + slot, minlength=recipe.folds * table)
        for k, counts in enumerate(own.reshape(recipe.folds, 2, -1)):
            edges = layout.edges if fold_edges is None else fold_edges[k]
            each.append(support(edges, total - counts if recipe.robust else counts))
    stacked: Any = np.array(each).reshape(*fold.shape[:1], recipe.folds, 2, -1)
    return support(layout.edges, total), Support(stacked[:, :, 0], stacked[:, :, 1])
