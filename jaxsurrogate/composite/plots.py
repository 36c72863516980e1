"""Plots of a score of several markers."""

import numpy as np
from matplotlib.axes import Axes

from jaxsurrogate.composite.summary import ScoreSummary
from jaxsurrogate.render import plots
from jaxsurrogate.render.blocks import estimand_label
from jaxsurrogate.support.keywords import choice

MOST_MARKERS = 15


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
