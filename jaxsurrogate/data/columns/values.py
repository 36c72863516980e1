"""From a column's cells to finite numbers, with NaN only for a cell that says it is missing.

`interpret` first recodes cells that mean a number without being one: flags, durations, ordered
levels and labels. `to_numbers` then reads the rows that are analysed.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurrogate.data.columns.dates import days_between, holds_dates, zone_notices
from jaxsurrogate.data.columns.labels import indicator, matching, recorded
from jaxsurrogate.data.request import Columns, as_list
from jaxsurrogate.data.table import Column
from jaxsurrogate.data.words import (
    FEW_LEVELS,
    MISSING,
    OTHER_MARK,
    YES_NO,
    is_number,
    label_key,
    mostly_numbers,
    negates,
    parse_number,
    proven_mark,
    rounded,
    spelling,
)
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import casefolded, listing, option, quote

# Variances of variances take fourth powers, which must stay within float64.
_LARGEST = 1e75
_DATE = ("is a date or a time", "For the days between two dates, give 'END - START'.")
_LIMIT = re.compile(r"([<≤>≥])=? ?(.+)")
_DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def to_numbers(column: Column, rows: Flags, decimal: str | None) -> Floats:
    """The column as floats, NaN where missing and outside `rows`, whose cells are not judged."""
    if column.operands:
        return _difference(column, rows, lambda each: to_numbers(each, rows, decimal))
    if column.levels:
        return _ranks(column, rows)
    if column.declared == "date" and (dated := rows & ~pd.isna(column.cells)).any():
        raise column.refuse(dated, *_DATE)
    cells = column.cells
    values = column.floats() if column.numeric else _parse_cells(column, rows, decimal)
    if not rows.all():
        values = np.where(rows, values, np.nan)
    if cells.dtype.kind not in "biu" and (huge := (values > _LARGEST) | (values < -_LARGEST)).any():
        problem = "is infinite" if np.isinf(values[huge.argmax()]) else "is too large to work with"
        raise column.refuse(huge, problem, "Correct it, or leave the cell empty if it is missing.")
    return _follow_value_labels(column, values)


def _difference(column: Column, rows: Flags, read: Callable[[Column], Floats]) -> Floats:
    first, second = column.operands
    if not any(holds_dates(each, rows) for each in column.operands):
        ends, starts = read(first), read(second)
        # 0.3 - 0.1 and 0.4 - 0.2 must tie, and in binary they do not.
        return rounded(ends - starts, 14, np.maximum(np.abs(ends), np.abs(starts)))
    try:
        return days_between(first, second, rows)
    except InputError as error:
        error.args = (f"{quote(column.name)} is a difference of dates. {error}",)
        raise


def _ranks(column: Column, rows: Flags) -> Floats:
    ranks = np.full(len(rows), np.nan)
    for rank, level in enumerate(column.levels):
        ranks[rows & matching(column, [level])] = rank
    if (other := rows & np.isnan(ranks) & recorded(column)).any():
        raise column.refuse(
            other,
            f"is not among {option('surrogate_levels')}",
            f"Add it in its place, or list it in {option('missing_values')}.",
        )
    return ranks


def to_marker(column: Column, rows: Flags, decimal: str | None, notices: list[Notice]) -> Floats:
    """`to_numbers`, but a limit of detection such as <15 is read as that limit, with a note."""
    if column.operands:
        return _difference(column, rows, lambda each: to_marker(each, rows, decimal, notices))
    codes, cells = (np.arange(0), []) if column.numeric or column.levels else column.distinct()
    found = {code: _LIMIT.fullmatch(casefolded(cell)) for code, cell in enumerate(cells)}
    limits = {code: x for code, x in found.items() if x and is_number(x[2])}
    if not limits or not (limited := rows & np.isin(codes, list(limits))).any():
        return to_numbers(column, rows, decimal)
    bare = [limits[code][2] if code in limits else cell for code, cell in enumerate(cells)]
    texts = np.array([*bare, None], dtype=object)[codes]
    values = to_numbers(replace(column, cells=texts), rows, decimal)
    for sign, marks in ((1, "<≤"), (-1, ">≥")):
        side = limited & np.isin(codes, [code for code in limits if limits[code][1] in marks])
        if side.any() and (inner := side & (sign * values > np.nanmin(sign * values))).any():
            raise column.refuse(
                inner,
                f"is a limit, but {sign * np.nanmin(sign * values):g} lies beyond it",
                "Replace it with the value to analyse, or give every row the same limit.",
            )
    shown = listing(cells[code] for code in np.unique(codes[limited]))
    message = (
        f"Column {quote(column.name)} is at a limit of detection in {limited.sum():,} of the rows "
        f"({shown}), which are read as that limit."
    )
    notices.append(Notice("detection_limit", message))
    return values


def holds_numbers(column: Column, rows: Flags) -> bool:
    """Whether a column that may be either is meant as numbers rather than as categories."""
    if column.operands or column.declared in ("category", "date"):
        return bool(column.operands) or column.declared == "date"
    if column.numeric and not column.value_labels:
        return True
    used = column.cells_in(rows)
    if any(isinstance(cell, _DATES) for cell in used):
        return True
    texts = {casefolded(column.label(cell)) for cell in used} - MISSING
    if column.declared == "text":  # Nobody's categories are a great many decimal fractions.
        fractions = [x for x in texts if is_number(x) and not x.lstrip("+-").isdigit()]
        return len(fractions) > FEW_LEVELS
    return mostly_numbers(texts)


def _follow_value_labels(column: Column, values: Floats) -> Floats:
    # SPSS users often code 1 = yes and 2 = no, and the codes would reverse the effect.
    labels = {label_key(code): label for code, label in column.value_labels.items()}
    answers = {
        k: YES_NO.get(casefolded(label)) for k, label in labels.items() if isinstance(k, float)
    }
    yes = [code for code, answer in answers.items() if answer == 1]
    no = [code for code, answer in answers.items() if answer == 0]
    if not (yes and no):
        return values
    is_yes, absent = np.isin(values, yes), np.isnan(values)
    if (other := ~(is_yes | np.isin(values, no) | absent)).any():
        raise column.refuse(
            other,
            "is neither the code labelled yes nor the one labelled no",
            f"Recode it, or list it in {option('missing_values')}.",
        )
    return np.where(absent, np.nan, is_yes)


def _parse_cells(column: Column, rows: Flags, decimal: str | None) -> Floats:
    codes, cells = column.distinct()
    codes = np.where(rows, codes, -1)
    # The extra entry is the one that code -1 picks.
    values = np.full(len(cells) + 1, np.nan)
    numeric: dict[int, str] = {}
    answers, unreadable = [], []
    for code in np.unique(codes[codes >= 0]).tolist():
        cell = cells[code]
        if isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, _DATES):
            # Through Decimal, an integer beyond float64 becomes infinite and does not raise.
            values[code] = float(Decimal(cell) if isinstance(cell, int) else cell)
        elif (text := casefolded(cell)) in MISSING:
            continue
        elif text in YES_NO:
            values[code] = YES_NO[text]
            answers.append(code)
        elif text.lstrip("+-") in ("inf", "infinity"):
            values[code] = np.inf
        elif isinstance(cell, str) and is_number(text):
            numeric[code] = text
        else:
            unreadable.append(code)
    if unreadable:
        bad = np.isin(codes, unreadable)
        raise column.refuse(
            bad, *(_DATE if holds_dates(column, bad) else _diagnose(cells[codes[bad.argmax()]]))
        )

    mark = decimal or _decimal_mark(column, codes, numeric)
    parsed = {code: parse_number(text, mark) for code, text in numeric.items()}
    if misfits := [code for code, value in parsed.items() if value is None]:
        raise column.refuse(
            np.isin(codes, misfits),
            f"is not a number with {quote(mark)} as the decimal mark",
            f"Use one decimal mark throughout, and check {option('decimal')} if you gave it.",
        )
    values[list(parsed)] = list(parsed.values())
    if answers and not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise column.refuse(
            np.isin(codes, answers),
            "is a yes/no answer among numbers other than 0 and 1",
            "Use either numbers or yes/no throughout the column.",
        )
    letters = {casefolded(cells[code]) for code in answers}
    if letters == {"n"} and np.count_nonzero(~np.isnan(values)) > len(answers):
        raise column.refuse(
            np.isin(codes, answers),
            "is ambiguous among numbers, because it may mean no or not done",
            f"Write 0 for no, or list it in {option('missing_values')}.",
        )
    return values[codes]


def _decimal_mark(column: Column, codes: NDArray[np.intp], texts: dict[int, str]) -> str:
    """The column's decimal mark, provided that it leaves no cell with two readings."""
    marked = {code: text for code, text in texts.items() if "." in text or "," in text}
    proofs = {code: proven_mark(text) for code, text in marked.items()}
    votes = list(proofs.values())
    mark = max(".,", key=votes.count) if any(votes) else column.decimal
    # 2,306 among decimal points may be a slip of the finger. It counts as thousands only
    # beside a cell such as 1,234.5.
    if mark and any(proofs[c] == mark and OTHER_MARK[mark] in marked[c] for c in marked):
        return mark
    unclear = [c for c, text in marked.items() if not proofs[c] and not (mark and mark in text)]
    if unclear:
        raise column.refuse(
            np.isin(codes, unclear),
            "is ambiguous, because its mark may separate either decimals or thousands",
            f"Set {option('decimal')} to the decimal mark, '.' or ','.",
        )
    return mark or "."


