"""Plots of estimates with their intervals: by sample size, by estimator and by bandwidth."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsurrogate.analysis.fit import Fit
from jaxsurrogate.core.power import log_power
from jaxsurrogate.engine.record import estimand_label
from jaxsurrogate.report.plots import style
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.keywords import choice


def power(fit: Fit, ax: Axes, n_bar: int | None = None, kappa: float = 1.0) -> Axes:
    """RP and both powers against the total sample size, with n* marked."""
    about = fit.about
    options, trial = about.options, about.trial
    n_bar = options.n_bar[0] if n_bar is None else n_bar
    design = fit.sample_size(n_bar, kappa, shrinkage=())
    marks = [n_bar, design.n or n_bar, design.n_for_power_y.n or n_bar]
    n = np.geomspace(min(10, min(marks) / 1.5), 2.5 * max(marks), 60)
    ratios = [fit.rp(each) for each in n]
    value, lower, upper = np.array([(each.value, *each.ci) for each in ratios]).T
    top = 1.15 * max(1, min(upper.max(), 2 * value.max(), 1e3))

    label = f"RP(n), {style.level_label(options.level)} interval"
    ax.plot(n, value, color=style.INK, label=label)
    ax.fill_between(n, lower.clip(0, top), upper.clip(0, top), color=style.GREY, alpha=0.2, lw=0)
    curves = (
        (fit.effect_size_g, f"g({trial.marker_label})", style.MARKER, "--"),
        (fit.effect_size_y, trial.outcome_label, style.OUTCOME, "-."),
    )
    for size, name, colour, line in curves:
        powers = np.exp(compiled(log_power)(size.value, n, options.rule))
        ax.plot(n, powers, line, color=colour, label=style.literal(f"Power of {name}", 36))
    ax.axhline(1, color=style.GREY, lw=0.8)
    aim = f"RP(n*, {n_bar:,}) ≥ {kappa:g}"
    if design.n is None:
        ax.plot([], [], " ", label=f"No n* gives {aim}")
    else:
        ax.axvline(design.n, color=style.TREATED, ls=":", label=f"n* = {design.n:,}, for {aim}")
    style.log_x(ax, np.log10(n[-1] / n[0]))
    ax.set_ylim(0, top)
    return style.finish(ax, "Power and relative power", "n, patients in all", "Power, or RP")


def comparators(fit: Fit, ax: Axes) -> Axes:
    """The comparators beside PTE, as a forest plot. An arrow marks an interval that runs on."""
    table = fit.compare().to_frame()
    width = max(1, np.ptp([0, 1, *table.value]))
    low, high = min(0, table.value.min()) - 0.25 * width, max(1, table.value.max()) + 0.25 * width
    for place, (name, row) in enumerate(table.iterrows()):
        colour = style.TREATED if name == "pte" else style.INK
        ax.plot(np.clip([row.lower, row.upper], low, high), [place] * 2, color=colour)
        ax.plot(row.value, place, "D" if name == "pte" else "o", color=colour)
        for runs_on, end, arrow in ((row.lower < low, low, "<"), (row.upper > high, high, ">")):
            if runs_on:
                ax.plot(end, place, arrow, color=colour)
    for reference in (0, 1):
        ax.axvline(reference, color=style.GREY, lw=0.8)
    ax.set_yticks(range(len(table)), [estimand_label(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    level = style.level_label(fit.about.options.level)
    x = f"Proportion of the effect explained, {level} interval"
    return style.finish(ax, "PTE by five estimators", x, legend=None)


def bandwidth(fit: Fit, ax: Axes, estimand: str = "pte", factors: Any = None) -> Axes:
    """An estimate and its interval over a range of bandwidths."""
    path, about = fit.bandwidth_sensitivity(factors=factors).path, fit.about
    path = path[path.estimand == choice("estimand", estimand, tuple(path.estimand.unique()))]
    label = f"Estimate, {style.level_label(about.options.level)} interval"
    bounded = np.isfinite(path.upper - path.lower)
    label += "" if bounded.all() else " (unbounded where not shown)"
    ax.plot(path.bandwidth, path.value, "o-", ms=4, color=style.INK, label=label)
    ends = path.lower.where(bounded), path.upper.where(bounded)
    ax.fill_between(path.bandwidth, *ends, color=style.GREY, alpha=0.2, lw=0)
    ax.axvline(about.bandwidth[1], color=style.TREATED, ls=":", label="This fit")
    style.log_x(ax, np.log10(path.bandwidth.max() / path.bandwidth.min()))
    units = "normal scores" if about.options.robust else "units"
    x = f"Bandwidth, in {units} of {about.trial.marker_label}"
    return style.finish(ax, "Sensitivity to the bandwidth", x, estimand_label(estimand))
