"""Which source holds which of the requested columns, and reading them without rows of totals."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.patients.identifiers import possible_identifiers
from jaxsurrogate.data.patients.selectors import (
    Selector,
    differences,
    parse_selector,
    where_conditions,
)
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.table import (
    EXACT_INTEGERS,
    Column,
    DataSource,
    SourceTable,
    Use,
    naming_source,
)
from jaxsurrogate.data.words import MISSING, spelling
from jaxsurrogate.support.arrays import Flags
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import casefolded, listing, option, quote

# Where a row of totals has its label.
_LEADING_COLUMNS = 2


@dataclass(frozen=True, eq=False)
class Part:
    """What was read from one source.

    Attributes:
        columns: Those that it has of the names asked for, selectors' and `where`'s among them.
        rows: False for a row of totals.
        identifiers: Without `id`, the columns that may name the patient.
        sites: The columns within which those may number the patients.
        leading: In a small table, the first columns, where a row of totals has its label.
    """

    source: DataSource
    columns: Mapping[Any, Column]
    index: NDArray
    rows: Flags
    identifiers: list[Column]
    sites: list[Column]
    notices: tuple[Notice, ...]
    leading: list[Column]

    def serves(self, selector: Selector) -> bool:
        """Whether it has every column that the selector names."""
        return all(name in self.columns for name in selector.names)


def names_in(asked: Iterable[str], request: Columns) -> set[str]:
    """Every name that a source might need to have, before it is known which are selectors."""
    names = {each.column for each in where_conditions(request.where)} | {request.id or ""} - {""}
    for text in (*asked, *(x for each in asked for pair in differences(each) for x in pair)):
        names.add(text)
        with suppress(InputError):
            names.update(parse_selector(text).names)
    return names


def operands_of(text: str, sources: Sequence[DataSource]) -> tuple[str, ...]:
    """The two sides of a difference, or just the text. A column's own name outranks any syntax."""

    def known(side: str) -> bool:
        with suppress(InputError):
            single = not any(left.endswith("]") for left, _ in differences(side))
            selected = single and all(_holders(x, sources) for x in parse_selector(side).names)
            return selected or bool(_holders(side, sources))
        return bool(_holders(side, sources))

    pairs = [] if _holders(text, sources) else list(differences(text))
    readable = [pair for pair in pairs if all(map(known, pair))]
    if len(readable) > 1:
        raise InputError(f"{quote(text)} can be read as more than one difference. Rename a column.")
    if readable:
        return readable[0]
    spaced = [pair for pair in pairs if f"{pair[0]} - {pair[1]}" == str(text).strip()]
    if len(spaced) > 1 or (spaced and re.search(r"\s[+*/]\s*[\d.]+\W*$", text)):
        raise InputError(
            f"{quote(text)} is no column. The only arithmetic is one difference of two columns or "
            "selectors, as in 'A - B'."
        )
    return spaced[0] if spaced and any(map(known, spaced[0])) else (text,)


def selector_of(text: str, sources: Sequence[DataSource]) -> Selector:
    """What a name means. A column's own name outranks any syntax."""
    return Selector(text) if _holders(text, sources) else parse_selector(text)


def read_parts(
    sources: Sequence[DataSource], asked: Mapping[str, Use], request: Columns
) -> tuple[dict[str, Selector], list[Part]]:
    """What each name asked for means, and the columns that this takes from each source."""
    selectors = {text: selector_of(text, sources) for text in asked}
    where = where_conditions(request.where)
    conditions = [*(x for each in selectors.values() for x in each.conditions), *where]
    uses: dict[str, Use] = {name: "value" for each in selectors.values() for name in each.names}
    uses |= {each.column: "value" for each in conditions}
    uses |= {selectors[text].column: use for text, use in asked.items() if use != "value"}
    uses |= {each.column: "label" for each in conditions if each.sign == "="}
    if request.id is not None:
        uses[request.id] = "identifier"
        for source in sources:
            with naming_source(source.title):
                require_columns([request.id], [source])
    for each in selectors.values():
        require_columns(each.names, sources)
    for condition in where:
        require_columns([condition.column], sources)
    parts = []
    for source in sources:
        with naming_source(source.title):
            parts.append(_read(source, uses, request))
    return selectors, parts


