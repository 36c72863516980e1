"""R's .rds and .RData files. rdata parses them, and only the columns in use are converted."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurrogate.data.formats.frames import to_column
from jaxsurrogate.data.table import (
    Column,
    DataSource,
    SourceTable,
    Use,
    check_row_count,
    milliseconds,
    numbered_row,
    optional_library,
)
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import listing, printable, quote

if TYPE_CHECKING:
    from rdata.parser import RData, RObject

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_1970, _SECOND, _DAY = np.datetime64("1970-01-01", "ms"), 1000, 86_400_000
# As in POSIX, the offset of GMT+1 is the hour by which it lies west of Greenwich.
_FIXED_ZONE = re.compile(r"(?:[A-Za-z]{3,}|<[\w+-]+>)([+-]?)([01]?\d)(?::([0-5]\d))?")
_OTHER_DATES = ("hms", "ITime", "yearmon", "yearqtr", "dates", "times", "date")
_CLOCK_FIELDS = ("year", "mon", "mday", "hour", "min", "sec", "isdst")
_VECTORS = ("LGL", "INT", "REAL", "STR")
_NO_INTEGER64 = np.iinfo(np.int64).min
# Types that rdata lacks, each with one that is laid out alike. They occur in the environments of
# fitted models and functions: raw bytes, a package, the base namespace and an unbound value.
_STAND_INS = {24: 9, 248: 249, 250: 253, 252: 253}
_REMEDY = 'In R, save the trial alone with saveRDS(frame, "trial.rds").'


class _RValue:
    """An object of the file, whose parts are converted when they are asked for."""

    def __init__(self, node: RObject, convert: Callable[[RObject], NDArray]) -> None:
        self._node, self._convert = node.referenced_object or node, convert
        self.kind = self._node.info.type.name

    def values(self) -> NDArray:
        """The elements of an atomic vector."""
        return self._convert(replace(self._node, attributes=None))

    def attribute(self, name: str) -> _RValue | None:
        """The attribute of that name, if it has one."""
        return dict(self._pairs(self._node.attributes)).get(name)

    def listed(self, name: str) -> list:
        """The elements of an attribute, if it is an atomic vector."""
        found = self.attribute(name)
        return found.values().tolist() if found and found.kind in _VECTORS else []

    def members(self) -> list[tuple[str, _RValue]]:
        """The named parts of a workspace, a list or a data frame. Names may repeat."""
        if self.kind != "VEC":
            return list(self._pairs(self._node))
        pairs = zip(self.listed("names"), self._node.value, strict=False)
        return [(str(name), _RValue(node, self._convert)) for name, node in pairs]

    def _pairs(self, node: RObject | None) -> Iterator[tuple[str, _RValue]]:
        while node is not None and node.info.type.name == "LIST":
            if node.tag is not None:
                yield str(self._convert(node.tag)), _RValue(node.value[0], self._convert)
            node = node.value[1]


@contextmanager
def _rdata() -> Iterator[ModuleType]:
    with optional_library("rdata", "R") as rdata, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield rdata


def open_r(path: Path, encoding: str | None) -> list[DataSource]:
    """The data frames of an R file that has been unpacked. Its other objects are left alone."""
    with _rdata() as rdata:
        try:
            parsed = _parse(path.read_bytes())
        except (NotImplementedError, RecursionError, KeyError, ValueError) as error:
            if isinstance(error, ValueError) and "RObjectType" not in str(error):
                raise
            raise InputError(
                f"The R file holds an object that only R can read ({printable(error)}), and the "
                f"objects of a file cannot be read apart. {_REMEDY}"
            ) from error
        converter = rdata.conversion.SimpleConverter(
            {},
            default_encoding=encoding or parsed.extra.encoding or "utf-8",
            force_default_encoding=encoding is not None,
        )
        content = _RValue(parsed.object, converter.convert)
        if _is_frame(content):
            return [_source(content, None)]
        members = content.members()
        if sources := [_source(each, name) for name, each in members if _is_frame(each)]:
            return sources
    held = f", only {listing(name for name, _ in members)}" if members else ""
    raise InputError(f"The R file holds no data frame{held}. {_REMEDY}")


def _parse(data: bytes) -> RData:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    if not (start := re.match(rb"(RDX[23]\n)?X\n", data)):
        return parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")
    with suppress(NotImplementedError, ValueError):
        return parse_data(data, extension=".rda" if start[1] else ".rds")
    from rdata.parser._parser import BYTECODE_SPECIAL_SET
    from rdata.parser._xdr import ParserXDR

    bytecode = {kind.value for kind in BYTECODE_SPECIAL_SET}

    class TolerantParser(ParserXDR):
        def parse_R_object(
            self,
            reference_list: list[RObject] | None = None,
            bytecode_rep_list: list[RObject | None] | None = None,
            info_int: int | None = None,
        ) -> RObject:
            if info_int not in bytecode:  # An object's fourth byte is then its type.
                with self.file.getbuffer() as buffer:
                    at = self.file.tell() + 3
                    buffer[at] = _STAND_INS.get(buffer[at], buffer[at])
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)

    body = memoryview(data)[start.end() :]
    parser = TolerantParser(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    return parser.parse_all()


def _is_frame(value: _RValue) -> bool:
    return value.kind == "VEC" and "data.frame" in value.listed("class") and bool(value.members())


def _source(frame: _RValue, part: str | None) -> DataSource:
    members = frame.members()

    def read(uses: Mapping[int, Use]) -> SourceTable:
        with _rdata():
            columns = {i: _column(*members[i]) for i in uses}
            (rows,) = {len(column.cells) for column in columns.values()}
        check_row_count(rows)
        return SourceTable(columns, np.arange(rows))

    return DataSource([name for name, _ in members], read, part=part, options=("encoding",))


def _column(name: str, vector: _RValue) -> Column:
    if {"POSIXct", "POSIXlt"} & set(vector.listed("class")):
        column = _date_times(name, vector)
    else:
        column = _atomic(name, vector)
    return replace(column, description=" ".join(map(str, vector.listed("label"))))


def _date_times(name: str, vector: _RValue) -> Column:
    """A POSIXct counts seconds in UTC, and a POSIXlt lists the fields of the local clock."""
    zone = _zone(next(iter(vector.listed("tzone")), None) or "")
    if vector.kind != "VEC":
        instants = pd.DatetimeIndex(_1970 + milliseconds(_floats(vector.values()), _SECOND))
        cells = instants.tz_localize("UTC").tz_convert(zone or "UTC")
        return replace(to_column(name, cells, numbered_row), zone_unknown=zone is None)
    # R recycles short fields, and carries over those that are out of range.
    fields = dict(vector.members())
    parts = [_floats(fields[x].values()) for x in _CLOCK_FIELDS]
    year, month, day, hour, minute, second, summer = (
        np.resize(part, max(map(len, parts))) for part in parts
    )
    with np.errstate(invalid="ignore"):
        start = np.datetime64("1900-01") + (12 * year + month).astype("timedelta64[M]")
    seconds = ((24 * (day - 1) + hour) * 60 + minute) * 60 + second
    clock = pd.DatetimeIndex(start + milliseconds(seconds, _SECOND))
    cells = clock.tz_localize(zone, ambiguous=summer > 0, nonexistent="shift_forward")
    return to_column(name, cells, numbered_row)


def _zone(name: str) -> datetime.tzinfo | None:
    """None for "", which is that of whoever opens the file, and for a name that is not known."""
    if fixed := _FIXED_ZONE.fullmatch(name):
        lag = datetime.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return datetime.timezone(lag if fixed[1] == "-" else -lag)
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    return None


def _atomic(name: str, vector: _RValue) -> Column:
    # scale() makes a matrix of one column, which is a column like any other.
    if vector.kind not in _VECTORS or np.prod(vector.listed("dim")[1:]) != 1:
        raise InputError(
            f"Column {quote(name)} is a matrix or a list, with several values in each row. In R, "
            "give each of its parts a column of its own."
        )
    values, classes = vector.values(), vector.listed("class")
    cells: object = values
    if "factor" in classes:
        levels = pd.Series(vector.listed("levels"), dtype=object)
        labels = levels.reindex(np.ma.filled(values, 0) - 1).to_numpy()
        cells = pd.Categorical(labels, levels.dropna(), ordered="ordered" in classes)
    elif "integer64" in classes:  # Its bits are stored as if they were a double's.
        integers = np.ma.getdata(values).view(np.int64)
        cells = pd.arrays.IntegerArray(integers, integers == _NO_INTEGER64)
    elif "difftime" in classes and "hms" not in classes:
        cells = pd.to_timedelta(_floats(values) * _SECONDS[vector.listed("units")[0]], "s")
    elif "Date" in classes:
        cells = _1970 + milliseconds(_floats(values), _DAY)
    column = to_column(name, cells, numbered_row, typed=True)
    if any(each in classes for each in _OTHER_DATES):
        return replace(column, declared="date")
    if missing := vector.listed("na_values"):
        column = column.without(np.isin(column.cells, missing))
    if limits := vector.listed("na_range"):
        column = column.without((column.floats() >= limits[0]) & (column.floats() <= limits[1]))
    codes = vector.attribute("labels")  # haven's: the codes, named by their labels.
    labelled = zip(vector.listed("labels"), codes.listed("names") if codes else (), strict=False)
    return replace(column, value_labels={code: str(label) for code, label in labelled})


def _floats(values: NDArray) -> Floats:
    floats = np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)
    return np.where(np.isfinite(floats), floats, np.nan)
