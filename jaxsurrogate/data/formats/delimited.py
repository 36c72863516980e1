"""CSV and TSV files, from their bytes to their columns.

pandas pads a short row with missing values and does not say which line a row came from, so every
row is first checked to have all its fields.
"""

import codecs
import csv
import io
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurrogate.data.formats.layout import TextLayout, check_title, detect_layout, is_blank
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.table import (
    SMALL_TABLE,
    Column,
    DataSource,
    SourceTable,
    Use,
    check_row_count,
)
from jaxsurrogate.support.keywords import MAX_ROWS
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import casefolded, option, printable, quote

ENCODING_HINT = (
    f"The file is not UTF-8, and was read as Windows-1252: if that is wrong, set "
    f"{option('encoding')}."
)

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = bytes([*range(9), *range(14, 26), 28, 29, 30])


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text, and whether its code page had to be assumed."""
    encoding = encoding or _evident_encoding(data[:4096])
    assumed = False
    if encoding or not data.isascii():
        try:
            data = data.decode(encoding or "utf-8").lstrip("\ufeff").encode()
        except UnicodeError as error:
            if encoding:
                before = data[: getattr(error, "start", 0)].decode("latin-1")
                line = before.count("\n") + 1
                raise InputError(
                    f"Line {line} is not valid {quote(encoding)} text. "
                    f"Set {option('encoding')} to the file's encoding, or save it as UTF-8."
                ) from error
            # Five bytes are undefined in Windows-1252. Escaping them keeps labels distinct.
            data, assumed = data.decode("cp1252", "backslashreplace").encode(), True
    head = data[:4096]
    if len(head.translate(None, _CONTROLS)) < 0.98 * len(head):
        raise InputError(
            "The file is not text, or is damaged. Give a CSV, TSV, xlsx, Parquet, SAS, Stata or "
            f"SPSS file, or set {option('encoding')} if it is text."
        )
    if (zero := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, zero) + 1
        raise InputError(
            f"Line {line} holds a NUL character, so the file may be damaged. Remove it, or export "
            "the file again."
        )
    return data.removesuffix(b"\x1a"), assumed  # DOS programs end a file with Ctrl-Z.


def _plain_line_ends(data: bytes) -> bytes:
    """The text with Windows and old Mac line ends replaced."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _evident_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@dataclass(frozen=True)
class Records:
    """The rows below the header, all of one width.

    Attributes:
        text: UTF-8 text that ends with the rows.
        start: The offset of the first row in `text`.
        lines: The line of the file on which each row starts.
        offset: 1 where each row starts with a row name that the header leaves out, else 0.
    """

    text: bytes
    start: int
    lines: Sequence[int]
    offset: int = 0


def _regular_records(data: bytes, layout: TextLayout) -> Records | None:
    """The rows as they stand if each line is plainly one whole row. Far cheaper than a parse."""
    if layout.delimiter == " ":
        return None
    row = layout.delimiter.encode() * (len(layout.names) - 1) + b"\n"
    others = bytes(set(range(256)) - set(row + b'"'))
    above = len(data[: layout.body_start].translate(None, others))
    skeleton = data.translate(None, others)[above:]
    if b'"' in skeleton:
        skeleton = _unquoted(skeleton, data, layout)
    tail = data[-100:]
    line_ends = len(tail) - len(tail.rstrip(b"\n"))
    skeleton = skeleton[: len(skeleton) - line_ends] + b"\n"
    rows = len(skeleton) // len(row)
    if not layout.sample or skeleton != row * rows:
        return None
    first = layout.header_line + 1
    return Records(data, layout.body_start, range(first, first + rows))


def _unquoted(skeleton: bytes, data: bytes, layout: TextLayout) -> bytes:
    """The delimiters and line ends outside quotation marks, where those plainly enclose fields."""
    plain = skeleton.replace(b'""', b"")
    if b'"' not in plain:
        return plain
    starts = (mark + b'"' for mark in (layout.delimiter.encode(), b"\n"))
    opened = sum(data.count(start, layout.body_start - 1) for start in starts)
    marks = np.frombuffer(skeleton, np.uint8)
    quotes = marks == ord('"')
    inside = np.logical_xor.accumulate(quotes)
    if 2 * opened != np.count_nonzero(quotes) or (marks[inside] == ord("\n")).any():
        return plain
    return marks[~(inside | quotes)].tobytes()


