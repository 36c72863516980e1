"""The size of a next trial."""

import math

from jaxsurrogate.analysis.design.design import TRANSPORTABILITY, Design
from jaxsurrogate.analysis.design.sizing import Size
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.report.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    figure,
    interval,
)
from jaxsurrogate.report.doubts import doubts, split_warnings
from jaxsurrogate.report.views.candidates import comparison, size_ends
from jaxsurrogate.report.views.trial import analysis_facts


def describe(design: Design) -> list[Block]:
    """The gravest warnings, the sizes, what else the trial could test, and the other warnings."""
    before, after = split_warnings(design.warnings)
    return [
        Heading(f"A next trial on {design.about.marker} alone"),
        *before,
        Facts([*analysis_facts(design.about), *target_facts(design)]),
        *size_blocks(design),
        *comparison(design.candidates, bool(before)),
        *after,
    ]


def target_facts(design: Design) -> list[tuple[str, str]]:
    """The planned trial, and what it is to achieve."""
    goal, options = design.goal, design.about.options
    tails = "either direction" if options.two_sided else "the observed direction"
    planned = (
        f"{100 * options.allocation:.3g}% treated; two-sided α = {options.alpha:g}; power counts "
        f"rejections in {tails}"
    )
    times = "" if goal.kappa == 1 else f"{goal.kappa:g} times "
    target = (
        f"RP(n*, {goal.n_bar:,}) ≥ κ = {goal.kappa:g}: at least {times}the power of "
        f"{goal.n_bar:,} patients on the outcome, which is {design.power_y:.1%}"
    )
    return [("Next trial", planned), ("Target", target)]


def size_blocks(design: Design) -> list[Block]:
    """The answer, the sizes to set beside it, and what they assume."""
    level = f"{100 * design.about.options.level:g}%"
    sizes = {f"n*, by the one-sided {level} lower bound of RP": design.n}
    for share, n in design.n_shrunk.items():
        sizes[f"  if the effect size of g(marker) shrinks by {100 * share:g}%"] = n
    sizes["By the point estimate of RP"] = design.n_point
    powered = [
        _power_row(design, "g(marker)", design.effect_size_g, design.n_for_power_g),
        _power_row(design, "Outcome", design.effect_size_y, design.n_for_power_y),
    ]
    wanted, ends = f"n for {100 * design.goal.power:g}% power", f"{level} interval"
    return [
        Paragraph(_answer(design)),
        Table(["", "Patients in all"], [[name, _total(design, n)] for name, n in sizes.items()]),
        Table(["Test on", "Effect size", ends, wanted, ends], powered),
        Paragraph(TRANSPORTABILITY),
    ]


def _answer(design: Design) -> str:
    if design.n is None:
        return f"No sample size meets the target. {design.reason}"
    share = design.about.options.allocation
    treated, control = (math.ceil(round(design.n * part, 6)) for part in (share, 1 - share))
    split = f"Rounded up by arm: {treated:,} treated and {control:,} control."
    if design.clusters is not None:
        split = f"That is {design.clusters:,} clusters of {design.cluster_size:.3g} on average."
    answer = (
        f"n* = {design.n:,} patients meet the target, with an estimated power of "
        f"{design.power_g:.1%}. {split}"
    )
    if doubts(design.warnings):
        answer += " Given the warnings above, this size alone is no reason to run such a trial."
    return answer


def _total(design: Design, n: int | None) -> str:
    clusters = design.in_clusters(n)
    return "none" if n is None else f"{n:,}" + (f" in {clusters:,} clusters" if clusters else "")


def _power_row(design: Design, name: str, effect_size: Estimate, size: Size) -> list[str]:
    scale = max(abs(effect_size.value), effect_size.se)
    shown = figure(effect_size.value, scale), interval(effect_size.ci, scale)
    return [name, *shown, _total(design, size.n), size_ends(size)]
