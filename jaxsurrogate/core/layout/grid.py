"""The grid on which g lives, and where a marker value falls on it.

Nodes are the knots of the marker's continuous part, then one node for each atom (a level of a
discrete marker, or a value that many patients share), then one for early failures, then padding.
Cell j runs from node j to node j + 1. An atom's patients sit at the left end of its cell.
"""

from typing import NamedTuple

import numpy as np

from jaxsurrogate.support.arrays import Floats, Integers


class Grid(NamedTuple):
    """Knots and atoms, both increasing and in the marker's units."""

    knots: Floats
    atoms: Floats

    @property
    def early_cell(self) -> int:
        """The cell of patients who failed before their marker was measured."""
        return len(self.knots) + len(self.atoms)

    @property
    def span(self) -> tuple[float, float]:
        """The least and greatest marker value on the grid."""
        points = np.concatenate([self.knots, self.atoms])
        return float(points.min()), float(points.max())

    def locate(self, marker: Floats) -> tuple[Integers, Floats]:
        """Each value's cell and its offset within it, from 0 to 1. NaN marks an early failure.

        A value off the knots that is no atom goes to the nearest knot or atom, so g is flat
        beyond the data.
        """
        knots, atoms = self
        missing = np.isnan(marker)
        marker = np.clip(np.where(missing, 0.0, marker), *self.span)
        if len(knots):
            inside = np.clip(marker, knots[0], knots[-1])
            cell = np.minimum(np.searchsorted(knots, inside, side="right") - 1, len(knots) - 2)
            offset = (inside - knots[cell]) / np.diff(knots)[cell]
            distance = np.abs(marker - inside)
        else:
            cell, offset = np.zeros(marker.shape, int), np.zeros(marker.shape)
            distance = np.full(marker.shape, np.inf)
        if len(atoms):
            atom = nearest(atoms, marker)
            on_atom = np.abs(marker - atoms[atom]) <= distance
            cell, offset = np.where(on_atom, len(knots) + atom, cell), offset * ~on_atom
        return np.where(missing, self.early_cell, cell), offset * ~missing


def nearest(points: Floats, values: Floats) -> Integers:
    """The index of the nearest of the increasing `points`; the lower one on a tie."""
    return np.searchsorted(points[:-1] / 2 + points[1:] / 2, values)
