"""Excel workbooks: .xlsx through openpyxl, and the older .xls through xlrd."""

import io
import re
import struct
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.data.formats.layout import (
    SEARCHED_ROWS,
    check_title,
    count_label_rows,
    find_header,
    is_blank,
    label_rows_note,
)
from jaxsurrogate.data.table import Column, DataSource, SourceTable, Use, optional_library
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import option, quote

_HiddenAndMerged = tuple[set[int], list[tuple[range, int]]]


class Sheet(NamedTuple):
    """A sheet's cells. Rows and columns are counted from 0.

    Attributes:
        title: Its name.
        rows: Gives the rows from the top, for some columns that will be used.
        layout: Gives the hidden rows, and the rows and the column of each cell merged downwards.
    """

    title: str
    rows: Callable[[Collection[int]], Iterator[Sequence[object]]]
    layout: Callable[[], _HiddenAndMerged]


def _open_sheet(sheet: Sheet, wanted: Collection[str]) -> DataSource:
    """The table below the sheet's header."""
    top = list(islice(sheet.rows(()), SEARCHED_ROWS)) or [()]
    header = find_header(top, wanted)
    names = header.names if any(header.names) else []
    below = [i for i in range(header.last + 1, len(top)) if not is_blank(top[i])]
    labels = below[: count_label_rows([top[i] for i in below])]

    def read(uses: Mapping[int, Use]) -> SourceTable:
        check_title(top[: header.first], names, f"row {header.first + 1}")
        cells: dict[int, list[object]] = {position: [] for position in uses}
        found = []
        for number, row in islice(enumerate(sheet.rows(uses)), header.last + 1, None):
            if not is_blank(row) and number not in labels:
                found.append(number)
                for position, column in cells.items():
                    column.append(row[position] if position < len(row) else None)
        numbers = np.array(found, dtype=np.intp)

        def place(position: int) -> str:
            return f"row {numbers[position] + 1} of sheet {quote(sheet.title)}"

        columns = {
            i: Column(names[i], np.array(cells[i], dtype=object), place, decimal=None) for i in uses
        }
        hidden, merged = sheet.layout()
        for rows, position in merged:
            first, end = np.searchsorted(numbers, [rows.start, rows.stop])
            if position in columns and first < end and numbers[first] == rows.start:
                columns[position].cells[first:end] = columns[position].cells[first]
        notices = list(_hidden_rows(sheet.title, sorted(hidden.intersection(found))))
        if labels:
            notices.append(label_rows_note(len(labels), f"row {labels[0] + 1}", top[labels[0]]))
        return SourceTable(columns, np.arange(len(numbers)), tuple(notices))

    empty = f" Sheet {quote(sheet.title)} is empty. Choose another with {option('sheet')}."
    return DataSource(names, read, part=sheet.title, advice="" if names else empty, small=True)


def _hidden_rows(title: str, rows: list[int]) -> Iterator[Notice]:
    if rows:
        yield Notice(
            "hidden_rows",
            f"Sheet {quote(title)} has data in hidden or filtered rows ({len(rows):,}, from row "
            f"{rows[0] + 1}). They are read like the others. To leave them out, delete them or "
            f"choose the rows with {option('where')}.",
        )


