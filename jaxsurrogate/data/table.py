"""The requested columns of any source, before their cells are interpreted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurrogate.support.keywords import MAX_ROWS
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import quote


@dataclass(frozen=True, eq=False)
class Column:
    """One column as the source holds it.

    Attributes:
        name: As the source spells it.
        cells: A one-dimensional NumPy or pandas array.
        place: From a position to words that help the user find the row, such as "line 7".
        value_labels: What a Stata or SPSS file calls each code.
        decimal: The decimal mark that the rest of the source suggests, if it suggests one.
        private: True where nobody else holds `cells`, so that a trial need not copy them.
    """

    name: str
    cells: Any
    place: Callable[[int], str]
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    decimal: str | None = "."
    private: bool = False

    def distinct(self) -> tuple[NDArray[np.intp], list[Any]]:
        """Each row's position among the distinct cells (-1 where null), and those cells."""
        try:
            if isinstance(self.cells, pd.Categorical) and _all_in_use(self.cells):
                codes, cells = self.cells.codes, self.cells.categories
            else:
                codes, cells = pd.factorize(self.cells)
        except (TypeError, NotImplementedError) as error:
            raise InputError(
                f"Column {quote(self.name)} holds lists or other nested values. "
                "Give one number or label in each row."
            ) from error
        return codes, [
            cell.decode("utf-8", "backslashreplace") if isinstance(cell, bytes) else cell
            for cell in cells
        ]

    def refuse(self, rows: NDArray[np.bool_], problem: str, remedy: str) -> InputError:
        """An error that points to the first of the offending `rows`."""
        first, count = int(rows.argmax()), int(rows.sum())
        extent = f" {count:,} rows are affected." if count > 1 else ""
        return InputError(
            f"Column {quote(self.name)}, {self.place(first)}: {quote(self.cells[first])} "
            f"{problem}.{extent} {remedy}"
        )


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that were asked for.

    Attributes:
        columns: Keyed by the name that was asked for.
        index: Each row's label.
        encoding_assumed: True for text in a legacy code page, which a file does not name.
    """

    columns: Mapping[str, Column]
    index: NDArray[Any]
    encoding_assumed: bool = False


def _all_in_use(cells: pd.Categorical) -> bool:
    """A quick test, which may say no to be safe: a few categories, all in the first rows."""
    return len(set(cells.codes[:200].tolist()) - {-1}) == len(cells.categories)


def check_row_count(rows: int) -> None:
    """Refuse a source that is too long, before any work is spent on it."""
    if rows > MAX_ROWS:
        raise InputError(
            f"The data have {rows:,} rows, and the limit is {MAX_ROWS:,}. "
            "Give one row for each patient, or analyse a random sample."
        )


def numbered_row(position: int) -> str:
    """A row as a statistics package numbers it."""
    return f"row {position + 1}"
