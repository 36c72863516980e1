"""What the user should know about the rows that were left out and the values that look wrong."""

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.roles import column_names
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.data.words import name_words
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import listing, option, quote

_CHANCE_OF_RUN = 0.001


def rows_dropped(
    trial: TrialData, gaps: Mapping[str, int], lost_survivors: int
) -> Iterator[Notice]:
    """The count of incomplete rows by arm and by column (`gaps`)."""
    dropped = trial.dropped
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


def unmeasured_failures(time: Floats, event: Flags, unrecorded: Flags) -> Iterator[Notice]:
    """Among patients who were due a marker, notice that the shortest times all lack one."""
    first_measured = time[~unrecorded].min(initial=np.inf)
    before = time < first_measured
    failures, count = np.count_nonzero(before & event), np.count_nonzero(before)
    if failures and unrecorded.mean() ** count < _CHANCE_OF_RUN:
        yield Notice(
            "early_without_marker",
            f"The {count:,} patients whose follow-up ended before {first_measured:g} all lack the "
            f"marker, and {failures:,} of them had the event. If it was measured later, they are "
            "early failures, and treating their marker as missing biases the estimates. Give the "
            f"time of the measurement as {option('landmark')}.",
        )


def zero_weights(trial: TrialData) -> Iterator[Notice]:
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


def other_arms(trial: TrialData, labels: tuple[str, ...]) -> Iterator[Notice]:
    """Name the arms left out, since a misspelt label looks like one."""
    if trial.dropped.other_arms:
        yield Notice(
            "other_arms",
            f"Other arms of column {quote(trial.columns.arm)} are left out: "
            f"{listing(sorted(labels))} ({trial.dropped.other_arms:,} of the rows).",
        )


def encoding_assumed(trial: TrialData) -> Iterator[Notice]:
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


def suspect_values(trial: TrialData) -> Iterator[Notice]:
    """Point out codes and totals among the markers, the outcome and the times."""
    columns = trial.columns
    measured = {k: x for k, x in trial.named_markers.items() if k not in columns.time_markers}
    if columns.outcome is not None:
        whole = trial.unrecorded is None
        outcome = trial.outcome if whole else np.where(trial.observed, trial.outcome, np.nan)
        measured[columns.outcome] = outcome
    if columns.time is not None and trial.time is not None:
        measured[columns.time] = trial.time
    for name, values in measured.items():
        yield from missing_codes(name, values)
    if len(measured) > 1:
        yield from _unlabelled_totals(measured, trial.treated, trial.index)


_Counts = NDArray[np.intp]
# 9, 99, 999 and so on, with the neighbours that give other reasons: 98, 97, 88, 77 and 99.9.
_NINES = [10.0**digits - 1 for digits in range(1, 10)]
MISSING_CODES = frozenset(
    code
    for nines in _NINES
    for code in (
        nines,
        nines - 1,
        nines - 2,
        nines / 9 * 8,
        nines / 9 * 7,
        nines + 0.9,
        nines + 0.99,
    )
)
# What may stand beside one of those, for further reasons: 90 to 96, 990 to 996, 55, 666 and so on.
_NEIGHBOURS = [
    code for nines in _NINES[1:] for k in range(1, 10) for code in (nines - k, nines / 9 * k)
]
_MANY_VALUES = 10
_LABEL_NAME = re.compile(
    r"\b(study|trial)?(site|cent(re|er|ro|rum)|zentrum|ctr|clinic|hosp(ital)?|inst(itution)?|inv"
    r"|investigator|region|country|state|district|village|school|ward|practice|race|ethnic(ity)?"
    r"|strat(um|a)?|block|batch|cohort|type)(id|no|n|num|number|code|cd|gr)?\b|\b(code|id)$"
)


def missing_codes(name: str, values: Floats) -> Iterator[Notice]:
    """Point out a value such as -9 or 999 that does not belong with the others."""
    for code in _suspect_codes(values):
        yield Notice(
            "possible_missing_code",
            f"Column {quote(name)} is {code:.12g} in {np.sum(values == code):,} of the rows, which "
            "does not fit its other values. It is analysed as a number. If it stands for a "
            f"missing value, list it in {option('missing_values')}.",
        )