_ROW = re.compile(rb"<(?:\w+:)?row\b([^<>]*)")
_NUMBER = re.compile(rb"""\br=["'](\d+)""")
_HIDDEN = re.compile(rb"""\bhidden=["'](?:1|true)""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_FORMULA_RECORD = 6


@contextmanager
def _openpyxl() -> Iterator[ModuleType]:
    with optional_library("openpyxl", "xlsx") as openpyxl, warnings.catch_warnings():
        # Its warnings are about styles and extensions, which do not bear on the values.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        yield openpyxl


def open_xlsx(path: Path, wanted: Collection[str], cleanup: ExitStack) -> list[DataSource]:
    """Each sheet of a workbook, with the saved results of its formulas."""
    data = path.read_bytes()
    with _openpyxl() as openpyxl:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        cleanup.callback(book.close)
        if not book.worksheets:
            raise InputError("The workbook has no sheet of cells.")
    return [_open_sheet(_xlsx_sheet(sheet, data), wanted) for sheet in book.worksheets]


def _xlsx_sheet(sheet: Any, data: bytes) -> Sheet:
    def markup() -> bytes:
        # In its quick mode, openpyxl keeps nothing of a sheet but the cells.
        with sheet._get_source() as source:
            return bytes(source.read())

    def rows(used: Collection[int]) -> Iterator[Sequence[object]]:
        empty = set()
        for number, row in enumerate(_xlsx_rows(sheet)):
            # A formula whose result is empty text is of type "str".
            blanks = (i for i in used if i < len(row) and row[i].value is None)
            empty |= {(number, i) for i in blanks if row[i].data_type == "n"}
            yield [cell.value for cell in row]
        with _openpyxl() as openpyxl:
            if empty and _FORMULA.search(markup()):
                with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as formulas:
                    _check_calculated(formulas[sheet.title], empty)

    def layout() -> _HiddenAndMerged:
        with _openpyxl() as openpyxl:
            text, hidden, number = markup(), set(), 0
            for attributes in _ROW.findall(text):
                given = _NUMBER.search(attributes)
                number = int(given[1]) if given else number + 1
                if _HIDDEN.search(attributes):
                    hidden.add(number - 1)
            position = openpyxl.utils.column_index_from_string
            return hidden, [
                (range(int(first) - 1, int(last)), position(letters.decode()) - 1)
                for letters, first, last in _MERGED.findall(text)
            ]

    return Sheet(sheet.title, rows, layout)


def _xlsx_rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # Some writers declare too small a range, which would lose rows.
    rows = sheet.iter_rows()
    while True:
        # A guard that spanned the yield would change the caller's warning filters.
        with _openpyxl():
            batch = list(islice(rows, 200))
        if not batch:
            return
        yield from batch


def _check_calculated(sheet: Any, empty: set[tuple[int, int]]) -> None:
    for number, row in enumerate(_xlsx_rows(sheet)):
        for position, cell in enumerate(row):
            if cell.value is not None and (number, position) in empty:
                raise _not_calculated(cell.column_letter, number, sheet.title)


def _not_calculated(letter: str, row: int, title: str) -> InputError:
    return InputError(
        f"Column {letter}, row {row + 1} of sheet {quote(title)} is a formula with no saved "
        "result. Open the workbook in a spreadsheet program and save it again."
    )


def open_xls(path: Path, wanted: Collection[str], encoding: str | None) -> list[DataSource]:
    """Each sheet of a workbook from before Excel 2007."""
    with optional_library("xlrd", "xls", " A workbook with a password cannot be read.") as xlrd:
        data = path.read_bytes()
        book = xlrd.open_workbook(
            file_contents=data,
            logfile=io.StringIO(),
            formatting_info=True,
            encoding_override=encoding,
        )
        if not book.nsheets:
            raise InputError("The workbook has no sheet of cells.")
        stream = xlrd.compdoc.CompDoc(data, io.StringIO()).get_named_stream("Workbook")
        formulas = _uncalculated_formulas(stream or b"")
        return [_open_sheet(_xls_sheet(sheet, xlrd, formulas), wanted) for sheet in book.sheets()]


def _uncalculated_formulas(stream: bytes) -> list[tuple[int, int]]:
    """Each formula's row and column, if none has a result. The format saves that as empty text."""
    found, at = [], 0
    while at + 18 <= len(stream):
        record, size, row, position, result = struct.unpack_from("<4H2x8s", stream, at)
        if record == _FORMULA_RECORD:
            if result[0] != 3 or result[6:] != b"\xff\xff":
                return []
            found.append((row, position))
        at += 4 + size
    return found


def _xls_sheet(sheet: Any, xlrd: ModuleType, uncalculated: list[tuple[int, int]]) -> Sheet:
    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, sheet.book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(used: Collection[int]) -> Iterator[Sequence[object]]:
        for row, position in uncalculated:
            if position in used and row < sheet.nrows:
                cell = sheet.cell(row, position)
                if (cell.ctype, cell.value) == (xlrd.XL_CELL_TEXT, ""):
                    raise _not_calculated(xlrd.colname(position), row, sheet.name)
        return iter(cells)

    cells = [[value(cell) for cell in row] for row in sheet.get_rows()]
    hidden = {number for number, row in sheet.rowinfo_map.items() if row.hidden}
    merged = [(range(first, end), position) for first, end, position, _ in sheet.merged_cells]
    return Sheet(sheet.name, rows, lambda: (hidden, merged))
