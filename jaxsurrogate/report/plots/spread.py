"""Plots of where an estimate's uncertainty comes from."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsurrogate.analysis.fit import Fit
from jaxsurrogate.engine.record import estimand_label
from jaxsurrogate.report.plots import style
from jaxsurrogate.support.keywords import choice

_MOST_POINTS = 5000


def draws(fit: Fit, ax: Axes, estimand: str = "pte") -> Axes:
    """Resampled values against the delta method's normal. A delta-method fit is perturbed now."""
    influence, method = fit.influence(), fit.about.options.se
    choice("estimand", estimand, tuple(influence))
    resampled = fit.draws
    if resampled is None or method == "jackknife":
        method = "perturbation"
        resampled = fit.check_variance(methods=[method]).draws[method]
    values = resampled[estimand].to_numpy()
    centre, se = fit.to_frame().value[estimand], np.linalg.norm(influence[estimand]) or 1e-9
    edges = centre + se * np.linspace(-5, 5, 41)
    counts = np.histogram(values[np.isfinite(values)], edges)[0]
    label = f"{len(values):,} {method} draws"
    if beyond := len(values) - counts.sum():
        label += f" ({beyond:,} off the plot)"
    density = counts / (len(values) * np.diff(edges))
    ax.stairs(density, edges, fill=True, color=style.TREATED, alpha=0.45, label=label)
    z = np.linspace(-5, 5, 201)
    normal = np.exp(-(z**2) / 2) / (se * np.sqrt(2 * np.pi))
    ax.plot(centre + se * z, normal, color=style.INK, label="The delta method's normal")
    ax.set_ylim(0, 1.3 * max(density.max(), normal.max()))
    title = "Resampling against the delta method"
    return style.finish(ax, title, estimand_label(estimand), "Density", "upper left")


def influence(fit: Fit, ax: Axes, estimand: str = "pte") -> Axes:
    """Each patient's or cluster's influence on an estimate, against the marker or its mean."""
    table, trial = fit.influence(), fit.about.trial
    values = table[choice("estimand", estimand, tuple(table))].to_numpy()
    marker, treated, unit = trial.marker, trial.treated, "patient"
    if trial.clusters is not None:
        means = pd.DataFrame({"marker": marker, "treated": treated}).groupby(trial.clusters.code)
        (marker, treated), unit = means.mean().to_numpy().T, "cluster"
    shown = np.flatnonzero(~np.isnan(marker))
    title = f"Each {unit}'s influence"
    if len(shown) > _MOST_POINTS:
        # The most influential, and an even sample of the rest.
        order = shown[np.argsort(-np.abs(values[shown]))]
        shown = np.union1d(order[:500], shown[:: len(shown) // _MOST_POINTS + 1])
        title = f"Influence of {len(shown):,} {unit}s, the greatest included"
    elif len(shown) < len(marker):
        title = f"Influence of each {unit} with a marker"
    kinds = (
        (treated == 1, style.arm_label(trial, True), style.TREATED, "o"),
        (treated == 0, style.arm_label(trial, False), style.CONTROL, "^"),
        ((treated > 0) & (treated < 1), "With both arms", style.INK, "s"),
    )
    for member, label, colour, dot in kinds:
        if len(rows := shown[member[shown]]):
            look = {"ms": 3 if len(shown) > 200 else 6, "mew": 0, "alpha": 0.6}
            ax.plot(marker[rows], values[rows], dot, color=colour, label=label, **look)  # type: ignore[arg-type]
    ax.axhline(0, color=style.GREY, lw=0.8)
    low, middle, high = np.nanquantile(marker, [0, 0.5, 1])
    if low > 0 and high > 20 * middle:
        style.log_x(ax, np.log10(high / low))
    y = f"Change in {estimand_label(estimand)} per unit weight"
    return style.finish(ax, title, trial.marker_label, y)
