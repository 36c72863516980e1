"""Plots of a score of several markers."""

import math

import numpy as np
from matplotlib.axes import Axes

from jaxsurrogate.composite.summary import ScoreSummary
from jaxsurrogate.render import plots
from jaxsurrogate.render.blocks import estimand_label
from jaxsurrogate.support.keywords import choice
from jaxsurrogate.support.problems import InputError

MOST_MARKERS = 15
MOST_PARTS = 12
_FEW_LEVELS = 12


def parts_plot(score: ScoreSummary, ax: Axes) -> Axes:
    """A small panel for each marker's part of the score, on one scale, beside its line."""
    parts, trial = score.parts, score.about.trial
    if not parts:
        raise InputError("A score of your own need not be a sum of parts, so it has no parts plot.")
    seen = dict(zip(score.markers, trial.raw_markers[trial.has_analysed_marker].T, strict=True))
    spread = {k: np.interp(seen[k], each.marker, each.part).std() for k, each in parts.items()}
    shown = sorted(parts, key=lambda name: -spread[name])[:MOST_PARTS]
    names = [name for name in parts if name in shown]
    columns = math.ceil(math.sqrt(len(names)))
    rows = math.ceil(len(names) / columns)
    values = np.concatenate([parts[name].part for name in names])
    limits = np.array([values.min(), values.max()]) + 0.08 * np.ptp(values) * np.array([-1, 1])
    for place, name in enumerate(names):
        row, column = divmod(place, columns)
        corner = column / columns, 1 - (row + 1) / rows + 0.1
        panel = ax.inset_axes((*corner, 0.88 / columns, 1 / rows - 0.12))
        marker, part, line = parts[name].to_numpy().T
        panel.plot(marker, line, "--", color=plots.GREY, lw=0.8)
        dot = "o" if len(marker) <= _FEW_LEVELS else ""
        panel.plot(marker, part, color=plots.INK, marker=dot, ms=3)
        rug = np.quantile(seen[name], np.linspace(0.05, 0.95, 19), method="nearest")
        panel.plot(
            rug, 0 * rug + 0.03, "|", color=plots.TREATED, transform=panel.get_xaxis_transform()
        )
        if marker[0] > 0 and marker[-1] > 10 * np.median(seen[name]):
            plots.log_x(panel, 3)
        else:
            panel.locator_params(axis="x", nbins=4)
        panel.set_ylim(*limits)
        panel.set_xlabel(plots.literal(trial.label(name), 72 // columns), fontsize=8, labelpad=1)
        panel.tick_params(labelsize=7, labelleft=column == 0)
        panel.spines[["top", "right"]].set_visible(False)
    some = f" (top {len(names)} of {len(parts)})" if len(names) < len(parts) else ""
    units = "log odds" if score.logistic else "units"
    y = f"Part, in {units} of {score.about.outcome}"
    plots.finish(ax, f"Each marker's part of the score{some}", "", y, legend=None)
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.yaxis.labelpad = 28
    return ax


def contributions_plot(score: ScoreSummary, ax: Axes, estimand: str = "pte_predictive") -> Axes:
    """The score's loss without each marker and its gain over each alone, the most missed first."""
    estimand = choice(
        "estimand", estimand, ("pte_predictive", "pte", *score.about.options.rp_sizes)
    )
    losses, level = score.losses, plots.level_label(score.about.options.level)
    order = np.argsort([-abs(each[estimand].value) for each in losses.values()], kind="stable")
    names = [score.markers[k] for k in order[:MOST_MARKERS]]
    series = (
        (losses, "Lost without it", plots.TREATED, "o", -0.15),
        (score.gains, "Gained over it alone", plots.CONTROL, "s", 0.15),
    )
    for gaps, label, colour, shape, offset in series:
        found = [gaps[name][estimand] for name in names]
        value, low, high = np.array([(each.value, *each.ci) for each in found]).T
        place, bounded = np.arange(len(names)) + offset, np.isfinite(low) & np.isfinite(high)
        ax.hlines(place[bounded], low[bounded], high[bounded], color=colour)
        label += "" if bounded.all() else " (no line if unbounded)"
        ax.plot(value, place, shape, ms=4, color=colour, label=label)
    ax.axvline(0, color=plots.GREY, lw=0.8)
    labels = map(score.about.trial.label, names)
    ax.set_yticks(range(len(names)), [plots.literal(label, 24) for label in labels])
    ax.set_ylim(len(names) - 0.5, -1.5)  # The legend takes the top row.
    some = f" (top {len(names)} of {len(order)})" if len(names) < len(order) else ""
    x = f"Difference in {estimand_label(estimand)}, paired {level} interval"
    return plots.finish(ax, f"What each marker adds to the score{some}", x, legend="upper right")
