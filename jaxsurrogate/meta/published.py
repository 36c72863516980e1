"""Reading a table of published effects, with a row for each trial."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.columns.labels import to_labels
from jaxsurrogate.data.columns.values import to_numbers
from jaxsurrogate.data.patients.roster import read_roster
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.roles import check_request
from jaxsurrogate.data.table import Column, SourceTable, Use
from jaxsurrogate.meta.checks import NOT_REPORTED
from jaxsurrogate.meta.effects import TrialEffects
from jaxsurrogate.meta.options import LABELS, NUMBERS, EffectColumns
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import listing, option, quote

_RATIO = re.compile(r"(?<![a-z])(hr|or|rr|ratio)(?![a-z])")
_LOGGED = re.compile(r"(?<![a-z])(log|ln)")


def read_effects(
    source: object, request: EffectColumns, reading: Reading
) -> tuple[TrialEffects, list[Notice], dict[str, str]]:
    """The trials that have both effects and both standard errors, and why others are left out."""
    table = _read(source, request, reading)
    columns = {role: table.columns[name] for role, name in request.named.items()}
    _require_distinct(columns)
    everyone = np.ones(len(table.index), bool)
    numbers = np.stack([to_numbers(columns[r], everyone, reading.decimal) for r in NUMBERS], 1)
    for role, ses in zip(NUMBERS[2:], numbers.T[2:], strict=True):
        if (invalid := ses < 1e-75).any():
            remedy = "Correct it, or leave the cell empty to leave the trial out."
            raise columns[role].refuse(invalid, "is not a positive standard error", remedy)
    kept = np.asarray(~np.isnan(numbers).any(1))
    names = np.array(_names(columns, len(kept)), object)
    for role in LABELS:
        if role in columns:
            _refuse_sharing(columns[role], kept)
    given = request.correlation
    correlations = np.full(len(kept), given if isinstance(given, float) else np.nan)
    if "correlation" in columns:
        correlations = _correlations(columns["correlation"], kept, reading.decimal)
    effects = TrialEffects(
        marker=columns["marker_effect"].name,
        outcome=columns["outcome_effect"].name,
        names=names[kept].tolist(),
        values=numbers[kept, :2],
        ses=numbers[kept, 2:],
        correlations=correlations[kept],
        unknown_range=(given[0], given[1]) if isinstance(given, tuple) else None,
    )
    notices = [*table.notices, *(each for column in columns.values() for each in column.notices)]
    left_out = dict.fromkeys(names[~kept].tolist(), NOT_REPORTED)
    return effects, [*notices, *_duplicates(effects), *_unlogged(effects)], left_out


def _read(source: object, request: EffectColumns, reading: Reading) -> SourceTable:
    if isinstance(source, list | tuple):
        raise InputError("Give one table of effects, with a row for each trial, and not a list.")
    uses: dict[str, Use] = {
        name: "label" if role in LABELS else "value" for role, name in request.named.items()
    }
    # The reader takes only the rows to keep and the missing codes from this request.
    rows = Columns(
        surrogate="effects",
        arm="trials",
        where=request.where,
        missing_values=request.missing_values,
    )
    return read_roster(source, uses, check_request(rows, False), reading).table


def _require_distinct(columns: Mapping[str, Column]) -> None:
    roles: dict[str, str] = {}
    for role, column in columns.items():
        if role not in LABELS and (other := roles.setdefault(column.name, role)) != role:
            raise InputError(
                f"Column {quote(column.name)} is given as both {option(other)} and {option(role)}."
            )


def _names(columns: Mapping[str, Column], count: int) -> list[str]:
    """Each trial's name, or its place in the source if it has none."""
    place = columns["marker_effect"].place
    if "trial" not in columns:
        return [place(row) for row in range(count)]
    codes, labels = to_labels(columns["trial"])
    return [labels[code] if code >= 0 else place(row) for row, code in enumerate(codes.tolist())]


def _refuse_sharing(column: Column, kept: NDArray[np.bool_]) -> None:
    codes, labels = to_labels(column)
    counts = np.bincount(codes[kept & (codes >= 0)], minlength=len(labels))
    if shared := [labels[code] for code in np.flatnonzero(counts > 1)]:
        raise InputError(
            f"Column {quote(column.name)} has {listing(shared)} in more than one row. Comparisons "
            "that share a control arm are not independent, and would count its patients twice. "
            "Keep one of them, or pool their treated arms. If they share no patients, give each "
            "its own name."
        )


def _correlations(column: Column, kept: NDArray[np.bool_], decimal: str | None) -> Floats:
    values = to_numbers(column, kept, decimal)
    if (invalid := np.abs(values) > 1).any():
        remedy = "Give a number from -1 to 1, or leave the cell empty if it is unknown."
        raise column.refuse(invalid, "is not a correlation", remedy)
    return values


def _unlogged(effects: TrialEffects) -> Iterator[Notice]:
    """Columns that are positive throughout, and have a ratio's name or intervals about 1."""
    named, near_one = [], []
    columns = zip((effects.marker, effects.outcome), effects.values.T, effects.ses.T, strict=True)
    for name, values, ses in columns:
        if not len(values) or values.min() <= 0 or _LOGGED.search(name.lower()):
            continue
        if _RATIO.search(name.lower()):
            named.append(name)
        elif np.all(values > 1.96 * ses) and np.mean(np.abs(values - 1) < 1.96 * ses) >= 1 / 3:
            near_one.append(name)
    if named or near_one:
        message = (
            f"The effects in {listing([*named, *near_one])} look like ratios, for which 1 is no "
            "effect. The analysis takes 0 as no effect, so a benefit could be read as harm. If "
            "they are hazard, odds or risk ratios, give their logarithms and the standard errors "
            "of those."
        )
        yield Notice("unlogged_ratios", message, "serious" if named else "caution")


def _duplicates(effects: TrialEffects) -> Iterator[Notice]:
    rows = np.hstack([effects.values, effects.ses])
    _, group, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    if names := [effects.names[int(k)] for k in np.flatnonzero(counts[group.ravel()] > 1)]:
        yield Notice(
            "duplicate_trials",
            f"Some trials have the same effects and standard errors as another: {listing(names)}. "
            "If one trial was entered twice, remove a row, since it is now counted twice.",
        )
