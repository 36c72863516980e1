"""Choosing rows by their values, as in `AVAL[PARAMCD=CRP, AVISIT=Week 8]` and in `where`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.table import Column
from jaxsurrogate.data.words import MISSING, label_key
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import listing, quote

_Rows = NDArray[np.bool_]
_LONGEST = 2000
_OPENING = re.compile(r"\[(?=[^\[\]=]*=)")
_CONDITION = re.compile(
    r"""(?P<name>[^,=]*)==?\s*+
    (?: "(?P<double>(?:[^"]|"")*)"\s* | '(?P<single>[^']*)'\s* | (?P<bare>(?!["']).*?) )
    (?: \Z | ,(?=[^,=]*=) )""",
    re.VERBOSE | re.DOTALL,
)


class Selector(NamedTuple):
    """A column, and the values that other columns must have. Several for one mean any of them."""

    column: str
    conditions: Mapping[str, tuple[str, ...]] = {}

    def __str__(self) -> str:
        tests = [f"{name}={_quoted(x)}" for name, values in self.conditions.items() for x in values]
        return f"{self.column}[{', '.join(tests)}]" if tests else self.column


def parse_selector(text: str) -> Selector:
    """The selector that the text spells. Without conditions in brackets, it is a column's name."""
    stripped = str(text).strip()
    if not (opening := _OPENING.search(stripped)):
        return Selector(text)
    column, inside = stripped[: opening.start()].strip(), stripped[opening.end() : -1]
    if not column or not stripped.endswith("]") or len(stripped) > _LONGEST:
        raise _malformed(text)
    conditions: dict[str, tuple[str, ...]] = {}
    position = 0
    while position < len(inside):
        found = _CONDITION.match(inside, position)
        if not found or not (name := found["name"].strip()) or name[-1] in "!<>~":
            raise _malformed(text)
        value = (found["double"] or "").replace('""', '"') or found["single"] or found["bare"]
        conditions[name] = (*conditions.get(name, ()), (value or "").strip())
        position = found.end()
    return Selector(column, conditions)


def _malformed(text: str) -> InputError:
    return InputError(
        f"{quote(text)} is no column, and cannot be read as a selector. Write one as "
        "COLUMN[NAME=VALUE, NAME=VALUE]. It tests only for equality, and a value may be put in "
        "double quotation marks."
    )


def _quoted(value: str) -> str:
    plain = not (set(value) & set(',="') or value.startswith("'"))
    return value if plain else '"' + value.replace('"', '""') + '"'


def matching(column: Column, values: Iterable[Any]) -> _Rows:
    """The rows whose cell, or its value label, is one of the values. "" stands for missing."""
    keys = {label_key(value) for value in values}
    if "" in keys:
        keys |= MISSING
    codes, cells = column.distinct()
    found = [label_key(cell) in keys for cell in cells]
    if column.value_labels:
        found = [x or label_key(column.label(c)) in keys for x, c in zip(found, cells, strict=True)]
    return np.array([*found, "" in keys])[codes]


def recorded(column: Column) -> _Rows:
    """The rows that have a value."""
    return ~(np.isnan(column.floats()) if column.numeric else matching(column, [""]))


def select(
    conditions: Mapping[str, Sequence[Any]], tables: Sequence[tuple[Mapping[str, Column], _Rows]]
) -> list[_Rows]:
    """Of some rows of each table, those that meet the conditions. Each value must be in one."""
    passed: list[str] = []
    for name, values in conditions.items():
        tested = [(columns[name], rows) for columns, rows in tables]
        found = [[rows & matching(column, [x]) for column, rows in tested] for x in values]
        spelled = quote(tested[0][0].name)
        for value, matches in zip(values, found, strict=True):
            if not any(rows.any() for rows in matches):
                among = f" where {' and '.join(passed)}" if passed else ""
                raise InputError(
                    f"No row has {spelled} = {quote(value)}{among}. {existing_values(*tested)}"
                )
        passed.append(f"{spelled} is {listing(values)}")
        tables = [(x[0], np.any([each[i] for each in found], 0)) for i, x in enumerate(tables)]
    return [rows for _, rows in tables]


def existing_values(*columns: tuple[Column, _Rows]) -> str:
    """A sentence that lists the values in some rows of each column."""
    labels = set()
    for column, rows in columns:
        codes, cells = column.distinct()
        labels |= {column.label(cells[code]) for code in np.unique(codes[rows & (codes >= 0)])}
    labels -= {""}
    return f"Its values are {listing(sorted(labels))}." if labels else "It has no values there."
