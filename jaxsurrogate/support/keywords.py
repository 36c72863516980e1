"""Turn a call's keywords into frozen option objects, and check single values."""

import difflib
import inspect
import math
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import MISSING, fields
from functools import wraps
from numbers import Real
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar, get_type_hints

import numpy as np

from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.progress import working

# A list no longer than this is read at a glance, and is left whole.
_FEW = 15


class Group(NamedTuple):
    """Keywords that serve one purpose.

    Attributes:
        title: Its heading.
        names: Its keywords, the most used first.
        look_alikes: Keywords, of any group, that are easily confused.
        note: What sets those apart, in Markdown.
    """

    title: str
    names: tuple[str, ...]
    look_alikes: tuple[str, ...] = ()
    note: str = ""


GROUPS = (
    Group("The columns to start with", ("outcome", "surrogate", "arm", "treated", "control")),
    Group(
        "Times to events",
        (
            "time",
            "event",
            "horizon",
            "landmark",
            "endpoint",
            "censored",
            "event_value",
            "surrogate_event",
            "surrogate_censored",
            "censoring",
            "early_failures",
        ),
        ("censored", "censoring"),
        "`censored` names a column, such as ADaM's CNSR. `censoring` is the assumption about why "
        "patients are censored.",
    ),
    Group(
        "How the trial was run",
        ("covariates", "categorical", "cluster", "missing", "case_weights"),
        ("case_weights", "counts", "weights"),
        "`case_weights` are sampling weights: 3 is one patient who represents three. `counts` are "
        "frequency weights: 3 is three patients with the same row. `weights` are the random "
        "weights of perturbation resampling, and change no estimate.",
    ),
    Group(
        "Power and the next trial",
        ("n_bar", "alpha", "allocation", "two_sided"),
        ("alpha", "level", "two_sided"),
        "`alpha` is the two-sided significance level of the next trial's test. `level` is the "
        "confidence level of this analysis's intervals. `two_sided` changes neither: it only says "
        "whether a rejection in the wrong direction counts as power.",
    ),
    Group(
        "Selecting and recoding the data",
        ("id", "where", "missing_values", "outcome_value", "surrogate_levels", "counts"),
        ("missing_values", "missing"),
        "`missing_values` lists the codes that mean missing. `missing` says how patients with a "
        "missing value are analysed.",
    ),
    Group("Showing the result", ("labels",)),
    Group("Reading a file", ("sheet", "delimiter", "decimal", "encoding")),
    Group(
        "Standard errors and intervals",
        ("level", "se", "interval", "resamples", "weights", "refit"),
    ),
    Group(
        "The estimator",
        (
            "method",
            "transformation",
            "discrete",
            "seed",
            "folds",
            "repeats",
            "knots",
            "score",
            "bandwidth",
            "bandwidth_per_arm",
            "bandwidth_loss",
            "bandwidth_optimizer",
            "selection_se",
        ),
    ),
    Group("Computing", ("precision", "chunk_size", "devices", "progress")),
)


def grouped(names: Collection[str]) -> tuple[list[str], list[Group]]:
    """The names that are in no group, and the groups cut down to the others."""
    if len(names) <= _FEW:
        return list(names), []
    groups = [
        group._replace(names=own, note=group.note * all(x in names for x in group.look_alikes))
        for group in GROUPS
        if (own := tuple(name for name in group.names if name in names))
    ]
    return [name for name in names if not any(name in each.names for each in groups)], groups


MAX_ROWS = 20_000_000
MAX_SEED = 2**63 - 1

P = ParamSpec("P")
R = TypeVar("R")
S = TypeVar("S")


class Keyword(NamedTuple):
    """A dataclass's field, written `name: Annotated[type, "Description."] = default`."""

    parameter: inspect.Parameter
    description: str


