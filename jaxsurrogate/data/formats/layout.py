"""Where the table is in a sheet or a text file: its names, its delimiter, and rows of no data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import NamedTuple

from jaxsurrogate.data.printed import is_printed_effect, says_nothing
from jaxsurrogate.data.words import agreed_mark, is_number, spelling
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import casefolded, listing, option

SEARCHED_ROWS = 200
COMMENT_MARKS = ("#", "//", "%", "*", "!")
_MOST_LABEL_ROWS = 4


class Header(NamedTuple):
    """The names, the first and last of their one or two rows, and how many of them are wanted."""

    names: list[str]
    first: int
    last: int
    matches: int


def is_blank(row: Sequence[object]) -> bool:
    """True for a row with nothing in any cell. It is spacing, not a patient."""
    return not any(cell is not None and str(cell).strip() for cell in row)


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> Header:
    """The row, or the pair of rows, that holds most of the wanted names."""
    names = {casefolded(name) for name in wanted}
    comments = [_is_comment(row) for row in rows]
    # Some programs write the header itself as a comment.
    rows = [_uncommented(row, names) if c else row for row, c in zip(rows, comments, strict=True)]
    matches = [len(names.intersection(_filled(row))) for row in rows]
    position = best = max(range(len(rows)), key=lambda i: (matches[i], not comments[i]))
    if matches[best] < 2:
        # A lone match may be a title or a cell. The widest row gives the best error message.
        widths = [len(_filled(row)) * (not c) for row, c in zip(rows, comments, strict=True)]
        least = min(max(widths), len(names))
        position = next(i for i, width in enumerate(widths) if width >= least)
    header = Header(_texts(rows[position]), position, position, matches[position])
    for top in sorted({best - 1, best, position - 1, position} - {-1, len(rows) - 1}):
        if comments[top]:
            continue
        if merged := _merged(_texts(rows[top]), _texts(rows[top + 1]), names):
            found = len(names.intersection(_filled(merged)))
            if found > header.matches:
                header = Header(merged, top, top + 1, found)
    return header


def _is_comment(row: Sequence[object]) -> bool:
    return bool(row) and isinstance(row[0], str) and row[0].lstrip().startswith(COMMENT_MARKS)


def _uncommented(row: Sequence[object], wanted: set[str]) -> Sequence[object]:
    bare = str(row[0]).lstrip("".join(COMMENT_MARKS) + " ")
    return (
        [bare, *row[1:]] if casefolded(bare) in wanted and casefolded(row[0]) not in wanted else row
    )


def count_label_rows(rows: Sequence[Sequence[object]]) -> int:
    """How many of the rows just below the header hold labels, units or comments.

    Such a row has no number, and no cell that is like a cell further down. A patient's row has an
    arm or an identifier that is. A row that starts as a comment does is data if its first cell is
    a name with a footnote's mark, and the others are numbers like those below.
    """
    below: list[set[str]] = []
    for count, row in enumerate(rows[:_MOST_LABEL_ROWS]):
        cells = {i: _shape(text) for i, text in enumerate(_texts(row)) if not says_nothing(text)}
        if "0" in cells.values() and not _is_comment(row):
            return count
        rest = map(_texts, rows[_MOST_LABEL_ROWS:])
        below = below or [set(map(_shape, each)) for each in zip_longest(*rest, fillvalue="")]
        columns = {i: below[i] for i in cells if i < len(below)}
        if _is_comment(row):
            described = 0 in columns and not any(x[:1] == cells[0][0] for x in columns[0])
            beside = [
                shape == "0" and shape in columns[i]
                for i, shape in cells.items()
                if i and i in columns
            ]
            described = described and not (
                any(beside) and "0" not in columns[0] and _is_marked_name(row)
            )
        else:
            unlike = not any(cells[i] in shapes for i, shapes in columns.items())
            described = unlike and (len(columns) > 1 or any("0" in x for x in columns.values()))
        if not described:
            return count
    return min(len(rows), _MOST_LABEL_ROWS)


def _is_marked_name(row: Sequence[object]) -> bool:
    """As in "*Trial A". A comment's mark has a space after it, and a footnote's star may too."""
    return bool(re.match(r"\*+ ?\w|#\w", str(row[0]).lstrip()))


def _shape(text: str) -> str:
    """What cells of one kind share: P001 and P17 are "p0", and any number or limit is "0"."""
    text = casefolded(text)
    return (
        "0"
        if is_number(text.lstrip("<>=≤≥ ")) or is_printed_effect(text)
        else re.sub(r"\d+", "0", text)
    )


def label_rows_note(count: int, place: str, first: Sequence[object]) -> Notice:
    """The note for `count` such rows, of which the `first` is at `place`."""
    message = (
        f"Rows of labels or units below the column names are left out ({count}, from {place}): "
        f"{listing(text for text in _texts(first) if text)}."
    )
    return Notice("label_rows", message)


def _merged(upper: list[str], lower: list[str], wanted: set[str]) -> list[str] | None:
    """The names of a header whose upper cells each span several columns, if it looks like one."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    spans = any(
        below and any(upper[:i]) and above in ("", pairs[i - 1][0])
        for i, (above, below) in enumerate(pairs)
    )
    if not spans:
        return None
    names, group, uses = [], "", Counter(map(casefolded, lower))
    for above, below in pairs:
        group = above or group
        both = f"{group} {below}".strip()
        choices = (below, both, above) if uses[casefolded(below)] == 1 else (both,)
        choices = choices if below else (above,)
        names.append(next((name for name in choices if casefolded(name) in wanted), choices[0]))
    return names


