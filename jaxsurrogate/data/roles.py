"""Checking a request before any data are read, and putting it in a plain form that JSON holds."""

import datetime
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from jaxsurrogate.data.request import (
    MARKER_STATUS,
    MISSING_METHODS,
    Columns,
    WholeFollowUp,
    names_of,
)
from jaxsurrogate.data.table import Column
from jaxsurrogate.data.words import label_key, spelling
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import casefolded, listing, option, quote

MAX_MARKERS = 50
_ANALYSED = ("surrogate", "arm", "outcome", "time", "event", "censored")
_ROLES = (*_ANALYSED, "covariates", "cluster", "case_weights", "counts")
_SEVERAL = ("surrogate", "covariates", "categorical")
_CHOICES = {
    "early_failures": ("category", "exclude"),
    "missing": MISSING_METHODS,
    "endpoint": ("survival", "rmst"),
    "censoring": ("independent", "marker"),
}
_EXCLUSIVE = {
    ("event", "censored"): "Give the one that says what 1 means.",
    ("event_value", "censored"): "Give the column as event, with the value that marks the event.",
    ("counts", "id"): "A row stands either for several patients or for part of one.",
}
# Any but the first choice of each of these options needs the keyword beside it.
_NEEDS = (
    ("censoring", "time"),
    ("endpoint", "time"),
    ("early_failures", "landmark"),
    ("early_failures", "time"),
)
# Analyses of the same patients must agree in these.
_SHARED = (
    "arm",
    "covariates",
    "categorical",
    "cluster",
    "case_weights",
    "id",
    "where",
    "counts",
    "missing_values",
)


def column_names(columns: Columns) -> list[tuple[str, str]]:
    """Each column that is named, after its role."""
    named = [(role, name) for role in _ROLES for name in names_of(getattr(columns, role))]
    return [*named, *columns.time_markers.values()]


def for_marker(columns: Columns, markers: Sequence[str], name: str) -> Columns:
    """The request for one of several `markers` alone, with its own status if it is a time."""
    together = _with_statuses(replace(columns, surrogate=_names("surrogate", markers)))
    statuses: dict[str, Any] = dict.fromkeys(MARKER_STATUS)
    if name in together.time_markers:
        statuses.update([together.time_markers[name]])
    return replace(columns, surrogate=name, **statuses)


def check_request(columns: Columns, needs_outcome: bool) -> Columns:
    """The request in its plainest form, less what a trial read for its marker does not use."""
    columns = replace(columns, **{role: _names(role, getattr(columns, role)) for role in _ROLES})
    columns = replace(
        _with_statuses(columns),
        id=_names("id", columns.id),
        where=_where(columns.where),
        labels=given_labels(columns.labels) or None,
        event_value=_one_or_several("event_value", columns.event_value),
        missing_values=tuple(_codes("missing_values", columns.missing_values)),
        treated=_arm_labels("treated", columns.treated),
        control=_arm_labels("control", columns.control),
        categorical=_categorical(columns),
        surrogate_levels=_levels(columns.surrogate_levels),
        outcome_value=_one_or_several("outcome_value", columns.outcome_value)
        if needs_outcome
        else None,
    )
    if columns.outcome_value is not None and columns.outcome is None:
        raise InputError(f"{option('outcome_value')} also needs {option('outcome')}.")
    for first, second in _EXCLUSIVE:
        if getattr(columns, first) is not None and getattr(columns, second) is not None:
            raise InputError(
                f"{option(first)} cannot be combined with {option(second)}. "
                f"{_EXCLUSIVE[first, second]}"
            )
    if columns.event_value is not None and columns.event is None:
        raise InputError(f"{option('event_value')} also needs {option('event')}.")
    if (markers := len(names_of(columns.surrogate))) > MAX_MARKERS:
        raise InputError(
            f"{option('surrogate')} names {markers} markers, and at most {MAX_MARKERS} can be "
            "combined. Name fewer."
        )
    for name, choices in _CHOICES.items():
        if not isinstance(value := getattr(columns, name), str) or value not in choices:
            raise InputError(
                f"{option(name)} must be {' or '.join(map(quote, choices))}, not {quote(value)}."
            )
    columns = _check_outcome(columns, needs_outcome)
    if columns.missing == "two_phase" and not needs_outcome:
        raise InputError(
            f"{option('missing')} is 'two_phase', which weights by the outcome, and a test of the "
            "marker reads none. Assay every patient, or use 'weight' if the sample was drawn "
            "without regard to the outcome."
        )
    for name, needed in _NEEDS:
        value = getattr(columns, name)
        if value != _CHOICES[name][0] and getattr(columns, needed) is None:
            raise InputError(
                f"{option(name)} is {quote(value)}, which applies only to a censored outcome "
                f"with {option(needed)}. Give that, or leave it out."
            )
    return columns


