"""Files of one data set with typed columns: Parquet, SAS, Stata, SPSS and CDISC Dataset-JSON."""

import json
import re
import struct
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurrogate.data.formats.delimited import to_utf8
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
from jaxsurrogate.data.words import parse_number
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import casefolded, option, printable, quote

_READERS = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "Stata": "read_dta",
    "SPSS": "read_sav",
}
# Display formats, by what a value counts. The library itself knows only the commonest.
_NO_DAY = re.compile(
    r"%-?t[wmqhyb].*|(TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|MTIME|NLTIM[A-Z]*|([BE]|IS)8601(TM|TZ|LZ)"
    r"|QYR|MOYR|WKYR)[\d.]*",
    re.IGNORECASE,
)
_SAS_SECONDS = re.compile(
    r"(DATE(TIME|AMPM)|DT(DATE|MONYY|YEAR|YYQC|WKDATX)|([BE]|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*"
    r"|[A-Z]{3}DFDT|MDYAMPM)[\d.]*",
    re.IGNORECASE,
)
_SAS_DAYS = re.compile(
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|([BE]|IS)8601DA|NLDATE[A-Z]*"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MONYY|YEAR|YYMON|WORDDAT[EX]|WEEKDAT[EX]|WEEKDAY"
    r"|(YY)?WEEK[UVW]|DAY|DOWNAME|MONNAME|MONTH|QTRR?|JULDAY|JULIAN|PDJUL[GI]|HE?B?DATE|MINGUO"
    r"|NENGO)[\d.]*",
    re.IGNORECASE,
)
_SECOND, _DAY = 1000, 86_400_000
_1960, _1582 = np.datetime64("1960-01-01", "ms"), np.datetime64("1582-10-14", "ms")
# For each kind of file: a format, the origin of its values, and their unit in milliseconds.
_SAS_CLOCKS = ((_SAS_SECONDS, _1960, _SECOND), (_SAS_DAYS, _1960, _DAY))
_CLOCKS: dict[str, tuple[tuple[re.Pattern[str], np.datetime64 | np.timedelta64, int], ...]] = {
    "SAS": _SAS_CLOCKS,
    "SAS transport": _SAS_CLOCKS,
    "Stata": ((re.compile(r"%-?t[cC].*"), _1960, 1), (re.compile(r"%-?t?d.*"), _1960, _DAY)),
    "SPSS": (
        (re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS)[\d.]*"), _1582, _SECOND),
        (re.compile(r"DTIME[\d.]*"), np.timedelta64(0, "ms"), _SECOND),
    ),
}
_COUNTS_LEAP_SECONDS = re.compile(r"%-?tC")
# The months that began after one.
_AFTER_LEAP_SECONDS = [
    *(
        f"{year}-01"
        for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
    ),
    *(f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)),
]


def open_parquet(path: Path, count_bytes: Callable[[int], None]) -> DataSource:
    """A Parquet file. `count_bytes` counts the bytes that it unpacks to against their limit."""
    with (
        optional_library("pyarrow.parquet", "Parquet") as parquet,
        parquet.ParquetFile(path) as file,
    ):
        metadata, schema = file.metadata, file.schema_arrow
        check_row_count(metadata.num_rows)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]

    def column(name: str) -> Column:
        import pyarrow as pa

        kind, own = schema.field(name).type, [c for c in chunks if c.path_in_schema == name]
        count_bytes(sum(chunk.total_uncompressed_size for chunk in own))
        # Read as a dictionary, a label that repeats is held once.
        text = {chunk.physical_type for chunk in own} == {"BYTE_ARRAY"}
        packed = text and not any("DELTA" in each for chunk in own for each in chunk.encodings)
        with parquet.ParquetFile(path, read_dictionary=[name] if packed else None) as file:
            if not (packed or pa.types.is_primitive(kind)):
                for batch in file.iter_batches(256, columns=[name]):
                    count_bytes(batch.nbytes)
            cells = file.read(columns=[name]).column(0)
        if pa.types.is_integer(kind) and cells.null_count:  # pandas would make floats of them.
            gaps = cells.is_null().to_numpy()
            values = pd.arrays.IntegerArray(cells.fill_null(0).to_numpy(), gaps)
        else:
            values = cells.to_pandas(date_as_object=False)
        found = to_column(name, values, numbered_row, typed=True)
        return replace(found, declared="text") if packed and kind != cells.type else found

    def read(uses: Mapping[int, Use]) -> SourceTable:
        with optional_library("pyarrow.parquet", "Parquet"):
            return SourceTable(
                {i: column(schema.names[i]) for i in uses}, np.arange(metadata.num_rows)
            )

    return DataSource(schema.names, read)


