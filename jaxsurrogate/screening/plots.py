"""A screen's plots: a forest plot, and PTE with the next trial's size by landmark."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxsurrogate.comparison.comparators import estimator_label
from jaxsurrogate.next_trial.sizing import POWER
from jaxsurrogate.render import plots
from jaxsurrogate.render.plots import forest
from jaxsurrogate.screening.tables import ScreenTables
from jaxsurrogate.screening.view import cell_label, p_text
from jaxsurrogate.support.keywords import choice


def plot_screen(screen: ScreenTables, estimand: str, ax: Any) -> Axes:
    """One estimand in every analysis, with each marker's subgroups together."""
    first = next(iter(screen.estimates))
    choice("estimand", estimand, tuple(screen.estimates[first]))
    if ax is None:
        ax = plots.new_axes(plots.panel(len(screen.estimates)))
    groups = list(dict.fromkeys(cell._replace(subgroup=None) for cell in screen.estimates))
    cells = sorted(screen.estimates, key=lambda cell: groups.index(cell._replace(subgroup=None)))
    rows = [(cell_label(screen, cell), screen.estimates[cell][estimand]) for cell in cells]
    options, name = screen.fit(*first).about.options, estimator_label(estimand)
    forest(
        ax, rows, [0] if estimand == "delta" else [1] if estimand in options.rp_sizes else [0, 1]
    )
    title = f"{name} by {screen.label(screen.by) if screen.by else 'marker'}"
    tests = screen.tests[screen.tests.index.get_level_values("estimand") == estimand]
    if len(tests) == 1:
        title += f" (test of no difference: p {p_text(tests.p_value.iloc[0])})"
    x = f"{name}, {plots.level_label(options.level)} interval"
    return plots.finish(ax, title, x, legend=None)


_COLOURS = (plots.TREATED, plots.CONTROL, plots.MARKER, plots.OUTCOME, plots.INK)


def plot_landmarks(screen: ScreenTables, ax: Any) -> Axes:
    """PTE on the axes that are returned, and the size on new ones below them."""
    if ax is None:
        ax = plots.new_axes((5.6, 6))
    ax, below = _split(ax)
    series: dict[Any, list[Any]] = {}
    for cell in sorted(screen.estimates, key=lambda cell: cell.landmark or 0):
        series.setdefault(cell[:3], []).append(cell)
    shares, sizes = [0.0, 1.0], []
    for place, cells in enumerate(series.values()):
        colour, x = _COLOURS[place % len(_COLOURS)], np.array([cell.landmark for cell in cells])
        label = plots.literal(cell_label(screen, cells[0]._replace(landmark=None)), 40)
        x = x + 0.008 * np.ptp(x) * (place - (len(series) - 1) / 2)
        pte = [screen.estimates[cell]["pte"] for cell in cells]
        shares += _draw(ax, x, [(each.value, *each.ci) for each in pte], colour, label)
        on_g, on_y = zip(*(screen.sizes[cell] for cell in cells), strict=True)
        sizes += _draw(
            below, x, [(n, *ends) for n, ends in on_g], colour, ("on g" if not place else "")
        )
        outcome = np.array([each.n for each in on_y], float)
        below.plot(x, outcome, ":", color=colour, label=("on the outcome" if not place else ""))
        sizes += outcome[np.isfinite(outcome)].tolist()

    about = screen.fit(*cells[0]).about
    for reference in (0, 1):
        ax.axhline(reference, color=plots.GREY, lw=0.8)
    ax.set_ylim(min(shares) - 0.4, max(shares) + 0.5)
    title = f"PTE and size by landmark, with {plots.level_label(about.options.level)} intervals"
    plots.finish(ax, title, "", "PTE")
    below.set_yscale("log")
    below.set_ylim(min(sizes, default=100) / 3, max(sizes, default=100) * 4)
    below.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    below.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    below.yaxis.set_minor_formatter(NullFormatter())
    time = about.trial.columns.time
    unit = f"Landmark, in units of {screen.label(time) if time else about.marker}"
    plots.finish(below, "", unit, f"n for {POWER:.0%} power")
    return ax


def _split(ax: Axes) -> tuple[Axes, Axes]:
    place = ax.get_subplotspec()
    if place is None:
        return ax, ax.inset_axes((0, -1.2, 1, 1), sharex=ax)
    grid = place.subgridspec(2, 1)
    ax.set_subplotspec(grid[0])
    ax.tick_params(labelbottom=False)
    return ax, ax.figure.add_subplot(grid[1], sharex=ax)


def _draw(ax: Axes, x: Any, rows: list[Any], colour: str, label: str) -> list[float]:
    """A line through the finite values, which it returns. A long interval runs off the axes."""
    value, lower, upper = np.array(rows, float).T
    ax.plot(x, value, "o-", color=colour, label=label)
    ax.vlines(x, lower.clip(-1e9), np.nan_to_num(upper, nan=1e9, posinf=1e9), color=colour, lw=1)
    return value[np.isfinite(value)].tolist()
