"""The way in: a file, a frame or a dict becomes a validated `Trial`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data import notices
from jaxsurrogate.data.arms import Arms, assign_arms
from jaxsurrogate.data.checks import check_trial
from jaxsurrogate.data.decoding import ENCODING_HINT
from jaxsurrogate.data.files import read_file
from jaxsurrogate.data.frames import read_frame
from jaxsurrogate.data.measurements import Measurements, measure
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.roles import check_request, check_same_arms, column_names, respell
from jaxsurrogate.data.table import Table
from jaxsurrogate.data.trial import Columns, Dropped, Trial
from jaxsurrogate.support.problems import InputError

__all__ = ["Reading", "load_trial", "load_trials"]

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
    return _load(source, [columns], reading, needs_outcome)[0]


def load_trials(
    source: Any, columns: Sequence[Columns], *, reading: Reading = _DETECT
) -> list[Trial]:
    """Read the source once for several analyses. A row that one cannot use is dropped from all."""
    if not columns:
        raise InputError("There is nothing to analyse. Name at least one marker and one outcome.")
    return _load(source, columns, reading, needs_outcome=True)


def _load(
    source: Any, requests: Sequence[Columns], reading: Reading, needs_outcome: bool
) -> list[Trial]:
    requests = [check_request(each, needs_outcome) for each in requests]
    table = _read(source, requests, reading)
    requests = [respell(each, table.columns) for each in requests]
    check_same_arms(requests)
    found = {column.name: column for column in table.columns.values()}
    first = requests[0]
    try:
        arms = assign_arms(found[first.arm], first.treated, first.control)
    except InputError as error:
        if table.encoding_assumed and not str(error).isascii():
            raise InputError(f"{error} {ENCODING_HINT}") from None
        raise
    rows = arms.treated | arms.control
    measured = [measure(found, each, rows, reading.decimal) for each in requests]

    excluded = np.logical_or.reduce([each.excluded for each in measured])
    eligible = rows & ~excluded
    gaps: dict[str, NDArray[np.bool_]] = {}
    for each in measured:
        for name, missing in each.missing.items():
            gaps[name] = gaps.get(name, False) | (missing & eligible)
    incomplete = np.logical_or.reduce(list(gaps.values()))
    dropped = Dropped(
        treated=_count(incomplete & arms.treated),
        control=_count(incomplete & arms.control),
        no_arm=_count(arms.missing),
        other_arms=_count(~(rows | arms.missing)),
        before_landmark=_count(excluded),
    )
    counts = {name: _count(gap) for name, gap in gaps.items()} | {first.arm: dropped.no_arm}
    no_marker = np.logical_or.reduce([gaps[each.surrogate] for each in requests])

    usable = eligible & ~incomplete
    keep = slice(None) if usable.all() else np.flatnonzero(usable)
    trials = []
    for columns, values in zip(requests, measured, strict=True):
        trial = _select(columns, values, arms, table.index, keep, dropped)
        survivors = _count(no_marker & _past_landmark(columns, values))
        lost = list(notices.rows_dropped(trial, counts, survivors))
        check_trial(trial, needs_outcome, "".join(f"{notice.message} " for notice in lost))
        remarks = (
            *lost,
            *notices.other_arms(trial, arms.other_labels),
            *notices.event_coding(trial),
            *notices.missing_codes(trial),
            *(notices.encoding_assumed(trial) if table.encoding_assumed else ()),
        )
        trials.append(replace(trial, notices=remarks))
    return trials


def _read(source: Any, requests: Sequence[Columns], reading: Reading) -> Table:
    wanted = list(dict.fromkeys(name for each in requests for name in column_names(each).values()))
    if isinstance(source, str | os.PathLike):
        table = read_file(source, wanted, requests[0].arm, reading)
    else:
        table = read_frame(source, wanted)
    if not len(table.index):
        raise InputError("The data have column names but no rows. Give one row for each patient.")
    return table


def _select(
    columns: Columns,
    values: Measurements,
    arms: Arms,
    index: NDArray[Any],
    keep: NDArray[np.intp] | slice,
    dropped: Dropped,
) -> Trial:
    return Trial(
        columns=columns,
        marker=values.marker[keep],
        treated=arms.treated[keep],
        outcome=values.outcome[keep],
        observed=values.observed[keep],
        early=values.early[keep],
        time=None if values.time is None else values.time[keep],
        event=None if values.event is None else values.event[keep],
        index=index[keep],
        treated_label=arms.treated_label,
        control_label=arms.control_label,
        dropped=dropped,
    )


def _past_landmark(columns: Columns, values: Measurements) -> NDArray[np.bool_] | bool:
    if values.time is None or columns.landmark is None:
        return False
    return values.time > columns.landmark


def _count(rows: NDArray[np.bool_]) -> int:
    return int(np.count_nonzero(rows))