def open_statistical(path: Path, kind: str, encoding: str | None) -> DataSource:
    """A SAS, Stata or SPSS file. User-defined missing values are missing."""
    advice = f" If its text is in another code page, set {option('encoding')}."

    def parse(**options: object) -> tuple[pd.DataFrame, Any]:
        with optional_library("pyreadstat", kind, advice) as pyreadstat:
            return getattr(pyreadstat, _READERS[kind])(str(path), encoding=encoding, **options)

    _, about = parse(metadataonly=True)
    check_row_count(about.number_rows or 0)
    if kind == "SAS transport":
        _check_one_member(path)
    names = [name or "" for name in about.column_names]
    formats = {name: about.original_variable_types.get(name) or "" for name in names}

    def column(name: str, values: pd.Series) -> Column:
        if about.readstat_variable_types.get(name) == "float":
            values = values.astype(np.float32)
        found = to_column(name, values, numbered_row, typed=True)
        for pattern, origin, unit in _CLOCKS[kind]:
            if found.declared is None and pattern.fullmatch(formats[name]):
                cells = origin + milliseconds(values.to_numpy(np.float64, na_value=np.nan), unit)
                if _COUNTS_LEAP_SECONDS.match(formats[name]):
                    cells = _without_leap_seconds(cells)
                found = replace(found, cells=cells)
        return replace(
            found,
            value_labels=about.variable_value_labels.get(name, {}),
            description=about.column_names_to_labels.get(name) or "",
            declared=found.declared or ("date" if _NO_DAY.fullmatch(formats[name]) else None),
        )

    def read(uses: Mapping[int, Use]) -> SourceTable:
        frame, _ = parse(usecols=[names[i] for i in sorted(uses)], disable_datetime_conversion=True)
        return SourceTable(
            {i: column(names[i], frame[names[i]]) for i in uses}, np.arange(len(frame))
        )

    weight = _spss_weight(path, names) if kind == "SPSS" else None
    return DataSource(names, read, options=("encoding",), weight=weight)


def _without_leap_seconds(stamps: NDArray) -> NDArray:
    """The clock's times, from a count that includes leap seconds, as Stata's %tC does."""
    midnights = np.sort(np.array(_AFTER_LEAP_SECONDS, "datetime64[ms]"))
    second = np.timedelta64(1, "s")
    starts = midnights + second * np.arange(len(midnights))
    return stamps - second * np.searchsorted(starts, stamps, side="right")


def _check_one_member(path: Path) -> None:
    # The reader would take a second data set's bytes for more rows of the first.
    data = path.read_bytes()
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The transport file holds several data sets. Export the one to analyse.")
    if len(data) % 80:  # The format has no row count, but is written in 80-byte records.
        raise InputError("The transport file is cut short. Copy or export it again.")


