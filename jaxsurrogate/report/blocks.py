"""The parts of a shown result. They hold plain text, which each renderer makes safe."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.problems import Notice


class Heading(NamedTuple):
    """A title."""

    text: str


class Paragraph(NamedTuple):
    """Running text."""

    text: str


class Facts(NamedTuple):
    """Labelled lines."""

    rows: Sequence[tuple[str, str]]


class Table(NamedTuple):
    """Columns of text; all after the first `labels` are numbers and align right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


class Warnings(NamedTuple):
    """A result's warnings, or a line that says there are none."""

    notices: Sequence[Notice]


Block = Heading | Paragraph | Facts | Table | Warnings


def figure(value: float, scale: float | None = None) -> str:
    """A number to 3 or 4 digits. Numbers with the same `scale` get the same decimals."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "inf" if value > 0 else "-inf"
    scale = abs(value) if scale is None or not 0 < abs(scale) < math.inf else abs(scale)
    if not 1e-5 <= (scale or 1) < 1e9 or abs(value) >= 1e9:
        return f"{value:.3e}"
    digits = math.floor(math.log10(scale or 1))
    return f"{value:z.{max(3 - digits if digits >= 0 else 2 - digits, 0)}f}"


def interval(ends: Sequence[float], scale: float | None = None) -> str:
    """An interval in words."""
    if not any(map(math.isfinite, ends)):
        return "unbounded"
    return f"{figure(ends[0], scale)} to {figure(ends[1], scale)}"


def estimates_table(rows: dict[str, Estimate], level: float) -> Table:
    """Estimates, their standard errors and their intervals."""
    lines = []
    for name, each in rows.items():
        scale = max(abs(each.value), each.se)
        lines.append(
            [name, figure(each.value, scale), figure(each.se, scale), interval(each.ci, scale)]
        )
    return Table(["", "Estimate", "SE", f"{100 * level:g}% interval"], lines)
