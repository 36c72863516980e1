"""Dates, as programs store them and as people write them, in days since 1970."""

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurrogate.data.table import Column
from jaxsurrogate.data.words import MISSING, spelling
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import casefolded, option, quote

# How each month's name starts in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei",
    "jun|juin|giu", "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out", "nov",
    "dec|dez|déc|dic",
)  # fmt: skip
_MONTH = re.compile("|".join(f"({names})" for names in _MONTHS))
_CLOCK = re.compile(
    r"(?:t|:|,? (?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<utc>z|utc|gmt)?(?:(?P<hours>[+-]\d\d):?(?P<minutes>\d\d)?)?$"
)
# ISO 8601 lets a time stop at the hour and go without colons, and a day be given by its week.
_ISO_8601 = re.compile(
    r"(\d{4}-?w\d\d-?\d|\d{4}-?\d\d-?\d\d(?=t))"
    r"(t\d\d(:?\d\d(:?\d\d([.,]\d+)?)?)?(z|[+-]\d\d(:?\d\d)?)?)?"
)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b")
_FIELD = re.compile(r"[0-9]+|[^\W\d_年月日]+")
_SHAPE = re.compile(r"\w[\w ,./-]{4,39}")
# A year with a month, or with a sign for what is not known.
_PARTIAL = re.compile(
    r"(19|20)\d\d[-/](0\d|1[0-2]|-+\d*|unk?|uk|xx)([-/](unk?|uk|xx|00|-*))?"
    r"|(0?\d|1[0-2])/(19|20)\d\d|((unk?|uk|xx|--|00)[ /-]?)+\w*[ /-]?(19|20)\d\d"
    rf"|({'|'.join(_MONTHS)})[a-z]*[ -]?((19|20)\d\d|\d\d)"
)
_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
# Databases write 9999-12-31, 0001-01-01 and the like where there is no date.
_EARLIEST, _LATEST = ((datetime.datetime(year, 1, 1) - _EPOCH).days for year in (1800, 2200))
_MINUTES_A_DAY = 1440
# Clocks are taken to lead UTC by up to 13.5 hours, and so to lag it by less than 10.5.
_GREATEST_LEAD = 810
_ISO = "Write each date in full, as 2021-03-24."


class Dates(NamedTuple):
    """Days since 1970 by the local clock, and its lead on UTC in days. NaN where not known."""

    local: Floats
    offset: Floats


class _ParsedDate(NamedTuple):
    """One cell: its days under each order of the fields that is possible, and the lead on UTC."""

    days: dict[str, float]
    offset: float = np.nan


def holds_dates(column: Column, rows: Flags) -> bool:
    """Whether the first cells that the `rows` have are meant as dates."""
    if column.cells.dtype.kind == "M" or column.declared == "date":
        return True
    if column.numeric:  # As in 20210324, 24032021 or 202103.
        values = column.floats()[rows]
        values = values[~np.isnan(values)]
        if not len(values) or not 190001 <= values.min() <= values.max() <= 31122100:
            return False
        return all(_is_date(cell) or _is_month(cell) for cell in pd.unique(values))
    codes, cells = column.distinct()
    texts = [cells[code] for code in pd.unique(codes[rows & (codes >= 0)])[:50]]
    found = [_is_date(cell) for cell in texts if casefolded(cell) not in MISSING]
    return 2 * sum(found) >= len(found) > 0


def _is_date(cell: object) -> bool:
    return bool(_read(cell).days or _PARTIAL.fullmatch(casefolded(cell)))


def _is_month(value: float) -> bool:
    return value % 1 == 0 and 1900 <= value // 100 <= 2100 and 1 <= value % 100 <= 12


