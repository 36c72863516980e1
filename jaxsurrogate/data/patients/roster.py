"""The table of patients that some sources amount to."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.columns.labels import mark_unknown
from jaxsurrogate.data.formats.sources import open_sources
from jaxsurrogate.data.patients.join import join
from jaxsurrogate.data.patients.lookup import (
    Part,
    names_in,
    operands_of,
    read_parts,
    require_columns,
    selector_of,
)
from jaxsurrogate.data.patients.selectors import Selector, select, sort_keys, where_conditions
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.roles import given_labels
from jaxsurrogate.data.table import Column, DataSource, SourceTable, Use
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import option, quote


@dataclass(frozen=True, eq=False)
class Roster:
    """The columns that were asked for, by name, with a row for each patient.

    Attributes:
        counts: How many rows or patients were set aside on the way, as fields of `Dropped`.
        identifiers: Without `id`, the columns that may name the patient.
        sites: The columns within which those may number the patients.
        encoding_assumed: True if some text was read in a code page that its file does not name.
        labels: The reader's words for the columns that have any, by the source's spelling.
    """

    table: SourceTable
    counts: Mapping[str, int]
    identifiers: Sequence[Column] = ()
    sites: Sequence[Column] = ()
    encoding_assumed: bool = False
    labels: Mapping[str, str] | None = None

    def take(self, rows: NDArray[np.intp]) -> "Roster":
        """The roster of those rows."""
        identifiers, sites = (
            [x.take(rows) for x in each] for each in (self.identifiers, self.sites)
        )
        return replace(self, table=self.table.take(rows), identifiers=identifiers, sites=sites)


def read_roster(
    given: object, asked: Mapping[str, Use], request: Columns, reading: Reading
) -> Roster:
    """Read the names `asked` for, under the request's `id`, `where` and `missing_values`."""
    with open_sources(given, names_in(asked, request), reading) as sources:
        if len(sources) > 1 and request.id is None:
            raise InputError(
                f"Several sources are joined by patient, so they need {option('id')}, the column "
                "that names the patient in each."
            )
        operands, single = _operands(asked, sources)
        selectors, parts = read_parts(sources, single, request)
        if request.id is None:
            if chosen := [text for text, each in selectors.items() if each.tests]:
                raise InputError(
                    f"{quote(chosen[0])} selects some of a patient's rows, so it needs "
                    f"{option('id')}, the column that names the patient."
                )
            roster = _row_by_row(parts[0], single, request)
        else:
            roster = Roster(*join(parts, selectors, request))
    found = roster.table.columns
    columns = {text: _combined([found[x] for x in names]) for text, names in operands.items()}
    meanings = {text: [selectors[x] for x in names] for text, names in operands.items()}
    given_words, unused_labels = _labels_by_key(request, sources)
    notices = (
        *(notice for part in parts for notice in _titled_notices(part)),
        *roster.table.notices,
        *_unused_options(parts, reading),
        *unused_labels,
    )
    return replace(
        roster,
        table=replace(roster.table, columns=columns, notices=notices),
        counts={**roster.counts, "summary_rows": sum(int(np.sum(~p.rows)) for p in parts)},
        encoding_assumed=any(source.encoding_assumed for source in sources),
        labels=_labels(columns, meanings, given_words),
    )


def _operands(
    asked: Mapping[str, Use], sources: Sequence[DataSource]
) -> tuple[dict[str, tuple[str, ...]], dict[str, Use]]:
    """The one or two sides of each name, and the use of each side."""
    operands = {
        text: operands_of(text, sources) if use == "value" else (text,)
        for text, use in asked.items()
    }
    single: dict[str, Use] = {name: "value" for names in operands.values() for name in names}
    return operands, single | {text: use for text, use in asked.items() if use != "value"}


class Selection(NamedTuple):
    """A whole column, and the rows of it that a name stands for.

    Attributes:
        column: Named as it was asked for, with any selector.
        source: Its name in the source.
        rows: Those that meet `where` and the selector's conditions.
        selects: Whether there is a selector.
        order: For `first:` or `last:`, numbers that are highest in the row that is wanted.
    """

    column: Column
    source: str
    rows: Flags
    selects: bool
    order: Floats | None


class SelectedRows(NamedTuple):
    """What each name stands for, the columns that may label a row of totals, and any notices."""

    selections: Mapping[str, Selection]
    leading: Sequence[Column]
    notices: Sequence[Notice]


