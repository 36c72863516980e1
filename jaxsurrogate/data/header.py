"""Finding the row of column names below any title, in a text file or a sheet."""

from collections.abc import Sequence
from typing import Any

from jaxsurrogate.data import numerals
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import fold

SEARCHED_ROWS = 200


def is_blank(row: Sequence[Any]) -> bool:
    """True for a row with nothing in any cell. It is spacing, not a patient."""
    return not any(cell is not None and str(cell).strip() for cell in row)


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> tuple[int, int]:
    """The position of the row that holds most of the wanted names, and how many it holds."""
    names = {fold(name) for name in wanted}
    matches = [len(names.intersection(_filled(row))) for row in rows]
    if max(matches) > 1:
        return matches.index(max(matches)), max(matches)
    # A lone match may be a title or a cell. The widest row gives the best error message.
    widths = [len(_filled(row)) for row in rows]
    position = next(i for i, width in enumerate(widths) if width >= min(max(widths), len(names)))
    return position, matches[position]


def check_title(above: Sequence[Sequence[Any]], header: Sequence[Any], place: str) -> None:
    """Refuse to skip what look like patients above the header, which is at `place`."""
    width = len(_filled(header))
    for row in above:
        cells = _filled(row)
        numbers = sum(any(numerals.parse(c, mark) is not None for mark in ".,") for c in cells)
        if len(cells) >= width and numbers >= 2:
            raise InputError(
                f"The column names are in {place}, but there are rows of data above them. "
                "Keep one table in the file, with its names on top."
            )


def _filled(row: Sequence[Any]) -> list[str]:
    return [text for cell in row if cell is not None and (text := fold(cell))]
