"""The arguments of a new trial's test, completed from the g that is tested."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import MARKER_STATUS, Columns
from jaxsurrogate.next_trial.fitted import Fitted
from jaxsurrogate.support.keywords import build, number, set_frozen_fields, several
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import casefolded, listing, option


@dataclass(frozen=True, kw_only=True)
class MarkerTestLevels:
    """The levels of the interval and of the test."""

    level: Annotated[float, "The interval's confidence level."] = 0.95
    alpha: Annotated[float, "The test's two-sided level."] = 0.05

    def __post_init__(self) -> None:
        set_frozen_fields(
            self, level=number("level", self.level, 0, 1), alpha=number("alpha", self.alpha, 0, 1)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkerTestArguments(MarkerTestLevels, Reading, Columns):
    """The signature of `Transformation.test`."""

    data: Annotated[Any, "The new trial: a file's path, a frame, or a dict of arrays."] = field(
        kw_only=False
    )
    surrogate: Annotated[
        Any,
        "The marker's column, in the units that g was learned in; by default, the one of the same "
        "name. For a score, its columns in any order, or a dict from their names to those here.",
    ] = None
    landmark: Annotated[float | None, "When the marker was measured; by default, as for g."] = None
    early_failures: Annotated[Any, "`category` or `exclude`; by default, as for g."] = None


def complete(
    g: Fitted, keywords: dict[str, Any]
) -> tuple[Columns, Reading, MarkerTestLevels, list[Notice]]:
    """The options with g's own filled in, and a notice for each one that has no effect."""
    keywords = keywords | {"surrogate": _marker_columns(g, keywords.get("surrogate"))}
    keywords["surrogate_levels"] = _levels(g, keywords.get("surrogate_levels"))
    if all(keywords.get(role) is None for role in MARKER_STATUS):
        keywords |= _statuses(g)
    timed = keywords.get("time") is not None
    for name, needed in (("landmark", timed or g.origin.time_markers), ("early_failures", timed)):
        if keywords.get(name) is None:
            keywords[name] = getattr(g.origin if needed else Columns, name)
    reasons = {
        name: "the test compares the arms on g(marker), and reads no outcome"
        for name in ("outcome", "outcome_value", "horizon")
        if keywords.get(name) is not None
    }
    if str(keywords.get("endpoint")) == "rmst":
        reasons["endpoint"] = "the test reads no outcome, and g is already on the outcome's scale"
    if str(keywords.get("censoring")) == "marker":
        reasons["censoring"] = (
            "'marker' concerns dropout after the landmark, when g is already known. Dropout "
            "before the landmark is taken to depend on the arm alone"
        )
    if str(keywords["early_failures"]) == "exclude" and not timed:
        reasons["early_failures"] = f"without {option('time')}, no early failure can be found"
    ignored = [
        Notice("option_ignored", f"{option(name)} does not apply to this test: {reason}.")
        for name, reason in reasons.items()
    ]
    used = {name: value for name, value in keywords.items() if name not in reasons}
    columns, reading, levels = build(used, Columns, Reading, MarkerTestLevels)
    return columns, reading, levels, ignored


def _statuses(g: Fitted) -> dict[str, list[str | None]]:
    """The status columns of g's time markers, under the names that they had in its own trial."""
    found = {(name, role): column for name, role, column in g.origin.time_markers}
    return {role: [found.get((name, role)) for name in g.markers] for role in MARKER_STATUS}


def _levels(g: Fitted, given: object) -> object:
    """The marker's labels in order: by default, those that g was learned on."""
    learned = list(g.origin.surrogate_levels)
    if given is None:
        return learned or None
    ours, theirs = (
        list(map(casefolded, each)) for each in (learned, several("surrogate_levels", given))
    )
    if ours != theirs and sorted(ours) == sorted(theirs):
        raise InputError(
            f"g was learned with the marker's labels in the order {listing(learned)}. Leave out "
            f"{option('surrogate_levels')}."
        )
    return given


def _marker_columns(g: Fitted, given: Any) -> str | Sequence[str]:
    """The new trial's column for each marker of g, in g's order."""
    names = g.markers
    if given is None:
        return names
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise InputError(
                f"{option('surrogate')} maps {listing(unknown)}, but this g is a function of "
                f"{listing(names)}. Map those names to the new trial's columns."
            )
        return [given.get(name, name) for name in names]
    columns = several("surrogate", given)
    if len(columns) == len(names) == 1:
        return columns
    for spelling in (str, casefolded):
        found = {spelling(column): column for column in columns}
        if len(columns) == len(found) == len(names) and set(found) == set(map(spelling, names)):
            return [found[spelling(name)] for name in names]
    raise InputError(
        f"This g is a function of {listing(names)}, but {option('surrogate')} names "
        f"{listing(columns)}. Leave it out to read g's own columns. If they have other names "
        f"here, rename them, or give a dict such as {{{names[0]!r}: 'its new name'}}."
    )
