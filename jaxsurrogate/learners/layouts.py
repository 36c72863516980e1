"""Lay a smoother out on a trial's marker: its grid, tied values, hard edges and junctions.

This runs once, in NumPy. None of it depends on the weights or on the outcome.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxsurrogate.learners.fitter import Smoother
from jaxsurrogate.learners.gopt import Support
from jaxsurrogate.learners.grid import Grid, nearest
from jaxsurrogate.learners.levels import Unsmoothed
from jaxsurrogate.learners.spline import Spline
from jaxsurrogate.support.arrays import Flags, Floats, Integers, as_leaf, padded

_EVERYWHERE = np.array([-np.inf, np.inf])
_NORMAL = NormalDist()
MAX_ATOMS = 3
_GAPS = 10
_MIN_SHARED = 10
_ROOM = 0.1


class Layout(NamedTuple):
    """A smoother on its grid.

    Attributes:
        grid: Knots and atoms.
        nodes: The number of nodes with padding, which like trials share.
        smoother: The smoother's constants.
        edges: [control, treated] × [low, high] support in the whole sample; infinite where open.
        unit: The standard deviation of the scale that is smoothed on.
        spacing: The typical distance between knots on that scale.
    """

    grid: Grid
    nodes: int
    smoother: Smoother
    edges: Floats
    unit: float
    spacing: float


def levels_layout(levels: Floats) -> Layout:
    """For a discrete marker."""
    nodes, edges = 16 * ((len(levels) + 1) // 16 + 1), np.array([_EVERYWHERE] * 2)
    return Layout(Grid(np.empty(0), levels), nodes, Unsmoothed(), edges, 1.0, 0.0)


def spline_layout(
    marker: Floats,
    treated: Flags,
    patient: float,
    size: int,
    fixed: bool = True,
    level: float | None = None,
) -> Layout:
    """For the splines, with knots at quantiles and at each hard edge.

    `patient` is one treated patient's share of a training set. A marker that is not `fixed`, such
    as a score that each fold learns anew, has no atoms and no edges to find. `level` is a
    value that is an atom however few patients have it.
    """
    values, counts = np.unique(marker, return_counts=True)
    spike = find_atoms(values, counts, level) & fixed
    atoms = values[spike]
    smooth = ~np.isin(marker, atoms) & fixed
    edges = hard_edges(np.sort(marker[smooth & ~treated]), np.sort(marker[smooth & treated]))

    # An atom at either end is a censored tail and keeps its ranks; one inside would tear a hole.
    rest = values[~spike]
    counts = np.where(spike & (values > rest[0]) & (values < rest[-1]), 0, counts)
    midrank = ((np.cumsum(counts) - counts / 2) / counts.sum())[~spike]
    chosen, scores = _spread_knots(midrank, np.searchsorted(rest, edges[np.isfinite(edges)]), size)
    knots = rest[chosen]
    scores = _working_scale(knots, scores, midrank[chosen])
    return _on_knots(Grid(knots, atoms), scores, edges, patient, size)


def score_layout(score: Floats, patient: float, size: int) -> Layout:
    """For the splines, on a score of SD 1 in which the outcome's mean is all but linear.

    Such a score is smoothed on its own scale. Its ranks would spend the knots on a point mass that
    noise has spread, and each fold spreads it differently. The ends leave room for the folds.
    """
    low, high = np.arcsinh([score.min(), score.max()])
    knots = np.sinh(np.linspace(low - _ROOM, high + _ROOM, size))
    return _on_knots(Grid(knots, np.empty(0)), knots, np.array([_EVERYWHERE] * 2), patient, size)


def _on_knots(grid: Grid, scores: Floats, edges: Floats, patient: float, size: int) -> Layout:
    """`scores` are the knots' places on the scale that is smoothed on."""
    knots, atoms = grid
    nodes = size + MAX_ATOMS + 2
    within = (knots[:-1] >= edges[:, :1]) & (knots[1:] <= edges[:, 1:])
    cells = np.vstack([within, within.all(0)]).astype(float)
    spline = Spline(
        cells=as_leaf(padded(cells, nodes - 1)),
        width=as_leaf(padded(np.diff(scores), nodes, fill=1)),
        roughness=as_leaf(padded(_roughness(scores, cells, np.isin(knots, edges[1])), nodes)),
        reached=as_leaf(padded(cells[0], nodes - 1, fill=1)),
        patient=as_leaf(np.float64(patient)),
        ceiling=as_leaf(np.sqrt(1 / patient)),
    )
    # A patient on a knot belongs to the cell above it, so an upper edge moves just past its own.
    past = np.nextafter(knots, np.inf)
    upper = np.isin(knots, edges[:, 1]) & (past < np.append(knots[1:], -np.inf))
    grid = Grid(np.where(upper, past, knots), atoms)
    return Layout(grid, nodes, spline, edges, 1.0, float(np.median(np.diff(scores))))