def _has_empty_rows(data: bytes, layout: TextLayout) -> bool:
    """True if some line is nothing but delimiters, as a spreadsheet writes a blank row."""
    row = b"\n" + layout.delimiter.encode() * (len(layout.names) - 1)
    return data.find(row + b"\n", layout.body_start - 1) >= 0 or data.endswith(row)


def _tidied_records(data: bytes, layout: TextLayout) -> Records:
    """The rows rewritten without blank ones, or an error that names the first ragged line."""
    body = data[layout.body_start :].decode()
    # Padding after a closing quotation mark is harmless, so the reader is not strict, and a
    # mark that is never closed is caught by the lines that it swallows.
    source = io.StringIO(body, newline="\n")
    spaced = layout.delimiter == " "
    reader = csv.reader(
        (line.strip() + "\n" for line in source) if spaced else source,
        delimiter=layout.delimiter,
        skipinitialspace=True,
    )
    text = io.StringIO()
    writer = csv.writer(text, delimiter=layout.delimiter, lineterminator="\n")
    offset = int(_has_row_names(body, layout))
    named = offset + max(i + 1 for i, name in enumerate(layout.names) if name.strip())
    allowed = offset + len(layout.names)
    width = _usual_width(layout, named, allowed)
    lines = []
    line = layout.header_line + 1
    try:
        for row in reader:
            following = layout.header_line + reader.line_num + 1
            if following > line + 1 and _swallows_rows(row, layout.delimiter, width):
                raise _unclosed(line)
            if "".join(row).strip():
                if len(row) != width or not is_blank(row[allowed:]):
                    raise _ragged(line, row, allowed if len(row) == width else width, layout)
                writer.writerow(row)
                lines.append(line)
            line = following
    except csv.Error as error:
        raise _unclosed(line) from error
    return Records(text.getvalue().encode(), 0, lines, offset)


def _usual_width(layout: TextLayout, named: int, allowed: int) -> int:
    """Rows may end in spare delimiters only if all do. In one alone, a value may have split."""
    widths = [len(row) for row in layout.sample if len(row) >= named and is_blank(row[allowed:])]
    if layout.delimiter == " " or not widths:
        return named
    return max(widths, key=widths.count)


def _has_row_names(body: str, layout: TextLayout) -> bool:
    """R's write.table starts each row with a unique name, which has no header."""
    sample = layout.sample
    # A comma or a space may have split a value in every row, so there it must be quoted.
    filled = 2 * sum(bool(row[-1].strip()) for row in sample) > len(sample)
    return (
        (body.lstrip().startswith('"') or (layout.delimiter not in ", " and filled))
        and all(len(row) == len(layout.names) + 1 for row in sample[:-1])
        and any(row[-1].strip() for row in sample)
        and len({row[0] for row in sample}) == len(sample) > 1
    )


def _swallows_rows(row: list[str], delimiter: str, width: int) -> bool:
    return any(
        part.count(delimiter) >= width - 1 for cell in row for part in cell.split("\n")[1:]
    ) and (delimiter != " ")


def _unclosed(line: int) -> InputError:
    return InputError(
        f"Line {line} opens a quotation mark that runs over the rows below it. "
        "Close it or, if the cell is meant to span lines, put its text on one."
    )


def _ragged(line: int, row: list[str], width: int, layout: TextLayout) -> InputError:
    remedy = (
        "Give every column a field, empty if its value is missing, and remove notes and totals"
        if len(row) < width
        else f"Name every column, and put any value that contains {quote(layout.delimiter)} in "
        "quotation marks"
    )
    fields = "fields" if len(row) > 1 else "field"
    return InputError(
        f"Line {line} has {len(row)} {fields} where {width} are expected: "
        f"{quote(layout.delimiter.join(row))}. {remedy}. If {quote(layout.delimiter)} is not "
        f"the delimiter, set {option('delimiter')}."
    )


