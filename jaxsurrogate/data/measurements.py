"""One analysis's marker and outcome in every row, and which rows it cannot use."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.table import Column
from jaxsurrogate.data.trial import Columns
from jaxsurrogate.data.values import to_numbers


@dataclass(frozen=True, eq=False)
class Measurements:
    """The arrays of a `Trial`, still with one entry for each row of the source.

    Attributes:
        missing: For each column, the rows that need a value and have none.
        excluded: Rows left out because follow-up ended by the landmark.
    """

    marker: NDArray[np.float64]
    outcome: NDArray[np.float64]
    observed: NDArray[np.bool_]
    early: NDArray[np.bool_]
    time: NDArray[np.float64] | None
    event: NDArray[np.bool_] | None
    missing: dict[str, NDArray[np.bool_]]
    excluded: NDArray[np.bool_]


def measure(
    found: Mapping[str, Column], columns: Columns, rows: NDArray[np.bool_], decimal: str | None
) -> Measurements:
    """Read the `rows` of the two arms. `found` is keyed by the names in `columns`."""
    if columns.time is not None:
        return _censored(found, columns, rows, decimal)
    marker = to_numbers(found[columns.surrogate], rows, decimal)
    missing = {columns.surrogate: np.isnan(marker)}
    outcome = np.zeros(len(rows))
    if columns.outcome is not None:
        outcome = to_numbers(found[columns.outcome], rows, decimal)
        missing[columns.outcome] = np.isnan(outcome)
    nobody = np.zeros_like(rows)
    return Measurements(marker, outcome, ~nobody, nobody, None, None, missing, nobody)


def _censored(
    found: Mapping[str, Column], columns: Columns, rows: NDArray[np.bool_], decimal: str | None
) -> Measurements:
    times, events = found[str(columns.time)], found[str(columns.event)]
    time, status = to_numbers(times, rows, decimal), to_numbers(events, rows, decimal)
    if (time < 0).any():
        raise times.refuse(time < 0, "is negative", "Give the time since randomisation.")
    event, censored = status == 1, status == 0
    if (other := ~(event | censored | np.isnan(status))).any():
        raise events.refuse(
            other, "is not 0 or 1", "Code an event as 1 or yes, and censoring as 0 or no."
        )

    landmark = -np.inf if columns.landmark is None else columns.landmark
    ended = time <= landmark
    # Someone last seen at the landmark visit itself may have had the marker measured there.
    measurable = ~ended | (censored & (time == landmark))
    marker = to_numbers(found[columns.surrogate], rows & measurable, decimal)
    excluded = ended & (columns.early_failures == "exclude")
    if columns.horizon is None:
        # Without an outcome there are no censoring weights to stand in for these patients.
        excluded |= ended & censored & np.isnan(marker)
        event_free, observed = np.zeros_like(rows), np.ones_like(rows)
    else:
        event_free = (time > columns.horizon) | (censored & (time == columns.horizon))
        observed = event_free | event
    missing = {
        columns.surrogate: np.isnan(marker) & ~ended,
        times.name: np.isnan(time),
        events.name: np.isnan(status),
    }
    outcome = event_free.astype(np.float64)
    return Measurements(marker, outcome, observed, event & ended, time, event, missing, excluded)
