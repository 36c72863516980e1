"""The tables of a screen: a row for each marker and horizon."""

from collections.abc import Sequence
from typing import Any

from jaxsurrogate.analysis.comparing.screen import Screen
from jaxsurrogate.core.comparators import NAMES
from jaxsurrogate.engine.record import estimand_label
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.report.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    estimates_table,
    figure,
)
from jaxsurrogate.report.views.trial import analysis_facts


def describe(screen: Screen) -> list[Block]:
    """PTE with its comparators, then RP, then each pair of markers' differences."""
    about = screen.fit(screen.markers[0], screen.horizons[0]).about
    columns, options = about.trial.columns, about.options
    outcome = columns.outcome if columns.time is None else f"being event-free by {columns.time}"
    shared = [row for row in analysis_facts(about) if row[0] in ("Rows used", "Dropped", "Errors")]
    blocks: list[Block] = [
        Heading(f"Candidate surrogates for {outcome}"),
        Facts([*shared, ("Method", f"{options.method}; seed {options.seed}")]),
        _outcomes(screen),
        Paragraph("Proportion of the treatment effect explained (SE):"),
        *_by_marker(screen, ["pte", *NAMES]),
        Paragraph(
            "Relative power (SE). RP(n) is the power of a trial on g(marker) over that of an "
            "uncensored trial on the outcome, each with n patients in all; above 1 favours the "
            "marker."
        ),
        *_by_marker(screen, list(options.rp_sizes)),
    ]
    if len(screen.differences):
        text = "Differences between markers. The intervals do not allow for multiple comparisons."
        blocks += [Paragraph(text), *_differences(screen, options.level)]
    return [*blocks, Warnings(screen.warnings)]


def _with_se(each: Estimate, scale: float) -> str:
    return f"{figure(each.value, scale)} ({figure(each.se, scale)})"


def _outcomes(screen: Screen) -> Table:
    """The treatment effect at each horizon, which all markers share."""
    fits = {horizon: screen.fit(screen.markers[0], horizon) for horizon in screen.horizons}
    level = next(iter(fits.values())).about.options.level
    table = estimates_table({f"Δ{_at(t)}": fit.delta for t, fit in fits.items()}, level)
    if screen.horizons == [None]:
        return table
    counts = [[f"{fit.n[k]:,}" for k in ("censored", "early_failures")] for fit in fits.values()]
    rows = [[*row, *more] for row, more in zip(table.rows, counts, strict=True)]
    return Table([*table.header, "Censored", "Early failures"], rows)


def _at(horizon: float | None) -> str:
    return "" if horizon is None else f" at {horizon:g}"


def _by_marker(screen: Screen, names: Sequence[str]) -> list[Table]:
    """A table for each marker with a row for each horizon; or, uncensored, one of markers."""
    header = [estimand_label(name) for name in names]

    def row(label: str, cell: Any) -> list[str]:
        return [label, *(_with_se(screen.estimates[cell][name], 10) for name in names)]

    if screen.horizons == [None]:
        return [Table(["", *header], [row(name, (name, None)) for name in screen.markers])]
    return [
        Table([name, *header], [row(f"t = {t:g}", (name, t)) for t in screen.horizons])
        for name in screen.markers
    ]


def _differences(screen: Screen, level: float) -> list[Table]:
    pairs: dict[str, dict[str, Estimate]] = {}
    for (first, second, horizon), found in screen.pairs.items():
        rows = pairs.setdefault(f"{first} − {second}", {})
        rows |= {estimand_label(name) + _at(horizon): each for name, each in found.items()}
    tables = {title: estimates_table(rows, level) for title, rows in pairs.items()}
    return [table._replace(header=[title, *table.header[1:]]) for title, table in tables.items()]
