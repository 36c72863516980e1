"""Render blocks for a terminal."""

import textwrap
import unicodedata
from collections.abc import Iterable

from jaxsurrogate.render.blocks import Block, Facts, Heading, Paragraph, Table
from jaxsurrogate.support.text import printable

WIDTH = 88


def render(blocks: Iterable[Block]) -> str:
    """The blocks as plain text, with control characters escaped."""
    return "\n\n".join(map(_block, blocks))


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        title = _wrap(block.text)
        widest = max(map(_width, title.splitlines()), default=0)
        return f"{title}\n{'-' * min(widest, WIDTH)}"
    if isinstance(block, Paragraph):
        return _wrap(block.text)
    if isinstance(block, Facts):
        widest = max(_width(printable(label)) for label, _ in block.rows) + 2
        return "\n".join(_wrap(text, _pad(printable(label), widest)) for label, text in block.rows)
    if isinstance(block, Table):
        return _table(block)
    if not block.notices:
        return "Warnings: none."
    return "\n".join(_wrap(text, _pad(f"{kind.capitalize()}:", 9)) for kind, text in block.lines())


def _wrap(text: str, lead: str = "") -> str:
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * _width(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _table(table: Table) -> str:
    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(_pad(cell, widths[k], k >= table.labels) for k, cell in enumerate(row))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def _width(text: str) -> int:
    """Columns on a terminal."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def _pad(text: str, width: int, right: bool = False) -> str:
    space = " " * (width - _width(text))
    return space + text if right else text + space