def _spread_knots(midrank: Floats, required: Integers, size: int) -> tuple[Integers, Floats]:
    """Pick at most `size` of the distinct values, closest together where most patients are."""

    def score(index: Integers) -> Floats:
        return np.array([_NORMAL.inv_cdf(p) for p in midrank[index]])

    last = len(midrank) - 1
    required = np.unique(np.concatenate([[0, last], required]))
    warped = np.arcsinh(score(required))
    # When atoms hold most patients the rest span few scores, and need few knots.
    count = min(size + 2 - len(required), 2 + int(size * (warped[-1] - warped[0]) / 3))
    targets, step = np.linspace(warped[0], warped[-1], count, retstep=True)
    free = targets[np.abs(targets[:, None] - warped).min(1) > step / 2]
    found = np.searchsorted(midrank, [_NORMAL.cdf(z) for z in np.sinh(free)])
    chosen = np.unique(np.concatenate([required, np.minimum(found, last)]))
    return chosen, score(chosen)


def _working_scale(knots: Floats, scores: Floats, ranks: Floats) -> Floats:
    """Where the knots lie on the scale that is smoothed on, which has an SD near 1.

    Plain normal scores undo skewness, but they kink every curve wherever the pooled density
    jumps. So only the trend of their stretch is removed, which acts like a Box–Cox power chosen
    by the data. What is left is kept, up to a factor of 4 that disarms outliers and gaps.
    """
    if len(knots) < 6:
        return scores
    step, mass = np.diff(scores), np.diff(ranks)
    stretch = np.log(np.diff(knots) / step)
    line = np.stack([np.ones_like(step), scores[:-1] + step / 2])
    weight = mass
    for _ in range(3):
        trend = np.linalg.solve((line * weight) @ line.T, (line * weight) @ stretch)
        rest = stretch - trend @ line
        weight = mass / np.maximum(np.abs(rest), 1.0)
    scale = np.append(0, np.cumsum(step * np.exp(np.clip(rest, -np.log(4), np.log(4)))))

    def spread(position: Floats) -> float:
        middle, share = (position[:-1] + position[1:]) / 2, mass / mass.sum()
        return np.sqrt(share @ (middle - share @ middle) ** 2)

    return scale * spread(scores) / spread(scale)


def _roughness(scores: Floats, cells: Floats, junction: Flags) -> Floats:
    """The weight of each inner knot's squared change of slope in each curve's ∫ (f″)²."""
    step = np.diff(scores)
    weight = cells[:, :-1] * cells[:, 1:] * 2 / (step[:-1] + step[1:])
    # m_1 meets a junction from one side, with a bias set by its curvature. Letting m_0 bend there
    # gives it the same bias, which cancels in the difference that g carries over D_0.
    weight[0, junction[1:-1]] = 0
    return weight


def find_atoms(values: Floats, counts: Integers, level: float | None = None) -> Flags:
    """Which distinct values are spikes, such as a detection limit, and must not be smoothed.

    A spike holds at least 5% of the patients, 10 patients, and thrice as many as either
    neighbouring value. `level` is one in any case.
    """
    neighbour = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    spike = (counts >= max(0.05 * counts.sum(), 10)) & (counts >= 3 * neighbour)
    required = values == level
    found = np.flatnonzero(spike & ~required)
    spike[found[np.argsort(-counts[found], kind="stable")[MAX_ATOMS - required.sum() :]]] = False
    spike |= required
    return spike if len(values) - spike.sum() >= 2 else required


