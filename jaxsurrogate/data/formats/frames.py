"""Data that are already in memory: pandas and polars frames, and dicts of arrays."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from jaxsurrogate.data.table import (
    EXACT_INTEGERS,
    SMALL_TABLE,
    Column,
    DataSource,
    SourceTable,
    Use,
    check_row_count,
)
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import casefolded, printable, quote


def open_frame(source: Any) -> DataSource:
    """A frame or a dict. The named levels of a pandas index are columns too."""
    names, is_pandas = _names(source), isinstance(source, pd.DataFrame)
    own, taken = len(names), set(map(casefolded, names))
    if is_pandas:
        names += [name for name in source.index.names if name and casefolded(name) not in taken]

    def values(position: int) -> object:
        if position >= own:
            return source.index.get_level_values(source.index.names.index(names[position]))
        return source.iloc[:, position] if is_pandas else source[names[position]]

    def read(uses: Mapping[int, Use]) -> SourceTable:
        def place(position: int) -> str:
            return f"row {printable(index[position])}"

        given = {position: values(position) for position in uses}
        columns = {i: to_column(names[i], each, place) for i, each in given.items()}
        lengths = {len(column.cells) for column in columns.values()}
        if len(lengths) > 1:
            sizes = ", ".join(f"{quote(c.name)} has {len(c.cells):,}" for c in columns.values())
            raise InputError(
                f"The columns differ in length: {sizes}. Give one value for each patient."
            )
        rows = lengths.pop()
        check_row_count(rows)
        if not is_pandas:
            _check_aligned({names[i]: each for i, each in given.items()})
        index = source.index.to_numpy(copy=True) if is_pandas else np.arange(rows)
        return SourceTable(columns, index)

    return DataSource(
        names, read, small=not isinstance(source, Mapping) and len(source) <= SMALL_TABLE
    )


def to_column(
    name: object, values: object, place: Callable[[int], str], typed: bool = False
) -> Column:
    """A column from any one-dimensional array or list. A `typed` file chose to store any text."""
    column = Column(str(name), _cells(name, values), place)
    if typed and not column.numeric and infer_dtype(column.cells) in ("string", "bytes"):
        return replace(column, declared="text")
    if isinstance(column.cells, pd.Categorical):
        return replace(column, declared="category")
    return column


def _names(source: Any) -> list[Any]:
    if isinstance(source, pd.DataFrame):
        if source.columns.nlevels > 1:
            raise InputError("The frame's columns have several levels. Give each a single name.")
        return source.columns.tolist()
    if isinstance(source, Mapping):
        return list(source)
    if _is_polars(source) and hasattr(source, "get_column"):
        return list(source.columns)
    remedy = " Call .collect() on it first." if _is_polars(source) else ""
    raise InputError(
        "The data must be a file's path, a pandas or polars DataFrame, a dict of arrays, or a "
        f"list of those, not {quote(type(source).__name__)}.{remedy}"
    )


def _is_polars(value: object) -> bool:
    return any(kind.__module__.startswith("polars.") for kind in type(value).__mro__)


def _cells(name: object, values: Any) -> Any:
    if _is_polars(values):
        levels = values.dtype.categories if type(values.dtype).__name__ == "Enum" else None
        gaps = values.dtype.is_integer() and values.null_count()
        values = values.to_list() if gaps else values.to_numpy()
        if levels is not None:
            values = pd.Categorical(values, levels.to_list(), ordered=True)
    flat = getattr(values, "ndim", 1) == 1
    if flat and isinstance(values, list | tuple | range | np.ma.MaskedArray):
        # NumPy would turn a NaN among labels into the text "nan", and ignore a mask.
        try:
            series = pd.Series(values)
            # A gap makes floats of integers, and long labels would then merge.
            inexact = series.dtype.kind == "f" and series.abs().max() >= EXACT_INTEGERS
            values = pd.Series(values, dtype=object) if inexact else series
        except OverflowError:  # pandas 2, on an integer beyond float64. Its row is named later.
            values = pd.Series(values, dtype=object)
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if hasattr(values, "__array__") and np.ndim(values) == 1:
        array = np.asarray(values)
        return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())
    raise InputError(
        f"Column {quote(name)} must be a list or a one-dimensional array, "
        "with one value for each patient."
    )


def _check_aligned(given: Mapping[object, object]) -> None:
    # pandas users expect Series to be paired by label, so pairing by position would mix patients.
    indexes = [(key, value.index) for key, value in given.items() if isinstance(value, pd.Series)]
    for key, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise InputError(
                f"Columns {quote(indexes[0][0])} and {quote(key)} are Series with different "
                "indexes. Put them in one DataFrame, so that their rows are aligned."
            )
