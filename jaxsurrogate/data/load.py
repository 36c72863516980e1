"""The way in: a file, a frame or a dict becomes a validated `TrialData`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsurrogate.data import notices
from jaxsurrogate.data.cohort import Cohort, build_cohort
from jaxsurrogate.data.columns.baseline import repeated_rows
from jaxsurrogate.data.columns.labels import to_labels
from jaxsurrogate.data.columns.values import interpret
from jaxsurrogate.data.patients.roster import Roster, read_roster
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns, names_of
from jaxsurrogate.data.roles import check_request, check_same_patients, column_names, respell
from jaxsurrogate.data.table import Use
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import casefolded, listing, option, quote

__all__ = ["Reading", "load_subgroups", "load_trial", "load_trials", "read_cohort"]

MAX_SUBGROUPS = 20
_LABELS = ("arm", "cluster", "by")
_DETECT = Reading()


def load_trial(
    source: object, columns: Columns, *, reading: Reading = _DETECT, needs_outcome: bool = True
) -> TrialData:
    """Read and check one analysis's data.

    Args:
        source: A file's path, a pandas or polars frame, a dict of arrays, or a list of those.
        columns: Which column plays which role.
        reading: Overrides for an ambiguous file.
        needs_outcome: False to read a new trial for its marker and arm alone.

    Raises:
        InputError: Naming the column, the row and the remedy.
    """
    return next(read_cohort(source, [columns], reading, needs_outcome).trials(needs_outcome))


def load_trials(
    source: object, columns: Sequence[Columns], *, reading: Reading = _DETECT
) -> list[TrialData]:
    """Read the source once for several analyses. A row that one cannot use is dropped from all."""
    return list(read_cohort(source, columns, reading).trials())


def load_subgroups(
    source: object, columns: Sequence[Columns], by: str, *, reading: Reading = _DETECT
) -> tuple[dict[str, list[TrialData]], tuple[Notice, ...]]:
    """What `load_trials` gives within each level of the column `by`, and who is in no level."""
    if not isinstance(by, str | int):
        raise InputError(f"{option('by')} must be the name of one column, not {quote(by)}.")
    cohort = read_cohort(source, columns, reading, by=by)
    column = cohort.roster.table.columns[by]
    name = column.name
    for role, other in (pair for each, _ in cohort.measured for pair in column_names(each)):
        if other == name and role not in ("covariates", "cluster"):
            raise InputError(
                f"Column {quote(name)} is given as both {option(role)} and {option('by')}. "
                "Subgroups need a column that was known before randomisation."
            )
    codes, labels = to_labels(column)
    rows = cohort.arms.treated | cohort.arms.control
    levels = {labels[code]: code for code in np.unique(codes[rows & (codes >= 0)])}
    if not 2 <= len(levels) <= MAX_SUBGROUPS:
        named = f": {listing(sorted(levels))}" if levels else ""
        raise InputError(
            f"{option('by')} needs a column with 2 to {MAX_SUBGROUPS} levels, and {quote(name)} "
            f"has {len(levels):,}{named}."
        )
    subgroups = {}
    for label in sorted(levels):
        try:
            subgroups[label] = list(cohort.trials(within=codes == levels[label]))
        except InputError as error:
            raise InputError(f"Where {quote(name)} is {quote(label)}: {error}") from None
    unplaced = notices.no_subgroup(name, int(np.sum(rows & (codes < 0))))
    return subgroups, (*column.notices, *unplaced)


def read_cohort(
    source: object,
    requests: Sequence[Columns],
    reading: Reading,
    needs_outcome: bool = True,
    by: str | None = None,
) -> Cohort:
    """The source's rows as each request reads them, and the labels of the column `by`."""
    return build_cohort(
        *read_columns(source, requests, reading, needs_outcome, by), reading.decimal
    )


def read_columns(
    source: object,
    requests: Sequence[Columns],
    reading: Reading,
    needs_outcome: bool,
    by: str | None,
) -> tuple[Roster, Sequence[Columns]]:
    """The columns that the requests name, whose cells are not yet judged, and the requests."""
    if not requests:
        raise InputError("There is nothing to analyse. Name at least one marker and one outcome.")
    requests = [check_request(each, needs_outcome) for each in requests]
    first = requests[0]
    roles = {} if by is None else {by: "by"}
    roles |= {name: role for each in requests for role, name in column_names(each)}
    categorical = set(map(casefolded, names_of(first.categorical)))
    uses: dict[str, Use] = {
        name: "label" if role in _LABELS or casefolded(name) in categorical else "value"
        for name, role in roles.items()
    }
    roster = read_roster(source, uses, first, reading)
    table = roster.table
    requests = [respell(each, table.columns) for each in requests]
    check_same_patients(requests)
    markers = [name for name, role in roles.items() if role == "surrogate"]
    times = {name for each in requests for name in each.time_markers}
    roles |= {name: "time" for name in markers if table.columns[name].name in times}
    columns = {
        n: interpret(x, roles[n], first, len(markers) == 1) for n, x in table.columns.items()
    }
    if first.surrogate_levels and not any(columns[name].levels for name in markers):
        raise InputError(f"None of the markers has the labels of {option('surrogate_levels')}.")
    for name in names_of(first.covariates):
        if casefolded(name) in categorical:
            columns[name] = replace(columns[name], declared="category")
    table = replace(table, columns=columns)
    if first.counts is not None:
        table = table.take(repeated_rows(table.columns[first.counts], reading.decimal))
    return replace(roster, table=table), requests