def _lower_edge(own: Floats, other: Floats) -> float:
    """The value at which an arm stops abruptly while the other goes on, or −∞. Both are sorted.

    In a tail that only thins out, the other arm's patients fall into the gaps between this
    arm's lowest values in comparable numbers. At a hard edge one gap holds far more of them
    than the next ten together. A few strays may lie beyond it.
    """
    strays = min(2 + len(own) // 500, len(own) // 20)
    below = np.searchsorted(other, own[: strays + _GAPS + 1])
    in_gap = np.diff(below, prepend=0)[: len(below) - _GAPS]
    in_next = below[_GAPS:] - below[:-_GAPS]
    hard = np.flatnonzero((in_gap >= 8) & (in_gap > 1.5 * in_next))
    return float(own[hard[-1]]) if len(hard) else -np.inf


def hard_edges(control: Floats, treated: Floats) -> Floats:
    """[[control low, high], [treated low, high]] from sorted markers; infinite where not hard."""
    edges = np.array([[-np.inf, np.inf]] * 2)
    if min(len(control), len(treated)) <= _GAPS:
        return edges
    found = np.array(
        [
            [_lower_edge(own, other), -_lower_edge(-own[::-1], -other[::-1])]
            for own, other in ((control, treated), (treated, control))
        ]
    )
    low, high = found[:, 0].max(), found[:, 1].min()
    shared = min(np.sum((arm >= low) & (arm <= high)) for arm in (control, treated))
    # With next to no common support there is nothing to fit r on, or to join g at.
    return found if shared >= _MIN_SHARED and low < high else edges


def join(grid: Grid, treated: Floats, reach: Floats, seen: Flags) -> Support:
    """Say where each node takes its curves from.

    Args:
        grid: The grid.
        treated: The ends of the treated support, which are knots or infinite.
        reach: The ends of the data, beyond which g is flat.
        seen: Of shape (2, nodes): whether each arm has a patient in each cell.

    If no treated patient lies between the knots, they are all a piece of D_0, which joins the
    nearest atom that both arms reach.
    """
    knots, atoms = grid
    count, early = len(knots), grid.early_cell
    junction, source = np.tile(np.arange(seen.shape[1], dtype=np.int32), (2, 1))
    reached = seen[:, :early].copy()
    if count:
        junction[:count] = nearest(knots, np.clip(knots, *treated))
        source[:count] = nearest(knots, np.clip(knots, *reach))
        reached[:, :count] = [_spanned(cells) for cells in seen[:, :count]]
        reached[1, :count] = reached[1, :count].any()
    position = np.concatenate([knots, atoms])
    lone = np.flatnonzero(~reached[1, :count])
    shared = np.flatnonzero(reached.all(0) & (junction[:early] == np.arange(early)))
    if len(shared):
        shared = shared[np.argsort(position[shared])]
        junction[lone] = shared[nearest(position[shared], position[lone])]
        source[lone] = np.where(reached[0, lone], source[lone], junction[lone])
    return Support(junction, source)


def anchors(grid: Grid, support: Support, counts: Integers, evidence: Floats) -> Integers:
    """The node that each atom borrows from, as far as it lacks treated patients.

    That is the nearest other point that both arms reach, and that the treated cover in full or
    better than this one. Early failures have no neighbour. They borrow from the empty last node,
    so that with none among the treated their g is their outcome.
    """
    count, early = len(grid.knots), grid.early_cell
    position, anchor = np.concatenate(grid), np.arange(counts.shape[1], dtype=np.int32)
    reached = counts[:, :early] > 0
    if count:
        reached[:, :count] = [_spanned(cells) for cells in reached[:, :count]]
    shared = reached.all(0) & (support.junction[:early] == anchor[:early])
    cover = np.append(np.ones(count), evidence[count:early].clip(max=1))
    for node in range(count, early):
        better = shared & ((cover > cover[node]) | (cover == 1)) & (np.arange(early) != node)
        if better.any():
            distance = np.where(better, np.abs(position - position[node]), np.inf)
            anchor[node] = np.lexsort([position, distance])[0]
    anchor[early] = len(anchor) - 1
    return anchor


def _spanned(occupied: Flags) -> Flags:
    """The knots from the first occupied cell to the end of the last."""
    touched = occupied | np.append(False, occupied[:-1])
    return np.logical_or.accumulate(touched) & np.logical_or.accumulate(touched[::-1])[::-1]