def _diagnose(cell: object) -> tuple[str, str]:
    if isinstance(cell, _DATES):
        return _DATE
    if casefolded(cell).startswith(("<", ">", "≤", "≥")):
        return (
            "is a limit, not a number",
            "Replace it with the value to analyse, such as the limit itself or half of it.",
        )
    return (
        "is not a number",
        f"Put a marker's labels in order with {option('surrogate_levels')}, and list an outcome's "
        f"that count as 1 in {option('outcome_value')}. If it means missing, use "
        f"{option('missing_values')}.",
    )


_DURATION = re.compile(r"-?\d{1,5}(\.\d+)? days?( \+?\d\d:\d\d:\d\d(\.\d+)?)?", re.ASCII)


def interpret(column: Column, role: str, request: Columns, alone: bool) -> Column:
    """The column with what its cells mean in that role, and a notice of each change.

    A marker that is not `alone` is left as it is by `surrogate_levels` if it holds other numbers.
    """
    if role == "outcome" and request.outcome_value is not None:
        return _dichotomised(column, request.outcome_value)
    if column.operands:
        operands = tuple(interpret(each, role, request, alone) for each in column.operands)
        notices = (*(x for each in operands for x in each.notices), *zone_notices(*operands))
        return replace(column, operands=operands, notices=notices, levels=operands[0].levels)
    if role == "surrogate" and (levels := request.surrogate_levels):
        listed, known = matching(column, levels), recorded(column)
        worded = any(isinstance(label_key(x), str) and matching(column, [x]).any() for x in levels)
        if alone or worded or listed[known].all():
            message = f"Column {quote(column.name)} is read as {_ranking(levels)}."
            return replace(column, levels=levels).noting("recoded", message)
    for step in _RECODINGS.get(role, ()):
        if not column.numeric or column.value_labels:
            column = step(column) or column
    return column