def _with_statuses(columns: Columns) -> Columns:
    """Each keyword for a time marker's status as one name, or as a name or None for each marker."""
    markers = names_of(columns.surrogate)
    found = {role: _statuses(role, getattr(columns, role), markers) for role in MARKER_STATUS}
    for marker, *names in zip(markers, *found.values(), strict=True):
        if None not in names:
            raise InputError(
                f"{option('surrogate_event')} cannot be combined with "
                f"{option('surrogate_censored')} for {quote(marker)}. Give the one that says what "
                "1 means."
            )
    plain: dict[str, Any] = {
        role: None if set(names) == {None} else names if len(names) > 1 else names[0]
        for role, names in found.items()
    }
    return replace(columns, **plain)


def _statuses(role: str, given: Any, markers: Sequence[str]) -> tuple[str | None, ...]:
    if isinstance(given, Mapping):
        if others := [name for name in given if name not in markers]:
            raise InputError(
                f"{option(role)} gives a status for {listing(others)}, which "
                f"{option('surrogate')} does not name."
            )
        given = [given.get(name) for name in markers]
    names = list(given) if isinstance(given, list | tuple) else [given]
    if len(names) > len(markers):
        raise InputError(
            f"{option(role)} names more columns than {option('surrogate')} does. Give one for each "
            "marker that is a time, in the markers' order."
        )
    names += [None] * (len(markers) - len(names))
    return tuple(None if name == "" else _names(role, name) for name in names)


def _categorical(columns: Columns) -> tuple[str, ...] | None:
    names = names_of(_names("categorical", columns.categorical))
    covariates = {casefolded(name) for name in names_of(columns.covariates)}
    if others := [name for name in names if casefolded(name) not in covariates]:
        raise InputError(
            f"{option('categorical')} names {listing(others)}, which {option('covariates')} does "
            "not. Name a categorical covariate in both."
        )
    return names or None


def _levels(given: object) -> list[str | float] | None:
    if given is None:
        return None
    levels = _codes("surrogate_levels", given)
    if not 2 <= len(levels) == len(set(map(label_key, levels))):
        raise InputError(
            f"{option('surrogate_levels')} must list two or more labels, each once and in order, "
            f"not {listing(levels) or 'none'}."
        )
    return levels


def _names(role: str, given: Any) -> Any:
    """One name, a tuple of several, or None."""
    listed = role in _SEVERAL and isinstance(given, Iterable)
    names = tuple(given) if listed and not isinstance(given, str | bytes | Mapping) else (given,)
    if role not in ("surrogate", "arm") and (given is None or not names):
        return None
    if not names or not all(isinstance(name, str | int) for name in names):
        several = ", or a list of names" if role in _SEVERAL else ""
        raise InputError(
            f"{option(role)} must be the name of one column{several}, not {quote(given)}."
        )
    return names if role == "covariates" or len(names) > 1 else names[0]


