"""Sources, and the columns read from them, before their cells are interpreted."""

import importlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurrogate.data.words import as_typed, spelling
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.keywords import MAX_ROWS
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import printable, quote

# What a column is read for. Labels and identifiers keep their spelling, so that 01 is not 1.
Use = Literal["value", "label", "identifier"]
# Positions, or a slice of all rows, which takes no copy.
KeptRows = NDArray[np.intp] | slice
# Up to this many rows, a table may have been touched by hand.
SMALL_TABLE = 50_000
# From here on, a float cannot tell one integer from the next.
EXACT_INTEGERS = 2**53


class BadRowsError(InputError):
    """Some rows cannot be used. `cause` holds the column, those rows, and what is wrong in them."""

    def __init__(self, message: str, cause: "tuple[Column, Flags, str]") -> None:
        super().__init__(message)
        self.cause = cause

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        # No patient's data may reach a pickle.
        return InputError, (str(self),)


@dataclass(frozen=True, eq=False)
class Column:
    """One column as the source holds it.

    Attributes:
        name: As the source spells it.
        cells: A one-dimensional NumPy or pandas array.
        place: From a position to words that help the user find the row, such as "line 7".
        value_labels: What a Stata, SPSS or R file calls each code.
        description: The variable's label in such a file.
        declared: What the source says that the cells are, if no quantities. A "date" is a time
            of day, a month or the like, which is stored as a number and has no day.
        decimal: The decimal mark that the rest of the source suggests, if it suggests one.
        private: True where nobody else holds `cells`, so that a trial need not copy them.
        unknown: The rows that are missing whatever their cell holds, if there are any.
        notices: What the user should know about how the column was read.
        levels: The labels that are read as 0, 1, 2 and so on, if the user has listed them.
        operands: For a difference, its two columns. Its own cells are then the first's.
        zone_unknown: True for instants that are held in UTC, because the file does not say in
            which time zone they were recorded.
    """

    name: str
    cells: Any
    place: Callable[[int], str]
    value_labels: Mapping[object, str] = field(default_factory=dict)
    description: str = ""
    declared: Literal["category", "text", "date"] | None = None
    decimal: str | None = "."
    private: bool = False
    unknown: Flags | None = None
    notices: tuple[Notice, ...] = ()
    levels: Sequence[str | float] = ()
    operands: tuple["Column", ...] = ()
    zone_unknown: bool = False

    @property
    def ordered(self) -> bool:
        """True where the cells are categories with an order."""
        return isinstance(self.cells, pd.Categorical) and bool(self.cells.ordered)

    @property
    def numeric(self) -> bool:
        """True where the cells are stored as numbers."""
        return self.cells.dtype.kind in "biuf"

    def floats(self) -> Floats:
        """The cells of a `numeric` column, NaN where missing. Not to be written to."""
        if isinstance(self.cells, np.ndarray):
            with np.errstate(invalid="ignore"):
                values = self.cells.astype(np.float64, copy=not self.private)
        else:
            values = self.cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        # R's NA is a signalling NaN, which `np.nanmin` and its like do not skip.
        missing = np.isnan(values) if self.unknown is None else np.isnan(values) | self.unknown
        values = np.where(missing, np.nan, values) if missing.any() else values
        single = self.cells.dtype.kind == "f" and getattr(self.cells.dtype, "itemsize", 8) == 4
        return as_typed(values) if single else values

    def distinct(self) -> tuple[NDArray[np.intp], list[Any]]:
        """Each row's position among the distinct cells (-1 where null), and those cells."""
        try:
            if self.unknown is not None:
                codes = np.full(len(self.cells), -1)
                codes[~self.unknown], cells = pd.factorize(self.cells[~self.unknown])
            elif isinstance(self.cells, pd.Categorical) and _all_in_use(self.cells):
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

    def label(self, cell: object) -> str:
        """What the source calls a cell."""
        return self.value_labels.get(cell) or spelling(cell)

    def take(self, rows: NDArray[np.intp]) -> "Column":
        """The column of those rows, which still knows where they are in the source."""
        place = self.place
        return replace(
            self,
            cells=self.cells[rows],
            place=lambda position: place(int(rows[position])),
            private=True,
            unknown=None if self.unknown is None else self.unknown[rows],
            operands=tuple(each.take(rows) for each in self.operands),
        )

    def without(self, rows: Flags) -> "Column":
        """The column with those rows missing."""
        if not rows.any():
            return self
        return replace(self, unknown=rows if self.unknown is None else rows | self.unknown)

    def noting(self, code: str, message: str) -> "Column":
        """The column with one more notice."""
        return replace(self, notices=(*self.notices, Notice(code, message)))

    def refuse(self, rows: Flags, problem: str, remedy: str) -> InputError:
        """An error that points to the first of the offending `rows`."""
        first, count = int(rows.argmax()), int(rows.sum())
        extent = f" {count:,} rows are affected." if count > 1 else ""
        known = self.unknown is None or not self.unknown[first]
        cell = quote(self.cells[first]) if known and not self.operands else "the value"
        return BadRowsError(
            f"Column {quote(self.name)}, {self.place(first)}: {cell} {problem}.{extent} {remedy}",
            (self, rows, problem),
        )

    def cells_in(self, rows: Flags) -> list[object]:
        """The distinct cells of some rows, other than nulls."""
        codes, cells = self.distinct()
        return [cells[code] for code in np.unique(codes[rows & (codes >= 0)])]


