"""Codes that stand for a missing value, by the user's word or by their label."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.patients.selectors import matching
from jaxsurrogate.data.table import Column
from jaxsurrogate.data.words import label_key, says_missing, spelling
from jaxsurrogate.support.text import listing, quote


def mark_unknown(column: Column, missing_values: Sequence[Any]) -> Column:
    """The column with such codes missing."""
    if missing_values:
        column = column.without(_holding(column, missing_values))
    labelled = [code for code, label in column.value_labels.items() if says_missing(label)]
    found = {code: rows for code in labelled if (rows := _holding(column, [code])).any()}
    if not found:
        return column
    rows = np.logical_or.reduce(list(found.values()))
    codes = listing(f"{spelling(code)} = {column.value_labels[code]}" for code in found)
    return column.without(rows).noting(
        "labelled_missing",
        f"Column {quote(column.name)} is read as missing in {rows.sum():,} of the rows, because "
        f"of their value label: {codes}.",
    )


def _holding(column: Column, values: Sequence[Any]) -> NDArray[np.bool_]:
    if not column.numeric:
        return matching(column, values)
    keys = {label_key(value) for value in values}
    keys |= {code for code, label in column.value_labels.items() if label_key(label) in keys}
    codes = np.array([key for key in keys if not isinstance(key, str)], dtype=np.float64)
    # A code such as 99.9 may have been stored in single precision.
    with np.errstate(over="ignore"):
        return np.isin(column.floats(), np.concatenate([codes, codes.astype(np.float32)]))
