"""How a delimited file is laid out, judged from its first lines."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice

from jaxsurrogate.data import numerals
from jaxsurrogate.data.formats.header import SEARCHED_ROWS, find_header, is_blank
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import fold, option

_DELIMITERS = ",;\t| "
_SEARCHED_BYTES = 1 << 22
_DECLARATION = re.compile(r'"?sep=([,;\t|])"?\s*$', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """The shape of a delimited file.

    Attributes:
        delimiter: The character between fields.
        title: The rows above the header.
        names: The header's fields.
        header_line: The line on which the header ends, counted from 1.
        body_start: The offset of the first byte below the header.
        sample: The first rows below the header that are not blank.
    """

    delimiter: str
    title: list[list[str]]
    names: list[str]
    header_line: int
    body_start: int
    sample: list[list[str]]

    @property
    def decimal(self) -> str | None:
        """The decimal mark, where the delimiter or the sample shows it."""
        if self.delimiter == ",":
            return "."
        return numerals.agreed_mark(fold(cell) for row in self.sample for cell in row)


def detect_layout(data: bytes, wanted: Collection[str], delimiter: str | None) -> Layout:
    """The layout under which a header holds most of the wanted names."""
    head = (
        data if len(data) <= _SEARCHED_BYTES else data[: data.rfind(b"\n", 0, _SEARCHED_BYTES) + 1]
    )
    lines = [line.decode() for line in islice(io.BytesIO(head), SEARCHED_ROWS)] or [""]
    declared = _DECLARATION.match(lines[0])  # Excel's way of naming the delimiter.
    candidates = []
    for mark in delimiter or (declared[1] if declared else _DELIMITERS):
        if candidate := _try(lines, wanted, mark):
            candidates.append(candidate)
            if candidate[0][0] == len({fold(name) for name in wanted}) and candidate[0][1]:
                break
    if not candidates:
        raise InputError(
            "The file does not begin with a table. Put the column names in its first line, "
            f"and check its quotation marks and {option('delimiter')}."
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _try(
    lines: list[str], wanted: Collection[str], delimiter: str
) -> tuple[tuple[int, bool, bool], Layout] | None:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, row) for row in reader if not is_blank(row)]
    except csv.Error:
        return None
    if not numbered:
        return None
    rows = [row for _, row in numbered]
    names, first, last, matches = find_header(rows, wanted)
    line, sample = numbered[last][0], rows[last + 1 :]
    fits = sum(abs(len(row) - len(names)) <= 1 and len(row) > 1 for row in sample)
    start = len("".join(lines[:line]).encode())
    layout = Layout(delimiter, rows[:first], names, line, start, sample)
    return (matches, 2 * fits > len(sample), len(names) > 1), layout
