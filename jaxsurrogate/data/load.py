"""The way in: a file, a frame or a dict becomes a validated `Trial`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data import notices
from jaxsurrogate.data.arms import assign_arms
from jaxsurrogate.data.cohort import Cohort, gather
from jaxsurrogate.data.decoding import ENCODING_HINT
from jaxsurrogate.data.files import read_file
from jaxsurrogate.data.frames import read_frame
from jaxsurrogate.data.labels import to_labels
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.roles import check_request, check_same_patients, column_names, respell
from jaxsurrogate.data.table import Table
from jaxsurrogate.data.trial import Columns, Trial
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import listing, option, quote

__all__ = ["Reading", "load_subgroups", "load_trial", "load_trials"]

MAX_SUBGROUPS = 20
_DETECT = Reading()


def load_trial(
    source: Any, columns: Columns, *, reading: Reading = _DETECT, needs_outcome: bool = True
) -> Trial:
    """Read and check one analysis's data.

    Args:
        source: A file's path, a pandas or polars frame, or a dict of arrays.
        columns: Which column plays which role.
        reading: Overrides for an ambiguous file.
        needs_outcome: False to read a new trial for its marker and arm alone.

    Raises:
        InputError: Naming the column, the row and the remedy.
    """
    table, cohort = _read(source, [columns], reading, needs_outcome)
    return _trials(table, cohort, np.ones(len(table.index), bool), needs_outcome)[0]


def load_trials(
    source: Any, columns: Sequence[Columns], *, reading: Reading = _DETECT
) -> list[Trial]:
    """Read the source once for several analyses. A row that one cannot use is dropped from all."""
    table, cohort = _read(source, columns, reading)
    return _trials(table, cohort, np.ones(len(table.index), bool))


def load_subgroups(
    source: Any, columns: Sequence[Columns], by: str, *, reading: Reading = _DETECT
) -> tuple[dict[str, list[Trial]], tuple[Notice, ...]]:
    """What `load_trials` gives within each level of the column `by`, and who is in no level."""
    if not isinstance(by, str | int):
        raise InputError(f"{option('by')} must be the name of one column, not {quote(by)}.")
    table, cohort = _read(source, columns, reading, by=by)
    name = table.columns[by].name
    for role, other in (pair for each, _ in cohort.measured for pair in column_names(each)):
        if other == name and role not in ("covariates", "cluster"):
            raise InputError(
                f"Column {quote(name)} is given as both {option(role)} and {option('by')}. "
                "Subgroups need a column that was known before randomisation."
            )
    codes, labels = to_labels(table.columns[by])
    rows = cohort.arms.treated | cohort.arms.control
    levels = {labels[code]: code for code in np.unique(codes[rows & (codes >= 0)])}
    if not 2 <= len(levels) <= MAX_SUBGROUPS:
        raise InputError(
            f"{option('by')} needs a column with 2 to {MAX_SUBGROUPS} levels, and {quote(name)} "
            f"has {len(levels):,}{': ' * bool(levels)}{listing(sorted(levels))}."
        )
    subgroups = {}
    for label in sorted(levels):
        try:
            subgroups[label] = _trials(table, cohort, codes == levels[label])
        except InputError as error:
            raise InputError(f"Where {quote(name)} is {quote(label)}: {error}") from None
    return subgroups, tuple(notices.no_subgroup(name, np.count_nonzero(rows & (codes < 0))))


def _read(
    source: Any,
    requests: Sequence[Columns],
    reading: Reading,
    needs_outcome: bool = True,
    by: str | None = None,
) -> tuple[Table, Cohort]:
    if not requests:
        raise InputError("There is nothing to analyse. Name at least one marker and one outcome.")
    requests = [check_request(each, needs_outcome) for each in requests]
    named = [name for each in requests for _, name in column_names(each)]
    wanted = list(dict.fromkeys(named if by is None else [*named, by]))
    if isinstance(source, str | os.PathLike):
        table = read_file(source, wanted, requests[0].arm, reading)
    else:
        table = read_frame(source, wanted)
    if not len(table.index):
        raise InputError("The data have column names but no rows. Give one row for each patient.")
    requests = [respell(each, table.columns) for each in requests]
    check_same_patients(requests)
    found = {column.name: column for column in table.columns.values()}
    first = requests[0]
    try:
        arms = assign_arms(found[first.arm], first.treated, first.control)
    except InputError as error:
        if table.encoding_assumed and not str(error).isascii():
            raise InputError(f"{error} {ENCODING_HINT}") from None
        raise
    return table, gather(found, requests, arms, table.index, reading.decimal)


def _trials(
    table: Table, cohort: Cohort, within: NDArray[np.bool_], needs_outcome: bool = True
) -> list[Trial]:
    return [
        replace(
            trial,
            notices=(
                *trial.notices,
                *notices.event_coding(trial),
                *notices.missing_codes(trial),
                *(notices.encoding_assumed(trial) if table.encoding_assumed else ()),
            ),
        )
        for trial in cohort.trials(within, needs_outcome)
    ]