def keywords_of(kind: Any) -> dict[str, Keyword]:
    """A dataclass's fields by name, in the order of its constructor."""
    hints, found = get_type_hints(kind, include_extras=True), {}
    for field in sorted(fields(kind), key=lambda field: field.kw_only is True):
        hint = hints[field.name]
        described = hasattr(hint, "__metadata__")
        parameter = inspect.Parameter(
            field.name,
            inspect.Parameter.KEYWORD_ONLY
            if field.kw_only
            else inspect.Parameter.POSITIONAL_OR_KEYWORD,
            default=inspect.Parameter.empty if field.default is MISSING else field.default,
            annotation=hint.__origin__ if described else hint,
        )
        found[field.name] = Keyword(parameter, hint.__metadata__[0] if described else "")
    return found


def takes(arguments: Callable[P, Any]) -> Callable[[Callable[..., R]], Callable[P, R]]:
    """Give a function the signature of a dataclass, for `help()`, editors and type checkers.

    The dataclass is never instantiated. It inherits the options and declares the other arguments;
    those that are not `kw_only` may be given by position. Its last base's fields are listed first.
    The function gets the arguments that it names, with their defaults filled in, and in `**options`
    only those that the caller gave. The descriptions end the docstring, in their groups.

        @dataclass(frozen=True, eq=False)
        class _Arguments(Options, Columns):
            data: Annotated[Any, "The trial."]
            runs: Annotated[int, "How often."] = field(default=3, kw_only=True)

        @takes(_Arguments)
        def analyse(data: Any, runs: int, **options: Any) -> Fit:
            columns, chosen = build(options, Columns, Options)

    For a method, use `method_takes`.
    """
    return lambda function: _with_signature(function, arguments, 0)


def method_takes(
    arguments: Callable[P, Any],
) -> Callable[[Callable[Concatenate[S, ...], R]], Callable[Concatenate[S, P], R]]:
    """`takes` for a method. The dataclass declares what comes after `self`."""
    return lambda function: _with_signature(function, arguments, 1)


def _with_signature(function: Callable[..., Any], arguments: Any, leading: int) -> Any:
    known, own = keywords_of(arguments), inspect.signature(function)
    parameters = [*own.parameters.values()][:leading] + [each.parameter for each in known.values()]
    signature = own.replace(parameters=parameters)
    defaults = {
        each.name: each.default
        for each in parameters
        if each.name in own.parameters and each.default is not each.empty
    }

    @wraps(function)
    def call(*values: Any, **keywords: Any) -> Any:
        _require_known(keywords, known)
        arguments = signature.bind(*values, **keywords).arguments
        with working("Analysing", arguments.get("progress") is not False):
            return function(**defaults | arguments)

    call.__doc__ = "\n\n".join([inspect.getdoc(function) or "", *_sections(known)])
    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def _sections(known: Mapping[str, Keyword]) -> Iterator[str]:
    """A docstring's Args, and then a section for each group of keywords."""

    def entries(names: Iterable[str]) -> list[str]:
        return [_wrapped(f"{name}: {known[name].description}", 8) for name in names]

    own, groups = grouped(known)
    yield "\n".join(["Args:", *entries(own)])
    for group in groups:
        note = ["", _wrapped(group.note, 4)] if group.note else []
        yield "\n".join([f"{group.title}:", *entries(group.names), *note])


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(text, 92, initial_indent=" " * 4, subsequent_indent=" " * indent)


def _require_known(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            listed = ", ".join(sorted(known))
            remedy = f"Did you mean {near[0]!r}?" if near else f"The options: {listed}."
            raise InputError(f"There is no option {name!r}. {remedy}")


def build(keywords: Mapping[str, Any], *kinds: Any) -> tuple[Any, ...]:
    """One instance of each dataclass, from the keywords that are its fields."""
    names = [{field.name for field in fields(kind)} for kind in kinds]
    _require_known(keywords, set().union(*names))
    return tuple(
        kind(**{name: value for name, value in keywords.items() if name in own})
        for kind, own in zip(kinds, names, strict=True)
    )


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _shown(value: object) -> str:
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
        on_limit = _is_number(value) and value in (above, below) and below < math.inf
        itself = " itself" if on_limit else ""
        raise InputError(f"{name} must be a number {limits}, not {_shown(value)}{itself}.")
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


def set_frozen_fields(options: object, **values: object) -> None:
    """Store checked values on a frozen dataclass, from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(options, name, value)