def _check_outcome(columns: Columns, needs_outcome: bool) -> Columns:
    if not needs_outcome:
        columns = replace(columns, outcome=None, horizon=None)
    columns = replace(columns, landmark=_moment("landmark", columns.landmark))
    _check_time_markers(columns)
    status = "event" if columns.censored is None else "censored"
    together: tuple[str, ...] = ("time", status, "horizon" if needs_outcome else "landmark")
    together = together[:2] if isinstance(columns, WholeFollowUp) else together
    censored = [name for name in (*together, "landmark") if getattr(columns, name) is not None]
    if not censored or (set(censored) == {"landmark"} and columns.time_markers):
        if needs_outcome and columns.outcome is None:
            raise InputError(
                f"Name the outcome with {option('outcome')} or, if it is censored, with "
                f"{', '.join(map(option, together[:-1]))} and {option(together[-1])}."
            )
        return columns
    if columns.outcome is not None:
        raise InputError(
            f"{option('outcome')} cannot be combined with {option(censored[0])}, which is for a "
            "censored outcome. Give either outcome, or "
            f"{', '.join(together[:-1])} and {together[-1]}."
        )
    if absent := [option(name) for name in together if name not in censored]:
        raise InputError(f"{option(censored[0])} also needs {' and '.join(absent)}.")
    horizon, landmark = _moment("horizon", columns.horizon), columns.landmark
    if horizon == 0:
        raise InputError(f"{option('horizon')} must be above 0.")
    if horizon is not None and landmark is not None and landmark >= horizon:
        raise InputError(
            f"{option('landmark')} is {landmark:g}, which is not before the horizon, {horizon:g}. "
            "The marker must be measured before the outcome is."
        )
    return replace(columns, horizon=horizon)


def _check_time_markers(columns: Columns) -> None:
    for role, _ in columns.time_markers.values():
        if not (columns.landmark or isinstance(columns, WholeFollowUp)):
            raise InputError(
                f"{option(role)} also needs {option('landmark')}, above 0: the time up to which "
                "the marker is used. Over the whole of follow-up it would contain the outcome."
            )
        if columns.surrogate_levels and len(columns.time_markers) == len(
            names_of(columns.surrogate)
        ):
            raise InputError(
                f"{option(role)} cannot be combined with {option('surrogate_levels')}. A marker is "
                "either a time or a set of labels."
            )


def _moment(name: str, value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(
            f"{option(name)} must be a finite number, not negative, in the time column's units. "
            f"It is {quote(value)}."
        )
    return float(value)


def respell(columns: Columns, found: Mapping[str, Column]) -> Columns:
    """The request with the source's spelling of each name. No column may have two roles."""
    roles: dict[str, str] = {}
    for role, asked in column_names(columns):
        name = found[asked].name
        if roles.get(name) == role:
            raise InputError(f"{option(role)} names column {quote(name)} twice. Name it once.")
        if name in roles:
            raise InputError(
                f"Column {quote(name)} is given as both {option(roles[name])} and {option(role)}. "
                "Name a different column for each."
            )
        roles[name] = role
    spelled = {role: [name for name in roles if roles[name] == role] for role in roles.values()}
    changes = {role: _names(role, n if role in _SEVERAL else n[0]) for role, n in spelled.items()}
    for role in MARKER_STATUS:
        changes[role] = [
            x if x is None else found[x].name for x in names_of(getattr(columns, role))
        ]
    return _with_statuses(replace(columns, **changes))


def check_same_patients(requests: Sequence[Columns]) -> None:
    """Analyses can share their patients only if they compare the same arms in the same way."""
    first, *others = [
        (
            *(getattr(each, name) for name in _SHARED),
            *(None if x is None else label_key(x) for x in (each.treated, each.control)),
        )
        for each in requests
    ]
    if any(other != first for other in others):
        raise InputError(
            "Analyses of the same patients need the same arm, treated and control, and the same "
            f"{', '.join(_SHARED[1:])}."
        )


_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}", re.ASCII)
COMPARISON = "<=|>=|<|>|≤|≥"

Code = str | int | float


class TypedLabel(str):
    """What stands after a typed "=". It is never a comparison, even if it looks like one."""


