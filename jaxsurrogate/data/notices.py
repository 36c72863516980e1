"""What the user should know about how the source was read."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.roles import column_names
from jaxsurrogate.data.trial import Trial
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import fold, listing, option, quote

_MISSING_CODES = frozenset(sign * (10.0**digits - 1) for sign in (1, -1) for digits in range(2, 8))


def rows_dropped(trial: Trial, gaps: Mapping[str, int], lost_survivors: int) -> Iterator[Notice]:
    """The count of incomplete rows by arm and by column (`gaps`)."""
    dropped = trial.dropped
    if not dropped.missing:
        return
    no_arm = f", {dropped.no_arm:,} with no arm" if dropped.no_arm else ""
    by_column = ", ".join(f"{count:,} in {quote(name)}" for name, count in gaps.items() if count)
    subject = "1 row was" if dropped.missing == 1 else f"{dropped.missing:,} rows were"
    message = (
        f"{subject} dropped for missing values: {dropped.treated:,} treated, "
        f"{dropped.control:,} control{no_arm} (missing: {by_column})."
    )
    if lost_survivors and trial.early.any():
        message += (
            f" Of these, {lost_survivors:,} had passed the landmark but had no marker. Patients "
            "who failed by the landmark need none and are kept, so the analysis over-represents "
            "early failures."
        )
    yield Notice("rows_dropped", message)


def zero_weights(trial: Trial) -> Iterator[Notice]:
    """The count of rows that a weight of 0 leaves out."""
    if count := trial.dropped.zero_weight:
        yield Notice(
            "zero_weights",
            f"Column {quote(trial.columns.case_weights)} is 0 in {count:,} of the rows, which are "
            "left out.",
        )


def no_subgroup(name: str, count: int) -> Iterator[Notice]:
    """The count of rows whose subgroup is not known."""
    if count:
        yield Notice(
            "no_subgroup",
            f"Column {quote(name)} is missing in {count:,} of the rows, which are in no subgroup.",
        )


def other_arms(trial: Trial, labels: tuple[str, ...]) -> Iterator[Notice]:
    """Name the arms left out, since a misspelt label looks like one."""
    if trial.dropped.other_arms:
        yield Notice(
            "other_arms",
            f"Other arms of column {quote(trial.columns.arm)} are left out: "
            f"{listing(sorted(labels))} ({trial.dropped.other_arms:,} of the rows).",
        )


def encoding_assumed(trial: Trial) -> Iterator[Notice]:
    """Digits read alike in every code page, so only names and labels can be wrong."""
    shown = (
        *(name for _, name in column_names(trial.columns)),
        trial.treated_label,
        trial.control_label,
    )
    if doubtful := [text for text in shown if not text.isascii()]:
        yield Notice(
            "encoding_assumed",
            f"The file is not UTF-8, and was read as Windows-1252. If {listing(doubtful)} looks "
            f"wrong, set {option('encoding')}.",
        )


def event_coding(trial: Trial) -> Iterator[Notice]:
    """CDISC's CNSR is 1 for censoring, the reverse of an event indicator."""
    name = trial.columns.event
    if name is not None and fold(name).startswith(("cnsr", "cens")):
        yield Notice(
            "event_coding",
            f"Column {quote(name)} is read as 1 for an event and 0 for censoring, but its name "
            "suggests the reverse. If 1 means censored, give a column with the two swapped.",
        )


def missing_codes(trial: Trial) -> Iterator[Notice]:
    """Point out a value such as -999 that lies far from all the others."""
    outcome = trial.outcome if trial.unrecorded is None else trial.outcome[trial.observed]
    for name, values in (*trial.named_markers.items(), (trial.columns.outcome, outcome)):
        for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
            if extreme in _MISSING_CODES and _is_far(extreme, values):
                yield Notice(
                    "possible_missing_code",
                    f"Column {quote(name)} is {extreme:.0f} in {np.sum(values == extreme):,} of "
                    "the rows, far from its other values. It is analysed as a number. If it "
                    "stands for a missing value, empty those cells.",
                )


def _is_far(extreme: float, values: NDArray[np.float64]) -> bool:
    rest = values[~np.isnan(values) & (values != extreme)]
    if not rest.size:
        return False
    return bool(extreme < 0 <= rest.min() or np.abs(rest - extreme).min() > np.ptp(rest))
