"""Numbers written as text, with a decimal point or a decimal comma."""

import re
from collections.abc import Collection, Iterable

OTHER_MARK = {".": ",", ",": "."}
_FEW_LEVELS = 10


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{OTHER_MARK[decimal]} '’]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return re.compile(rf"[+\-−]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[+\-−]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in OTHER_MARK}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-", **dict.fromkeys(f"{other} '’")})
    for mark, other in OTHER_MARK.items()
}


def parse(text: str, decimal: str) -> float | None:
    """The value of folded text under this decimal mark, or None where it is not a number."""
    if _PATTERNS[decimal].fullmatch(text):
        return float(text.translate(_PLAIN[decimal]))
    return None


def is_number(text: str) -> bool:
    """Whether folded text is a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _PATTERNS.values())


def mostly_numbers(texts: Collection[str]) -> bool:
    """A few words among many numbers are slips. Among few, they are levels, as in 1, 2 and 3+."""
    numbers = sum(map(is_number, texts))
    return numbers == len(texts) or numbers > max(_FEW_LEVELS, len(texts) / 2)


def proven_mark(text: str) -> str | None:
    """The only decimal mark under which the text is a number: "," for 0,5 but None for 1,234."""
    fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
    return fits[0] if len(fits) == 1 else None


def agreed_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that some of the texts prove and none contradicts."""
    marks = {proven_mark(text) for text in texts if "." in text or "," in text} - {None}
    return marks.pop() if len(marks) == 1 else None