def to_dates(column: Column, rows: Flags) -> Dates:
    """The column's dates in the `rows`. All its cells show whether days or months come first."""
    if column.declared == "date" and (known := rows & ~pd.isna(column.cells)).any():
        raise column.refuse(known, "is a time of day or a partial date, with no day", _ISO)
    if column.cells.dtype.kind == "M":
        stamps = pd.DatetimeIndex(column.cells)
        local = _days(stamps.tz_localize(None))
        offset = local - _days(stamps.tz_convert(None)) if stamps.tz else local * np.nan
        if column.zone_unknown and (leads := _leads_if_midnights(column)) is not None:
            local, offset = np.rint(local + leads / _MINUTES_A_DAY), leads / _MINUTES_A_DAY
        known = rows if column.unknown is None else rows & ~column.unknown
        return Dates(np.where(known, local, np.nan), offset)
    codes, cells = column.distinct()
    read = {code: _read(cell) for code, cell in enumerate(cells) if casefolded(cell) not in MISSING}
    if (bad := rows & np.isin(codes, [code for code in read if not read[code].days])).any():
        text = casefolded(spelling(cells[codes[bad.argmax()]]))
        partial = _PARTIAL.fullmatch(text) or re.fullmatch(r"(19|20)\d\d(\d\d)?", text)
        raise column.refuse(
            bad,
            "is a partial date" if partial else "is not a date",
            f"{_ISO} If it is not known, list it in {option('missing_values')}.",
        )
    read = {code: each for code, each in read.items() if each.days}
    order = _order(column, codes, read)
    local, offset = np.full((2, len(cells) + 1), np.nan)  # Code -1 picks the extra entry.
    for code, each in read.items():
        local[code], offset[code] = each.days.get("", each.days.get(order)), each.offset
    return Dates(np.where(rows, local[codes], np.nan), offset[codes])


def _leads_if_midnights(column: Column) -> Floats | None:
    """Each row's lead on UTC in minutes, if all the instants are midnights in one time zone."""
    clock = np.round(_days(pd.DatetimeIndex(column.cells).tz_convert(None)) % 1 * _MINUTES_A_DAY, 3)
    leads = _GREATEST_LEAD - (clock + _GREATEST_LEAD) % _MINUTES_A_DAY
    if column.unknown is not None:
        leads[column.unknown] = np.nan
    found = leads[~np.isnan(leads)]
    return None if len(found) and (np.ptp(found) > 60 or (found % 15).any()) else leads


def days_between(last: Column, first: Column, rows: Flags) -> Floats:
    """The days from one date to another. If either has no times of day, they are calendar days."""
    if last.zone_unknown and first.zone_unknown:  # Whichever it is, it cancels.
        last, first = replace(last, zone_unknown=False), replace(first, zone_unknown=False)
    end, start = _real_dates(last, rows), _real_dates(first, rows)
    days = np.round(end.local - start.local - np.nan_to_num(end.offset - start.offset), 9)
    known = ~np.isnan(days)
    # Midnights that were saved in UTC differ by an hour where summer time began between them.
    whole = np.isin(np.round(np.abs(days - np.rint(days)) * 24, 5)[known], (0, 1)).all()
    instants = not np.isnan(end.offset - start.offset)[known].any()
    clocked = all((each.local % 1 > 0).any() for each in (end, start))
    if whole and (instants or clocked):
        return np.rint(days)
    return days if clocked else np.floor(end.local) - np.floor(start.local)


def _real_dates(column: Column, rows: Flags) -> Dates:
    dates = to_dates(column, rows)
    if (placeholder := (dates.local < _EARLIEST) | (dates.local >= _LATEST)).any():
        raise column.refuse(
            placeholder,
            "is too far off to be a real date",
            f"Give the date that it stands for, or list it in {option('missing_values')}.",
        )
    return dates


def zone_notices(last: Column, first: Column) -> Iterator[Notice]:
    """Say so if the days between two columns depend on a time zone that one of them has lost."""
    in_utc = [each for each in (last, first) if str(getattr(each.cells, "tz", "")) == "UTC"]
    in_utc = [each for each in in_utc if each.zone_unknown] or in_utc
    if len(in_utc) != 1:
        return
    column, name = in_utc[0], quote(in_utc[0].name)
    leads = _leads_if_midnights(column)
    remedy = "save the column as dates, or with its time zone"
    if leads is None:
        if column.zone_unknown:
            yield Notice(
                "time_zone",
                f"Column {name} has times of day but no time zone that can be read, so its days "
                f"are counted in UTC, and some may be one off. To be sure, {remedy}.",
            )
        return
    hours = np.unique(leads[~np.isnan(leads)]) / 60
    zones = " or ".join(f"UTC{lead:+g}" for lead in hours)
    if column.zone_unknown and hours.any():
        yield Notice(
            "time_zone",
            f"Column {name} has no time zone that can be read, and its times are taken as "
            f"midnights at {zones}. If they are not, {remedy}.",
            "note",
        )
    elif (hours > 0).any():
        yield Notice(
            "time_zone",
            f"Column {name} is in UTC, but all its times are midnights at {zones}. If that is "
            f"their time zone, they are read a day early: {remedy}.",
        )


def iso_days(text: str) -> float | None:
    """The days of a date that can be read in only one way."""
    days = set(_read(text).days.values())
    return days.pop() if len(days) == 1 else None


