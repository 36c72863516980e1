"""Plots of a meta-analysis."""

import numpy as np
from matplotlib.axes import Axes

from jaxsurrogate.inference.intervals import critical_value
from jaxsurrogate.meta.model import TrialLevelModel
from jaxsurrogate.meta.view import threshold
from jaxsurrogate.render import plots
from jaxsurrogate.support.keywords import choice

# Beyond so many trials, names and error bars would hide each other.
_MOST_LABELLED = 40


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
    trials, level = meta.trials, plots.level_label(meta.level)
    (x, y), (x_bar, y_bar) = trials.values.T, critical_value(meta.level) * trials.ses.T
    shown = [*x, 0, meta.threshold or 0]
    margin = 0.1 * np.ptp(shown) + np.median(x_bar)
    effects = np.linspace(min(shown) - margin, max(shown) + margin, 41)
    predicted = [meta.predict(effect, 0) for effect in effects]
    lower, upper = np.transpose([each.ci for each in predicted])
    band = f"{level} prediction band"
    ax.fill_between(effects, lower, upper, color=plots.TREATED, alpha=0.15, lw=0, label=band)
    ax.plot(effects, [each.value for each in predicted], color=plots.TREATED)
    if len(x) <= _MOST_LABELLED:
        ax.errorbar(x, y, y_bar, x_bar, fmt="none", ecolor=plots.GREY, elinewidth=0.6, alpha=0.7)
        ax.plot(x, y, "o", color=plots.INK, ms=4, label=f"Trials, with {level} intervals")
    else:
        ax.plot(x, y, "o", color=plots.INK, ms=3, mew=0, alpha=0.4, label="Trials")
    ax.axhline(0, color=plots.GREY, lw=0.8)
    if meta.threshold is not None:
        label = f"Threshold effect, {threshold(meta)}"
        ax.axvline(meta.threshold, color=plots.OUTCOME, ls="--", label=label)
    ax.set_xlim(effects[0], effects[-1])
    title = "Effects across trials" + (
        " (correlation not identified)" if not meta.identified else ""
    )
    units = ", in the outcome's units" if trials.patients is not None else ""
    x_label = f"Effect on the marker ({trials.marker}){units}"
    return plots.finish(ax, title, x_label, _outcome_label(meta))


def _forest(meta: TrialLevelModel, ax: Axes) -> Axes:
    rows = meta.leave_one_out.sort_values("predicted", kind="stable")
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
    ax.axvline(0, color=plots.GREY, lw=0.8)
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
    return f"Effect on the outcome ({meta.trials.outcome})"
