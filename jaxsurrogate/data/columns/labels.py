"""From a column's cells to the groups that they name."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.table import Column
from jaxsurrogate.data.words import MISSING
from jaxsurrogate.support.text import fold


class Labels(NamedTuple):
    """Each row's position among the `names`, or -1 where its cell is missing."""

    codes: NDArray[np.intp]
    names: list[str]


def to_labels(column: Column) -> Labels:
    """The column's groups. Labels that differ only in case or spacing are one group."""
    codes, cells = column.distinct()
    groups: dict[str, int] = {}
    names: list[str] = []
    merged = np.full(len(cells) + 1, -1)  # The extra entry is the one that code -1 picks.
    for code, cell in enumerate(cells):
        name = column.label(cell)
        if (key := fold(name)) not in MISSING:
            if key not in groups:
                groups[key] = len(names)
                names.append(name)
            merged[code] = groups[key]
    return Labels(merged[codes], names)
