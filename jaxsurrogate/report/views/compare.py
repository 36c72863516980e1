"""The table of PTE and its comparators."""

from jaxsurrogate.analysis.comparing.comparison import Comparison
from jaxsurrogate.engine.record import estimand_label
from jaxsurrogate.report.blocks import Block, Facts, Heading, Paragraph, Warnings, estimates_table
from jaxsurrogate.report.views.trial import analysis_facts

KEY = (
    "Each is a share of the same effect Δ, but they define the explained part differently, so "
    "they need not agree. Wang 2020 transforms the marker by a fit to both arms together. Parast "
    "and Wang–Taylor predict the controls' outcomes from the treated arm, by a kernel and by a "
    "line. Freedman adjusts the arm's regression coefficient for the marker."
)


def describe(comparison: Comparison) -> list[Block]:
    """What was analysed, the five estimates, what sets them apart, and the warnings."""
    about = comparison.about
    rows = {estimand_label(name): each for name, each in comparison.estimates.items()}
    return [
        Heading(f"PTE by five estimators: {about.marker} for {about.outcome}"),
        Facts(analysis_facts(about)),
        estimates_table(rows, about.options.level),
        Paragraph(KEY),
        Warnings(comparison.warnings),
    ]
