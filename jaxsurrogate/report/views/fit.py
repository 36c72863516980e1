"""The summary of a fit."""

from jaxsurrogate.analysis.fit import Fit
from jaxsurrogate.report.blocks import Block, Facts, Heading, Paragraph, Warnings, estimates_table
from jaxsurrogate.report.views.conditions import verdict_line
from jaxsurrogate.report.views.score import coefficients
from jaxsurrogate.report.views.trial import analysis_facts

PREDICTIVE = (
    "Predictive PTE is the share of Δ that follows from the shift in the marker, going by how the "
    "outcome follows the marker among the treated. PTE also gives credit for merely telling the "
    "arms apart, so it can be high for a marker that has nothing to do with the outcome."
)
ASSAYS = "Which assays a next trial can skip is in fit.score, and in the report."


def describe(fit: Fit) -> list[Block]:
    """What was analysed, the estimates, how to read them, and the warnings."""
    about, options = fit.about, fit.about.options
    rows = {
        "Δ, effect on the outcome": fit.delta,
        "Δ_g, effect on g(marker)": fit.delta_g,
        "PTE, proportion explained": fit.pte,
        "Predictive PTE": fit.pte_predictive,
    } | {f"RP({n}), relative power": fit.rp(n) for n in options.n_bar}
    tails = "either direction" if options.two_sided else "the observed direction"
    key = (
        "g puts the marker on the outcome's scale. "
        * (not about.own_g)
        + "PTE = Δ_g / Δ. RP(n) is the power of a trial on g(marker) over that of a trial on the "
        f"outcome, each with n patients in all, {options.allocation:.0%} of them treated; above 1 "
        f"favours the marker. Power counts rejections in {tails} at two-sided "
        f"α = {options.alpha:g}."
    )
    return [
        Heading(f"{about.marker} as a surrogate for {about.outcome}"),
        Facts([*analysis_facts(about), ("Conditions", verdict_line(fit.check_conditions()))]),
        estimates_table(rows, options.level),
        Paragraph(key),
        Paragraph(PREDICTIVE),
        *([*coefficients(fit.score), Paragraph(ASSAYS)] if fit.score else []),
        Warnings(fit.warnings),
    ]