def _spss_weight(path: Path, names: list[str]) -> str | None:
    """The variable of WEIGHT BY, which the header gives by its place among the variable records."""
    with path.open("rb") as file:
        header = file.read(176)
        order = "<" if header[64] else ">"

        def integers(count: int) -> tuple[int, ...]:
            return struct.unpack(f"{order}{count}i", file.read(4 * count).ljust(4 * count, b"\0"))

        (place,) = struct.unpack_from(f"{order}i", header, 76)
        if not place:
            return None
        short, variables, numeric = b"", 0, False
        for _ in range(place):
            record, width, labelled, missing, _, _ = integers(6)
            if record != 2:
                return ""
            short, numeric = file.read(8), width == 0
            variables += width >= 0  # A long string goes on in records of width -1.
            label = -(-integers(1)[0] // 4) * 4 if labelled else 0
            file.seek(max(label, 0) + 8 * abs(missing), 1)
    if not numeric or not names:
        return ""
    # Very long strings count as several variables, so the name may lie before that place.
    start, earlier = (
        short.decode("ascii", "ignore").strip().upper(),
        names[:variables][::-1] or names,
    )
    return next((name for name in earlier if name.upper().startswith(start)), earlier[0])


VERSION_KEY = "datasetJSONVersion"
# The JSON types that each dataType allows, besides null.
_JSON_TYPES: dict[str, set[type]] = {
    **{name: {str} for name in ("string", "date", "datetime", "time", "URI")},
    **{name: {int, float} for name in ("integer", "float", "double")},
    "decimal": {str, int, float},
    "boolean": {bool},
}
_WHITESPACE = re.compile(r"\s*")


def open_dataset_json(path: Path, encoding: str | None) -> DataSource:
    """Dataset-JSON 1.1: one JSON object, or a line of metadata and then a line for each row."""
    dataset, *lines = _json_documents(to_utf8(path.read_bytes(), encoding)[0].decode())
    if not isinstance(dataset, dict) or not (VERSION_KEY in dataset or "clinicalData" in dataset):
        raise InputError(
            f"The file is JSON, but not CDISC Dataset-JSON: it has no {VERSION_KEY}. No other JSON "
            "is read. Save the table as CSV, or read it with pandas.read_json and give the frame."
        )
    if not re.fullmatch(r"1\.1(\.\d+)?", version := str(dataset.get(VERSION_KEY, "1.0"))):
        raise InputError(
            f"The file is Dataset-JSON version {quote(version)}, and only 1.1 is read. Export it "
            "as version 1.1, or as SAS transport or CSV."
        )
    columns, rows = dataset.get("columns"), dataset.get("rows", [])
    if not isinstance(columns, list) or not isinstance(rows, list):
        raise _invalid_json("its columns and its rows must each be an array")
    for number, each in enumerate(columns, 1):
        if not (
            isinstance(each, dict) and "name" in each and str(each.get("dataType")) in _JSON_TYPES
        ):
            raise _invalid_json(f"column {number} lacks a name or a known dataType")
    rows += lines
    check_row_count(len(rows))
    if (records := dataset.get("records")) != len(rows):
        raise _invalid_json(
            f"it has {len(rows):,} rows, but its records attribute is {quote(records)}"
        )
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(columns):
            raise _invalid_json(f"row {number} is not an array of {len(columns)} values")

    def read(uses: Mapping[int, Use]) -> SourceTable:
        found = {i: _json_column(columns[i], [row[i] for row in rows]) for i in uses}
        return SourceTable(found, np.arange(len(rows)))

    return DataSource([str(each["name"]) for each in columns], read, options=("encoding",))


def _json_documents(text: str) -> list[object]:
    decoder, found, end = json.JSONDecoder(), list[object](), 0
    try:
        while (gap := _WHITESPACE.match(text, end)) and (gap.end() < len(text) or not found):
            document, end = decoder.raw_decode(text, gap.end())
            found.append(document)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The file cannot be read as JSON ({printable(error)}). It may be cut short. Give "
            "CDISC Dataset-JSON, or a table as CSV."
        ) from None
    return found


def _json_column(metadata: Mapping[str, object], cells: list[object]) -> Column:
    name, kind = metadata["name"], str(metadata["dataType"])
    allowed = {*_JSON_TYPES[kind], type(None)}
    if kind != "string":
        cells = [None if cell == "" else cell for cell in cells]
    if kind == "decimal":
        numbers = (parse_number(casefolded(x), ".") if isinstance(x, str) else x for x in cells)
        cells = [cell if x is None else x for x, cell in zip(numbers, cells, strict=True)]
        allowed -= {str}
    if not set(map(type, cells)) <= allowed:
        row = next(row for row, cell in enumerate(cells) if type(cell) not in allowed)
        raise _invalid_json(
            f"row {row + 1} has {quote(cells[row])} in the {kind} column {quote(name)}"
        )
    values = pd.Series(cells, dtype=object) if str in allowed else cells
    column = to_column(name, values, numbered_row, typed=kind == "string")
    return replace(column, description=str(metadata.get("label") or ""))


def _invalid_json(reason: str) -> InputError:
    return InputError(f"The file is not valid Dataset-JSON 1.1: {reason}. Export it again.")
