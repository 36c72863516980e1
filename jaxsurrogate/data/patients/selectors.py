"""What a role may name besides a column: `A[PARAM=CRP, DAY<=90, last:DAY]`, and `A - B`."""

import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsurrogate.data.columns.dates import holds_dates, iso_days, to_dates
from jaxsurrogate.data.columns.labels import existing_values, mark_unknown, matching
from jaxsurrogate.data.columns.values import to_numbers
from jaxsurrogate.data.roles import COMPARISON, Code, TypedLabel, comparison
from jaxsurrogate.data.table import Column
from jaxsurrogate.data.words import YES_NO, label_key, parse_number, proven_mark, snapped, spelling
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import casefolded, listing, quote

_LONGEST = 2000
_PICK = r"\s*(?i:first|last)\s*:"
_OPENING = re.compile(rf"\[(?=[^\[\]=<>≤≥]*[=<>≤≥]|{_PICK})")
_CONDITION = re.compile(
    rf"""(?: (?P<pick>{_PICK}) | (?P<name>[^,=<>≤≥]*) (?P<sign>{COMPARISON}|==?) ) \s*+
    (?: "(?P<double>(?:[^"]|"")*)"\s* | '(?P<single>[^']*)'\s* | (?P<bare>(?!["']).*?) )
    (?: \Z | ,(?=[^,=<>≤≥]*[=<>≤≥]|{_PICK}) )""",
    re.VERBOSE | re.DOTALL,
)
_MINUS = re.compile(r"[-−–]")
_OPERATORS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    """A test of a column. Of its equalities any one must hold, and of its comparisons all."""

    column: str
    sign: str
    value: Code

    def __str__(self) -> str:
        text = str(self.value)
        plain = not (set(text) & set(',="') or text.startswith("'"))
        return self.column + self.sign + (text if plain else '"' + text.replace('"', '""') + '"')


class Selector(NamedTuple):
    """A column, the conditions on its rows, and whether the first or last is taken, and by what."""

    column: str
    conditions: tuple[Condition, ...] = ()
    pick: str | None = None
    order: str | None = None

    @property
    def names(self) -> list[str]:
        """Every column that it needs."""
        order = [] if self.order is None else [self.order]
        return [self.column, *(each.column for each in self.conditions), *order]

    @property
    def tests(self) -> list[str]:
        """What stands in its brackets."""
        return [*map(str, self.conditions), *([f"{self.pick}:{self.order}"] if self.pick else [])]

    @property
    def key(self) -> frozenset[str]:
        """What all its spellings share. It holds the key of any selector with fewer tests."""
        return frozenset(map(casefolded, [f"[{self.column}]", *self.tests]))

    def __str__(self) -> str:
        return f"{self.column}[{', '.join(self.tests)}]" if self.tests else self.column

    def in_words(self, label: str, said: frozenset[str]) -> str:
        """The label, and then the tests that are not among those `said`, as in CRP [Week 8]."""
        words = {
            str(each): str(each.value)
            for each in self.conditions
            if each.sign == "=" and _speaks_for_itself(str(each.value))
        }
        rest = [words.get(test, test) for test in self.tests if casefolded(test) not in said]
        return f"{label} [{', '.join(rest)}]" if rest else label


def _speaks_for_itself(value: str) -> bool:
    return any(map(str.isalpha, value)) and casefolded(value) not in YES_NO


def parse_selector(text: str) -> Selector:
    """The selector that the text spells. Without conditions in brackets, it is a column's name."""
    stripped = str(text).strip()
    if not (opening := _OPENING.search(stripped)):
        return Selector(text)
    column, inside = stripped[: opening.start()].strip(), stripped[opening.end() : -1]
    if not column or not stripped.endswith("]") or len(stripped) > _LONGEST:
        raise _malformed(text)
    selector, position = Selector(column), 0
    while position < len(inside):
        if not (found := _CONDITION.match(inside, position)):
            raise _malformed(text)
        value = (found["double"] or "").replace('""', '"') or found["single"] or found["bare"]
        value, name, position = (value or "").strip(), (found["name"] or "").strip(), found.end()
        sign = comparison(found["sign"] or "")
        if found["pick"] and value and not selector.pick:
            selector = selector._replace(pick=casefolded(found["pick"][:-1]), order=value)
        elif name and name[-1] not in "!~" and (sign == "=" or not set(value) & set("<>=")):
            conditions = (*selector.conditions, Condition(name, sign, TypedLabel(value)))
            selector = selector._replace(conditions=conditions)
        else:
            raise _malformed(text)
    return selector


def _malformed(text: str) -> InputError:
    return InputError(
        f"{quote(text)} is no column, and cannot be read as a selector. Write one as "
        "COLUMN[NAME=VALUE, DAY>=20, DAY<=90, last:DAY], with =, <, <=, > or >=, and at most one "
        "first: or last:. A value may be put in double quotation marks."
    )


