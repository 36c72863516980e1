"""R's .rds and .RData files, through rdata."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurrogate.data.formats.frames import to_column
from jaxsurrogate.data.formats.optional import library
from jaxsurrogate.data.table import Column, Source, Table, Use, check_row_count, numbered_row
from jaxsurrogate.support.problems import InputError

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_DATES = ("Date", "POSIXct", "hms", "ITime", "yearmon", "yearqtr", "dates", "times", "date")
_NO_INTEGER64 = np.iinfo(np.int64).min


class _Vector(NamedTuple):
    """An R vector, and the attributes that say what its values mean."""

    values: Any
    attributes: Mapping[str, Any]


class _Frame(_Vector):
    """A data frame, whose values are its columns by name."""


def open_r(path: Path, encoding: str | None) -> list[Source]:
    """The data frames of an R file that has been unpacked."""
    with library("rdata", "R") as rdata, warnings.catch_warnings():
        # It warns of each class that it has no constructor for, such as a tibble's.
        warnings.simplefilter("ignore", UserWarning)
        data = path.read_bytes()
        parsed = rdata.parser.parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")
        classes = ("factor", "difftime", "haven_labelled", "labelled", "integer64", *_DATES)
        content = rdata.conversion.convert(
            parsed,
            {"data.frame": _Frame} | dict.fromkeys(classes, _Vector),
            default_encoding=encoding or parsed.extra.encoding or "utf-8",
            force_default_encoding=encoding is not None,
        )
    named = content if isinstance(content, dict) else {None: content}
    frames = {name: each for name, each in named.items() if isinstance(each, _Frame)}
    if not (sources := [_source(f.values, name) for name, f in frames.items() if f.values]):
        raise InputError(
            "The R file holds no data frame. Save the trial with saveRDS(frame, path)."
        )
    return sources


def _source(vectors: Any, part: str | None) -> Source:
    names = list(map(str, vectors)) if isinstance(vectors, dict) else []

    def read(uses: Mapping[int, Use]) -> Table:
        with library("rdata", "R"):
            columns = {i: _column(names[i], vectors[names[i]]) for i in uses}
            (rows,) = {len(column.cells) for column in columns.values()}
        check_row_count(rows)
        return Table(columns, np.arange(rows))

    return Source(names, read, part=part and str(part), options=("encoding",))


def _column(name: str, vector: Any) -> Column:
    values, attributes = vector if isinstance(vector, _Vector) else (vector, {})
    classes = set(attributes.get("class", ()))
    if "factor" in classes:
        levels = pd.Series(attributes["levels"])
        cells = levels.reindex(np.ma.filled(values, 0) - 1).to_numpy()
        values = pd.Categorical(cells, levels.dropna(), ordered="ordered" in classes)
    elif "integer64" in classes:  # Its bits are stored as if they were a double's.
        integers = np.ma.getdata(values).view(np.int64)
        values = pd.arrays.IntegerArray(integers, integers == _NO_INTEGER64)
    elif "difftime" in classes and "hms" not in classes:
        values = pd.to_timedelta(_floats(values) * _SECONDS[attributes["units"][0]], "s")
    elif "Date" in classes:
        values = pd.to_datetime(_floats(values), unit="D")
    column = to_column(name, values, numbered_row)
    if classes.intersection(_DATES):
        return replace(column, declared="date")
    if (missing := attributes.get("na_values")) is not None:
        column = column.without(np.isin(column.cells, np.asarray(missing)))
    if (limits := attributes.get("na_range")) is not None:
        column = column.without((column.floats() >= limits[0]) & (column.floats() <= limits[1]))
    return replace(
        column,
        value_labels=_labels(attributes.get("labels")),
        description=" ".join(map(str, attributes.get("label", ()))),
    )


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)


def _labels(codes: Any) -> dict[Any, str]:
    """The `labels` of a haven vector: the codes, named by their labels."""
    if not getattr(codes, "coords", None):
        return {}
    (names,) = codes.coords.values()
    return dict(zip(codes.values.tolist(), map(str, names.values), strict=True))
