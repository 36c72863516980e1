"""CSV and TSV files."""

import io
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsurrogate.data.decoding import ENCODING_HINT, to_utf8
from jaxsurrogate.data.header import check_title
from jaxsurrogate.data.layout import detect_layout
from jaxsurrogate.data.names import UnknownColumnError, locate
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.records import Records, split_records
from jaxsurrogate.data.table import Column, Table, check_row_count
from jaxsurrogate.data.text import option, printable
from jaxsurrogate.problems import InputError

# The common spellings, so that such columns stay on the C parser. The rest are read as text.
_MISSING = ["", "NA", ".", "NaN", "nan", "N/A", "#N/A", "NULL"]


def read_delimited(data: bytes, wanted: Sequence[str], arm: str, reading: Reading) -> Table:
    """The wanted columns of a text file. The `arm` column's labels stay as they are written."""
    data, assumed = to_utf8(data, reading.encoding)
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
    records = split_records(data, layout)
    check_row_count(len(records.lines))
    if not records.lines:
        return Table({}, np.arange(0))

    decimal = reading.decimal or layout.decimal
    fields = {name: position + records.offset for name, position in positions.items()}
    frame = _parse(records, layout.delimiter, decimal, set(fields.values()), fields[arm])

    def place(position: int) -> str:
        return f"line {records.lines[position]}"

    columns = {}
    for name, field in fields.items():
        series = frame[field]
        cells = series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
        columns[name] = Column(layout.names[positions[name]].strip(), cells, place, decimal=decimal)
    return Table(columns, np.arange(len(frame)), assumed)


def _parse(
    records: Records, delimiter: str, decimal: str | None, fields: set[int], arm: int
) -> pd.DataFrame:
    measured = fields - {arm}
    # Where 1.234 might be a thousand, the cells stay text, to be judged a column at a time.
    as_text = decimal == delimiter or (decimal is None and b"." in records.text)
    try:
        with warnings.catch_warnings():
            # A column that is numbers in one chunk and text in another is read cell by cell.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO(records.text),
                sep=delimiter,
                header=None,
                usecols=sorted(fields),
                dtype={arm: "category"} | dict.fromkeys(measured if as_text else (), object),
                decimal="." if as_text or decimal is None else decimal,
                keep_default_na=False,
                na_values=dict.fromkeys(measured, _MISSING),
                skipinitialspace=delimiter != " ",
                skip_blank_lines=False,
            )
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"The file cannot be read as a table ({printable(error)}). Check its quotation marks "
            f"and {option('delimiter')}."
        ) from error
    if len(frame) != len(records.lines):
        raise InputError("The file's rows cannot be told apart. Check its quotation marks.")
    return frame
