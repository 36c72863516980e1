"""One analysis's outcome and markers in every row, and which rows it cannot use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsurrogate.data.columns.events import (
    check_censoring_recorded,
    check_follow_up_recorded,
    read_events,
    read_times,
)
from jaxsurrogate.data.columns.values import to_marker, to_numbers
from jaxsurrogate.data.request import Columns, WholeFollowUp, event_free_value, names_of
from jaxsurrogate.data.table import BadRowsError, Column
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import option, quote

_ROWS_NAMED = 5
_FEW_ZEROS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeValues:
    """An endpoint in every row of the source.

    Attributes:
        value: Y, and 0 where it is not known.
        known: Where it is known; None if no outcome is read.
        time: Follow-up time, if there is one.
        event: Where follow-up ended in the event.
        ended: Where follow-up ended by the landmark, so that no marker was due.
        measurable: Where a marker can have been measured.
        weightable_gaps: For each column, the missing values that weighting can make up for.
        other_gaps: For each column, those whose rows must be dropped.
        notices: What the user should know about how the columns were read.
    """

    value: Floats
    known: Flags | None
    time: Floats | None = None
    event: Flags | None = None
    ended: Flags
    measurable: Flags
    weightable_gaps: dict[str, Flags] = field(default_factory=dict)
    other_gaps: dict[str, Flags] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


def _measured_outcome(column: Column | None, rows: Flags, decimal: str | None) -> OutcomeValues:
    """A binary or continuous column; or none, in a trial that is read for its marker alone."""
    value = np.zeros(len(rows)) if column is None else to_numbers(column, rows, decimal)
    missing = np.isnan(value)
    return OutcomeValues(
        value=np.where(missing, 0.0, value),
        known=~missing,
        ended=np.zeros_like(rows),
        measurable=rows,
        weightable_gaps={} if column is None else {column.name: missing},
    )


def _censored_outcome(
    found: Mapping[str, Column], columns: Columns, rows: Flags, decimal: str | None
) -> OutcomeValues:
    """Being event-free at the horizon, or min(T, horizon). The same patients' values are known.

    With no horizon, only follow-up to the landmark is read.
    """
    times, events, horizon = found[str(columns.time)], found[str(columns.status)], columns.horizon
    time = read_times(times, rows, decimal, horizon, columns.landmark)
    role = "event" if columns.censored is None else "censored"
    status, notices = read_events(events, rows, role, decimal, columns.event_value)
    check_follow_up_recorded(times, events, time, status, rows)
    event, censored = status == 1, status == 0
    value, known = np.zeros(len(rows)), None
    if horizon is not None:
        event_free = (time > horizon) | (censored & (time == horizon))
        value, known = event_free.astype(np.float64), event_free | event
        if columns.endpoint == "rmst":
            value = np.where(known, np.minimum(time, horizon), 0.0)
    elif isinstance(columns, WholeFollowUp):
        value, known = event.astype(np.float64), np.ones_like(rows)
    landmark = -np.inf if columns.landmark is None else columns.landmark
    ended = time <= landmark
    return OutcomeValues(
        value=value,
        known=known,
        time=time,
        event=event,
        ended=ended,
        # Someone last seen at the landmark visit itself may have had the marker measured there.
        measurable=rows & (~ended | (censored & (time == landmark))),
        other_gaps={times.name: np.isnan(time), events.name: np.isnan(status)},
        notices=notices,
    )


class LandmarkState(NamedTuple):
    """A marker that is a censored time, as it is known at the landmark, in every row.

    Attributes:
        value: The time of an event by the landmark, or `event_free_value`. It is NaN where neither
            is known, and where no marker can have been measured.
        followed: When the value became known or follow-up for it ended; infinite if event-free.
        censored: Where that follow-up ended before the landmark, with no event.
    """

    value: Floats
    followed: Floats
    censored: Flags


class _MarkerTimes(NamedTuple):
    """A marker that is a censored time, in every row. The status is 1 for its event."""

    time: Floats
    status: Floats
    notices: list[Notice]


def _marker_times(
    times: Column,
    events: Column,
    role: str,
    landmark: float,
    outcome: OutcomeValues,
    rows: Flags,
    decimal: str | None,
) -> _MarkerTimes:
    """Read the `rows` of the two arms. `role` is the keyword that named `events`."""
    time = read_times(times, rows, decimal, landmark)
    status, notices = read_events(events, rows, role, decimal)
    check_censoring_recorded(events, status, rows)
    _check_zeros(times, time, outcome.measurable & (status == 0))
    # An event that never happened may have no time. It was then watched for as long as the outcome.
    return _MarkerTimes(np.where(np.isnan(time) & (status == 0), np.inf, time), status, notices)


def _whole_time(marker: _MarkerTimes, outcome: OutcomeValues) -> Floats:
    """The time, and NaN where it or its status is missing."""
    last = np.max(marker.time, where=np.isfinite(marker.time), initial=0)
    followed = last if outcome.time is None else outcome.time
    time = np.where(np.isinf(marker.time), followed, marker.time)
    return np.where(np.isnan(marker.status), np.nan, time)


def _landmark_state(marker: _MarkerTimes, landmark: float, outcome: OutcomeValues) -> LandmarkState:
    """Only patients who are alive at the landmark get a value.

    So it makes no difference whether death is the marker's event or censors it.
    """
    time, status, _ = marker
    free = (time > landmark) | ((time == landmark) & (status == 0))
    value = np.select([free, status == 1], [event_free_value(landmark), time], np.nan)
    return LandmarkState(
        value=np.where(outcome.measurable, value, np.nan),
        followed=np.where(free, np.inf, time),
        censored=outcome.measurable & (status == 0) & ~free,
    )


def _check_zeros(times: Column, time: Floats, no_event: Flags) -> None:
    """Refuse 0 as a code for an event that never happened, which would censor those patients."""
    zero = no_event & (time == 0)
    if zero.sum() > max(_FEW_ZEROS, no_event.sum() / 2):
        raise times.refuse(
            zero,
            "is the time of most patients without the marker's event, which censors them at once",
            "Give the time of their last assessment, or leave it blank if they were followed for "
            "it as long as for the outcome.",
        )


def _check_before_death(
    times: Column, marker: _MarkerTimes, outcome: OutcomeValues, columns: Columns
) -> list[Notice]:
    """A state at the landmark needs the events in order. Two hazard ratios do not."""
    if outcome.time is None or outcome.event is None:
        return []
    time = marker.time
    after = (marker.status == 1) & outcome.event & (time > outcome.time * (1 + 1e-9))
    if not len(late := np.flatnonzero(after)):
        return []
    named = [
        f"{times.place(row)} ({time[row]:g} after {outcome.time[row]:g})"
        for row in late[:_ROWS_NAMED].tolist()
    ]
    more = f"; and {len(late) - len(named):,} more" if len(late) > len(named) else ""
    finding = (
        f"Column {quote(times.name)} has the marker's event after death, or whatever event ends "
        f"the outcome: {'; '.join(named)}{more}."
    )
    if isinstance(columns, WholeFollowUp):
        return [Notice("marker_after_outcome", f"{finding} The times are analysed as they are.")]
    raise BadRowsError(
        f"{finding} Correct those times, and check that {option('surrogate')} and "
        f"{option('time')} have the same units and origin.",
        (times, after, "is the time of the marker's event, and is after the outcome's"),
    )


@dataclass(frozen=True, eq=False)
class Measurements:
    """The arrays of a `TrialData`, still with one entry for each row of the source.

    Attributes:
        markers: A column for each marker. A row that lacks one is NaN in all.
        unrecorded: Rows that lack a marker that was due.
        marker_time: With a time marker, when its value became known or its follow-up ended.
        marker_censored: Rows that lack a marker only because that was before the landmark.
        marker_event: Over the whole of follow-up, the rows with a time marker's event.
        missing: For each column, the rows to drop because it has no value.
        excluded: Rows left out because follow-up ended by the landmark.
    """

    markers: Floats
    unrecorded: Flags
    outcome: Floats
    observed: Flags
    early: Flags
    time: Floats | None
    event: Flags | None
    marker_time: Floats | None
    marker_censored: Flags
    marker_event: Flags | None
    missing: dict[str, Flags]
    excluded: Flags
    notices: Sequence[Notice] = ()


def read_measurements(
    found: Mapping[str, Column], columns: Columns, rows: Flags, decimal: str | None
) -> Measurements:
    """Read the `rows` of the two arms. `found` is keyed by the names in `columns`."""
    if columns.time is None:
        column = None if columns.outcome is None else found[columns.outcome]
        outcome = _measured_outcome(column, rows, decimal)
    else:
        outcome = _censored_outcome(found, columns, rows, decimal)
    notices, due = list(outcome.notices), ~outcome.ended
    landmark = columns.landmark or 0.0
    times = {
        name: _marker_times(found[name], found[status], role, landmark, outcome, rows, decimal)
        for name, (role, status) in columns.time_markers.items()
    }
    notices += [notice for each in times.values() for notice in each.notices]
    for name, each in times.items():
        notices += _check_before_death(found[name], each, outcome, columns)
    states, marker_event = {}, None
    if isinstance(columns, WholeFollowUp):
        timed = {name: _whole_time(each, outcome) for name, each in times.items()}
        marker_event = next((each.status == 1 for each in times.values()), None)
    else:
        states = {name: _landmark_state(each, landmark, outcome) for name, each in times.items()}
        timed = {name: state.value for name, state in states.items()}
    read = {
        name: timed[name]
        if name in timed
        else to_marker(found[name], outcome.measurable, decimal, notices)
        for name in names_of(columns.surrogate)
    }
    gaps = {name: np.isnan(values) for name, values in read.items()}
    no_marker = np.logical_or.reduce(list(gaps.values()))
    gaps |= {name: gaps[name] & ~state.censored for name, state in states.items()}
    unrecorded = np.logical_or.reduce(list(gaps.values()))
    markers = np.column_stack(list(read.values()))
    markers[no_marker] = np.nan
    marker_censored = no_marker & ~unrecorded
    early = outcome.ended & (False if outcome.event is None else outcome.event)
    weightable = {name: gap & due for name, gap in gaps.items()} | outcome.weightable_gaps
    return Measurements(
        markers=markers,
        unrecorded=unrecorded & due,
        outcome=outcome.value,
        observed=early | ~unrecorded if outcome.known is None else outcome.known,
        early=early,
        time=outcome.time,
        event=outcome.event,
        marker_time=_follow_up(list(states.values())) if states else None,
        marker_censored=marker_censored,
        marker_event=marker_event,
        missing=(weightable if columns.missing == "drop" else {}) | outcome.other_gaps,
        excluded=outcome.ended & (columns.early_failures == "exclude"),
        notices=notices,
    )


def _follow_up(states: Sequence[LandmarkState]) -> Floats:
    """When the first of the time markers was censored, or else when the last became known."""
    followed, censored = np.array([x.followed for x in states]), [x.censored for x in states]
    first_lost = np.where(censored, followed, np.inf).min(0)
    return np.where(np.any(censored, 0), first_lost, followed.max(0))