def numbered_labels(name: str, values: Floats) -> Iterator[Notice]:
    """Point out a covariate whose whole numbers look like labels, by their name or their values."""
    values = values[~np.isnan(values)]
    if (values[:100] % 1).any() or not 3 <= len(levels := np.unique(values)) <= len(values) / 3:
        return
    # Codes run 101, 102, ..., 201, ... Doses are round, and calendar years are quantities.
    coded = levels[0] > 100 and (levels % 5).any() and not 1900 < levels[0] < levels[-1] < 2100
    few = len(levels) <= _MANY_VALUES and (np.diff(levels) == 1).any()
    coded = coded and (few or (levels % 100 <= 30).all())
    if not (levels % 1).any() and (coded or _LABEL_NAME.search(name_words(name))):
        yield Notice(
            "possible_categorical",
            f"The covariate {quote(name)} is fitted as a straight line, but its {len(levels):,} "
            f"whole numbers, from {levels[0]:.0f} to {levels[-1]:.0f}, look like labels. If they "
            f"are, list it in {option('categorical')}.",
        )


def _suspect_codes(values: Floats) -> list[float]:
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    if not (least == -1 or -least in MISSING_CODES or most in MISSING_CODES):
        return _tied_codes(values) if most > _NINES[2] else []
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    # Several codes may lie beside each other, so each end is peeled as far as it looks like codes.
    like = np.isin(np.abs(levels), [*MISSING_CODES, *_NEIGHBOURS]) | np.isin(
        levels, (-1, -2, -3, -4, -5, -6)
    )
    like &= ~((levels > 0) & (levels < 9))
    if like.all():
        return []
    first, last = int(like.argmin()), len(like) - int(like[::-1].argmin())
    low = next(
        (
            i
            for i in range(first, 0, -1)
            if _first_stands_off(levels[i - 1 : last], counts[i - 1 : last])
        ),
        0,
    )
    ends = range(last + 1, len(levels) + 1)
    high = next(
        (i - 1 for i in ends if _last_stands_off(levels[low:i], counts[low:i])), len(levels)
    )
    return [*levels[:low], *levels[high:]] or _tied_codes(values)


def _first_stands_off(levels: Floats, counts: _Counts) -> bool:
    """Whether the first of these increasing levels is out of place."""
    code, rest = levels[0], levels[1:]
    if code < 0 <= rest[0]:
        # Small negative numbers are often real: a change, or a scale from -3 to 3.
        measured = len(rest) > _MANY_VALUES and (rest[0] > 0 or (rest % 1).any())
        return bool(code <= -7 or measured)
    return bool(code <= -7) and _apart(-levels[::-1], counts[::-1])


def _last_stands_off(levels: Floats, counts: _Counts) -> bool:
    """Whether the last is. A 9 must stand off from a short scale that is in full use."""
    if levels[-1] > 10:
        return _apart(levels, counts)
    off = levels[-1] - levels[-2] >= levels[-2] - levels[0]
    return bool(off and (counts[-1] > 1 or len(levels) == 3) and counts[-2] > 1)


def _apart(levels: Floats, counts: _Counts) -> bool:
    gap, spread = levels[-1] - levels[-2], levels[-2] - levels[0]
    # Measurements seldom tie in a tail where the others stand alone.
    tied = len(levels) > _MANY_VALUES and counts[-1] > max(2, counts[-4:-1].max())
    return bool(gap > spread or (tied and gap > spread / 4))


def _tied_codes(values: Floats) -> list[float]:
    """A code can hide among large values, but not its ties."""
    found = []
    for code in _NINES[2:4]:
        if (count := np.count_nonzero(values == code)) >= 4:
            near = values[(np.abs(values - code) < code / 5) & (values != code)]
            ties = np.unique(near, return_counts=True)[1]
            if count > 2 * ties.max(initial=1) + 1:
                found.append(code)
    return found


def _unlabelled_totals(
    measured: Mapping[str, Floats], treated: Flags, index: NDArray[np.object_]
) -> Iterator[Notice]:
    """Point out an arm's last row if it is the sum, or the mean, of the rest in every column."""
    for arm in (treated, ~treated):
        last = len(arm) - 1 - int(arm[::-1].argmax())
        above = np.flatnonzero(arm[:last])
        words = {"total", "mean"}
        for values in measured.values():
            words = words and words & _summaries(values[above], values[last])
        for word in words:
            yield Notice(
                "possible_summary_row",
                f"The last row of one arm (index {quote(index[last])}) holds the {word} of the "
                "rows above it, and is analysed as a patient. If it is none, delete it.",
            )


def _summaries(above: Floats, value: float) -> set[str]:
    """What the value is of those above it, provided that none of them is the same."""
    if np.isnan(total := above.sum()):
        above = above[~np.isnan(above)]
        total = above.sum()
    statistics = {"total": total, "mean": total / max(len(above), 1)}
    found = {word for word, x in statistics.items() if math.isclose(x, value, rel_tol=1e-6)}
    return found if found and len(above) and value not in above else set()