@dataclass(frozen=True, eq=False)
class SourceTable:
    """The columns that were asked for.

    Attributes:
        columns: Keyed as they were asked for: by position from a `DataSource`, and later by name.
        index: Each row's label.
        notices: What the user should know about how the rows were read.
    """

    columns: Mapping[Any, Column]
    index: NDArray
    notices: tuple[Notice, ...] = ()

    def take(self, rows: NDArray[np.intp]) -> "SourceTable":
        """The table of those rows."""
        columns = {key: column.take(rows) for key, column in self.columns.items()}
        return replace(self, columns=columns, index=self.index[rows])


@dataclass(frozen=True, eq=False)
class DataSource:
    """One table of a file, or a frame, whose names are known and whose cells can be read.

    Attributes:
        names: The columns' names.
        read: From some columns' positions, each with its use, to those columns.
        title: What messages call it where there are several sources.
        part: Its name, if it is one of the tables that a workbook or an archive can hold.
        options: The fields of `Reading` that bear on it.
        advice: What to add to the error for a name that it lacks.
        small: True if it may have been made by hand, with totals among its rows.
        encoding_assumed: True for text in a legacy code page, which a file does not name.
        weight: The column that the file itself declares to be a case weight; "" if it declares
            one and a damaged header hides which.
    """

    names: Sequence[object]
    read: Callable[[Mapping[int, Use]], SourceTable]
    title: str = ""
    part: str | None = None
    options: tuple[str, ...] = ()
    advice: str = ""
    small: bool = False
    encoding_assumed: bool = False
    weight: str | None = None


@contextmanager
def naming_source(title: str) -> Iterator[None]:
    """Say in which source an error arose, if it has a title."""
    try:
        yield
    except InputError as error:
        if title:
            raise InputError(f"In {title}: {error}") from error
        raise


def _all_in_use(cells: pd.Categorical) -> bool:
    """A quick test, which may say no to be safe: a few categories, all in the first rows."""
    return len(set(cells.codes[:200].tolist()) - {-1}) == len(cells.categories)


def check_row_count(rows: int) -> None:
    """Refuse a source that is too long, before any work is spent on it."""
    if rows > MAX_ROWS:
        raise InputError(
            f"The data have {rows:,} rows, and the limit is {MAX_ROWS:,}. "
            "Leave out the rows that are not needed, or analyse a random sample of the patients."
        )


def milliseconds(values: Floats, unit: int) -> NDArray[np.timedelta64]:
    """Counts of a unit of so many milliseconds. Nanoseconds would not reach the year 9999."""
    with np.errstate(invalid="ignore"):
        return np.rint(values * unit).astype("timedelta64[ms]")


def numbered_row(position: int) -> str:
    """A row as a statistics package numbers it."""
    return f"row {position + 1}"


@contextmanager
def optional_library(module: str, kind: str, advice: str = "") -> Iterator[ModuleType]:
    """Import `module` to read a `kind` of file, and turn its failures into `InputError`."""
    try:
        imported = importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise InputError(
            f"Reading {kind} files needs {package}. Install it with `pip install {package}`, or "
            'get every format with `pip install ".[files]"` in a clone of jaxsurrogate.'
        ) from error
    try:
        yield imported
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged file raises almost anything from these parsers.
        raise InputError(
            f"The file cannot be read as {kind} ({printable(error)}). It may be damaged or "
            f"encrypted: export it again, or save it as CSV.{advice}"
        ) from error
