"""Plots of a fit. Each takes the fit and matplotlib axes, and returns the axes."""

import inspect
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes

from jaxsurrogate.fit import curve_plots, estimate_plots
from jaxsurrogate.fit.evaluation import Evaluation
from jaxsurrogate.render import plots
from jaxsurrogate.support.keywords import choice
from jaxsurrogate.support.problems import InputError

PLOTS: dict[str, Callable[..., Axes]] = {
    "transformation": curve_plots.transformation,
    "power": estimate_plots.power,
    "comparators": estimate_plots.comparators,
    "c1": curve_plots.c1,
    "c2": curve_plots.c2,
    "bandwidth": estimate_plots.bandwidth,
    "draws": estimate_plots.draws,
    "influence": estimate_plots.influence,
    "score": estimate_plots.score,
    "tipping": estimate_plots.tipping,
}


def plot_fit(fit: Evaluation, kind: str, ax: Any, **options: Any) -> Any:
    """The overview's figure, or one plot's axes."""
    import matplotlib.pyplot as plt

    if choice("kind", kind, ("overview", *PLOTS)) == "overview":
        if ax is not None or options:
            raise InputError("The overview makes its own figure. Name a kind to draw on your axes.")
        first = "influence" if fit.about.own_g else "transformation"
        figure, axes = plt.subplots(
            2, 2, figsize=[2 * side for side in plots.panel()], layout="constrained"
        )
        for name, each in zip((first, "power", "c1", "c2"), axes.flat, strict=True):
            PLOTS[name](fit, each)
        return figure
    known = list(inspect.signature(PLOTS[kind]).parameters)[2:]
    for name in options.keys() - known:
        raise InputError(f"The {kind} plot has no option {name!r}. It has: {known or 'none'}.")
    if ax is not None:
        return PLOTS[kind](fit, ax, **options)
    figure, ax = plt.subplots(figsize=plots.panel(), layout="constrained")
    try:
        return PLOTS[kind](fit, ax, **options)
    except InputError:
        plt.close(figure)
        raise
