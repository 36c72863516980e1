"""Plots of a meta-analysis."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxsurrogate.meta.effects import DIFFERENCE, Scale
from jaxsurrogate.meta.model import TrialLevelModel
from jaxsurrogate.meta.view import threshold
from jaxsurrogate.render import plots
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import choice

# Beyond so many trials, names would hide each other.
_MOST_LABELLED = 40
# In square points: all the bubbles together, and the most for one.
_BUBBLES, _LARGEST_BUBBLE = 2500, 700


def labelled_rows(meta: TrialLevelModel, kind: str) -> int:
    """How many rows a plot needs room for."""
    count = len(meta.trials.names)
    return count + 2 if kind == "forest" and count <= _MOST_LABELLED else 0


def plot_meta(meta: TrialLevelModel, kind: str, ax: Axes | None) -> Axes:
    """One of the two plots."""
    choice("kind", kind, ("effects", "forest"))
    if ax is None:
        ax = plots.new_axes(plots.panel(labelled_rows(meta, kind)))
    return _effects(meta, ax) if kind == "effects" else _forest(meta, ax)


def _effects(meta: TrialLevelModel, ax: Axes) -> Axes:
    trials, (x, y) = meta.trials, meta.trials.values.T
    marker, outcome = trials.marker_scale, trials.outcome_scale
    reached = [*x, 0, 0 if meta.threshold is None else marker.modelled(meta.threshold)]
    margin = 0.1 * np.ptp(reached) or np.median(trials.ses[:, 0])
    effects = np.linspace(min(reached) - margin, max(reached) + margin, 41)
    across = _shown(marker, effects)
    band = np.array([(each.value, *each.ci) for each in map(meta.band, effects)])
    middle, lower, upper = _shown(outcome, band.T)
    label = f"{plots.level_label(meta.level)} prediction band"
    ax.fill_between(across, lower, upper, color=plots.TREATED, alpha=0.15, lw=0, label=label)
    ax.plot(across, middle, color=plots.TREATED, label="Model")
    line = meta.regression.intercept.value + meta.regression.slope.value * effects
    ax.plot(across, _shown(outcome, line), color=plots.INK, ls=":", label="Weighted regression")
    areas = trials.weights * min(_BUBBLES, _LARGEST_BUBBLE / trials.weights.max())
    points = _shown(marker, x), _shown(outcome, y)
    ax.scatter(*points, np.maximum(areas, 4), color=plots.GREY, edgecolors=plots.INK, alpha=0.5)
    ax.axhline(outcome.shown(0), color=plots.GREY, lw=0.8)
    ax.axvline(marker.shown(0), color=plots.GREY, lw=0.8)
    if meta.threshold is not None:
        label = f"Threshold effect, {threshold(meta)}"
        ax.axvline(meta.threshold, color=plots.OUTCOME, ls="--", label=label)
    if marker.is_ratio:
        ax.set_xscale("log")
        _label_in_ratios(ax.xaxis, np.ptp(effects))
    if outcome.is_ratio:
        ax.set_yscale("log")
        _label_in_ratios(ax.yaxis, np.ptp([*y, *band.ravel()]))
    ax.set_xlim(across[0], across[-1])
    title = "Effects across trials" + (
        " (correlation not identified)" if not meta.identified else ""
    )
    x_label = f"{marker.name.capitalize()} on the marker ({trials.marker})"
    if trials.patients is not None and marker == DIFFERENCE:
        x_label += ", in the outcome's units"
    return plots.finish(ax, title, x_label, _outcome_label(meta))


def _shown(scale: Scale, values: Floats) -> Floats:
    return np.vectorize(scale.shown)(values)


def _label_in_ratios(axis: Axis, log_range: float) -> None:
    """Plain numbers on a logarithmic axis, which are closer together if its range is short."""
    steps = (1, 1.25, 1.5, 2, 3, 4, 5, 6, 8) if log_range < 2.5 else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=steps if log_range < 7 else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _forest(meta: TrialLevelModel, ax: Axes) -> Axes:
    rows, scale = (
        meta.leave_one_out.sort_values("predicted", kind="stable"),
        meta.trials.outcome_scale,
    )
    effects = ["observed", "predicted", "lower", "upper"]
    if scale.is_ratio:
        ax.set_xscale("log")
        _label_in_ratios(ax.xaxis, np.ptp(rows[effects].to_numpy()))
    rows[effects] = _shown(scale, rows[effects].to_numpy())
    places, labelled = np.arange(len(rows)), len(rows) <= _MOST_LABELLED
    size, label = 5 if labelled else 2, f"Predicted, {plots.level_label(meta.level)} interval"
    ax.hlines(places, rows.lower, rows.upper, plots.TREATED, alpha=1 if labelled else 0.2)
    ax.plot(rows.predicted, places, "|", color=plots.TREATED, ms=2 * size, label=label)
    for chosen, mark, colour, name in (
        (rows.covered.to_numpy(), "o", plots.INK, "Observed"),
        (~rows.covered.to_numpy(), "D", plots.OUTCOME, "Observed, outside"),
    ):
        if chosen.any():
            ax.plot(rows.observed[chosen], places[chosen], mark, color=colour, ms=size, label=name)
    ax.axvline(scale.shown(0), color=plots.GREY, lw=0.8)
    names = [plots.literal(name, 32) for name in rows.index] if labelled else []
    ax.set_yticks(places[: len(names)], names)
    # The legend goes in the room above the first row.
    ax.set_ylim(len(rows) - 0.5, -0.5 - (1.2 if labelled else 0.1 * len(rows)))
    ax.legend(loc="upper center", ncols=3, fontsize=7, framealpha=1, edgecolor="none")
    y_label = "" if labelled else "Trials, in order of their predictions"
    return plots.finish(
        ax, "Each trial, predicted from the others", _outcome_label(meta), y_label, None
    )


def _outcome_label(meta: TrialLevelModel) -> str:
    return f"{meta.trials.outcome_scale.name.capitalize()} on the outcome ({meta.trials.outcome})"
