"""Whose follow-up ended in the event, however the column codes it."""

import re
from collections.abc import Collection

import numpy as np

from jaxsurrogate.data.columns.labels import existing_values, indicator
from jaxsurrogate.data.columns.values import to_numbers
from jaxsurrogate.data.request import MARKER_STATUS
from jaxsurrogate.data.table import Column
from jaxsurrogate.data.words import name_words, negates, snapped
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import casefolded, listing, option, quote

_CENSORING_NAME = re.compile(r"cnsr|(?<!un)(?<!not )censor|\bcens?\b|[sp]cens\b|\balive\b")
_EVENT_NAME = re.compile(r"\b(event|evnt|death|dead|died|dthfl|fail(ed|ure)?|relapsed?)\b(?! free)")
_CENSORED_LABEL = re.compile(r"(?!.*\b(not|non|no|un)[- ]?censor).*censor.*")
_SURVIVAL_LABEL = re.compile(r"alive|living|surviv(ed|or)|no event|\w+[- ]free|lost to follow.?up")
_DEAD_LABEL = re.compile(r"dead|death|died|deceased|event|not (alive|\w+[- ]free)")
_ORDINARY_CENSORING = re.compile(
    rf"0|no|none|(right[- ]|administrative(ly)? )?censor(ed|ing)?|{_SURVIVAL_LABEL.pattern}"
    r"|(alive|censored) at .*|end of (study|trial|follow.?up)"
)
_STATED_CODE = re.compile(r"(\d)\s*(?:[=:]|if|for)\s*(?:right.)?censor|censor\w*\s*=\s*(\d)")

_Status = tuple[Floats, list[Notice]]


def read_times(column: Column, rows: Flags, decimal: str | None, *moments: float | None) -> Floats:
    """Times since randomisation. One within rounding error of any of `moments` is put on it."""
    time = to_numbers(column, rows, decimal)
    for moment in moments:
        time = snapped(time, moment)
    if (time < 0).any():
        remedy = (
            f"Give the time since randomisation, or list the code in {option('missing_values')}."
        )
        raise column.refuse(time < 0, "is negative", remedy)
    return time


def read_events(
    column: Column, rows: Flags, role: str, decimal: str | None, event_value: object = None
) -> _Status:
    """1 for the event, 0 for censoring, and NaN where it is missing and outside `rows`.

    `role` is the keyword that named the column, which says what 1 means.
    """
    if event_value is not None:
        return _by_value(column, rows, event_value)
    reverse = role.endswith("censored")
    if (labelled := _by_labels(column, rows, role)) is not None:
        return labelled
    try:
        status = to_numbers(column, rows, decimal)
    except InputError as error:
        if not column.numeric:
            error.args = (f"{error} {_remedy(column, rows, role)}",)
        raise
    # CDISC gives each reason for censoring a positive whole number.
    reasons = (status > 1) & (status % 1 == 0) & (reverse and (status == 0).any())
    if (other := ~((status == 0) | (status == 1) | reasons | np.isnan(status))).any():
        raise column.refuse(other, "is not 0 or 1", _remedy(column, rows, role))
    return 1 - np.minimum(status, 1) if reverse else status, _reversed_coding(column, role)


def check_follow_up_recorded(
    times: Column, events: Column, time: Floats, status: Floats, rows: Flags
) -> None:
    """Refuse blanks that stand for one kind of patient, all of whom would be dropped."""
    untimed, event, censored = np.isnan(time), status == 1, status == 0
    kinds = {
        "censored patients": (censored, event, "Give them the time of their last contact"),
        "patients with the event": (event, censored, "Give them the time of the event"),
    }
    for who, (these, others, remedy) in kinds.items():
        count, total = np.count_nonzero(untimed & these), np.count_nonzero(these)
        if count > max(2, total / 2) and np.sum(untimed & others) <= others.sum() / 4:
            raise InputError(
                f"The {who} have no time: column {quote(times.name)} is missing for {count:,} of "
                f"the {total:,}. Leaving them out would bias every estimate. {remedy}."
            )
    check_censoring_recorded(events, status, rows)


def check_censoring_recorded(events: Column, status: Floats, rows: Flags) -> None:
    """Refuse a status that is blank for all who had no event."""
    blank = np.count_nonzero(rows & np.isnan(status))
    if (status == 1).any() and not (status == 0).any() and blank > max(2, rows.sum() / 10):
        raise InputError(
            f"Column {quote(events.name)} marks no patient as censored, and is missing for "
            f"{blank:,}. Leaving them out would bias every estimate. Give each censored patient "
            "a status, and the time of their last contact."
        )


