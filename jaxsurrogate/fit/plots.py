"""A fit's plots by kind, and those of the transformation and the two conditions."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsurrogate.checks.conditions import Conditions
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.metadata import Metadata
from jaxsurrogate.fit import estimate_plots
from jaxsurrogate.fit.evaluation import Evaluation
from jaxsurrogate.render import plots
from jaxsurrogate.render.blocks import without_rounding
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import choice
from jaxsurrogate.support.problems import InputError

_DENSITY_HEIGHT = 0.22


def transformation(fit: Evaluation, ax: Axes) -> Axes:
    """ĝ with its bands, over both arms' marker densities."""
    about, bands = fit.about, fit.transformation_bands()
    level = plots.level_label(about.options.level)
    on_atom = bands.s.isin(fit.transformation.levels)
    curve, points = bands[~on_atom], bands[on_atom]
    if len(curve):
        ax.plot(curve.s, curve.value, color=plots.INK, label="ĝ")
        for prefix, name, alpha in (
            ("", "pointwise", 0.3),
            ("simultaneous_", "simultaneous", 0.15),
        ):
            ends = curve[f"{prefix}lower"], curve[f"{prefix}upper"]
            ax.fill_between(
                curve.s, *ends, color=plots.GREY, alpha=alpha, lw=0, label=f"{level} {name}"
            )
    if len(points):
        label = f"ĝ at a level, {level} interval"
        _error_bars(ax, points.s, points.value, points, color=plots.INK, fmt="o", label=label)
    if (early := fit.transformation.early_value) is not None:
        ax.axhline(early, color=plots.OUTCOME, ls=":", label="ĝ if failed by the landmark")

    low, high = bands.s.min(), bands.s.max()
    free = about.trial.event_free
    skewed = (
        not about.discrete
        and free is None
        and low > 0
        and high > 10 * np.nanmedian(about.trial.marker)
    )
    if skewed:
        plots.log_x(ax, np.log10(high / low))
    edges = (np.geomspace if skewed else np.linspace)(low, high, 31)
    _densities(ax, about, fit._results.setup.marker_weights[: len(about.trial)], edges)
    if free is not None:
        ticks = [x for x in ax.get_xticks() if 0 <= x <= (about.trial.columns.landmark or 0)]
        ax.set_xticks([*ticks, free], [*(f"{x:g}" for x in ticks), "no event\nby the landmark"])
    # Bands can flare in a tail, and the curve should not be flattened to show all of that.
    g = [*bands.value, *([] if early is None else [early])]
    shown = [*g, bands.simultaneous_lower.quantile(0.1), bands.simultaneous_upper.quantile(0.9)]
    shown += [*points.lower, *points.upper]
    finite = np.array(shown)[np.isfinite(shown)]
    span = np.ptp(finite) or 1.0
    ax.set_ylim(finite.min() - 0.4 * span, finite.max() + 0.45 * span)
    _keep_to_outcomes(ax, about.trial, g)
    trial, y = about.trial, f"ĝ, on the scale of {about.trial.outcome_label}"
    title = (
        "The treated arm's mean outcome"
        if about.options.transformation
        else "The optimal transformation"
    )
    if ax.get_ylim()[1] < finite.max() + 0.4 * span:  # No room is left above the curve.
        return plots.finish(ax, title, trial.marker_label, y)
    plots.finish(ax, title, trial.marker_label, y, None)
    ax.legend(loc="upper center", ncols=2, fontsize=8, framealpha=0.85, edgecolor="none")
    return ax


def _keep_to_outcomes(ax: Axes, trial: TrialData, shown: Sequence[float]) -> None:
    """End the axis at the outcome's range, such as 0 to 1, unless an estimate lies beyond that."""
    values = np.append(trial.outcome[trial.complete_case], shown)
    least, most = np.nanmin(values), np.nanmax(values)
    low, high = np.clip(ax.get_ylim(), least, most)
    margin = 0.03 * (high - low)
    ax.set_ylim(low - margin, high + margin)


def _error_bars(ax: Axes, x: Floats, y: Floats, ends: pd.DataFrame, **look: object) -> None:
    ax.errorbar(x, y, np.maximum([y - ends.lower, ends.upper - y], 0), capsize=3, **look)  # type: ignore[arg-type]


