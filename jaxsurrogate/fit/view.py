"""The summary of a fit."""

from collections.abc import Sequence

from jaxsurrogate.checks.conditions import verdict_line
from jaxsurrogate.composite.summary import coefficients
from jaxsurrogate.engine.metadata import analysis_facts, conduct_facts, patient_facts
from jaxsurrogate.engine.options import Options
from jaxsurrogate.fit.evaluation import Evaluation
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    estimates_table,
)
from jaxsurrogate.support.problems import unreliable

SHARES = (
    "The predicted share is the part of Δ that the shift in the marker predicts, by the treated "
    "arm's regression of the outcome on the marker. PTE also gives credit for merely differing "
    "between the arms, so it can be high for a marker that is unrelated to the outcome."
)
USEFUL_POWERS = (0.5, 0.8, 0.9)
ASSAYS = "Which assays a next trial can skip is in fit.score, and in the report."


def describe(fit: Evaluation, detail: bool = False) -> list[Block]:
    """The conclusion, and then the main estimates or everything."""
    about = fit.about
    start = Heading(f"{about.marker} as a surrogate for {about.outcome}")
    return [start, Paragraph(str(fit.conclusion)), *(in_detail if detail else _in_brief)(fit)]


def _estimates(fit: Evaluation, sizes: Sequence[int]) -> Table:
    rows = {
        "Δ, effect on the outcome": ("delta", fit.delta),
        "Predicted share of Δ": ("pte_predictive", fit.pte_predictive),
        "Δ_g, effect on g(marker)": ("delta_g", fit.delta_g),
        "PTE, proportion explained": ("pte", fit.pte),
    } | {f"RP({n:,}), relative power": ("rp", fit.rp(n)) for n in sizes}
    table = estimates_table({label: x for label, (_, x) in rows.items()}, fit.about.options.level)
    if not (doubted := unreliable(fit.warnings)):
        return table
    marks = ["unreliable" if name in doubted else "" for name, _ in rows.values()]
    lines = [[*line, mark] for line, mark in zip(table.rows, marks, strict=True)]
    return Table([*table.header, "See warnings"], lines)


def why_pte_differs(options: Options) -> str:
    """What sets PTE apart from the predicted share, in one line that follows the word PTE."""
    if options.own_g:
        return "is that of the given g, and a share only if g is in the outcome's units"
    if options.transformation == "treated_mean":
        return "is the predicted share here, since g is the treated arm's regression"
    return "also credits a marker for merely differing between the arms"


def _in_brief(fit: Evaluation) -> list[Block]:
    about, options = fit.about, fit.about.options
    facts = [("PTE", why_pte_differs(options))]
    if not options.n_bar_given:
        facts.append(("RP", "power on g over that on the outcome, where the latter is about 80%"))
    facts += [row for row in patient_facts(about.trial) if row != ("Dropped", "none")]
    if allowed := [label.lower() for label, _ in conduct_facts(about)]:
        words = {"adjusted for": "covariates", "missing": "missing values"}
        facts.append(("Allows for", ", ".join(words.get(each, each) for each in allowed)))
    return [
        _estimates(fit, options.shown_sizes(fit.effect_size_y.value)),
        Facts([*facts, ("More", "summary(detail=True), or --detail")]),
        Warnings(fit.warnings, brief=True),
    ]


def in_detail(fit: Evaluation) -> list[Block]:
    """What was analysed, the estimates, how to read them, and every warning in full."""
    about, options = fit.about, fit.about.options
    tails = "either direction" if options.two_sided else "the observed direction"
    key = (
        ("g puts the marker on the outcome's scale. " if not about.own_g else "")
        + "PTE = Δ_g / Δ. RP(n) is the power of a trial on g(marker) over that of a trial on the "
        f"outcome, each with n patients in all, {100 * options.allocation:.3g}% of them treated; "
        f"above 1 favours the marker. Power counts rejections in {tails} at two-sided "
        f"α = {options.alpha:g}."
    )
    if not options.n_bar_given:
        key += " The sizes shown give the outcome about 50%, 80% and 90% power."
    return [
        Facts([*analysis_facts(about), ("Conditions", verdict_line(fit.check_conditions()))]),
        _estimates(fit, options.shown_sizes(fit.effect_size_y.value, USEFUL_POWERS)),
        Paragraph(SHARES),
        Paragraph(key),
        *([*coefficients(fit.score), Paragraph(ASSAYS)] if fit.score else []),
        Warnings(fit.warnings),
    ]
