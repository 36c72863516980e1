"""Checks on what the user asked for, which need no data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from jaxsurrogate.data.arms import label_key
from jaxsurrogate.data.table import Column
from jaxsurrogate.data.trial import Columns
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

_ROLES = ("surrogate", "arm", "outcome", "time", "event")


def column_names(columns: Columns) -> dict[str, str]:
    """The column named for each role that has one."""
    return {role: name for role in _ROLES if (name := getattr(columns, role)) is not None}


def check_request(columns: Columns, needs_outcome: bool) -> Columns:
    """The request, less what a trial read for its marker alone does not use."""
    for role in _ROLES:
        name = getattr(columns, role)
        if not isinstance(name, str | int) and (name is not None or role in ("surrogate", "arm")):
            raise InputError(f"{option(role)} must be the name of one column, not {quote(name)}.")
    if columns.early_failures not in ("category", "exclude"):
        raise InputError(
            f"{option('early_failures')} must be 'category' or 'exclude', "
            f"not {quote(columns.early_failures)}."
        )
    if not needs_outcome:
        columns = replace(columns, outcome=None, horizon=None)
    together = ("time", "event", "horizon" if needs_outcome else "landmark")
    censored = [name for name in (*together, "landmark") if getattr(columns, name) is not None]
    if not censored:
        if needs_outcome and columns.outcome is None:
            raise InputError(
                f"Name the outcome with {option('outcome')} or, if it is censored, with "
                f"{option('time')}, {option('event')} and {option('horizon')}."
            )
        return columns
    if columns.outcome is not None:
        raise InputError(
            f"{option('outcome')} cannot be combined with {option(censored[0])}, which is for a "
            "censored outcome. Give either outcome, or time, event and horizon."
        )
    if absent := [option(name) for name in together if name not in censored]:
        raise InputError(f"{option(censored[0])} also needs {' and '.join(absent)}.")
    horizon, landmark = _moment("horizon", columns.horizon), _moment("landmark", columns.landmark)
    if horizon == 0:
        raise InputError(f"{option('horizon')} must be above 0.")
    if horizon is not None and landmark is not None and landmark >= horizon:
        raise InputError(
            f"{option('landmark')} is {landmark:g}, which is not before the horizon, {horizon:g}. "
            "The marker must be measured before the outcome is."
        )
    return replace(columns, horizon=horizon, landmark=landmark)


def _moment(name: str, value: Any) -> float | None:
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
    for role, asked in column_names(columns).items():
        name = found[asked].name
        if name in roles:
            raise InputError(
                f"Column {quote(name)} is given as both {option(roles[name])} and {option(role)}. "
                "Name a different column for each."
            )
        roles[name] = role
    names: dict[str, Any] = {role: name for name, role in roles.items()}
    return replace(columns, **names)


def check_same_arms(requests: Sequence[Columns]) -> None:
    """Analyses can share their patients only if they compare the same arms."""
    comparisons = {
        (each.arm, *(None if x is None else label_key(x) for x in (each.treated, each.control)))
        for each in requests
    }
    if len(comparisons) > 1:
        raise InputError("Analyses of the same patients need the same arm, treated and control.")
