"""Joining the rows of one or more sources by patient, so that each has one value of a column."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurrogate.data.columns.dates import holds_dates
from jaxsurrogate.data.columns.labels import mark_unknown, matching, recorded
from jaxsurrogate.data.patients.identifiers import number_patients
from jaxsurrogate.data.patients.lookup import Part
from jaxsurrogate.data.patients.selectors import (
    Condition,
    Selector,
    select,
    sort_keys,
    where_conditions,
)
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.table import Column, DataSource, SourceTable
from jaxsurrogate.data.words import MISSING, is_number, label_key, spelling
from jaxsurrogate.support.arrays import Flags
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import casefolded, listing, option, printable, quote


@dataclass(frozen=True, eq=False)
class _JoinedPart:
    """A part, and what the join finds out about it.

    Attributes:
        patient: That of each row.
        passing: For each column of `where` that it has, the rows that meet the condition.
        served: The names asked for that it has rows of.
    """

    part: Part
    patient: NDArray[np.intp]
    passing: dict[str, Flags] = field(default_factory=dict)
    served: set[str] = field(default_factory=set)

    def having(self, rows: Flags, patients: int) -> Flags:
        """The patients who have one of the rows."""
        return np.bincount(self.patient[rows], minlength=patients) > 0

    def narrowed(self, name: str, rows: Flags) -> Flags:
        """Those of the rows from which `where` lets the named column be taken."""
        columns = self.part.columns
        for tested, passing in self.passing.items():
            # What is recorded once, as at baseline, chooses patients and says nothing of visits.
            if (rows & recorded(columns[tested]) & recorded(columns[name])).any():
                rows = rows & passing
        return rows


def join(
    parts: Sequence[Part], selectors: Mapping[str, Selector], request: Columns
) -> tuple[SourceTable, dict[str, int]]:
    """A row for each patient whom `where` keeps, and counts of patients left out or unmatched."""
    parts = [_titled(part) for part in parts]
    identifiers = [part.columns[request.id] for part in parts]
    codes, labels = number_patients(identifiers, [part.rows for part in parts])
    links = [_JoinedPart(part, each) for part, each in zip(parts, codes, strict=True)]
    present = [link.having(link.part.rows, len(labels)) for link in links]
    everyone = np.any(present, axis=0)
    kept = everyone & _population(links, len(labels), request)
    position, labels = np.where(kept, np.cumsum(kept) - 1, -1), labels[kept]

    columns = {}
    for text, selector in selectors.items():
        pieces = []
        for link, rows in _selected(links, selector, position, request):
            pieces.append(_from_one_source(link, selector, rows, position, labels, request))
            link.served.add(text)
        columns[text] = _across_sources(pieces, labels)
    lacking = list(_lacking(links, [each[kept] for each in present]))
    notices = [_unmatched(part, rows, labels) for part, rows in lacking]
    notices += [
        Notice("unused_source", f"No column is taken from {link.part.source.title}.")
        for link in links
        if not (link.served or link.passing)
    ]
    counts = {
        "not_selected": int(np.sum(everyone & ~kept)),
        "unmatched": int(np.any([rows for _, rows in lacking], axis=0).sum()),
    }
    return SourceTable(columns, labels, tuple(notices)), counts


def _selected(
    links: Sequence[_JoinedPart], selector: Selector, position: NDArray[np.intp], request: Columns
) -> list[tuple[_JoinedPart, Flags]]:
    """The parts that have rows for a selector, each with those rows."""
    able = [link for link in links if link.part.serves(selector)]
    tables = [(link.part.columns, link.part.rows) for link in able]
    found = zip(able, select(selector.conditions, tables, request.missing_values), strict=True)
    chosen = [(link, link.narrowed(selector.column, rows)) for link, rows in found if rows.any()]
    if selector.order is None:
        return chosen
    # Of the rows that have a value, those at each patient's last or first moment in any source.
    best, counts, ranked = np.full(len(position), -np.inf), np.zeros(len(position), int), []
    for link, rows in chosen:
        value, order = (
            mark_unknown(link.part.columns[name], request.missing_values)
            for name in (selector.column, selector.order)
        )
        rows = rows & recorded(value) & (position[link.patient] >= 0)
        moment = sort_keys(order, rows) * (1 if selector.pick == "last" else -1)
        np.fmax.at(best, link.patient[rows], moment[rows])
        counts += np.bincount(link.patient[rows], minlength=len(counts))
        ranked.append((link, rows, order, moment))
    for link, rows, order, moment in ranked:
        if (unplaced := rows & np.isnan(moment) & (counts[link.patient] > 1)).any():
            problem = f"is missing, so the patient's {selector.pick} row is not known"
            remedy = "Fill it in, or leave such rows out with a comparison on that column."
            raise order.refuse(unplaced, problem, remedy)
    return [(link, rows & ~(moment < best[link.patient])) for link, rows, _, moment in ranked]


def _population(links: Sequence[_JoinedPart], patients: int, request: Columns) -> Flags:
    """The patients who have a row for each condition of `where`. The links note those rows."""
    kept = np.ones(patients, bool)
    conditions = where_conditions(request.where)
    for name in dict.fromkeys(each.column for each in conditions):
        able = [link for link in links if name in link.part.columns]
        found = select(
            [each for each in conditions if each.column == name],
            [(link.part.columns, link.part.rows) for link in able],
            request.missing_values,
        )
        for link, rows in zip(able, found, strict=True):
            link.passing[name] = rows
        kept &= np.any([link.having(link.passing[name], patients) for link in able], axis=0)
    if not kept.any():
        raise InputError(f"No patient meets all the conditions of {option('where')} at once.")
    return kept


def _titled(part: Part) -> Part:
    def titled(column: Column) -> Column:
        return replace(column, place=lambda row: f"{column.place(row)} of {part.source.title}")

    if not part.source.title:
        return part
    return replace(part, columns={name: titled(column) for name, column in part.columns.items()})


def _from_one_source(
    link: _JoinedPart,
    selector: Selector,
    rows: Flags,
    position: NDArray[np.intp],
    labels: NDArray,
    request: Columns,
) -> Column:
    """One source's value of a selector for each patient, who is at `position` if kept."""
    columns = link.part.columns
    whole = columns[selector.column]
    spelled = Selector(
        column=whole.name,
        conditions=tuple(x._replace(column=columns[x.column].name) for x in selector.conditions),
        pick=selector.pick,
        order=selector.order and columns[selector.order].name,
    )
    chosen = np.flatnonzero(rows)
    patient = position[link.patient[chosen]]
    chosen, patient = chosen[patient >= 0], patient[patient >= 0]
    if not len(chosen):
        nothing = whole.take(np.zeros(len(labels), np.intp)).without(np.ones(len(labels), bool))
        return replace(nothing, name=str(spelled))
    column = replace(whole.take(chosen), name=str(spelled))
    try:
        column = _one_for_each(mark_unknown(column, request.missing_values), patient, len(labels))
    except ConflictError as error:
        pair = list(error.args)
        who = spelling(labels[patient[pair[0]]])
        raise _conflict_error(
            link.part.source, whole, spelled, who, chosen[pair].tolist()
        ) from None
    place, absent = column.place, np.bincount(patient, minlength=len(labels)) == 0

    def with_patient(row: int) -> str:
        return f"patient {quote(spelling(labels[row]))}" + (
            "" if absent[row] else f", {place(row)}"
        )

    return replace(column, place=with_patient)


