"""Data that are already in memory: pandas and polars frames, and dicts of arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.data.names import locate
from jaxsurrogate.data.table import Column, Table, check_row_count
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import printable, quote


def read_frame(source: Any, wanted: Sequence[str]) -> Table:
    """The wanted columns of a frame or a dict."""
    names = _names(source)
    chosen = {name: names[i] for name, i in locate(wanted, names).items()}
    given = {key: source[key] for key in chosen.values()}
    cells = {key: _cells(key, values) for key, values in given.items()}

    lengths = {len(values) for values in cells.values()}
    if len(lengths) > 1:
        sizes = ", ".join(f"{quote(key)} has {len(values):,}" for key, values in cells.items())
        raise InputError(f"The columns differ in length: {sizes}. Give one value for each patient.")
    rows = lengths.pop()
    check_row_count(rows)
    if isinstance(source, pd.DataFrame):
        index = source.index.to_numpy(copy=True)
    else:
        _check_aligned(given)
        index = np.arange(rows)

    def place(position: int) -> str:
        return f"row {printable(index[position])}"

    return Table({name: Column(str(key), cells[key], place) for name, key in chosen.items()}, index)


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
        "The data must be a file's path, a pandas or polars DataFrame, or a dict of arrays, "
        f"not {quote(type(source).__name__)}.{remedy}"
    )


def _is_polars(value: Any) -> bool:
    return any(kind.__module__.startswith("polars.") for kind in type(value).__mro__)


def _cells(name: Any, values: Any) -> Any:
    if _is_polars(values):
        values = values.to_numpy()
    elif isinstance(values, list | tuple | range | np.ma.MaskedArray) and _is_flat(values):
        # NumPy would turn a NaN among labels into the text "nan", and ignore a mask.
        try:
            values = pd.Series(values)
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


def _is_flat(values: Any) -> bool:
    return bool(getattr(values, "ndim", 1) == 1)


def _check_aligned(given: Mapping[Any, Any]) -> None:
    # pandas users expect Series to be paired by label, so pairing by position would mix patients.
    indexes = [(key, value.index) for key, value in given.items() if isinstance(value, pd.Series)]
    for key, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise InputError(
                f"Columns {quote(indexes[0][0])} and {quote(key)} are Series with different "
                "indexes. Put them in one DataFrame, so that their rows are aligned."
            )
