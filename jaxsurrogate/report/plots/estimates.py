"""Plots of estimates with their intervals: by sample size, by estimator and by bandwidth."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxsurrogate.analysis.fit import Fit
from jaxsurrogate.engine.record import estimand_label
from jaxsurrogate.engine.results import SHARES
from jaxsurrogate.estimands.power import log_power
from jaxsurrogate.report.plots import style
from jaxsurrogate.report.plots.forest import forest
from jaxsurrogate.report.views.tipping import ARMS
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
        powers = np.exp(compiled(log_power, quick_compile=True)(size.value, n, options.rule))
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
    """The comparators beside PTE, as a forest plot."""
    rows = [(estimand_label(name), each) for name, each in fit.compare().estimates.items()]
    forest(ax, rows, references=(0, 1), leading=1)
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
    x = f"Bandwidth, in {about.bandwidth_units}"
    return style.finish(ax, "Sensitivity to the bandwidth", x, estimand_label(estimand))


def tipping(fit: Fit, ax: Axes, estimand: str = "pte", shifts: Any = None) -> Axes:
    """An estimate and its interval if the unknown outcomes were worse, in both arms or in one."""
    path, about = fit.tipping_point(shifts).path, fit.about
    path = path[path.estimand == choice("estimand", estimand, tuple(path.estimand.unique()))]
    looks = {"both": (style.INK, "o-"), "treated": (style.TREATED, "s--")}
    for arm, own in path.groupby("arm", sort=False):
        colour, line = looks.get(arm, (style.CONTROL, "^:"))
        ax.plot(own["shift"], own.value, line, ms=4, color=colour, label=ARMS[arm])
        bounded = np.isfinite(own.upper - own.lower)
        ends = own.lower.where(bounded), own.upper.where(bounded)
        ax.fill_between(own["shift"], *ends, color=colour, alpha=0.12, lw=0)
    ax.axhline(int(estimand in about.options.rp_sizes), color=style.GREY, lw=0.8)
    if estimand in SHARES:  # A share runs off the scale where Δ nears 0.
        ax.set_ylim(
            np.clip(ax.get_ylim(), path.value.median() - 2, path.value.median() + 2).tolist()
        )
    x = f"How much {'lower' if about.direction > 0 else 'higher'} the unknown {about.outcome} was"
    y = f"{estimand_label(estimand)}, {style.level_label(about.options.level)} interval"
    return style.finish(ax, "Tipping-point analysis", x, y)
