"""Excel workbooks, through openpyxl."""

import io
import warnings
from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np

from jaxsurrogate.data.header import SEARCHED_ROWS, check_title, find_header, is_blank
from jaxsurrogate.data.names import locate
from jaxsurrogate.data.optional import library
from jaxsurrogate.data.table import Column, Table
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import fold, listing, option, quote


def read_workbook(data: bytes, wanted: Sequence[str], choice: str | int | None) -> Table:
    """The wanted columns of the chosen sheet, or of the only sheet that has them."""
    with library("openpyxl", "xlsx") as openpyxl, warnings.catch_warnings():
        # Its warnings are about styles and extensions, which do not bear on the values.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        with closing(book):
            sheet = _choose_sheet(book.worksheets, wanted, choice)
            table, empty = _read_sheet(sheet, wanted)
        if empty:
            with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as formulas:
                _check_calculated(formulas[sheet.title], empty)
    return table


def _rows(sheet: Any, values_only: bool = True) -> Any:
    sheet.reset_dimensions()  # Some writers declare too small a range, which would lose rows.
    return sheet.iter_rows(values_only=values_only)


def _choose_sheet(sheets: list[Any], wanted: Sequence[str], choice: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if choice is not None:
        for keys in (map(fold, titles), map(str, range(1, len(sheets) + 1))):
            if (sheet := dict(zip(keys, sheets, strict=True)).get(fold(choice))) is not None:
                return sheet
        raise InputError(
            f"There is no sheet {quote(choice)}. Set {option('sheet')} to one of "
            f"{listing(titles)}, or to its position counted from 1."
        )
    tops = [list(islice(_rows(sheet), SEARCHED_ROWS)) for sheet in sheets]
    matches = [find_header(top, wanted)[1] if top else -1 for top in tops]
    needed = len({fold(name) for name in wanted})
    complete = [title for title, count in zip(titles, matches, strict=True) if count == needed]
    if len(complete) > 1:
        raise InputError(
            f"More than one sheet has these columns: {listing(complete)}. "
            f"Choose one with {option('sheet')}."
        )
    return sheets[matches.index(max(matches))]


def _read_sheet(sheet: Any, wanted: Sequence[str]) -> tuple[Table, dict[tuple[int, int], str]]:
    """The table, and the column name of each (row, position) that holds no value."""
    top = list(islice(_rows(sheet), SEARCHED_ROWS))
    if all(map(is_blank, top)):
        raise InputError(
            f"Sheet {quote(sheet.title)} is empty. Choose another with {option('sheet')}."
        )
    header, _ = find_header(top, wanted)
    names = ["" if name is None else str(name).strip() for name in top[header]]
    positions = locate(wanted, names)
    check_title(top[:header], names, f"row {header + 1}")
    cells: dict[int, list[Any]] = {position: [] for position in positions.values()}
    numbers, empty = [], {}
    for number, row in islice(enumerate(_rows(sheet, values_only=False), 1), header + 1, None):
        values = [cell.value for cell in row] + [None] * (len(names) - len(row))
        for position in cells:
            # A formula whose result is empty text is of type "str".
            if position < len(row) and values[position] is None and row[position].data_type == "n":
                empty[number, position] = names[position]
        if not is_blank(values):
            numbers.append(number)
            for position, column in cells.items():
                column.append(values[position])

    def place(position: int) -> str:
        return f"row {numbers[position]} of sheet {quote(sheet.title)}"

    columns = {
        name: Column(names[i], np.array(cells[i], dtype=object), place, decimal=None)
        for name, i in positions.items()
    }
    return Table(columns, np.arange(len(numbers))), empty


def _check_calculated(sheet: Any, empty: dict[tuple[int, int], str]) -> None:
    for number, row in enumerate(_rows(sheet), 1):
        for position, formula in enumerate(row):
            if formula is not None and (number, position) in empty:
                raise InputError(
                    f"Column {quote(empty[number, position])}, row {number} of sheet "
                    f"{quote(sheet.title)} is a formula with no saved result. Open the workbook "
                    "in a spreadsheet program and save it again."
                )