def _densities(ax: Axes, about: Metadata, weights: Floats, edges: Floats) -> None:
    """Each arm's distribution along the bottom of the axes, weighted as in the analysis."""
    trial, levels = about.trial, about.levels
    arms = [trial.has_marker & (trial.treated == arm) for arm in (0, 1)]
    if about.discrete:
        edges = np.append(levels, np.inf)
    counts = [np.histogram(trial.marker[rows], edges, weights=weights[rows])[0] for rows in arms]
    shares = np.array(counts) / [[weights[rows].sum()] for rows in arms]
    heights = _DENSITY_HEIGHT * shares / (shares.max() or 1)
    for arm, colour in ((1, plots.TREATED), (0, plots.CONTROL)):
        look = {"color": colour, "label": plots.arm_label(about.trial, bool(arm))}
        look |= {"transform": ax.get_xaxis_transform(), "alpha": 0.45, "lw": 0}  # type: ignore[dict-item]
        if about.discrete:
            width = 0.3 * np.diff(levels).min()
            ax.bar(levels + (arm - 0.5) * width, heights[arm], width, **look)  # type: ignore[arg-type]
        else:
            ax.fill_between(edges, [*heights[arm], 0], step="post", **look)  # type: ignore[arg-type]
    if about.discrete and len(levels) <= 12:
        ax.set_xticks(levels, [f"{level:g}" for level in levels])


def c1(fit: Evaluation, ax: Axes) -> Axes:
    """P{g(S) > u} in each arm, and their difference with its band."""
    return _condition(fit, fit.check_conditions(), ax, "c1", "Share of patients with g above u")


def c2(fit: Evaluation, ax: Axes) -> Axes:
    """E{Y | g(S) = u} in each arm, and their difference with its band."""
    check, label = fit.check_conditions(), f"Mean of {fit.about.trial.outcome_label}"
    if shift := _round_offset(check.c2[["treated", "control"]].to_numpy()):
        label += f" {'−' if shift > 0 else '+'} {abs(shift):,.12g}"
    return _condition(fit, check, ax, "c2", label, shift)


def _round_offset(means: Floats) -> float:
    """A round number that brings distant means near 0, so that one axis shows their difference."""
    span = np.ptp(means) if means.size else 0
    if not span or np.abs(means).min() < 2 * span:
        return 0.0
    step = 10 ** np.floor(np.log10(span))
    return float(step * (np.floor(means.min() / step) - 1))


def _condition(
    fit: Evaluation, check: Conditions, ax: Axes, name: str, y: str, shift: float = 0.0
) -> Axes:
    trial = fit.about.trial
    table, dot = getattr(check, name), "o" if name == "c2" or fit.about.discrete else ""
    for column, colour, line in (("treated", plots.TREATED, "-"), ("control", plots.CONTROL, "--")):
        label = plots.arm_label(trial, column == "treated")
        ax.plot(table.u, table[column] - shift, line, color=colour, marker=dot, ms=4, label=label)
    label = "Difference (should be ≥ 0), 95% band"
    if dot:
        _error_bars(
            ax, table.u, table.difference, table, color=plots.INK, fmt="s", ms=3, label=label
        )
    else:
        ax.plot(table.u, table.difference, ":", color=plots.INK, label=label)
        ax.fill_between(table.u, table.lower, table.upper, color=plots.GREY, alpha=0.2, lw=0)
    ax.axhline(0, color=plots.GREY, lw=0.8)
    if len(table) == 1:
        ax.set_xticks(table.u, [f"{without_rounding(table.u[0], np.ptp(trial.outcome)):.3g}"])
    if name == "c1" or np.isin(trial.outcome, (0, 1)).all():
        # A wide band of the difference should not stretch an axis of probabilities.
        lowest = np.min(table.difference.to_numpy(), initial=0)
        ax.set_ylim(np.clip(ax.get_ylim(), lowest - 0.1, 1.03).tolist())
    title = f"Condition ({name.upper()}): {check.verdicts[name]}"
    return plots.finish(ax, title, f"u, a value of g({trial.marker_label})", y)


PLOTS: dict[str, Callable[..., Axes]] = {
    "transformation": transformation,
    "power": estimate_plots.power,
    "comparators": estimate_plots.comparators,
    "c1": c1,
    "c2": c2,
    "bandwidth": estimate_plots.bandwidth,
    "draws": estimate_plots.draws,
    "influence": estimate_plots.influence,
    "score": estimate_plots.score,
    "tipping": estimate_plots.tipping,
    "parts": estimate_plots.parts,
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
