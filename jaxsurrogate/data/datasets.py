"""Formats with typed columns: Parquet through pyarrow; SAS, Stata and SPSS through pyreadstat."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxsurrogate.data.frames import read_frame
from jaxsurrogate.data.names import locate
from jaxsurrogate.data.optional import library
from jaxsurrogate.data.table import Table, check_row_count, numbered_row
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option

_READERS = {
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "Stata": "read_dta",
    "SPSS": "read_sav",
}


def read_parquet(path: Path, wanted: Sequence[str]) -> Table:
    """The wanted columns of a Parquet file."""
    with library("pyarrow.parquet", "Parquet") as parquet, parquet.ParquetFile(path) as file:
        check_row_count(file.metadata.num_rows)
        chosen = _chosen(wanted, file.schema_arrow.names)
        # Without pandas's metadata, a column that was saved as the index is a column too.
        frame = file.read(columns=chosen).to_pandas(ignore_metadata=True)
    return _table(frame, wanted, {})


def read_statistical(path: Path, kind: str, wanted: Sequence[str], encoding: str | None) -> Table:
    """The wanted columns of a SAS, Stata or SPSS file. User-defined missing values are missing."""
    advice = f" If its text is in another code page, set {option('encoding')}."
    with library("pyreadstat", kind, advice) as pyreadstat:
        read = getattr(pyreadstat, _READERS[kind])
        _, about = read(str(path), metadataonly=True, encoding=encoding)
        check_row_count(about.number_rows or 0)
        if kind == "SAS transport":
            _check_one_member(path)
        chosen = _chosen(wanted, about.column_names)
        frame, about = read(str(path), usecols=chosen, encoding=encoding)
    return _table(frame, wanted, about.variable_value_labels)


def _check_one_member(path: Path) -> None:
    # The reader would take a second data set's bytes for more rows of the first.
    data = path.read_bytes()
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The transport file holds several data sets. Export the one to analyse.")
    if len(data) % 80:  # The format has no row count, but is written in 80-byte records.
        raise InputError("The transport file is cut short. Copy or export it again.")


def _chosen(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    return [names[position] for position in sorted(set(locate(wanted, names).values()))]


def _table(frame: Any, wanted: Sequence[str], labels: Mapping[str, Mapping[Any, str]]) -> Table:
    table = read_frame(frame, wanted)
    columns = {
        name: replace(column, place=numbered_row, value_labels=labels.get(column.name, {}))
        for name, column in table.columns.items()
    }
    return replace(table, columns=columns)