def _remedy(column: Column, rows: Flags, role: str) -> str:
    if role in MARKER_STATUS:
        return (
            f"Give {option('surrogate_event')} a column with 1 for the marker's event and 0 for "
            f"none. {existing_values((column, rows))}"
        )
    return (
        f"To say which value marks the event, give the column as {option('event')} with "
        f"{option('event_value')}. {existing_values((column, rows))}"
    )


def _by_value(column: Column, rows: Flags, given: object) -> _Status:
    status, others = indicator(column, rows, "event_value", given)
    message = (
        f"Column {quote(column.name)} has several values besides the event's, and all are read as "
        f"censoring: {listing(others)}. Add any that is an event to "
        f"{option('event_value')}, and any that is unknown to {option('missing_values')}."
    )
    if len(others) < 2:
        return status, []
    notices = [Notice("event_coding", message)]
    if not (causes := [x for x in others if not _ORDINARY_CENSORING.fullmatch(casefolded(x))]):
        return status, notices
    which = quote(causes[0]) if len(causes) == 1 else f"any of {listing(causes)}"
    competing = (
        f"If {which} in column {quote(column.name)} is a competing event, "
        "censoring it estimates net (cause-specific) survival: survival if that event could not "
        "occur, provided that it is independent of the event of interest. That is not one minus "
        "the cumulative incidence. For survival free of both events, list both in "
        f"{option('event_value')}."
    )
    return status, [*notices, Notice("competing_events", competing)]


def _by_labels(column: Column, rows: Flags, role: str) -> _Status | None:
    """Follow value labels that say which of two codes is censoring."""
    if not column.value_labels:
        return None
    codes, cells = column.distinct()
    reverse = role.endswith("censored")
    used = np.unique(codes[rows & (codes >= 0)]).tolist()
    labels = {code: casefolded(column.label(cells[code])) for code in used}
    censored = [code for code in used if _means_censoring(labels[code], labels.values())]
    events = [code for code in used if code not in censored]
    if len(events) > 1 and any(cells[code] == (0 if reverse else 1) for code in censored):
        raise InputError(
            f"The value labels of column {quote(column.name)} contradict how it is given. "
            f"{_remedy(column, rows, role)}"
        )
    if not censored or len(events) != 1:
        return None
    status = np.where(rows & (codes >= 0), codes == events[0], np.nan)
    if cells[events[0]] == (0 if reverse else 1):
        return status, []
    message = (
        f"Column {quote(column.name)} is read by its value labels and not by its codes: "
        f"{quote(column.label(cells[events[0]]))} is the event, and "
        f"{listing(column.label(cells[code]) for code in censored)} is censoring."
    )
    return status, [Notice("event_coding", message)]


def _means_censoring(label: str, labels: Collection[str]) -> bool:
    if _CENSORED_LABEL.fullmatch(label):
        return True
    # Alive may be the event, as in discharged alive, unless its opposite is plainly one.
    if _SURVIVAL_LABEL.fullmatch(label):
        return any(map(_DEAD_LABEL.fullmatch, labels))
    events = (
        x for x in labels if not (_CENSORED_LABEL.fullmatch(x) or _SURVIVAL_LABEL.fullmatch(x))
    )
    return any(negates(label, event) for event in events)


def _reversed_coding(column: Column, role: str) -> list[Notice]:
    """CDISC's CNSR is 1 for censoring, the reverse of an event indicator."""
    reverse = role.endswith("censored")
    prefix = "surrogate_" if role in MARKER_STATUS else ""
    words = name_words(column.name)
    label = casefolded(column.description)
    if stated := _STATED_CODE.search(label):
        doubtful = ((stated[1] or stated[2]) == "0") == reverse
    elif _CENSORING_NAME.search(words):
        doubtful = not reverse
    elif _CENSORING_NAME.search(label):
        doubtful = not (reverse or _EVENT_NAME.search(label))
    else:
        doubtful = reverse and bool(_EVENT_NAME.search(words))
    if not doubtful:
        return []
    one, zero, other = (
        ("censoring", "an event", "event") if reverse else ("an event", "censoring", "censored")
    )
    evidence = f"name or label ({quote(column.description)})" if label else "name"
    message = (
        f"Column {quote(column.name)} is read as 1 for {one} and 0 for {zero}, but its {evidence} "
        f"suggests the reverse. If 1 stands for {zero}, give the column as "
        f"{option(prefix + other)}."
    )
    return [Notice("event_coding", message)]
