"""What a cell says: its spelling, a word with a fixed meaning, or a number as people write it.

Text is compared as `casefolded` gives it. A number may have a decimal point or a decimal comma.
"""

import datetime
import re
from collections.abc import Collection, Iterable
from string import ascii_lowercase

import numpy as np

from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.text import casefolded

# "None" and "-" are left out on purpose: they are as often a real value as a missing one.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "null", "missing", "<na>", "#n/a", "#null!", "\\n", ".", "._"}
    | {f".{letter}" for letter in ascii_lowercase}  # SAS's and Stata's special missing values.
)

YES_NO = {
    **dict.fromkeys(("yes", "y", "true", "t", "checked"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f", "unchecked"), 0.0),
}

TREATED = frozenset(
    {"treated", "treatment", "treat", "trt", "active", "drug", "intervention", "experimental"}
)
CONTROL = frozenset(
    {"control", "ctrl", "placebo", "sham", "untreated", "no treatment", "none"}
    | {"standard", "usual care", "standard of care", "comparator"}
)

# A value label is written on purpose, so more of them can be trusted than of cells.
_MISSING_LABEL = re.compile(
    r"(system |user )?missing( (value|data|response|answer)s?| ?[-:,(/].*)?|unknown|refused"
    r"|(don['’]?t|do not) know|no (answer|data)|not (known|done|applicable|available|assessed"
    r"|recorded|measured|reported|collected|answered|asked|stated|evaluated|evaluable)"
)
# Three digits after a comma may be a dose in thousands, so such a label stays text.
_NUMERIC_LABEL = re.compile(r"[+\-−]?\d{1,15}(\.\d*|,\d{1,2})?", re.ASCII)
_NEGATIONS = ("no ", "not ", "non", "non-", "non ", "without ")
_BOOLEANS = {"true": 1.0, "false": 0.0}


def spelling(cell: object) -> str:
    """A cell as a label: 1.0 is "1", and a midnight is its date."""
    text = str(cell).strip()
    if isinstance(cell, datetime.datetime | np.datetime64):
        return re.sub(r"[ T]00:00:00(\.0+)?([+-]\d\d:\d\d)?$", "", text)
    return text.removesuffix(".0") if isinstance(cell, float | np.floating) else text


def label_key(label: object) -> str | float:
    """What two spellings of one label share: 1, 1.0, "1" and True have the same key."""
    text = casefolded(spelling(label))
    if _NUMERIC_LABEL.fullmatch(text):
        return float(text.replace(",", ".").replace("−", "-"))
    return _BOOLEANS.get(text, text)


def negates(text: str, other: str) -> bool:
    """Whether one folded text is the other's negation, as non-responder is responder's."""
    return any(text == prefix + other for prefix in _NEGATIONS)


def says_missing(value_label: str) -> bool:
    """Whether a code with this label stands for a missing value."""
    text = casefolded(value_label)
    return bool(text) and (text in MISSING or bool(_MISSING_LABEL.fullmatch(text)))


OTHER_MARK = {".": ",", ",": "."}
FEW_LEVELS = 10


def _number_pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{OTHER_MARK[decimal]} '’]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return re.compile(rf"[+\-−]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[+\-−]?\d+)?", re.ASCII)


_NUMBER_PATTERNS = {mark: _number_pattern(mark) for mark in OTHER_MARK}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(f"{other} '’")})
    for mark, other in OTHER_MARK.items()
}


def parse_number(text: str, decimal: str) -> float | None:
    """The value of folded text under this decimal mark, or None where it is not a number."""
    if _NUMBER_PATTERNS[decimal].fullmatch(text):
        return float(text.translate(_PLAIN[decimal]))
    return None


def is_number(text: str) -> bool:
    """Whether folded text is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER_PATTERNS.values())


def mostly_numbers(texts: Collection[str]) -> bool:
    """A few words among many numbers are slips. Among few, they are levels, as in 1, 2 and 3+."""
    numbers = sum(map(is_number, texts))
    return numbers == len(texts) or numbers > max(FEW_LEVELS, len(texts) / 2)


def proven_mark(text: str) -> str | None:
    """The only decimal mark under which the text is a number: "," for 0,5 but None for 1,234."""
    fits = [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(text)]
    return fits[0] if len(fits) == 1 else None


def agreed_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that some of the texts prove and none contradicts."""
    marks = {proven_mark(text) for text in texts if "." in text or "," in text} - {None}
    return marks.pop() if len(marks) == 1 else None


def rounded(values: Floats, digits: int, size: Floats) -> Floats:
    """Each value to the last place that `digits` significant digits of its `size` would have."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(size)))
        scale = 10.0 ** np.maximum(places, 0)
        # Only up to 22 is a power of ten exact.
        return np.where(places <= 22, np.rint(values * scale) / scale, values)


def as_typed(values: Floats) -> Floats:
    """The decimals that single precision has stored, such as 0.6, if all the values are such."""
    for part in (values[:100], values):
        decimals = rounded(part, 7, part)
        if not np.array_equal(decimals.astype(np.float32), part, equal_nan=True):
            return values
    return decimals


def snapped(values: Floats, limit: float | None) -> Floats:
    """The values, with the limit in place of those that equal it in single precision."""
    if not limit:
        return values
    near = np.abs(values - limit) <= abs(limit) * 2.0**-23
    return np.where(near, limit, values) if near.any() else values


def name_words(name: str) -> str:
    """A column's name as words in lower case, without a selector: "os cnsr" for OS_CNSR[A=1]."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name.partition("[")[0]).lower().strip()
