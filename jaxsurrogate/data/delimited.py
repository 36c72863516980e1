"""CSV and TSV files."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.data.decoding import ENCODING_HINT, plain_line_ends, to_utf8
from jaxsurrogate.data.header import check_title
from jaxsurrogate.data.layout import Layout, detect_layout
from jaxsurrogate.data.names import UnknownColumnError, locate
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.records import Records, has_empty_rows, regular_records, tidied_records
from jaxsurrogate.data.table import Column, Table, check_row_count
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, printable

# The common spellings, so that such columns stay on the C parser. The rest are read as text.
_MISSING = ["", "NA", ".", "NaN", "nan", "N/A", "#N/A", "NULL"]
# Recent pandas parses on several cores, but only a whole file given by its path. That beats
# picking out columns on one core until the file is this many times wider than we need.
_WIDTH_RATIO = 4


def read_delimited(
    raw: bytes, path: Path, wanted: Sequence[str], arm: str, reading: Reading
) -> Table:
    """The wanted columns of a text file. The `arm` column's labels stay as they are written."""
    utf8, assumed = to_utf8(raw, reading.encoding)
    data = plain_line_ends(utf8)
    if not data or data.isspace():
        raise InputError(
            "The file is empty. Give one with column names and a row for each patient."
        )
    layout = detect_layout(data, wanted, reading.delimiter)
    try:
        positions = locate(wanted, layout.names)
    except UnknownColumnError as error:
        hint = f" {ENCODING_HINT}" if assumed else ""
        if len(layout.names) == 1:
            hint += f" If that is several names run together, set {option('delimiter')}."
        raise InputError(f"{error}{hint}") from None
    check_title(layout.title, layout.names, f"line {layout.header_line}")

    decimal = reading.decimal or layout.decimal
    frame = None
    if records := regular_records(data, layout):
        as_saved = layout.header_line == 1 and utf8 == raw and path.is_file()
        frame = _parse(records, path if as_saved else None, layout, decimal, positions, arm)
        # Searching for blank rows is slow, and there are none if every row has an arm.
        if "" in frame[positions[arm]].cat.categories and has_empty_rows(data, layout):
            frame = None
    if records is None or frame is None:
        records = tidied_records(data, layout)
        if not records.lines:
            return Table({}, np.arange(0))
        frame = _parse(records, None, layout, decimal, positions, arm)
    lines = records.lines

    def place(position: int) -> str:
        return f"line {lines[position]}"

    columns = {}
    for name, position in positions.items():
        cells = _cells(frame[position + records.offset])
        spelled = layout.names[position].strip()
        columns[name] = Column(spelled, cells, place, decimal=decimal, private=True)
    return Table(columns, np.arange(len(frame)), assumed)


def _cells(series: pd.Series) -> Any:
    if not isinstance(series.dtype, np.dtype):
        return series.array
    cells = series.to_numpy()
    cells.flags.writeable = True  # pandas locks the view to protect a frame that we discard.
    return cells


def _parse(
    records: Records,
    path: Path | None,
    layout: Layout,
    decimal: str | None,
    positions: dict[str, int],
    arm: str,
) -> pd.DataFrame:
    """The records, with columns numbered. `path` holds the same rows below one header line."""
    check_row_count(len(records.lines))
    fields = {position + records.offset for position in positions.values()}
    labels = positions[arm] + records.offset
    measured = fields - {labels}
    # Where 1.234 might be a thousand, the cells stay text, to be judged a column at a time.
    as_text = decimal == layout.delimiter or (decimal is None and b"." in records.text)
    spaced = records.text.find(b" ", records.start) >= 0
    source: dict[str, Any]
    if path and len(layout.names) <= _WIDTH_RATIO * len(fields):
        names = list(range(len(layout.names)))
        source = {"filepath_or_buffer": path.absolute(), "header": 0, "names": names}
    else:
        buffer = io.BytesIO(records.text)
        buffer.seek(records.start)
        source = {"filepath_or_buffer": buffer, "header": None, "usecols": sorted(fields)}
    try:
        with warnings.catch_warnings():
            # A column that is numbers in one chunk and text in another is read cell by cell.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                **source,
                compression=None,
                sep=layout.delimiter,
                dtype={labels: "category"} | dict.fromkeys(measured if as_text else (), object),
                decimal="." if as_text or decimal is None else decimal,
                keep_default_na=False,
                na_values=dict.fromkeys(measured, _MISSING),
                # This option costs a third more time, so it is set only where it can matter.
                skipinitialspace=layout.delimiter != " " and spaced,
            )
    except (ValueError, OverflowError, OSError) as error:
        raise InputError(
            f"The file cannot be read as a table ({printable(error)}). Check its quotation marks "
            f"and {option('delimiter')}."
        ) from error
    if len(frame) != len(records.lines):
        raise InputError("The file's rows cannot be told apart. Check its quotation marks.")
    return frame
