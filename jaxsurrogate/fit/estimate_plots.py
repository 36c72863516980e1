"""Plots of estimates: by size, estimator, bandwidth and shift, and what their spread comes from."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsurrogate.comparison.comparators import estimator_label
from jaxsurrogate.composite.plots import contributions_plot, parts_plot
from jaxsurrogate.engine.results import SHARES
from jaxsurrogate.fit.evaluation import Evaluation
from jaxsurrogate.fit.tipping import ARMS
from jaxsurrogate.next_trial.sizing import PlannedTest
from jaxsurrogate.render import plots
from jaxsurrogate.render.blocks import estimand_label
from jaxsurrogate.render.plots import forest
from jaxsurrogate.support.keywords import choice
from jaxsurrogate.support.problems import InputError

# Past this, a linear axis would flatten the two powers.
_LARGE_RP = 4


def power(fit: Evaluation, ax: Axes, n_bar: int | None = None, kappa: float = 1.0) -> Axes:
    """RP and both powers by size, with the sizes for assurance and any n* that is asked for."""
    options, trial = fit.about.options, fit.about.trial
    if n_bar is None and options.n_bar_given:
        n_bar = options.n_bar[0]
    design = fit.sample_size(n_bar, kappa, weighted=trial.case_weights is not None)
    marks = [design.n_for_assurance, design.n_for_assurance_y]
    marks += [design.goal.n_bar, design.n] if design.n_star_asked else []
    reach = [each for each in (*marks, design.n_for_power_y.n) if each] or [len(trial)]
    n = np.geomspace(max(min(reach) / 10, 2), 2.5 * max(reach), 60)
    ratios = [fit.rp(each) for each in n]
    value, lower, upper = np.array([(each.value, *each.ci) for each in ratios]).T
    top = 1.15 * max(1, min(upper.max(), 2 * value.max(), 1e3))

    name = "RP(n)" if trial.case_weights is None else "RP(n) without weights"
    ax.plot(n, value, color=plots.INK, label=f"{name}, {plots.level_label(options.level)} interval")
    ax.fill_between(n, lower.clip(0, top), upper.clip(0, top), color=plots.GREY, alpha=0.2, lw=0)
    test = PlannedTest.of(trial, options, dropout=0.0)
    curves = (
        (design.effect_size_g, f"g({trial.marker_label})", plots.MARKER, "--"),
        (design.effect_size_y, trial.outcome_label, plots.OUTCOME, "-."),
    )
    for size, name, colour, line in curves:
        powers = [test.normal_power(size.value, each) for each in n]
        ax.plot(n, powers, line, color=colour, label=plots.literal(f"Power of {name}", 36))
    ax.axhline(1, color=plots.GREY, lw=0.8)
    aim = f"{design.goal.power:.0%} assurance"
    _mark(ax, design.n_for_assurance, f"on g for {aim}", plots.MARKER)
    _mark(ax, design.n_for_assurance_y, f"on the outcome for {aim}", plots.OUTCOME)
    if design.n_star_asked:
        _mark(ax, design.n, f"as n*, for RP(n*, {design.goal.n_bar:,}) ≥ {kappa:g}", plots.TREATED)
    plots.log_x(ax, np.log10(n[-1] / n[0]))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    if value.max() > _LARGE_RP:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylim(options.alpha / 4, 10 * top)
    else:
        ax.set_ylim(0, top)
    return plots.finish(ax, "Power and relative power", "n, patients in all", "Power, or RP")


def _mark(ax: Axes, n: int | None, purpose: str, colour: str) -> None:
    if n is None:
        ax.plot([], [], " ", label=f"No size {purpose}")
    else:
        ax.axvline(n, color=colour, ls=":", label=f"{n:,} {purpose}")


def comparators(fit: Evaluation, ax: Axes) -> Axes:
    """The predicted share, PTE and the comparators, as a forest plot."""
    shares = {"pte_predictive": fit.pte_predictive} | fit.compare().estimates
    rows = [(estimator_label(name), each) for name, each in shares.items()]
    forest(ax, rows, references=(0, 1), leading=1)
    level = plots.level_label(fit.about.options.level)
    x = f"Proportion of the effect explained, {level} interval"
    return plots.finish(ax, "The predicted share, and PTE by each estimator", x, legend=None)


def bandwidth(fit: Evaluation, ax: Axes, estimand: str = "pte", factors: Any = None) -> Axes:
    """An estimate and its interval over a range of bandwidths."""
    path, about = fit.bandwidth_sensitivity(factors=factors).path, fit.about
    path = path[path.estimand == choice("estimand", estimand, tuple(path.estimand.unique()))]
    label = f"Estimate, {plots.level_label(about.options.level)} interval"
    bounded = np.isfinite(path.upper - path.lower)
    label += "" if bounded.all() else " (unbounded where not shown)"
    ax.plot(path.bandwidth, path.value, "o-", ms=4, color=plots.INK, label=label)
    ends = path.lower.where(bounded), path.upper.where(bounded)
    ax.fill_between(path.bandwidth, *ends, color=plots.GREY, alpha=0.2, lw=0)
    ax.axvline(about.bandwidth[1], color=plots.TREATED, ls=":", label="This fit")
    plots.log_x(ax, np.log10(path.bandwidth.max() / path.bandwidth.min()))
    x = f"Bandwidth, in {about.bandwidth_units}"
    return plots.finish(ax, "Sensitivity to the bandwidth", x, estimand_label(estimand))


def tipping(fit: Evaluation, ax: Axes, estimand: str = "pte", shifts: Any = None) -> Axes:
    """An estimate and its interval if the unknown outcomes were worse, in both arms or in one."""
    path, about = fit.tipping_point(shifts).path, fit.about
    path = path[path.estimand == choice("estimand", estimand, tuple(path.estimand.unique()))]
    looks = {"both": (plots.INK, "o-"), "treated": (plots.TREATED, "s--")}
    for arm, own in path.groupby("arm", sort=False):
        colour, line = looks.get(arm, (plots.CONTROL, "^:"))
        ax.plot(own["shift"], own.value, line, ms=4, color=colour, label=ARMS[arm])
        bounded = np.isfinite(own.upper - own.lower)
        ends = own.lower.where(bounded), own.upper.where(bounded)
        ax.fill_between(own["shift"], *ends, color=colour, alpha=0.12, lw=0)
    ax.axhline(int(estimand in about.options.rp_sizes), color=plots.GREY, lw=0.8)
    if estimand in SHARES:  # A share runs off the scale where Δ nears 0.
        ax.set_ylim(
            np.clip(ax.get_ylim(), path.value.median() - 2, path.value.median() + 2).tolist()
        )
    x = f"How much {'lower' if about.direction > 0 else 'higher'} the unknown {about.outcome} was"
    y = f"{estimand_label(estimand)}, {plots.level_label(about.options.level)} interval"
    return plots.finish(ax, "Tipping-point analysis", x, y)


_MOST_POINTS = 5000


def draws(fit: Evaluation, ax: Axes, estimand: str = "pte") -> Axes:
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
    ax.stairs(density, edges, fill=True, color=plots.TREATED, alpha=0.45, label=label)
    z = np.linspace(-5, 5, 201)
    normal = np.exp(-(z**2) / 2) / (se * np.sqrt(2 * np.pi))
    ax.plot(centre + se * z, normal, color=plots.INK, label="The delta method's normal")
    ax.set_ylim(0, 1.3 * max(density.max(), normal.max()))
    title = "Resampling against the delta method"
    return plots.finish(ax, title, estimand_label(estimand), "Density", "upper left")


def influence(fit: Evaluation, ax: Axes, estimand: str = "pte") -> Axes:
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
        (treated == 1, plots.arm_label(trial, True), plots.TREATED, "o"),
        (treated == 0, plots.arm_label(trial, False), plots.CONTROL, "^"),
        ((treated > 0) & (treated < 1), "With both arms", plots.INK, "s"),
    )
    for member, label, colour, dot in kinds:
        if len(rows := shown[member[shown]]):
            look = {"ms": 3 if len(shown) > 200 else 6, "mew": 0, "alpha": 0.6}
            ax.plot(marker[rows], values[rows], dot, color=colour, label=label, **look)  # type: ignore[arg-type]
    ax.axhline(0, color=plots.GREY, lw=0.8)
    low, middle, high = np.nanquantile(marker, [0, 0.5, 1])
    if low > 0 and high > 20 * middle:
        plots.log_x(ax, np.log10(high / low))
    y = f"Change in {estimand_label(estimand)} per unit weight"
    return plots.finish(ax, title, trial.marker_label, y)


def score(fit: Evaluation, ax: Axes, estimand: str = "pte_predictive") -> Axes:
    """What each marker adds to a score of several."""
    if fit.score is None:
        raise InputError("The score plot needs a fit that learned a score from several markers.")
    return contributions_plot(fit.score, ax, estimand)


def parts(fit: Evaluation, ax: Axes) -> Axes:
    """Each marker's part of a score of several."""
    if fit.score is None:
        raise InputError("The parts plot needs a fit that learned a score from several markers.")
    return parts_plot(fit.score, ax)
