"""Finding the column names below any title, in a text file or a sheet."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from jaxsurrogate.data import numerals
from jaxsurrogate.data.words import spelling
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import fold

SEARCHED_ROWS = 200


class Header(NamedTuple):
    """The names, the first and last of their one or two rows, and how many of them are wanted."""

    names: list[str]
    first: int
    last: int
    matches: int


def is_blank(row: Sequence[Any]) -> bool:
    """True for a row with nothing in any cell. It is spacing, not a patient."""
    return not any(cell is not None and str(cell).strip() for cell in row)


def find_header(rows: Sequence[Sequence[Any]], wanted: Collection[str]) -> Header:
    """The row, or the pair of rows, that holds most of the wanted names."""
    names = {fold(name) for name in wanted}
    matches = [len(names.intersection(_filled(row))) for row in rows]
    position = best = matches.index(max(matches))
    if matches[best] < 2:
        # A lone match may be a title or a cell. The widest row gives the best error message.
        widths = [len(_filled(row)) for row in rows]
        least = min(max(widths), len(names))
        position = next(i for i, width in enumerate(widths) if width >= least)
    header = Header(_texts(rows[position]), position, position, matches[position])
    for top in sorted({best - 1, best, position - 1, position} - {-1, len(rows) - 1}):
        if merged := _merged(_texts(rows[top]), _texts(rows[top + 1]), names):
            found = len(names.intersection(_filled(merged)))
            if found > header.matches:
                header = Header(merged, top, top + 1, found)
    return header


def _merged(upper: list[str], lower: list[str], wanted: set[str]) -> list[str] | None:
    """The names of a header whose upper cells each span several columns, if it looks like one."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    spans = any(
        below and any(upper[:i]) and above in ("", pairs[i - 1][0])
        for i, (above, below) in enumerate(pairs)
    )
    if not spans:
        return None
    names, group, uses = [], "", Counter(map(fold, lower))
    for above, below in pairs:
        group = above or group
        both = f"{group} {below}".strip()
        choices = (below, both, above) if uses[fold(below)] == 1 else (both,)
        choices = choices if below else (above,)
        names.append(next((name for name in choices if fold(name) in wanted), choices[0]))
    return names


def check_title(above: Sequence[Sequence[Any]], header: Sequence[Any], place: str) -> None:
    """Refuse to skip what look like patients above the header, which is at `place`."""
    width = len(_filled(header))
    for row in above:
        cells = _filled(row)
        if len(cells) >= width and sum(map(numerals.is_number, cells)) >= 2:
            raise InputError(
                f"The column names are in {place}, but there are rows of data above them. "
                "Keep one table in the file, with its names on top."
            )


def _texts(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else spelling(cell) for cell in row]


def _filled(row: Sequence[Any]) -> list[str]:
    return [text for cell in row if cell is not None and (text := fold(cell))]
