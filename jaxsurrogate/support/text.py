"""Comparing and quoting the user's own words."""

import unicodedata
from collections.abc import Iterable

_LONGEST_QUOTE = 60
_LONGEST_LIST = 12
# East Asian keyboards type these for ASCII. NFKC would cover them, but turns 10² into 102.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


def printable(text: object) -> str:
    """The text with its control characters escaped, so that it cannot drive a terminal."""
    if (shown := str(text)).isprintable():
        return shown
    return "".join(
        char
        if char.isprintable() or unicodedata.category(char) == "Zs"
        else char.encode("unicode_escape").decode("ascii")
        for char in shown
    )


def quote(text: object) -> str:
    """A name, label or cell as a message shows it."""
    shown = str(text)
    if len(shown) > _LONGEST_QUOTE:
        shown = shown[:_LONGEST_QUOTE] + "..."
    return f"'{printable(shown)}'"


def listing(items: Iterable[object]) -> str:
    """The first few items, quoted, and how many more there are."""
    everything = list(items)
    shown = ", ".join(map(quote, everything[:_LONGEST_LIST]))
    more = len(everything) - _LONGEST_LIST
    return f"{shown} and {more:,} more" if more > 0 else shown


def option(name: str) -> str:
    """An option, spelled for both Python and the command line."""
    return f"{name}= (--{name.replace('_', '-')})"


def casefolded(text: object) -> str:
    """The text without the differences that people do not mean: case, spacing, Unicode form."""
    plain = str(text)
    if not plain.isascii():
        composed = unicodedata.normalize("NFC", plain).translate(_FULL_WIDTH)
        plain = "".join(char for char in composed if unicodedata.category(char) != "Cf")
    return " ".join(plain.split()).casefold()
