"""Joining the rows of one or more sources by the patient that they name."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.patients.identifiers import number_patients
from jaxsurrogate.data.patients.lookup import Part, conditions_of
from jaxsurrogate.data.patients.records import ConflictError, across_sources, conflict, one_for_each
from jaxsurrogate.data.patients.selectors import Selector, recorded, select
from jaxsurrogate.data.patients.unknowns import mark_unknown
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.table import Column, Table, blaming
from jaxsurrogate.data.words import spelling
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import listing, option, quote

_Rows = NDArray[np.bool_]


class _Linked:
    """A part, the patient of each of its rows, and the rows that pass each test of `where`."""

    def __init__(self, part: Part, patient: NDArray[np.intp], request: Columns) -> None:
        self.part, self.patient = part, patient
        with blaming(part.source.title):
            self.passing = {
                name: select([(part.columns[name], values)], part.rows)
                for name, values in conditions_of(request).items()
                if name in part.columns
            }

    def having(self, rows: _Rows, patients: int) -> _Rows:
        """The patients who have one of the rows."""
        return np.bincount(self.patient[rows], minlength=patients) > 0

    def selected(self, selector: Selector) -> _Rows:
        """The rows that may give a selector's value."""
        columns = self.part.columns
        rows = select(((columns[n], x) for n, x in selector.conditions.items()), self.part.rows)
        for name, passing in self.passing.items():
            # What is recorded once, as at baseline, chooses patients and says nothing of visits.
            if (rows & recorded(columns[name]) & recorded(columns[selector.column])).any():
                rows = rows & passing
        return rows


def join(
    parts: Sequence[Part], selectors: Mapping[str, Selector], request: Columns
) -> tuple[Table, dict[str, int]]:
    """A row for each patient whom `where` keeps, and counts of patients left out or unmatched."""
    parts = [_titled(part) for part in parts]
    identifiers = [part.columns[str(request.id)] for part in parts]
    codes, labels = number_patients(identifiers, [part.rows for part in parts])
    links = [_Linked(part, each, request) for part, each in zip(parts, codes, strict=True)]
    present = [link.having(link.part.rows, len(labels)) for link in links]
    kept = everyone = np.logical_or.reduce(present)
    for name in conditions_of(request):
        passing = [x.having(x.passing[name], len(labels)) for x in links if name in x.passing]
        kept = kept & np.logical_or.reduce(passing)
    if not kept.any():
        raise InputError(f"No patient meets all the conditions of {option('where')} at once.")
    position, labels = np.where(kept, np.cumsum(kept) - 1, -1), labels[kept]

    columns, served = {}, [set[str]() for _ in links]
    for text, selector in selectors.items():
        pieces, failures = [], []
        for link, names in zip(links, served, strict=True):
            if link.part.serves(selector):
                try:
                    rows = link.selected(selector)
                except InputError as error:
                    failures.append(f"{_within(link.part)}{error}")
                    continue
                pieces.append(_piece(link, selector, rows, position, labels, request))
                names.add(text)
        if not pieces:
            raise InputError(f"{quote(text)} selects nothing. {' '.join(failures)}")
        columns[text] = across_sources(pieces, labels)
    lacking = list(_lacking(parts, served, [each[kept] for each in present]))
    notices = [_unmatched(part, rows, labels) for part, rows in lacking]
    notices += [
        Notice("unused_source", f"No column is taken from {link.part.source.title}.")
        for link, names in zip(links, served, strict=True)
        if not (names or link.passing)
    ]
    counts = {
        "not_selected": int(np.sum(everyone & ~kept)),
        "unmatched": int(np.any([rows for _, rows in lacking], axis=0).sum()),
    }
    return Table(columns, labels, tuple(notices)), counts


def _titled(part: Part) -> Part:
    def titled(column: Column) -> Column:
        return replace(column, place=lambda row: f"{column.place(row)} of {part.source.title}")

    if not part.source.title:
        return part
    return replace(part, columns={name: titled(column) for name, column in part.columns.items()})


def _within(part: Part) -> str:
    return f"In {part.source.title}: " if part.source.title else ""


def _piece(
    link: _Linked,
    selector: Selector,
    rows: _Rows,
    position: NDArray[np.intp],
    labels: NDArray[Any],
    request: Columns,
) -> Column:
    """One source's value of a selector for each patient, who is at `position` if kept."""
    columns = link.part.columns
    whole = columns[selector.column]
    spelled = Selector(whole.name, {columns[n].name: x for n, x in selector.conditions.items()})
    chosen = np.flatnonzero(rows)
    patient = position[link.patient[chosen]]
    chosen, patient = chosen[patient >= 0], patient[patient >= 0]
    if not len(chosen):
        nothing = whole.take(np.zeros(len(labels), np.intp)).without(np.ones(len(labels), bool))
        return replace(nothing, name=str(spelled))
    column = replace(whole.take(chosen), name=str(spelled))
    try:
        column = one_for_each(mark_unknown(column, request.missing_values), patient, len(labels))
    except ConflictError as error:
        pair = list(error.args)
        who = spelling(labels[patient[pair[0]]])
        raise conflict(link.part.source, whole, spelled, who, chosen[pair].tolist()) from None
    place, absent = column.place, np.bincount(patient, minlength=len(labels)) == 0

    def with_patient(row: int) -> str:
        return f"patient {quote(spelling(labels[row]))}" + (
            "" if absent[row] else f", {place(row)}"
        )

    return replace(column, place=with_patient)


def _lacking(
    parts: Sequence[Part], served: Sequence[set[str]], present: Sequence[_Rows]
) -> Iterator[tuple[Part, _Rows]]:
    """The patients whom each source lacks. Sources of the same columns count as one."""
    for part, names in zip(parts, served, strict=True):
        found = np.any([rows for rows, n in zip(present, served, strict=True) if n == names], 0)
        if names and not found.all():
            yield part, ~found


def _unmatched(part: Part, rows: _Rows, labels: NDArray[Any]) -> Notice:
    examples = listing(map(spelling, labels[rows][:3]))
    return Notice(
        "unmatched_patients",
        f"Of the {len(labels):,} patients, {part.source.title} lacks {rows.sum():,}, such as "
        f"{examples}. Whatever only it records is missing for them.",
    )
