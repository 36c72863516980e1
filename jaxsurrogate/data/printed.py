"""An effect as a paper prints it: "0.72", "0·72 (0·58–0·90)*", "HR 0.72; 95% CI, 0.58 to 0.90"."""

import math
import re
from decimal import Decimal
from typing import NamedTuple

from jaxsurrogate.data.words import MISSING, OTHER_MARK, parse_number
from jaxsurrogate.support.text import casefolded

FOOTNOTE_MARKS = "*†‡§¶#‖∥⁎∗^⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉᶠᵍʰ"
_TYPESET = str.maketrans(
    dict.fromkeys("–—−‐‑‒―﹣", "-")
    | dict.fromkeys("·⋅∙•‧", ".")
    | dict.fromkeys("[{", "(")
    | dict.fromkeys("]}", ")")
    | dict.fromkeys(FOOTNOTE_MARKS)
)
_NOT_REPORTED = re.compile(
    r"\b(n[./]?[readcs]\b\.?|not \w+|unknown|unreported|immature|pending|none|missing)"
)
_P_VALUE = re.compile(
    r"[,;(]? ?\b(log-? ?rank )?p([ -]?value)? ?[=<>≤≥]+ ?([\d.,]*\d(e-?\d+)?|n\.?s\b\.?)"
    r"|(?<=\))[,; ]*(n\.?s\.?|not significant)$"
)
_FOOTNOTE = re.compile(r"(?<=\)) ?(\(\w{1,3}\)|[a-z](,[a-z])*|\d\d?)$|(?<=\d)[a-d]\b")
_MEASURE = re.compile(
    r"^((un)?(adjusted|stratified) )?(log|ln)?[ -]?"
    r"([as]?(hr|or|rr)|irr|[sw]?md|rd|(hazard|odds|risk|rate) ratio|relative risk)(?![a-z])[ =:,]*"
)
_INTERVAL = (
    r"(?:c\.?i(?![a-z])\.?|cri|cl|ic|ki|(?:confidence|credible) (?:interval|limits)(?: ?\(ci\))?)"
)
_PERCENT = r"(?<![\d.])(\d\d(?:[.,]\d+)?) ?%"
_LEVEL = re.compile(rf"{_PERCENT}[ -]?{_INTERVAL}|\b{_INTERVAL}(?: ?{_PERCENT}(?! ?(?:to|-)))?")
_BARE_LEVEL = re.compile(r"\b((?:ci|ic)9[059])(?=[ :=])(?! ?%)")
_STANDARD_ERROR = re.compile(r"\b(s\.?e\.?m?\b\.?|standard error)")


def _patterns(mark: str) -> dict[tuple[str, ...], re.Pattern[str]]:
    """What a cell may hold, under this decimal mark."""
    point, group = re.escape(mark), f"[{OTHER_MARK[mark]}'’ ]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    number = rf"((?:[+-] ?)?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?)"
    # Where a comma is the decimal mark, it separates two numbers only before a space.
    comma = ", " if mark == "," else ", ?"
    between = rf"(?: ?(?:to|à|a|bis|[;~/]) ?| ?{comma}|- ?| - | -(?=-)| )"
    opening, closing = rf"(?:[ ,;:]*\([ (,;:=]*| ?{comma}| ?; ?| )", r"[ ),;]*"
    forms = {
        ("value",): rf"\(?{number}{closing}",
        ("lower", "upper"): rf"[ (,:=]*{number}{between}{number}{closing}",
        ("value", "lower", "upper"): rf"{number}{opening}{number}{between}{number}{closing}",
        ("value", "spread"): rf"{number}(?:[ ,;]*\([ (:=]*| ?± ?){number}{closing}",
    }
    return {names: re.compile(form, re.ASCII) for names, form in forms.items()}


_PATTERNS = {mark: _patterns(mark) for mark in OTHER_MARK}


class Printed(NamedTuple):
    """What one cell holds. A figure that it lacks is NaN.

    Attributes:
        value: The estimate, or the cell's only number.
        lower: The interval's lower limit.
        upper: Its upper limit.
        spread: A lone number in brackets or after ±, which may be a standard error.
        says_se: Whether the cell calls that a standard error.
        level: The interval's level, if the cell gives one.
    """

    value: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    spread: float = math.nan
    says_se: bool = False
    level: float | None = None


def readings(cell: object) -> dict[str, Printed]:
    """The cell under each decimal mark that makes sense of it. "NR" and its like hold nothing."""
    text = _P_VALUE.sub("", casefolded(cell).translate(_TYPESET).replace("+/-", "±")).strip()
    if absent := _NOT_REPORTED.search(text):
        # "0.72 (0.58–NE)" has an estimate, and no interval.
        text = re.split(r"[(;]", text[: absent.start()])[0].strip()
    if text in MISSING or not text.strip("-.?/ "):
        return dict.fromkeys(OTHER_MARK, Printed())
    text = _BARE_LEVEL.sub(r"\1%", _FOOTNOTE.sub("", _MEASURE.sub("", text)))
    level, says_se = stated_level(text), bool(_STANDARD_ERROR.search(text))
    text = _STANDARD_ERROR.sub("(", _LEVEL.sub("(", text)).replace("%", " ")
    text = " ".join(text.split())
    found = {mark: _figures(text, mark) for mark in OTHER_MARK}
    return {
        mark: figures._replace(says_se=says_se, level=level)
        for mark, figures in found.items()
        if figures is not None
    }


def _figures(text: str, mark: str) -> Printed | None:
    for names, pattern in _PATTERNS[mark].items():
        if found := pattern.fullmatch(text):
            numbers = [parse_number(each.replace(" ", ""), mark) for each in found.groups()]
            figures = {name: x for name, x in zip(names, numbers, strict=True) if x is not None}
            value, lower, upper, spread = (figures.get(x, math.nan) for x in Printed._fields[:4])
            printed = Printed(value, lower, upper, spread)
            if printed.upper < 0 <= printed.lower and re.search(r"\d -[\d.,]+\W*$", text):
                return printed._replace(upper=-printed.upper)  # In "0.58 -0.90" it is a dash.
            return None if printed.spread < 0 else printed
    return None


def stated_level(text: str) -> float | None:
    """The level in a cell or a column's name such as "HR (90% CI)"."""
    for found in _LEVEL.finditer(casefolded(text).translate(_TYPESET).replace("_", " ")):
        if (percent := found[1] or found[2]) and float(percent.replace(",", ".")) >= 50:
            return float(percent.replace(",", ".")) / 100
    return None


def says_standard_error(name: str) -> bool:
    """Whether a column's name, such as "log HR (SE)", mentions a standard error."""
    return bool(_STANDARD_ERROR.search(casefolded(name).replace("_", " ")))


def rounding(*figures: float) -> float:
    """How far figures may be from what they stand for, if they were printed to as many decimals."""
    exponents = (Decimal(f"{figure:.12g}").as_tuple().exponent for figure in figures)
    return 0.5 * 10.0 ** min(0, *map(int, exponents))


def says_nothing(text: str) -> bool:
    """Whether the text is missing, or says that a figure is not reported."""
    return readings(text).get(".") == Printed()


def is_printed_effect(text: str) -> bool:
    """Whether the text is a typeset decimal number, alone or with its interval."""
    fraction = re.search(r"[.,·⋅∙]\d", text)
    return bool(fraction) and any(not math.isnan(each.value) for each in readings(text).values())
