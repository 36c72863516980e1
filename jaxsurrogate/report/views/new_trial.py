"""The test of a new trial on g(marker)."""

from jaxsurrogate.report.blocks import Block, Facts, Paragraph, estimates_table
from jaxsurrogate.report.views.transformation import origin_line, with_warnings
from jaxsurrogate.report.views.trial import patient_facts
from jaxsurrogate.transformation.new_trial import MarkerTest


def describe(test: MarkerTest) -> list[Block]:
    """The patients, Δ_g, the verdict and the warnings."""
    trial, g = test.trial, test.transformation
    facts = [
        *patient_facts(trial),
        ("g is from", origin_line(g)),
        ("Outside", f"{100 * test.outside:.3g}% of the patients lie where g was not learned"),
    ]
    if early := test.n["early_failures"]:
        facts.append(("Early", f"{early:,} failed by the landmark and share one value of g"))
    finding = "not significant"
    if test.significant:
        side = "in" if test.delta_g.value * g.direction > 0 else "against"
        finding = f"significant, {side} the direction of the earlier trial's effect"
    p_value = f"= {test.p_value:.3g}" if test.p_value > 1e-300 else "< 1e-300"
    verdict = (
        f"Welch's t = {test.statistic:.2f} on {test.df:.1f} degrees of freedom; two-sided "
        f"p {p_value}. At α = {test.alpha:g} the effect is {finding}. It speaks for "
        f"{g.origin.outcome} only if the marker relates to that outcome as it did in the "
        "earlier trial."
    )
    body: list[Block] = [
        Facts(facts),
        estimates_table({"Δ_g, effect on g(marker)": test.delta_g}, test.level),
        Paragraph(verdict),
    ]
    return with_warnings(f"Treatment effect on g({trial.marker_label})", body, test.warnings)