def _holders(name: str, sources: Sequence[DataSource]) -> set[DataSource]:
    return {source for source in sources if _position_of(name, source.names) is not None}


def require_columns(names: Sequence[str], sources: Sequence[DataSource]) -> None:
    """Refuse names that are not all in one source."""
    holders = set(sources)
    for name in names:
        if not (found := _holders(name, sources)):
            message = _no_such_column(name, (each for source in sources for each in source.names))
            raise InputError(message + "".join(dict.fromkeys(s.advice for s in sources)))
        holders &= found
    if not holders:
        raise InputError(
            f"No one source has all of {listing(names)}. A selector chooses rows by columns of "
            f"its own file. To choose patients by another file's, use {option('where')}."
        )


def _read(source: DataSource, uses: Mapping[str, Use], request: Columns) -> Part:
    found: dict[Any, int | None] = {name: _position_of(name, source.names) for name in uses}
    positions = {name: position for name, position in found.items() if position is not None}
    needed: dict[int, Use] = {}
    for name, position in positions.items():
        if needed.get(position, "value") == "value":
            needed[position] = uses[name]
    identifiers, sites = possible_identifiers(source.names)
    # Rows that are joined, counted or clustered by the patient are meant to repeat.
    clustered = any(position == found.get(request.cluster) for position in identifiers)
    if clustered or request.id is not None or request.counts is not None:
        identifiers, sites = [], []
    leading = range(min(_LEADING_COLUMNS, len(source.names)) if source.small else 0)
    table = _read_with_extras(source, needed, [*identifiers, *sites, *leading])
    if not len(table.index):
        raise InputError("The data have column names but no rows. Give one row for each patient.")

    def present(wanted: Iterable[int | None]) -> list[Column]:
        return [table.columns[i] for i in dict.fromkeys(wanted) if i in table.columns]

    columns = {name: table.columns[position] for name, position in positions.items()}
    for name in {request.id, request.cluster} & columns.keys():
        _check_digits(columns[name])
    labelled = [*leading, *identifiers, found.get(request.arm), found.get(request.id)]
    summaries, notices = _summary_rows(
        present(labelled if source.small else ()), columns.get(request.arm), len(table.index)
    )
    remarks = (*table.notices, *notices, *_own_weight(source, request))
    return Part(
        source,
        columns,
        table.index,
        ~summaries,
        present(identifiers),
        present(sites),
        remarks,
        present(leading),
    )


def _check_digits(column: Column) -> None:
    if column.cells.dtype.kind == "f" and (long := abs(column.floats()) >= EXACT_INTEGERS).any():
        remedy = "Different labels may have merged. Store the column as text or as integers."
        raise column.refuse(long, "has more digits than a floating-point number holds", remedy)


def _read_with_extras(source: DataSource, needed: dict[int, Use], extras: list[int]) -> SourceTable:
    """A fault in a column that is read only to check the others must not stop the analysis."""
    if more := [position for position in extras if position not in needed]:
        with suppress(InputError):
            return source.read(needed | dict.fromkeys(more, "value"))
    return source.read(needed)


def _own_weight(source: DataSource, request: Columns) -> Iterator[Notice]:
    named = [name for name in (request.counts, request.case_weights) if name is not None]
    if source.weight:
        named = [name for name in named if _position_of(name, [source.weight]) is not None]
    if source.weight is not None and not named:
        weight = quote(source.weight) if source.weight else "a column that its damaged header hides"
        yield Notice(
            "file_weight",
            f"In SPSS this file's cases are weighted by {weight}, and that weight is not applied "
            f"here. Name it with {option('counts')} if it counts patients, or with "
            f"{option('case_weights')} if it is a sampling weight.",
        )