def _days(stamps: pd.DatetimeIndex) -> Floats:
    return (stamps.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def _order(column: Column, codes: np.ndarray, read: dict[int, _ParsedDate]) -> str:
    """The one order of day, month and year that fits every cell which leaves it open."""
    open_cells = {code: each.days for code, each in read.items() if "" not in each.days}
    if not open_cells:
        return ""
    fits = {o: [c for c in open_cells if o in open_cells[c]] for o in ("dmy", "mdy", "ymd")}
    best = max(fits, key=lambda order: len(fits[order]))
    if misfits := sorted(open_cells.keys() - set(fits[best])):
        problem = "has its day and month the other way round from other dates in the column"
        raise column.refuse(np.isin(codes, misfits), problem, _ISO)
    days = {o: [x[o] for x in open_cells.values()] for o in fits if fits[o] == fits[best]}
    # In 21-03-24 the year is taken to be last, unless the first field varies less.
    if len(days) > 1 and "ymd" in days and np.ptp(days["ymd"]) > np.ptp(days[best]):
        del days["ymd"]
    if rivals := [order for order in days if days[order] != days[best]]:
        unclear = [code for code, each in open_cells.items() if each[best] != each[rivals[0]]]
        fields = "day and year" if rivals[0] == "ymd" else "day and month"
        problem = f"is ambiguous, because {fields} could be either way round in the whole column"
        raise column.refuse(np.isin(codes, unclear), problem, _ISO)
    # A spreadsheet that expects the other order converts just the dates that it can swap.
    stored = {code: each.days[""] for code, each in read.items() if "" in each.days}
    swappable = all((_EPOCH + day * _DAY).day <= 12 for day in stored.values())
    if stored and swappable and not (fits["dmy"] and fits["mdy"]):
        problem = "is ambiguous, because a spreadsheet may have swapped its day and month"
        raise column.refuse(np.isin(codes, list(stored)), problem, _ISO)
    return best


def _read(cell: object) -> _ParsedDate:
    """The order is "" where the cell itself settles it."""
    if isinstance(cell, str) and _ISO_8601.fullmatch(casefolded(cell)):
        with suppress(ValueError):
            cell = datetime.datetime.fromisoformat(casefolded(cell).upper())
    if isinstance(cell, datetime.datetime):
        lead = cell.utcoffset()
        days = (cell.replace(tzinfo=None) - _EPOCH) / _DAY
        return _ParsedDate({"": days}, np.nan if lead is None else lead / _DAY)
    text, time, offset = casefolded(spelling(cell)), 0.0, np.nan
    if clock := _CLOCK.search(text):
        hour, text = int(clock["hour"]), text[: clock.start()]
        hour = hour % 12 + 12 * (clock["half"] == "pm") if clock["half"] else hour
        time = (hour * 3600 + int(clock["minute"]) * 60 + float(clock["second"] or 0)) / 86400
        if hours := clock["hours"] or (clock["utc"] and "+00"):
            offset = (int(hours) + int(hours[0] + (clock["minutes"] or "0")) / 60) / 24
    days_by_order = {}
    for order, (year, month, day) in _orders(_FILLER.sub(" ", text).strip(" ,")).items():
        if len(year) in (2, 4) and len(month) <= 2 and len(day) <= 2 and time <= 1:
            with suppress(ValueError):
                date = datetime.datetime(_year(year), int(month), int(day))
                days_by_order[order] = (date - _EPOCH).days + time
    return _ParsedDate(days_by_order, offset)


def _orders(text: str) -> dict[str, tuple[str, str, str]]:
    """The year, month and day under each order that the fields could have."""
    fields = _FIELD.findall(text) if _SHAPE.fullmatch(text) else []
    if re.fullmatch(r"(19|20)\d\d(0\d|1[0-2])\d\d", text):
        fields = [text[:4], text[4:6], text[6:]]
    elif re.fullmatch(r"\d{3,4}(19|20)\d\d", text):
        fields = [text[:-6], text[-6:-4], text[-4:]]
    numbers = [field for field in fields if field.isdecimal()]
    if len(fields) != 3 or len(numbers) < 2 or re.fullmatch(r"[\d ]*[,.]\d*", text):
        return {}
    if len(numbers) == 2:
        month = _MONTH.match(next(field for field in fields if field not in numbers))
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return {"": (year, str(month.lastindex), day)} if month else {}
    a, b, c = fields
    return (
        {"": (a, b, c)} if len(a) == 4 else {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    )


def _year(digits: str) -> int:
    """A year of two digits is the latest such, up to next year."""
    latest = datetime.date.today().year + 1
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100