def _ranking(levels: Sequence[object]) -> str:
    return listing(f"{spelling(level)} = {rank}" for rank, level in enumerate(levels))


def _dichotomised(column: Column, given: object) -> Column:
    column = _flag(column) or column
    values, others = indicator(column, np.ones(len(column.cells), bool), "outcome_value", given)
    ones = listing(as_list(given))
    how = f"is read as 1 for {ones} and 0 for {listing(others) or 'no other value'}"
    return _recoded(column, np.nan_to_num(values, nan=-1).astype(np.intp), [0.0, 1.0], how)


def _recoded(column: Column, codes: np.ndarray, values: list[float], how: str) -> Column:
    cells = np.array([*values, np.nan])[codes]
    changed = replace(column, cells=cells, value_labels={}, declared=None, private=True)
    return changed.noting("recoded", f"Column {quote(column.name)} {how}.")


def _flag(column: Column) -> Column | None:
    """CDISC's flags are Y or blank."""
    codes, cells = column.distinct()
    if column.numeric or len(cells) > len(MISSING):
        return None
    texts = np.array([*map(casefolded, cells), ""], dtype=object)
    if not set() < set(texts) - MISSING <= {"y", "yes"}:
        return None
    blank = (texts == "")[codes] & (True if column.unknown is None else ~column.unknown)
    if not blank.any():
        return None
    answers = np.select([blank, np.isin(texts, ["y", "yes"])[codes]], [0, 1], -1)
    return replace(column, cells=pd.Categorical.from_codes(answers, ["N", "Y"])).noting(
        "blank_is_no",
        f"Column {quote(column.name)} holds only yes and blanks, so its {blank.sum():,} blanks are "
        "read as no. If some mean that the answer is not known, write NA in those.",
    )