def _position_of(name: str, names: Sequence[object]) -> int | None:
    """Where the name is, if anywhere. An exact match wins over one that ignores case."""
    spelled = [str(other).strip() for other in names]
    exact, loose = str(name).strip(), casefolded(name)
    found = [i for i, other in enumerate(spelled) if other == exact] or [
        i for i, other in enumerate(spelled) if casefolded(other) == loose
    ]
    if len(found) > 1:
        matches = ", ".join(f"{quote(spelled[i])} (column {i + 1})" for i in found[:5])
        raise InputError(
            f"More than one column is named {quote(name)}: {matches}. "
            "Rename them so that each name is used once."
        )
    return found[0] if found else None


def _no_such_column(name: str, names: Iterable[object]) -> str:
    """The message for a name that is not among the `names`."""
    folded = {casefolded(other): str(other).strip() for other in names if casefolded(other)}
    near = difflib.get_close_matches(casefolded(name), folded, n=1)
    suggestion = f" Did you mean {quote(folded[near[0]])}?" if near else ""
    present = f"The columns are {listing(folded.values())}." if folded else "None has a name."
    return f"There is no column {quote(name)}.{suggestion} {present}"


SUMMARY_WORDS = (
    "total|totals|subtotal|sum|mean|means|average|avg|median|overall|stdev|deviation"
    "|summe|gesamt|mittelwert|moyenne|somme|totale|totaal|promedio|合计|合計|平均"
)
# A patient may be called Max or have the initials SD, so these count only next to a sure one.
_UNSURE = "n|count|sd|se|sem|std|dev|min|max|minimum|maximum|variance|range|iqr"
_FILLERS = "grand|sub|standard|error|of|for|in|all|the|arm|group|site|centre|center|patients"
_SURE_WORDS, _UNSURE_WORDS, _FILLER_WORDS = (
    set(x.split("|")) for x in (SUMMARY_WORDS, _UNSURE, _FILLERS)
)
_MENTION = re.compile(SUMMARY_WORDS)
_WORD = re.compile(r"[^\W\d_]+")


def _summary_rows(
    columns: Iterable[Column], arm: Column | None, size: int
) -> tuple[Flags, list[Notice]]:
    """The rows that one of the columns labels as a summary, and a notice if there are any."""
    found, place = np.zeros(size, bool), ""
    labels: dict[str, None] = {}
    for column in columns:
        if not column.numeric and (rows := _labelled_as_summary(column, arm)) is not None:
            found |= rows
            labels |= dict.fromkeys(map(spelling, column.cells[rows]))
            place = place or column.place(int(rows.argmax()))
    if not labels:
        return found, []
    message = (
        f"Rows of totals or other summaries are left out ({found.sum():,}, from {place}): "
        f"{listing(labels)}."
    )
    return found, [Notice("summary_rows", message)]


def _labelled_as_summary(column: Column, arm: Column | None) -> Flags | None:
    try:
        codes, cells = column.distinct()
    except InputError:
        return None
    if not _MENTION.search(" ".join(map(str, cells)).casefold()):
        return None
    words = [set(_WORD.findall(casefolded(cell))) for cell in cells]
    allowed = _SURE_WORDS | _UNSURE_WORDS | _FILLER_WORDS
    if arm is not None:
        allowed |= {word for cell in arm.distinct()[1] for word in _WORD.findall(casefolded(cell))}
    sure, unsure = (
        np.array([bool(each & kind) and each <= allowed for each in words] + [False])[codes]
        for kind in (_SURE_WORDS, _UNSURE_WORDS)
    )
    run = np.cumsum(~(sure | unsure))
    rows = (sure | unsure) & np.isin(run, run[sure])
    if not 0 < rows.sum() <= len(rows) / 4:
        return None
    # Among categories, such as kinds of surgery, Total is one of them unless it closes the table.
    filled = np.array([casefolded(cell) not in MISSING for cell in cells] + [False])[codes] & ~rows
    others = np.unique(codes[filled])
    categories = len(others) < filled.sum() / 10 and any(words[code] for code in others)
    if column is arm:
        categories = np.bincount(codes[rows]).max() > 2
    elif categories:
        categories = not rows[rows.argmax() :].all() or np.bincount(codes[rows]).max() > 2
    return None if categories else rows
