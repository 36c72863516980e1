"""Where each arm's marker lies: hard edges, tied values, and the junctions they imply."""

import numpy as np

from jaxsurrogate.core.gopt import Support
from jaxsurrogate.core.grid import Flags, Floats, Grid, Integers, nearest

MAX_ATOMS = 3
_GAPS = 10
_MIN_SHARED = 10


def find_atoms(values: Floats, counts: Integers) -> Flags:
    """Which distinct values are spikes, such as a detection limit, and must not be smoothed.

    A spike holds at least 5% of the patients, 10 patients, and thrice as many as either
    neighbouring value.
    """
    neighbour = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    spike = (counts >= max(0.05 * counts.sum(), 10)) & (counts >= 3 * neighbour)
    found = np.flatnonzero(spike)
    spike[found[np.argsort(-counts[found], kind="stable")[MAX_ATOMS:]]] = False
    return spike if len(values) - spike.sum() >= 2 else np.zeros_like(spike)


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
        seen: Of shape (2, nodes): whether each arm has a patient at each atom.

    An atom with no treated patient is a piece of D_0. It joins the nearest point that both arms
    reach, or, as early failures have no neighbour, it keeps a ratio of its own.
    """
    knots, atoms = grid
    junction, source = np.tile(np.arange(seen.shape[1], dtype=np.int32), (2, 1))
    if len(knots):
        junction[: len(knots)] = nearest(knots, np.clip(knots, *treated))
        source[: len(knots)] = nearest(knots, np.clip(knots, *reach))
    atom = np.arange(len(knots), grid.early_cell)
    lone = atom[~seen[1, atom]]
    shared = np.append(np.unique(junction[: len(knots)]), atom[seen[:, atom].all(0)])
    if len(lone) and len(shared):
        position = np.concatenate([knots, atoms])
        shared = shared[np.argsort(position[shared])]
        junction[lone] = shared[nearest(position[shared], position[lone])]
        source[lone] = np.where(seen[0, lone], lone, junction[lone])
    return Support(junction, source)  # type: ignore[arg-type]