def _durations(column: Column) -> Column | None:
    codes, cells = column.distinct()
    days = []
    for cell in cells:
        if isinstance(cell, datetime.timedelta):
            days.append(cell / datetime.timedelta(days=1))
        elif isinstance(cell, np.timedelta64):
            if np.datetime_data(cell.dtype)[0] in ("Y", "M", "generic"):
                return None
            days.append(cell / np.timedelta64(1, "D"))
        elif (text := casefolded(cell)) in MISSING:
            days.append(np.nan)
        elif _DURATION.fullmatch(text):
            whole, _, *clock = text.split()
            parts = map(float, clock[0].split(":")) if clock else ()
            days.append(float(whole) + sum(x / 24 / 60**i for i, x in enumerate(parts)))
        else:
            return None
    if np.isnan(days).all():
        return None
    return _recoded(column, codes, days, "holds durations, which are read as days")


def _numbers_as_labels(column: Column) -> Column | None:
    """Stata's `encode` numbers the distinct texts, and keeps the texts as labels."""
    if not column.value_labels:
        return None
    codes, cells = column.distinct()
    labels = [column.value_labels.get(cell) for cell in cells]
    if None in labels or not mostly_numbers({casefolded(label) for label in labels}):
        return None
    if all(label_key(label) == cell for label, cell in zip(labels, cells, strict=True)):
        return None
    texts = np.array([*labels, None], dtype=object)[codes]
    return replace(column, cells=texts, value_labels={}, decimal=None).noting(
        "recoded",
        f"Column {quote(column.name)} has numbers as its value labels. Those are analysed, and "
        "not the codes behind them.",
    )


def _opposites(column: Column) -> Column | None:
    """Two labels such as Responder and Non-responder are yes and no, whatever their codes."""
    codes, cells = column.distinct()
    if len(cells) > len(MISSING):
        return None
    texts = [casefolded(column.label(cell)) for cell in cells]
    pair = sorted(set(texts) - MISSING, key=len)
    if len(pair) != 2 or not negates(pair[1], pair[0]):
        return None
    values = [{pair[0]: 1.0, pair[1]: 0.0}.get(text, np.nan) for text in texts]
    if values == cells:
        return None
    yes, no = (quote(column.label(cells[texts.index(text)])) for text in pair)
    return _recoded(column, codes, values, f"is read as 1 for {yes} and 0 for {no}")


def _ordered_ranks(column: Column, most: float = np.inf) -> Column | None:
    if not column.ordered:
        return None
    levels = [level for level in column.cells.categories if casefolded(level) not in MISSING]
    texts = {casefolded(level) for level in levels}
    if len(levels) > most or texts <= set(YES_NO) or all(map(is_number, texts)):
        return None
    codes, cells = column.distinct()
    ranks = {level: float(rank) for rank, level in enumerate(levels)}
    values = [ranks.get(cell, np.nan) for cell in cells]
    how = f"has ordered levels, which are read as {_ranking(levels)}"
    return _recoded(column, codes, values, how)


def _binary_ranks(column: Column) -> Column | None:
    # A mean of ranks would make the levels' spacing an assumption of the treatment effect.
    return _ordered_ranks(column, most=2)


_RECODINGS = {
    "surrogate": (_flag, _durations, _numbers_as_labels, _ordered_ranks, _opposites),
    "outcome": (_flag, _durations, _numbers_as_labels, _opposites, _binary_ranks),
    "time": (_durations, _numbers_as_labels),
    "event": (_flag, _numbers_as_labels),
    "censored": (_flag, _numbers_as_labels),
    "surrogate_event": (_flag, _numbers_as_labels),
    "surrogate_censored": (_flag, _numbers_as_labels),
    "covariates": (_flag, _durations, _numbers_as_labels),
    "case_weights": (_numbers_as_labels,),
    "counts": (_numbers_as_labels,),
    "by": (_flag,),
}
