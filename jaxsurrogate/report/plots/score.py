"""The plot of what each marker adds to a score."""

import numpy as np
from matplotlib.axes import Axes

from jaxsurrogate.analysis.fit import Fit
from jaxsurrogate.engine.record import estimand_label
from jaxsurrogate.report.plots import style
from jaxsurrogate.support.keywords import choice
from jaxsurrogate.support.problems import InputError

MOST_MARKERS = 15


def score(fit: Fit, ax: Axes, estimand: str = "pte_predictive") -> Axes:
    """The score's loss without each marker and its gain over each alone, the most missed first."""
    if fit.score is None:
        raise InputError("The score plot needs a fit that learned a score from several markers.")
    estimand = choice("estimand", estimand, ("pte_predictive", "pte", *fit.about.options.rp_sizes))
    losses, level = fit.score.losses, style.level_label(fit.about.options.level)
    order = np.argsort([-abs(each[estimand].value) for each in losses.values()], kind="stable")
    names = [fit.score.markers[k] for k in order[:MOST_MARKERS]]
    series = (
        (losses, "Lost without it", style.TREATED, "o", -0.15),
        (fit.score.gains, "Gained over it alone", style.CONTROL, "s", 0.15),
    )
    for gaps, label, colour, shape, offset in series:
        found = [gaps[name][estimand] for name in names]
        value, low, high = np.array([(each.value, *each.ci) for each in found]).T
        place, bounded = np.arange(len(names)) + offset, np.isfinite(low) & np.isfinite(high)
        ax.hlines(place[bounded], low[bounded], high[bounded], color=colour)
        label += "" if bounded.all() else " (no line if unbounded)"
        ax.plot(value, place, shape, ms=4, color=colour, label=label)
    ax.axvline(0, color=style.GREY, lw=0.8)
    ax.set_yticks(range(len(names)), [style.literal(name, 24) for name in names])
    ax.set_ylim(len(names) - 0.5, -1.5)  # The legend takes the top row.
    some = f" (top {len(names)} of {len(order)})" if len(names) < len(order) else ""
    x = f"Difference in {estimand_label(estimand)}, paired {level} interval"
    return style.finish(ax, f"What each marker adds to the score{some}", x, legend="upper right")
