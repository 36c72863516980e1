"""From a column's cells to the groups that they name, the trial's two arms among them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.request import as_list
from jaxsurrogate.data.table import Column
from jaxsurrogate.data.words import (
    CONTROL,
    MISSING,
    TREATED,
    YES_NO,
    label_key,
    says_missing,
    spelling,
)
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import casefolded, listing, option, quote


class Labels(NamedTuple):
    """Each row's position among the `names`, or -1 where its cell is missing."""

    codes: NDArray[np.intp]
    names: list[str]


def to_labels(column: Column) -> Labels:
    """The column's groups. Labels that differ only in case or spacing are one group."""
    codes, cells = column.distinct()
    groups: dict[str, int] = {}
    names: list[str] = []
    merged = np.full(len(cells) + 1, -1)  # The extra entry is the one that code -1 picks.
    for code, cell in enumerate(cells):
        name = column.label(cell)
        if (key := casefolded(name)) not in MISSING:
            if key not in groups:
                groups[key] = len(names)
                names.append(name)
            merged[code] = groups[key]
    return Labels(merged[codes], names)


def matching(column: Column, values: Iterable[object]) -> Flags:
    """The rows whose cell, or its value label, is one of the values. "" stands for missing."""
    keys = {label_key(value) for value in values}
    if "" in keys:
        keys |= MISSING
    codes, cells = column.distinct()
    found = [label_key(cell) in keys for cell in cells]
    if column.value_labels:
        found = [x or label_key(column.label(c)) in keys for x, c in zip(found, cells, strict=True)]
    return np.array([*found, "" in keys])[codes]


def recorded(column: Column) -> Flags:
    """The rows that have a value."""
    return ~(np.isnan(column.floats()) if column.numeric else matching(column, [""]))


def indicator(column: Column, rows: Flags, name: str, given: object) -> tuple[Floats, list[str]]:
    """1 for the values `given` as the option `name` and 0 for any other, and those others."""
    if column.operands:
        raise InputError(f"{option(name)} cannot be combined with a difference.")
    values = as_list(given)
    for value in values:
        if not matching(column, [value]).any():
            raise InputError(
                f"{option(name)} is {quote(value)}, which column {quote(column.name)} never is. "
                f"{existing_values((column, rows))}"
            )
    ones, known = matching(column, values), rows & recorded(column)
    codes, labels = to_labels(column)
    others = sorted(labels[code] for code in np.unique(codes[known & ~ones]) if code >= 0)
    return np.where(known, ones, np.nan), others


def existing_values(*columns: tuple[Column, Flags]) -> str:
    """A sentence that lists the values in some rows of each column."""
    labels = {column.label(x) for column, rows in columns for x in column.cells_in(rows)} - {""}
    return f"Its values are {listing(sorted(labels))}." if labels else "It has no values there."


def mark_unknown(column: Column, missing_values: Sequence[object]) -> Column:
    """The column without the codes that mean missing, by the user's word or by their label."""
    if missing_values:
        column = column.without(_rows_with_code(column, missing_values))
    labelled = [code for code, label in column.value_labels.items() if says_missing(label)]
    found = {code: rows for code in labelled if (rows := _rows_with_code(column, [code])).any()}
    if not found:
        return column
    rows = np.logical_or.reduce(list(found.values()))
    codes = listing(f"{spelling(code)} = {column.value_labels[code]}" for code in found)
    return column.without(rows).noting(
        "labelled_missing",
        f"Column {quote(column.name)} is read as missing in {rows.sum():,} of the rows, because "
        f"of their value label: {codes}.",
    )


def _rows_with_code(column: Column, values: Sequence[object]) -> Flags:
    if not column.numeric:
        return matching(column, values)
    keys: set[object] = {label_key(value) for value in values}
    keys |= {code for code, label in column.value_labels.items() if label_key(label) in keys}
    codes = np.array([key for key in keys if not isinstance(key, str)], dtype=np.float64)
    # A code such as 99.9 may have been stored in single precision.
    with np.errstate(over="ignore"):
        return np.isin(column.floats(), np.concatenate([codes, codes.astype(np.float32)]))


_PLACEBO = re.compile(r"\b(placebo|pbo|sham|vehicle)\b")
_LIKE_CONTROL = re.compile(rf"\b({'|'.join(sorted(CONTROL))}|pbo|vehicle|soc|no|not|non|without)\b")
_LIKE_TREATED = re.compile(rf"\b({'|'.join(sorted(TREATED))})\b")

_Key = str | float


class MissingArmError(InputError):
    """The data have no rows of one of the two arms."""


@dataclass(frozen=True, eq=False)
class Arms:
    """Each row's arm. A row that is in none of the three masks belongs to another arm."""

    treated: Flags
    control: Flags
    missing: Flags
    treated_label: str
    control_label: str
    other_labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Arm:
    """One arm: its cell, its value label (or the cell again), and every spelling's code."""

    key: _Key
    label: str
    codes: list[int]