def differences(text: str) -> Iterator[tuple[str, str]]:
    """Each way to read the text as A - B, with the minus sign outside any brackets."""
    text = str(text)
    for minus in _MINUS.finditer(text if len(text) <= _LONGEST else ""):
        left, right = text[: minus.start()].strip(), text[minus.end() :].strip()
        if left and right and left.count("[") == left.count("]"):
            yield left, right


def where_conditions(where: object) -> list[Condition]:
    """The conditions of a checked request's `where`."""
    found = []
    for key, values in where.items() if isinstance(where, Mapping) else ():
        parts = re.fullmatch(rf"(.+?)\s*({COMPARISON})", key)
        name, sign = (parts[1], comparison(parts[2])) if parts else (key, "=")
        found += [Condition(name, sign, x) for x in (values if type(values) is list else [values])]
    return found


def select(
    conditions: Sequence[Condition],
    tables: Sequence[tuple[Mapping[str, Column], Flags]],
    missing_values: Sequence[Code],
) -> list[Flags]:
    """Of some rows of each table, those that meet the conditions. Each must be met in one."""
    kept, passed = [rows for _, rows in tables], list[str]()
    equalities: dict[str, list[Code]] = {}
    comparisons: dict[str, list[Condition]] = {}
    for each in conditions:
        each = _as_meant(each, [columns[each.column] for columns, _ in tables])
        if each.sign == "=":
            equalities.setdefault(each.column, []).append(each.value)
        else:
            comparisons.setdefault(each.column, []).append(each)

    def tested(name: str) -> list[tuple[Column, Flags]]:
        return [(columns[name], rows) for (columns, _), rows in zip(tables, kept, strict=True)]

    def require(found: list[Flags], name: str, test: str) -> None:
        if not any(rows.any() for rows in found):
            among = f" where {' and '.join(passed)}" if passed else ""
            spelled = quote(tested(name)[0][0].name)
            raise InputError(
                f"No row has {spelled} {test}{among}. {existing_values(*tested(name))}"
            )

    for name, values in equalities.items():
        found = [[rows & matching(column, [x]) for column, rows in tested(name)] for x in values]
        for value, matches in zip(values, found, strict=True):
            require(matches, name, f"= {quote(value)}")
        passed.append(f"{quote(tested(name)[0][0].name)} is {listing(values)}")
        kept = [np.any(each, axis=0) for each in zip(*found, strict=True)]
    for name, bounds in comparisons.items():
        within = [
            _within(mark_unknown(x, missing_values), rows, bounds) for x, rows in tested(name)
        ]
        require(within, name, " and ".join(f"{x.sign} {quote(x.value)}" for x in bounds))
        passed += map(quote, bounds)
        kept = within
    return kept


def _as_meant(condition: Condition, columns: Sequence[Column]) -> Condition:
    """In a dict, "<65" is a comparison unless the column has that label."""
    name, sign, value = condition
    parts = re.fullmatch(rf"\s*({COMPARISON})(.+)", value) if type(value) is str else None
    if sign != "=" or not parts or any(matching(each, [value]).any() for each in columns):
        return condition
    return Condition(name, comparison(parts[1]), parts[2].strip())


def _within(column: Column, rows: Flags, bounds: Sequence[Condition]) -> Flags:
    values, dated = sort_keys(column, rows), holds_dates(column, rows)
    for bound in bounds if rows.any() else ():
        text, compared = casefolded(spelling(bound.value)), values
        if levels := _ordered_levels(column):
            limit = levels.get(label_key(text))
        elif dated:
            limit = iso_days(text)
            compared = values if re.search(r":|\dt\d", text) else np.floor(values)
        else:
            limit = parse_number(text, proven_mark(text) or ".")
            compared = snapped(values, limit)
        if limit is None:
            kind = (
                "one of its levels" if levels else "a date, as 2021-03-24" if dated else "a number"
            )
            raise InputError(
                f"In {quote(bound)}, {quote(column.name)} must be compared with {kind}."
            )
        rows = rows & _OPERATORS[bound.sign](compared, limit)
    return rows


def _ordered_levels(column: Column) -> dict[str | float, float]:
    levels = list(map(label_key, column.cells.categories)) if column.ordered else []
    worded = any(isinstance(level, str) for level in levels)
    return {level: float(rank) for rank, level in enumerate(levels) if worded}


def sort_keys(column: Column, rows: Flags) -> Floats:
    """What puts the `rows` in order: a number, a date or an ordered level. NaN elsewhere."""
    if levels := _ordered_levels(column):
        codes, cells = column.distinct()
        ranks = np.array([*(levels[label_key(cell)] for cell in cells), np.nan])
        return np.where(rows, ranks[codes], np.nan)
    if holds_dates(column, rows):
        return to_dates(column, rows).local
    try:
        return to_numbers(column, rows, None)
    except InputError as error:
        raise InputError(f"Rows are compared and ordered by numbers or dates. {error}") from None
