"""The parts of a shown result. They hold plain text, which each renderer makes safe."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.problems import Notice, by_severity, one_for_each_cause, serious

# Single precision leaves errors of up to about this share.
_ROUNDING = 1e-6
_LABELS = {
    "delta": "Δ",
    "delta_g": "Δ_g",
    "pte": "PTE",
    "pte_predictive": "Predicted share",
    "effect_size": "Effect size",
    "sigma": "σ",
    "sigma_g": "σ_g",
    "effect_size_y": "Δ/σ",
    "effect_size_g": "Δ_g/σ_g",
}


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
    """A result's warnings, or a line that says there are none. `brief` cuts notes to a sentence."""

    notices: Sequence[Notice]
    brief: bool = False

    def lines(self) -> list[tuple[str, str]]:
        """Each severity and message, the most severe first. Brief ones name a cause only once."""
        if not self.brief:
            return [(each.severity, each.message) for each in by_severity(self.notices)]
        return [
            (each.severity, each.headline if each.severity == "note" else each.message)
            for each in one_for_each_cause(self.notices)
        ]


Block = Heading | Paragraph | Facts | Table | Warnings


def split_warnings(notices: Sequence[Notice]) -> tuple[list[Warnings], list[Warnings]]:
    """The serious warnings, to show before a result, and the others, to show after it."""
    first = serious(notices)
    rest = [notice for notice in notices if notice not in first]
    return ([Warnings(first)] if first else []), ([Warnings(rest)] if rest or not first else [])


def standard_error(estimate: Estimate, scale: float) -> str:
    """A dash if the interval is unbounded, since the standard error then means nothing."""
    return figure(estimate.se, scale) if any(map(math.isfinite, estimate.ci)) else "-"


def without_rounding(value: float, among: float) -> float:
    """0 for what is only the rounding error of numbers as large as `among`; else the value."""
    return 0.0 if abs(value) < _ROUNDING * among else value


def figure(value: float, scale: float | None = None) -> str:
    """A number to 3 or 4 digits. Numbers with the same `scale` get the same decimals."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "inf" if value > 0 else "-inf"
    scale = abs(value) if scale is None or not 0 < abs(scale) < math.inf else abs(scale)
    if not 1e-5 <= (scale or 1) < 1e9 or abs(value) >= 1e9:
        return f"{value:.3e}" if without_rounding(value, scale) else "0"
    digits = math.floor(math.log10(scale or 1))
    return f"{value:z.{max(3 - digits if digits >= 0 else 2 - digits, 0)}f}"


def interval(ends: Sequence[float], scale: float | None = None) -> str:
    """An interval in words. A limit a billion times the scale bounds nothing, and is infinite."""
    if scale:
        ends = [math.inf * end if abs(end) > 1e9 * max(abs(scale), 1) else end for end in ends]
    if not any(map(math.isfinite, ends)):
        return "unbounded"
    return f"{figure(ends[0], scale)} to {figure(ends[1], scale)}"


def estimates_table(rows: dict[str, Estimate], level: float, among: float = 0.0) -> Table:
    """Estimates, their errors and intervals. Differences give the size of their terms, `among`."""
    lines = []
    for name, each in rows.items():
        scale = without_rounding(max(abs(each.value), each.se), among) or among
        lines.append(
            [name, figure(each.value, scale), standard_error(each, scale), interval(each.ci, scale)]
        )
    return Table(["", "Estimate", "SE", f"{100 * level:g}% interval"], lines)


def estimand_label(name: str) -> str:
    """What tables call a column of `fit.influence()`."""
    return f"RP({int(name[3:]):,})" if name.startswith("rp_") else _LABELS.get(name, name)


def with_warnings(title: str, body: Sequence[Block], notices: Sequence[Notice]) -> list[Block]:
    """The body, with the serious warnings above it and the others below."""
    above, below = split_warnings(notices)
    return [Heading(title), *above, *body, *below]
