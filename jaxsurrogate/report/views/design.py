"""The size of a next trial."""

import math

from jaxsurrogate.analysis.design.design import TRANSPORTABILITY, Design
from jaxsurrogate.analysis.design.sizing import Size
from jaxsurrogate.engine.about import About
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.report.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    figure,
    interval,
)
from jaxsurrogate.report.views.trial import analysis_facts


def describe(design: Design) -> list[Block]:
    """The answer, the sizes to set beside it, what it assumes, and the warnings."""
    goal, setup = design.goal, design._results.setup
    options, level = setup.options, f"{100 * setup.options.level:g}%"
    tails = "either direction" if options.two_sided else "the observed direction"
    planned = (
        f"{100 * options.allocation:.3g}% treated; two-sided α = {options.alpha:g}; power counts "
        f"rejections in {tails}"
    )
    target = (
        f"RP(n*, {goal.n_bar:,}) ≥ κ = {goal.kappa:g}: at least {goal.kappa:g} times the power of "
        f"{goal.n_bar:,} patients on the outcome, which is {design.power_y:.1%}"
    )
    sizes = [
        [f"n*, by the one-sided {level} lower bound of RP", _total(design.n)],
        *(
            [f"  if the effect size of g(marker) shrinks by {100 * share:g}%", _total(n)]
            for share, n in design.n_shrunk.items()
        ),
        ["By the point estimate of RP", _total(design.n_point)],
    ]
    powered = [
        _power_row("g(marker)", design.effect_size_g, design.n_for_power_g),
        _power_row("Outcome", design.effect_size_y, design.n_for_power_y),
    ]
    wanted = f"n for {100 * goal.power:g}% power"
    return [
        Heading(f"A next trial on {setup.trial.columns.surrogate} alone"),
        Facts(
            [
                *analysis_facts(About.of(design._results)),
                ("Next trial", planned),
                ("Target", target),
            ]
        ),
        Paragraph(_answer(design)),
        Table(["", "Patients in all"], sizes),
        Table(
            ["Test on", "Effect size", f"{level} interval", wanted, f"{level} interval"], powered
        ),
        Paragraph(TRANSPORTABILITY),
        Warnings(design.warnings),
    ]


def _answer(design: Design) -> str:
    if design.n is None:
        return f"No sample size meets the target. {design.reason}"
    share = design._results.setup.options.allocation
    treated, control = (math.ceil(round(design.n * part, 6)) for part in (share, 1 - share))
    return (
        f"n* = {design.n:,} patients meet the target, with an estimated power of "
        f"{design.power_g:.1%}. Rounded up by arm: {treated:,} treated and {control:,} control."
    )


def _total(n: int | None) -> str:
    return "none" if n is None else f"{n:,}"


def _power_row(name: str, effect_size: Estimate, size: Size) -> list[str]:
    low, high = size.ci
    ends = "-" if low is None else f"{low:,} or more" if high is None else f"{low:,} to {high:,}"
    scale = max(abs(effect_size.value), effect_size.se)
    shown = figure(effect_size.value, scale), interval(effect_size.ci, scale)
    return [name, *shown, _total(size.n), ends]
