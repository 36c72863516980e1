"""The tables of a screen: a row for each marker, horizon and subgroup."""

from collections.abc import Sequence
from statistics import median

from jaxsurrogate.comparison.comparators import NAMES, estimator_label
from jaxsurrogate.engine.metadata import analysis_facts, conduct_facts, errors_line
from jaxsurrogate.fit.view import SHARES, USEFUL_POWERS
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.next_trial.candidates import size_text
from jaxsurrogate.next_trial.sizing import POWER
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    estimates_table,
    figure,
    interval,
    standard_error,
)
from jaxsurrogate.screening.tables import AnyCell, ScreenTables
from jaxsurrogate.support.problems import serious


def describe(screen: ScreenTables) -> list[Block]:
    """The grades, PTE with its comparators, RP, and the differences between analyses."""
    about = screen.fit(*next(iter(screen.estimates))).about
    columns, options = about.trial.columns, about.options
    usual = median(abs(screen.fit(*cell).effect_size_y.value) for cell in screen.estimates)
    sizes, at = options.shown_sizes(usual, USEFUL_POWERS), ""
    if not options.n_bar_given:
        screen = screen.at_sizes(sizes)
        at = " At its median effect size, the outcome has about 50%, 80% and 90% power."
    time = screen.label(columns.time)
    outcome = about.outcome if columns.time is None else f"being event-free by {time}"
    if columns.endpoint == "rmst":
        outcome = f"the restricted mean of {time}"
    facts = [row for row in analysis_facts(about) if row[0] in ("Rows used", "Dropped", "Errors")]
    if screen.by is not None:
        text = "each has its own g, and its power is for the whole trial's direction of effect"
        subgroups = f"by {screen.label(screen.by)}; {text}"
        facts = [("Subgroups", subgroups), ("Errors", errors_line(about, False))]
    blocks: list[Block] = [
        Heading(f"Candidate surrogates for {outcome}"),
        _grades(screen, options.level),
        Paragraph(f"{SHARES} By convention, the grade sets the first against 0.5 and 1.5."),
        *_by_landmark(screen, options.level),
        Facts(
            [
                *facts,
                *conduct_facts(about, False),
                ("Method", f"{options.method}; seed {options.seed}"),
            ]
        ),
        _outcomes(screen, options.level),
        Paragraph("PTE, and four earlier estimators of it (SE):"),
        _by_cell(screen, ["pte", *NAMES]),
        Paragraph(
            "Relative power (SE). RP(n) is the power of a trial on g(marker) over that of an "
            "uncensored trial on the outcome, each with n patients in all; above 1 favours the "
            f"marker.{at}"
        ),
        _by_cell(screen, [f"rp_{n}" for n in sizes]),
    ]
    if screen.pairs:
        text = (
            f"Differences between {'markers' if screen.by is None else 'subgroups'}. The intervals "
            "do not allow for multiple comparisons."
        )
        blocks += [Paragraph(text), *_differences(screen, options.level)]
    if screen.by is not None:
        text = (
            "Wald tests of heterogeneity between the subgroups. A small p says that the marker "
            "does not serve all patients alike; a large one does not show that it does."
        )
        blocks += [Paragraph(text), _tests(screen)]
    return [*blocks, Warnings(screen.warnings)]


def cell_label(screen: ScreenTables, cell: AnyCell) -> str:
    """What sets an analysis apart from the screen's others."""
    parts = [screen.label(cell.surrogate)] if screen.by is None or _several_markers(screen) else []
    parts += [] if cell.horizon is None else [f"t = {cell.horizon:g}"]
    parts += [] if cell.landmark is None else [f"landmark {cell.landmark:g}"]
    parts += [] if screen.by is None else [f"{screen.label(screen.by)} = {cell.subgroup}"]
    return ", ".join(parts)


def p_text(p_value: float) -> str:
    """What follows the letter p."""
    return "< 0.001" if p_value < 0.001 else f"= {p_value:.3f}"


def _several_markers(screen: ScreenTables) -> bool:
    return len({cell.surrogate for cell in screen.estimates}) > 1