def comparison(sign: str) -> str:
    """A comparison or an equality, as it is spelled in Python's keys and in messages."""
    return {"≤": "<=", "≥": ">=", "==": "="}.get(sign, sign)


def _arm_labels(name: str, given: object) -> object:
    """One arm's label, or a list of those that are pooled."""
    if not isinstance(given, Iterable) or isinstance(given, str | bytes):
        return given
    if not (labels := _listed_codes(name, given)):
        raise InputError(f"{option(name)} is empty. Name at least one arm.")
    return labels if len(labels) > 1 else labels[0]


def _codes(name: str, given: object) -> list[Code]:
    """None, one value or several, as a list. A command gives -9 as text, and Python as a number."""
    values = [] if given is None else _listed_codes(name, given)
    return [int(x) if isinstance(x, str) and _WHOLE.fullmatch(x) else x for x in values]


def _one_or_several(name: str, given: object) -> Code | list[Code] | None:
    """The same, but None for none, and a lone value for one."""
    values = _codes(name, given)
    return values if len(values) > 1 else next(iter(values), None)


def _where(where: object) -> dict[str, Code | list[Code]] | None:
    """Each column's value, or its list of values, from a mapping or from texts "NAME=VALUE".

    A comparison's key ends in its sign, as in {"AGE>=": 65}.
    """
    found: dict[str, list[Code]] = {}
    if isinstance(where, Mapping):
        found = {str(name): _listed_codes("where", values) for name, values in where.items()}
    elif where is not None:
        for text in _listed_codes("where", where):
            equality = re.fullmatch(r"(.*?[^\s!<>~=])\s*(==?)(.*)", str(text), re.DOTALL)
            parts = equality or re.fullmatch(rf"(.*?\S)\s*({COMPARISON})([^<>=]+)", str(text))
            if not parts or (not equality and parts[1][-1] in "!<>~"):
                raise InputError(
                    f"{option('where')} takes conditions of the form NAME=VALUE, or with <, <=, > "
                    f"or >=, or in Python a dict of them, not {quote(text)}."
                )
            key = parts[1].strip() + ("" if equality else comparison(parts[2]))
            found.setdefault(key, []).append(TypedLabel(parts[3].strip()))
    if empty := [name for name, values in found.items() if not values]:
        raise InputError(f"{option('where')} allows no value of {quote(empty[0])}. Give one.")
    return {name: each if len(each) > 1 else each[0] for name, each in found.items()} or None


def given_labels(given: object) -> dict[str, str]:
    """Each column's label, from a mapping or from texts "COLUMN=LABEL"."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        # The equals signs of a selector are inside its brackets.
        texts = [] if given is None else _listed_codes("labels", given)
        found = [re.fullmatch(r"((?:\[[^\]]*\]|[^=\[])+)=(.*)", str(x), re.DOTALL) for x in texts]
        if None in found:
            raise InputError(
                f"{option('labels')} takes texts of the form COLUMN=LABEL, or in Python a dict of "
                f"them, not {quote(texts[found.index(None)])}."
            )
        pairs = [(each[1].strip(), each[2].strip()) for each in found if each]
    for name, label in pairs:
        if not isinstance(label, str):
            raise InputError(
                f"{option('labels')} must give a text for {quote(name)}, not {quote(label)}."
            )
    return {str(name): label for name, label in pairs}


def _listed_codes(name: str, given: object) -> list[Code]:
    if isinstance(given, np.ndarray):
        given = given.reshape(-1)
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping):
        return [_code(name, given)]
    values = [_code(name, value) for value in given]
    return sorted(values, key=str) if isinstance(given, set | frozenset) else values


def _code(name: str, value: object) -> Code:
    if isinstance(value, datetime.date | np.datetime64):
        return spelling(value)
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "" if value is None or math.isnan(value) else str(value)
    if not isinstance(value, str | int | float):
        raise InputError(f"{option(name)} takes numbers and labels, not {quote(value)}.")
    return value
