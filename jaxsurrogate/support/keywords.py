"""Turn a call's keywords into frozen option objects, and check single values."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np

from jaxsurrogate.support.problems import InputError

MAX_ROWS = 20_000_000
MAX_SEED = 2**63 - 1


def build(keywords: Mapping[str, Any], *kinds: Any) -> tuple[Any, ...]:
    """One instance of each dataclass, from the keywords that are its fields."""
    names = [{field.name for field in fields(kind)} for kind in kinds]
    known = sorted(set().union(*names))
    for name in keywords:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            remedy = f"Did you mean {near[0]!r}?" if near else f"The options: {', '.join(known)}."
            raise InputError(f"There is no option {name!r}. {remedy}")
    return tuple(
        kind(**{name: value for name, value in keywords.items() if name in own})
        for kind, own in zip(kinds, names, strict=True)
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _shown(value: Any) -> str:
    return repr(value.item() if isinstance(value, np.generic) else value)[:60]


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """`value` as an int from `least` to `most`."""
    if not (_is_number(value) and least <= value <= most and value == int(value)):
        raise InputError(
            f"{name} must be a whole number from {least:,} to {most:,}, not {_shown(value)}."
        )
    return int(value)


def number(name: str, value: Any, above: float = 0, below: float = math.inf) -> float:
    """`value` as a float strictly between the limits."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not (_is_number(value) and above < value < min(below, 1e300)):
        limits = f"above {above:g}" if below == math.inf else f"between {above:g} and {below:g}"
        raise InputError(f"{name} must be a number {limits}, not {_shown(value)}.")
    return float(value)


def choice(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    """`value`, if it is one of those allowed."""
    if not (isinstance(value, str | bool | np.bool_ | None) and value in allowed):
        listed = ", ".join(map(repr, allowed))
        raise InputError(f"{name} must be one of {listed}, not {_shown(value)}.")
    return allowed[allowed.index(value)]


def several(name: str, value: Any) -> list[Any]:
    """One value or a collection of them, as a list that is not empty."""
    single = isinstance(value, str | bytes) or not isinstance(value, Iterable)
    values = [value] if single or getattr(value, "shape", None) == () else list(value)
    if not values:
        raise InputError(f"{name} is empty. Give at least one.")
    return values


def settle(options: Any, **values: Any) -> None:
    """Store checked values on a frozen dataclass, from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(options, name, value)