def _lacking(
    links: Sequence[_JoinedPart], present: Sequence[Flags]
) -> Iterator[tuple[Part, Flags]]:
    """The patients whom each source lacks. Sources of the same columns count as one."""
    for link in links:
        alike = [rows for rows, x in zip(present, links, strict=True) if x.served == link.served]
        if link.served and not (found := np.any(alike, axis=0)).all():
            yield link.part, ~found


def _unmatched(part: Part, rows: Flags, labels: NDArray) -> Notice:
    examples = listing(map(spelling, labels[rows][:3]))
    return Notice(
        "unmatched_patients",
        f"Of the {len(labels):,} patients, {part.source.title} lacks {rows.sum():,}, such as "
        f"{examples}. Whatever only it records is missing for them.",
    )


# Two files may hold one value in single and in double precision.
_SAME = 1e-6
_TIMING = re.compile(r"day|dy$|date|dtc?$|dtm$|week|month|time|vis|event|instance|cycle|period")
_ROW_NUMBER = re.compile(r"seq|^(row|obs|line|index|unnamed|_n_?$|x$|\.\.\.)")


class ConflictError(Exception):
    """Two rows, given by position, have different values for one patient."""


def _one_for_each(column: Column, patient: NDArray[np.intp], patients: int) -> Column:
    """The column with a row for each patient, from one whose rows belong to `patient`."""
    chosen = np.full(patients, -1)
    chosen[patient[::-1]] = np.arange(len(patient))[::-1]
    absent = chosen < 0
    if len(patient) > patients - absent.sum():
        if not column.numeric:
            # In a flag a blank means no, so a row that says "not known" must outrank it.
            said = np.flatnonzero(_unknown(column) | matching(column, MISSING - {""}))
            chosen[patient[said]] = said
        rows = np.flatnonzero(recorded(column))
        chosen[patient[rows[::-1]]] = rows[::-1]
        keys = column.floats() if column.numeric else _keys(column)
        if (differs := keys[rows] != keys[chosen[patient[rows]]]).any():
            second = int(rows[differs.argmax()])
            raise ConflictError(int(chosen[patient[second]]), second)
    return column.take(np.maximum(chosen, 0)).without(absent)


def _keys(column: Column) -> NDArray[np.intp]:
    codes, cells = column.distinct()
    merged, _ = pd.factorize(np.array([label_key(cell) for cell in cells], dtype=object))
    return np.append(merged, -1)[codes]