def read_rows(
    given: object, asked: Mapping[str, Use], request: Columns, reading: Reading
) -> SelectedRows:
    """Read one source whose rows are not patients, and leave it to the caller to pair them.

    Rows of totals are kept, since in such a table "Overall" may as well name a population.
    """
    with open_sources(given, names_in(asked, request), reading) as sources:
        operands, single = _operands(asked, sources)
        selectors, (part,) = read_parts(sources, single, request)
    codes = request.missing_values
    every_row = np.ones_like(part.rows)
    (kept,) = select(where_conditions(request.where), [(part.columns, every_row)], codes)
    columns = {name: mark_unknown(each, codes) for name, each in part.columns.items()}
    selections = {}
    for text, names in operands.items():
        selector, *others = sides = [selectors[name] for name in names]
        if others and any(each.tests for each in sides):
            raise InputError(f"Here {quote(text)} can be a difference only of whole columns.")
        whole = _combined([columns[each.column] for each in sides])
        (rows,) = select(selector.conditions, [(part.columns, kept)], codes)
        order = None
        if selector.order is not None:
            order = sort_keys(columns[selector.order], rows) * (
                1 if selector.pick == "last" else -1
            )
        named = replace(whole, name=str(selector._replace(column=whole.name)))
        selections[text] = Selection(named, whole.name, rows, bool(selector.tests), order)
    notices = [
        *(each for each in part.notices if each.code not in ("file_weight", "summary_rows")),
        *(each for column in columns.values() for each in column.notices),
        *_unused_options([part], reading),
    ]
    return SelectedRows(selections, part.leading, notices)


# The keys of a selector, or of the two sides of a difference.
_Keys = tuple[frozenset[str], ...]


def _labels_by_key(
    request: Columns, sources: Sequence[DataSource]
) -> tuple[dict[_Keys, str], list[Notice]]:
    """A name that the data lack is refused, except in a new trial, which may lack the outcome."""
    found, unused = {}, []
    for text, label in given_labels(request.labels).items():
        try:
            sides = [selector_of(side, sources) for side in operands_of(text, sources)]
            for side in sides:
                require_columns(side.names, sources)
            found[tuple(side.key for side in sides)] = label.strip()
        except InputError as error:
            if request.outcome is not None or request.horizon is not None:
                raise InputError(f"In {option('labels')}: {error}") from None
            message = f"{option('labels')} names {quote(text)}, which these data do not have."
            unused.append(Notice("unused_option", message))
    return found, unused


def _labels(
    columns: Mapping[str, Column],
    meanings: Mapping[str, Sequence[Selector]],
    given: Mapping[_Keys, str],
) -> dict[str, str]:
    """The user's labels, or else the file's. Columns that would read alike get their names too."""

    def words(column: Column, selector: Selector) -> str:
        fitting = [keys[0] for keys in given if len(keys) == 1 and keys[0] <= selector.key]
        closest = max(fitting, key=len, default=frozenset[str]())
        label = given.get((closest,), column.description.strip())
        return selector.in_words(label, closest) if label else column.name

    found = {}
    for text, column in columns.items():
        sides = list(map(words, column.operands or [column], meanings[text]))
        if len(sides) == 2 and sides[0] == sides[1]:
            sides = [f"{sides[0]} ({each.name})" for each in column.operands]
        whole = given.get(tuple(side.key for side in meanings[text]), " - ".join(sides))
        found[column.name] = whole or column.name
    uses = Counter(found.values())
    return {
        name: label if uses[label] == 1 else f"{label} ({name})"
        for name, label in found.items()
        if label != name
    }


def _combined(operands: Sequence[Column]) -> Column:
    if len(operands) == 1:
        return operands[0]
    name = " - ".join(each.name for each in operands)
    return replace(operands[0], name=name, value_labels={}, operands=tuple(operands))


def _row_by_row(part: Part, asked: Mapping[str, Use], request: Columns) -> Roster:
    (kept,) = select(
        where_conditions(request.where), [(part.columns, part.rows)], request.missing_values
    )
    table = SourceTable({name: part.columns[name] for name in asked}, part.index)
    identifiers, sites = part.identifiers, part.sites
    if not kept.all():
        rows = np.flatnonzero(kept)
        table = table.take(rows)
        identifiers, sites = ([each.take(rows) for each in x] for x in (identifiers, sites))
    columns = {name: mark_unknown(x, request.missing_values) for name, x in table.columns.items()}
    counts = {"not_selected": int(np.count_nonzero(part.rows & ~kept))}
    return Roster(replace(table, columns=columns), counts, identifiers, sites)


def _titled_notices(part: Part) -> Iterator[Notice]:
    for notice in part.notices:
        title = part.source.title
        yield replace(notice, message=f"In {title}: {notice.message}") if title else notice


def _unused_options(parts: Sequence[Part], reading: Reading) -> Iterator[Notice]:
    used = {name for part in parts for name in part.source.options}
    if any(not column.numeric for part in parts for column in part.columns.values()):
        used.add("decimal")
    for name in (field.name for field in fields(reading)):
        if getattr(reading, name) is not None and name not in used:
            message = f"{option(name)} does not apply to data of this kind, and has no effect."
            yield Notice("unused_option", message)