def check_title(above: Sequence[Sequence[object]], header: Sequence[object], place: str) -> None:
    """Refuse to skip what look like patients above the header, which is at `place`."""
    width = len(_filled(header))
    for row in above:
        cells = _filled(row)
        if not _is_comment(row) and len(cells) >= width and sum(map(is_number, cells)) >= 2:
            raise InputError(
                f"The column names are in {place}, but there are rows of data above them. "
                "Keep one table in the file, with its names on top."
            )


def _texts(row: Sequence[object]) -> list[str]:
    return ["" if cell is None else spelling(cell) for cell in row]


def _filled(row: Sequence[object]) -> list[str]:
    return [text for cell in row if cell is not None and (text := casefolded(cell))]


_DELIMITERS = ",;\t| "
_SEARCHED_BYTES = 1 << 22
_DECLARATION = re.compile(r'"?sep=([,;\t|])"?\s*$', re.IGNORECASE)


@dataclass(frozen=True)
class TextLayout:
    """The shape of a delimited file.

    Attributes:
        delimiter: The character between fields.
        title: The rows above the header.
        names: The header's fields.
        header_line: The line on which the header ends, with any rows of labels, counted from 1.
        body_start: The offset of the first byte below the header.
        sample: The first rows below the header that are not blank.
        notices: Any note of the rows of labels.
    """

    delimiter: str
    title: list[list[str]]
    names: list[str]
    header_line: int
    body_start: int
    sample: list[list[str]]
    notices: tuple[Notice, ...]

    @property
    def decimal(self) -> str | None:
        """The decimal mark, where the delimiter or the sample shows it."""
        if self.delimiter == ",":
            return "."
        return agreed_mark(casefolded(cell) for row in self.sample for cell in row)


def detect_layout(data: bytes, wanted: Collection[str], delimiter: str | None) -> TextLayout:
    """The layout under which a header holds most of the wanted names."""
    head = (
        data if len(data) <= _SEARCHED_BYTES else data[: data.rfind(b"\n", 0, _SEARCHED_BYTES) + 1]
    )
    source, lines = (line.decode() for line in io.BytesIO(head)), []
    for line in source:
        if line.strip() and not line.startswith(COMMENT_MARKS):
            lines += [line, *islice(source, SEARCHED_ROWS - 1)]
            break
        # A quotation mark that a comment leaves open would swallow the header.
        lines.append(line.replace('"', "'") if line.count('"') % 2 else line)
    lines = lines or [""]
    declared = _DECLARATION.match(lines[0])  # Excel's way of naming the delimiter.
    candidates = []
    for mark in delimiter or (declared[1] if declared else _DELIMITERS):
        if candidate := _scored_layout(lines, wanted, mark):
            candidates.append(candidate)
            if candidate[0][0] == len({casefolded(name) for name in wanted}) and candidate[0][1]:
                break
    if not candidates:
        raise InputError(
            "The file does not begin with a table. Put the column names in its first line, "
            f"and check its quotation marks and {option('delimiter')}."
        )
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _scored_layout(
    lines: list[str], wanted: Collection[str], delimiter: str
) -> tuple[tuple[int, bool, bool], TextLayout] | None:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, row) for row in reader if not is_blank(row)]
    except csv.Error:
        return None
    if not numbered:
        return None
    rows = [row for _, row in numbered]
    names, first, last, matches = find_header(rows, wanted)
    notices: tuple[Notice, ...] = ()
    if labels := count_label_rows(rows[last + 1 :]):
        notices = (label_rows_note(labels, f"line {numbered[last + 1][0]}", rows[last + 1]),)
    line, sample = numbered[last + labels][0], rows[last + labels + 1 :]
    fits = sum(abs(len(row) - len(names)) <= 1 and len(row) > 1 for row in sample)
    start = len("".join(lines[:line]).encode())
    layout = TextLayout(delimiter, rows[:first], names, line, start, sample, notices)
    return (matches, 2 * fits > len(sample), len(names) > 1), layout