def _conflict_error(
    source: DataSource, column: Column, selector: Selector, patient: str, rows: Sequence[int]
) -> InputError:
    """The error for two `rows` of the source's `column`, with what tells them apart."""
    found: dict[str, list[str]] = {}
    ordered = set()
    with suppress(InputError):
        for other in source.read(dict.fromkeys(range(len(source.names)), "value")).columns.values():
            codes, cells = other.distinct()
            pair, name = codes[list(rows)], casefolded(other.name)
            counter = other.numeric and len(cells) == len(codes) and not _TIMING.search(name)
            if pair[0] == pair[1] or other.name in (column.name, ""):
                continue
            if not (counter or _ROW_NUMBER.search(name)):
                both = [other.label(cells[code]) if code >= 0 else "" for code in pair]
                found[other.name] = sorted(both, key=lambda label: not label)
                if is_number(casefolded(found[other.name][0])) or holds_dates(other, codes >= 0):
                    ordered.add(other.name)
    names = sorted(
        found,
        key=lambda name: (
            name in ordered,
            name in ordered and not _TIMING.search(casefolded(name)),
        ),
    )
    remedy = "No other column tells the rows apart. Correct or remove one of them."
    if names:
        tests = (Condition(names[0], "=", value) for value in found[names[0]])
        one, another = (selector._replace(conditions=(*selector.conditions, x)) for x in tests)
        if names[0] in ordered and _TIMING.search(casefolded(names[0])) and not selector.pick:
            another = selector._replace(pick="last", order=names[0])
        remedy = (
            f"The rows differ in {listing(names)}. Choose among them with a selector, such as "
            f"'{printable(one)}' or '{printable(another)}', or with {option('where')}."
        )
    values = " and ".join(_shown(column, row) for row in rows)
    return InputError(
        f"Patient {quote(patient)} has more than one value of {quote(selector)}: {values}. {remedy}"
    )


def _shown(column: Column, row: int) -> str:
    return f"{quote(column.label(column.cells[row]))} ({column.place(row)})"


def _across_sources(columns: Sequence[Column], patients: NDArray[np.object_]) -> Column:
    """One column from those that several sources have for the same patients. They must agree."""

    def merge(first: Column, second: Column) -> Column:
        has_first, has_second = recorded(first), recorded(second)
        both = np.flatnonzero(has_first & has_second)
        if (differs := ~_agree(first.take(both), second.take(both))).any():
            row = int(both[differs.argmax()])
            raise InputError(
                f"Patient {quote(spelling(patients[row]))} has more than one value of "
                f"{quote(first.name)}: {_shown(first, row)} and {_shown(second, row)}. Correct "
                "one, or choose between the sources with a selector, as in COLUMN[NAME=VALUE]."
            )
        taken = (has_second & ~has_first) | (_unknown(first) & ~_unknown(second))
        return _filled(first, second, taken) if taken.any() else first

    merged = reduce(merge, columns)
    return replace(merged, notices=tuple(notice for each in columns for notice in each.notices))


def _unknown(column: Column) -> Flags:
    return np.zeros(len(column.cells), bool) if column.unknown is None else column.unknown


def _agree(first: Column, second: Column) -> Flags:
    if first.numeric and second.numeric and not (first.value_labels or second.value_labels):
        return np.isclose(first.floats(), second.floats(), rtol=_SAME, atol=0)
    (left, ours), (right, theirs) = first.distinct(), second.distinct()
    pairs, found = pd.factorize(left.astype(np.intp) * len(theirs) + right)
    # Labels outrank codes, but a source without labels may hold either.
    labelled = bool(first.value_labels and second.value_labels)
    same = [
        label_key(first.label(a)) == label_key(second.label(b))
        or (not labelled and label_key(a) == label_key(b))
        for a, b in ((ours[pair // len(theirs)], theirs[pair % len(theirs)]) for pair in found)
    ]
    return np.array(same, dtype=bool)[pairs]


def _filled(first: Column, second: Column, taken: Flags) -> Column:
    """The first column, with the second's cells in the rows `taken`."""
    if len({(each.declared == "date", str(_coding(each))) for each in (first, second)}) > 1:
        raise InputError(
            f"Column {quote(first.name)} has some patients in one source and some in another, "
            "with different labels or types. Code it alike in both, or keep it in one."
        )
    if first.numeric and second.numeric:
        cells = np.where(taken, second.floats(), first.floats())
    else:
        cells = np.where(taken, *(pd.Index(c.cells).astype(object) for c in (second, first)))
        if (order := _coding(first)[1]) is not None:
            cells = pd.Categorical(cells, order, ordered=True)
    return replace(
        first,
        cells=cells,
        place=lambda row: (second if taken[row] else first).place(row),
        decimal=first.decimal if first.decimal == second.decimal else None,
        unknown=np.where(taken, _unknown(second), _unknown(first)),
    )


def _coding(column: Column) -> tuple[list[tuple[str, str]], list[object] | None]:
    labels = sorted(
        (spelling(code), casefolded(label)) for code, label in column.value_labels.items()
    )
    return labels, list(column.cells.categories) if column.ordered else None