def _at(horizon: float | None = None, landmark: float | None = None) -> str:
    text = "" if horizon is None else f" at {horizon:g}"
    return text if landmark is None else f"{text}, landmark {landmark:g}"


def _by_landmark(screen: ScreenTables, level: float) -> list[Block]:
    if next(iter(screen.estimates)).landmark is None:
        return []
    rows = [
        [cell_label(screen, cell), size_text(on_g), size_text(on_y)]
        for cell, (on_g, on_y) in screen.sizes.items()
    ]
    text = (
        f"Patients that a next trial needs for {POWER:.0%} power ({100 * level:g}% interval). A "
        "later landmark includes more of the outcome itself, so it tends to predict more."
    )
    return [Paragraph(text), Table(["", "On g", "On the outcome"], rows)]


def _grades(screen: ScreenTables, level: float) -> Table:
    rows = []
    for cell in screen.estimates:
        fit = screen.fit(*cell)
        share = figure(fit.pte_predictive.value, 10), interval(fit.pte_predictive.ci, 10)
        doubt = ", with a serious warning" if serious(fit.warnings) else ""
        rows.append([cell_label(screen, cell), fit.conclusion.grade + doubt, *share])
    return Table(["", "Grade", "Predicted share", f"{100 * level:g}% interval"], rows, labels=2)


def _outcomes(screen: ScreenTables, level: float) -> Table:
    """The treatment effect at each horizon and in each subgroup, which all markers share."""
    fits = {}
    for cell in screen.estimates:
        within = "" if screen.by is None else f", {screen.label(screen.by)} = {cell.subgroup}"
        fits[f"Δ{_at(cell.horizon, cell.landmark)}{within}"] = screen.fit(*cell)
    table = estimates_table({name: fit.delta for name, fit in fits.items()}, level)
    counted = ["treated", "control", "dropped"] if screen.by is not None else []
    counted += ["censored", "early_failures"] if cell.horizon is not None else []
    counts = [[f"{fit.n[name]:,}" for name in counted] for fit in fits.values()]
    rows = [[*row, *more] for row, more in zip(table.rows, counts, strict=True)]
    return Table([*table.header, *(name.replace("_", " ").capitalize() for name in counted)], rows)


def _with_se(each: Estimate) -> str:
    return f"{figure(each.value, 10)} ({standard_error(each, 10)})"


def _by_cell(screen: ScreenTables, names: Sequence[str]) -> Table:
    rows = [
        [cell_label(screen, cell), *(_with_se(found[name]) for name in names)]
        for cell, found in screen.estimates.items()
    ]
    return Table(["", *map(estimator_label, names)], rows)


def _differences(screen: ScreenTables, level: float) -> list[Table]:
    pairs: dict[str, dict[str, Estimate]] = {}
    for (first, second, marker, *times), found in screen.pairs.items():
        if marker is None:
            title = f"{screen.label(first)} − {screen.label(second)}"
        else:
            title = f"{screen.label(marker)}, " if _several_markers(screen) else ""
            title += f"{screen.label(screen.by)}: {first} − {second}"
        rows = pairs.setdefault(title, {})
        leading = {"pte_predictive": found["pte_predictive"]} | found
        rows |= {estimator_label(name) + _at(*times): each for name, each in leading.items()}
    tables = {title: estimates_table(rows, level, among=1) for title, rows in pairs.items()}
    return [table._replace(header=[title, *table.header[1:]]) for title, table in tables.items()]


def _tests(screen: ScreenTables) -> Table:
    rows = []
    levels = screen.tests.index.names[1:-1]
    tests = screen.tests.sort_values("estimand", key=lambda x: x != "pte_predictive", kind="stable")
    for (marker, *times, name), (statistic, df, p_value) in tests.iterrows():
        label = estimator_label(name) + _at(**dict(zip(levels, times, strict=True)))
        test = f"{statistic:.2f}", f"{df:g}", p_text(p_value).lstrip("= ")
        rows.append([screen.label(marker), label, *test])
    return Table(["Marker", "", "Chi-square", "df", "p"], rows, labels=2)