def assign_arms(column: Column, treated: object, control: object) -> Arms:
    """Split the rows by the labels given, or by the column's own where their roles are plain."""
    codes, cells = column.distinct()
    named = {label_key(label) for label in (*as_list(treated), *as_list(control))}
    levels: dict[_Key, _Arm] = {}
    for code, cell in enumerate(cells):
        key = label_key(cell)
        # An arm may really be called NA, and naming it says so.
        if key not in MISSING or key in named:
            levels.setdefault(key, _Arm(key, column.label(cell), [])).codes.append(code)
    arms = list(levels.values())
    first, second = _treated_and_control(column, codes, arms, treated, control)

    others = [arm for arm in arms if arm.codes[0] not in first.codes + second.codes]
    in_first, in_second = _rows(codes, first.codes), _rows(codes, second.codes)
    known = in_first | in_second
    if others:
        known |= np.isin(codes, [code for arm in others for code in arm.codes])
    labels = tuple(arm.label for arm in others)
    return Arms(in_first, in_second, ~known, first.label, second.label, labels)


def _pooled(name: str, arms: list[_Arm], role: str, given: object) -> _Arm | None:
    found = list(dict.fromkeys(_named_arm(name, arms, role, label) for label in as_list(given)))
    if len(found) < 2:
        return next(iter(found), None)
    label = " + ".join(arm.label for arm in found)
    return _Arm(label, label, [code for arm in found for code in arm.codes])


def _rows(codes: NDArray[np.intp], spellings: list[int]) -> Flags:
    # An arm nearly always has one spelling, and a comparison is many times faster than isin.
    return codes == spellings[0] if len(spellings) == 1 else np.isin(codes, spellings)


def _treated_and_control(
    column: Column, codes: NDArray[np.intp], arms: list[_Arm], treated: object, control: object
) -> tuple[_Arm, _Arm]:
    name = quote(column.name)
    if len(arms) < 2:
        found = f"only one arm, {quote(arms[0].label)}" if arms else "only missing values"
        raise MissingArmError(
            f"Column {name} has {found}. Give the column that holds the randomised arm, with "
            f"rows from both arms. If an arm is called NA or the like, name it with "
            f"{option('treated')} or {option('control')}."
        )
    first, second = _pooled(name, arms, "treated", treated), _pooled(name, arms, "control", control)
    if first and second:
        if both := [arm for arm in arms if arm.codes[0] in set(first.codes) & set(second.codes)]:
            raise InputError(
                f"{option('treated')} and {option('control')} both name the arm "
                f"{quote(both[0].label)} of column {name}. Name two different arms."
            )
        return first, second
    if named := first or second:
        rest = [arm for arm in arms if arm.codes[0] not in named.codes]
        if len(rest) == 1:
            return (named, rest[0]) if first else (rest[0], named)
        if not rest:
            raise InputError(f"Every arm of column {name} is pooled, and none is left to compare.")
    if len(arms) > 2:
        sizes = np.bincount(codes[codes >= 0])
        rarest = min(arms, key=lambda arm: sizes[arm.codes].sum())
        place = column.place(int((codes == rarest.codes[0]).argmax()))
        raise InputError(
            f"Column {name} has {len(arms):,} arms: {_arm_listing(arms)} (the rarest, "
            f"{quote(rarest.label)}, is first in {place}). Name the two to compare with "
            f"{option('treated')} and {option('control')}. To pool arms, give a list or repeat "
            "the flag."
        )
    one, other = arms
    for pair in ((one, other), (other, one)):
        if _plainly_ordered(*pair):
            return pair
    raise InputError(
        f"Column {name} has the arms {_arm_listing(arms)}, and it is not clear which is treated. "
        f"Name it with {option('treated')}."
    )


def _named_arm(name: str, arms: list[_Arm], role: str, label: object) -> _Arm:
    key = label_key(label)
    found = [arm for arm in arms if key in (arm.key, label_key(arm.label))]
    if len(found) == 1:
        return found[0]
    problem = "matches more than one arm" if found else "is not an arm"
    raise (InputError if found else MissingArmError)(
        f"{option(role)} is {quote(label)}, which {problem} in column {name}. "
        f"Choose from {_arm_listing(arms)}."
    )


def _plainly_ordered(treated: _Arm, control: _Arm) -> bool:
    first, second = _meaning(label_key(treated.label)), _meaning(label_key(control.label))
    # Value labels outrank their codes: 0 = Drug X and 1 = Matching placebo does occur.
    if first == 0 or second == 1 or _leaning(treated.label) < _leaning(control.label):
        return False
    words = str(label_key(control.label))
    placebo = _PLACEBO.search(words) and not _LIKE_TREATED.search(words)
    return (
        bool(placebo and _leaning(treated.label) > 0)
        or (first, second) == (1, 0)
        or (treated.key, control.key) == (1, 0)
    )


def _meaning(key: _Key) -> float | None:
    if isinstance(key, float):
        return key
    return 1 if key in TREATED else 0 if key in CONTROL else YES_NO.get(key)


def _leaning(label: str) -> int:
    """-1 for a label with a word for control, else 1 for one with a word for treatment, else 0."""
    text = str(label_key(label)).replace("_", " ")
    return -1 if _LIKE_CONTROL.search(text) else int(bool(_LIKE_TREATED.search(text)))


def _arm_listing(arms: list[_Arm]) -> str:
    return listing(
        sorted(
            arm.label if label_key(arm.label) == arm.key else f"{spelling(arm.key)} = {arm.label}"
            for arm in arms
        )
    )