# The common spellings, so that such columns stay on the C parser. The rest are read as text.
_MISSING = ["", "NA", ".", "NaN", "nan", "N/A", "#N/A", "NULL"]
# Recent pandas parses on several cores, but only a whole file given by its path. That beats
# picking out columns on one core until the file is this many times wider than we need.
_WIDTH_RATIO = 4
_TYPES = {"label": "category", "identifier": object}


def open_delimited(path: Path, wanted: Collection[str], reading: Reading) -> DataSource:
    """A text file, whose header is the row with most of the `wanted` names."""
    raw = path.read_bytes()
    utf8, assumed = to_utf8(raw, reading.encoding)
    data = _plain_line_ends(utf8)
    if not data or data.isspace():
        raise InputError(
            "The file is empty. Give one with column names and a row for each patient."
        )
    lines = data.count(b"\n")
    if lines > 2 * MAX_ROWS:  # Too many even if every other line is blank.
        check_row_count(lines)
    layout = detect_layout(data, wanted, reading.delimiter)
    as_saved = path if layout.header_line == 1 and utf8 == raw else None
    advice = f" {ENCODING_HINT}" if assumed else ""
    if len(layout.names) == 1:
        advice += f" If that is several names run together, set {option('delimiter')}."
    return DataSource(
        layout.names,
        lambda uses: _read(data, as_saved, layout, reading.decimal or layout.decimal, uses),
        options=("encoding", "delimiter", "decimal"),
        advice=advice,
        small=lines <= SMALL_TABLE,
        encoding_assumed=assumed,
    )


def _read(
    data: bytes, path: Path | None, layout: TextLayout, decimal: str | None, uses: Mapping[int, Use]
) -> SourceTable:
    check_title(layout.title, layout.names, f"line {layout.header_line}")
    frame = None
    if records := _regular_records(data, layout):
        frame = _parse(records, path, layout, decimal, uses)
        # Searching for blank rows is slow, and there are none if every row has some label.
        labels = (frame[i].cat.categories for i, use in uses.items() if use == "label")
        if all("" in each for each in labels) and _has_empty_rows(data, layout):
            frame = None
    if records is None or frame is None:
        records = _tidied_records(data, layout)
        if not records.lines:
            return SourceTable({}, np.arange(0))
        frame = _parse(records, None, layout, decimal, uses)
    lines = records.lines

    def place(position: int) -> str:
        return f"line {lines[position]}"

    columns = {}
    for position in uses:
        cells = _cells(frame[position + records.offset])
        columns[position] = Column(
            layout.names[position], cells, place, decimal=decimal, private=True
        )
    return SourceTable(columns, np.arange(len(frame)), layout.notices)


def _cells(series: pd.Series) -> np.ndarray | pd.api.extensions.ExtensionArray:
    if not isinstance(series.dtype, np.dtype):
        return series.array
    cells = series.to_numpy()
    cells.flags.writeable = True  # pandas locks the view to protect a frame that we discard.
    return cells


def _may_be_flag(rows: list[list[str]], position: int) -> bool:
    cells = {row[position] for row in rows if position < len(row) and row[position]}
    return all(casefolded(cell) in ("y", "yes", "na") for cell in cells)


def _parse(
    records: Records,
    path: Path | None,
    layout: TextLayout,
    decimal: str | None,
    uses: Mapping[int, Use],
) -> pd.DataFrame:
    """The records, with columns numbered. `path` holds the same rows below one header line."""
    check_row_count(len(records.lines))
    fields = {position + records.offset: use for position, use in uses.items()}
    types = {i: _TYPES[use] for i, use in fields.items() if use in _TYPES}
    # In a flag of Y and blanks, NA is not the same as a blank.
    types |= {i: object for i in fields if i not in types and _may_be_flag(layout.sample, i)}
    measured = fields.keys() - types.keys()
    # Where 1.234 might be a thousand, the cells stay text, to be judged a column at a time.
    as_text = decimal == layout.delimiter or (decimal is None and b"." in records.text)
    spaced = records.text.find(b" ", records.start) >= 0
    source: dict[str, object]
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
                dtype=types | dict.fromkeys(measured if as_text else (), object),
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
