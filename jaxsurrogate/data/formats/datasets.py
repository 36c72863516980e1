"""Formats with typed columns: Parquet through pyarrow; SAS, Stata and SPSS through pyreadstat."""

import re
import struct
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.data.formats.frames import to_column
from jaxsurrogate.data.formats.optional import library
from jaxsurrogate.data.table import Column, Source, Table, Use, check_row_count, numbered_row
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option

_READERS = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "Stata": "read_dta",
    "SPSS": "read_sav",
}
# The display formats of dates and clock times. The library knows only the commonest.
_DATE_FORMAT = re.compile(
    r"%-?(t[cdwmqhyb]|d).*"  # Stata's.
    r"|((NL|A|E|J|S|DT)?DATE(AMPM|TIME)?|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
    r"|([BE]|IS)8601[A-Z]{2}|NL(DAT|TIM)[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DT|DWN|MN|MY|WDX|WKX)"
    r"|(DT)?(MONYY|YEAR|YYQC|WKDATX)|YYMON|WORDDAT[EX]|WEEKDAT[EX]|WEEKDAY|WEEK[UVW]|YYWEEK[UVW]"
    r"|DAY|DOWNAME|MONNAME|MONTH|QTRR?|JULDAY|JULIAN|PDJUL[GI]|HE?B?DATE|MINGUO|NENGO|MDYAMPM"
    r"|TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|QYR|MOYR|WKYR|YMDHMS)[\d.]*",
    re.IGNORECASE,
)
_DURATION_FORMAT = re.compile(r"DTIME[\d.]*")  # SPSS's, in seconds.


def open_parquet(path: Path) -> Source:
    """A Parquet file."""
    with library("pyarrow.parquet", "Parquet") as parquet, parquet.ParquetFile(path) as file:
        check_row_count(file.metadata.num_rows)
        names = file.schema_arrow.names

    def read(uses: Mapping[int, Use]) -> Table:
        with library("pyarrow.parquet", "Parquet") as parquet, parquet.ParquetFile(path) as file:
            # Without pandas's metadata, a column that was saved as the index is a column too.
            frame = file.read(columns=[names[i] for i in uses]).to_pandas(ignore_metadata=True)
            columns = {i: to_column(names[i], frame[names[i]], numbered_row) for i in uses}
        return Table(columns, np.arange(len(frame)))

    return Source(names, read)


def open_statistical(path: Path, kind: str, encoding: str | None) -> Source:
    """A SAS, Stata or SPSS file. User-defined missing values are missing."""
    advice = f" If its text is in another code page, set {option('encoding')}."

    def parse(**options: Any) -> Any:
        with library("pyreadstat", kind, advice) as pyreadstat:
            return getattr(pyreadstat, _READERS[kind])(str(path), encoding=encoding, **options)

    _, about = parse(metadataonly=True)
    check_row_count(about.number_rows or 0)
    if kind == "SAS transport":
        _check_one_member(path)
    names = [name or "" for name in about.column_names]
    formats = {name: about.original_variable_types.get(name) or "" for name in names}

    def column(name: str, values: pd.Series) -> Column:
        found = to_column(name, values, numbered_row)
        if _DURATION_FORMAT.fullmatch(formats[name]):
            seconds = parse(usecols=[name], disable_datetime_conversion=True)[0][name]
            found = to_column(name, pd.to_timedelta(seconds, "s", errors="coerce"), numbered_row)
        return replace(
            found,
            value_labels=about.variable_value_labels.get(name, {}),
            description=about.column_names_to_labels.get(name) or "",
            declared="date" if found.numeric and _DATE_FORMAT.fullmatch(formats[name]) else None,
        )

    def read(uses: Mapping[int, Use]) -> Table:
        frame, _ = parse(usecols=[names[i] for i in sorted(uses)])
        return Table({i: column(names[i], frame[names[i]]) for i in uses}, np.arange(len(frame)))

    weight = _spss_weight(path, names) if kind == "SPSS" else None
    return Source(names, read, options=("encoding",), weight=weight)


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
        short, variables = b"", 0
        for _ in range(place):
            record, width, labelled, missing, _, _ = integers(6)
            if record != 2:
                break
            short = file.read(8)
            variables += width >= 0  # A long string goes on in records of width -1.
            label = -(-integers(1)[0] // 4) * 4 if labelled else 0
            file.seek(max(label, 0) + 8 * abs(missing), 1)
    if not short or not names:
        return None
    # Very long strings count as several variables, so the name may lie before that place.
    start, earlier = (
        short.decode("ascii", "ignore").strip().upper(),
        names[:variables][::-1] or names,
    )
    return next((name for name in earlier if name.upper().startswith(start)), earlier[0])
