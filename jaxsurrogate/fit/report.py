"""The self-contained HTML report of a fit, which opens with its findings in plain words."""

import math
import os
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from jaxsurrogate.checks.prediction import SEPARATED, share_beyond_treated
from jaxsurrogate.composite.summary import contributions
from jaxsurrogate.fit.evaluation import Evaluation
from jaxsurrogate.fit.methods import methods_text
from jaxsurrogate.fit.plots import plot_fit
from jaxsurrogate.fit.view import in_detail, why_pte_differs
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.next_trial.candidates import comparison
from jaxsurrogate.next_trial.design import Design, shown_warnings, size_blocks, size_table
from jaxsurrogate.render import html
from jaxsurrogate.render.blocks import Block, Facts, Heading, Paragraph, Warnings, figure, interval
from jaxsurrogate.render.displayable import blocks_of
from jaxsurrogate.render.html import Section, embedded_svg
from jaxsurrogate.support.output import check_writable, write_atomically
from jaxsurrogate.support.problems import Notice, serious

_CAPTIONS = {
    "transformation": "The curve g turns a marker value into the outcome's units. The shaded "
    "histograms show where each arm's patients lie.",
    "power": "The power of a new trial on the marker and on the outcome, by its size, and their "
    "ratio (RP). The dotted lines mark the sizes to plan with.",
    "c1": "Treatment should shift g(marker) the same way as it shifts the outcome.",
    "c2": "At a given g(marker), treatment should not reverse its effect on the outcome.",
    "comparators": "The earlier estimators assume more about the marker, and can differ widely.",
    "bandwidth": "A flat line means that the amount of smoothing does not drive the answer.",
    "influence": "A few points far from the rest would mean that few patients drive the answer.",
    "tipping": "A line that stays flat, or a band that stays clear of 0, means that the finding "
    "is robust to outcomes that are missing not at random.",
    "score": "A marker whose loss lies close to 0 adds little to the others.",
    "parts": "The score is the sum of these curves. A dashed line has the slope of the marker's "
    "coefficient, and the ticks show where the patients lie.",
    "draws": "The histogram should resemble the curve.",
}


def write_report(fit: Evaluation, path: str | os.PathLike[str]) -> None:
    """Write the page atomically."""
    check_writable(path)
    page = html.environment().get_template("fit/report.html")
    options = fit.about.options
    n_bar = options.n_bar[0] if options.n_bar_given else None
    design = fit.sample_size(n_bar, weighted=fit.about.trial.case_weights is not None)
    kind = "power" if fit.about.own_g else "transformation"
    text = page.render(
        marker=fit.about.marker,
        outcome=fit.about.outcome,
        conclusion=str(fit.conclusion),
        sizes=html.render([size_table(design)]),
        picture=embedded_svg(partial(plot_fit, fit, kind)),
        caption=_CAPTIONS[kind],
        findings=findings(fit),
        warnings=html.render([Warnings(fit.warnings, brief=True)]),
        sections=list(_sections(fit, design)),
    )
    write_atomically(path, text)


def _picture(fit: Evaluation, kind: str) -> tuple[str, str]:
    """A plot and its caption. Where a plot can show either share, it shows the predicted one."""
    options = {"estimand": "pte_predictive"} if kind in ("influence", "tipping", "draws") else {}
    return embedded_svg(partial(plot_fit, fit, kind, **options)), _CAPTIONS[kind]


def _sections(fit: Evaluation, design: Design) -> Iterator[Section]:
    about, shown = fit.about, set(fit.warnings)

    def section(title: str, blocks: list[Block], *kinds: str) -> Section:
        return Section(title, html.render(blocks), [_picture(fit, kind) for kind in kinds])

    def new_warnings(notices: Iterable[Notice]) -> list[Block]:
        new = [notice for notice in notices if notice not in shown]
        return [Warnings(new)] if new else []

    def body(result: Any) -> list[Block]:
        """A result's blocks, less what the page has already said."""
        kept = [
            block
            for block in blocks_of(result)
            if not isinstance(block, Heading | Facts | Warnings)
        ]
        return kept + new_warnings(result.warnings)

    yield section("Estimates", in_detail(fit), *(["power"] if not about.own_g else []))
    if fit.score:
        blocks = [*contributions(fit.score), *new_warnings(fit.score.warnings)]
        parts = ["parts"] if fit.score.parts else []
        yield section("Which assays does the next trial need?", blocks, "score", *parts)
    about_sizes = new_warnings(shown_warnings(design))
    yield section("Sizing a next trial", [*size_blocks(design), *about_sizes])
    doubted = bool(serious(fit.warnings))
    yield section("Does transforming the marker help?", comparison(design.candidates, doubted))
    if about.models_outcome:
        yield section("Tipping-point analysis", body(fit.tipping_point()), "tipping")
    yield section("Assumptions", body(fit.check_conditions()), "c1", "c2")
    yield section(
        "Other estimators of the proportion explained", body(fit.compare()), "comparators"
    )
    kinds = (
        (["bandwidth"] if about.smoothed else [])
        + ["influence"]
        + (["draws"] if fit.draws is not None else [])
    )
    yield section("Sensitivity and influence", [], *kinds)
    yield section("Repeating this analysis", _settings(fit))
    yield section("Methods", [Paragraph(line) for line in methods_text(about).splitlines() if line])


def _settings(fit: Evaluation) -> list[Block]:
    settings = fit.settings
    versions = ", ".join(f"{name} {number}" for name, number in settings.pop("versions").items())
    rule, _ = settings.pop("bandwidth_rule"), settings.pop("direction")
    if not fit.about.options.n_bar_given:
        del settings["n_bar"]
    if rule != "given":
        settings["bandwidth"] = rule
    rows = [(name, repr(value)) for name, value in settings.items() if value is not None]
    return [
        Paragraph(f"Pass these keywords to jaxsurrogate.evaluate. Versions: {versions}."),
        Facts(rows),
    ]


_LIMITS = (
    "One trial cannot show that a marker will serve for another treatment or other patients. The "
    "sizes assume that the next trial is like this one, and that nobody is lost."
)


def findings(fit: Evaluation) -> list[str]:
    """The effect, the share explained and what one trial cannot show, a paragraph each."""
    about = fit.about
    trial, level = about.trial, f"{100 * about.options.level:g}% interval"
    delta, marker = fit.delta, about.marker
    summary = (
        "mean of" if trial.time is None or trial.columns.endpoint == "rmst" else "share who were"
    )
    effect = (
        f"Among {len(trial):,} patients, the {summary} {trial.outcome_label} was "
        f"{figure(abs(delta.value))} {'higher' if delta.value > 0 else 'lower'} with "
        f"{trial.arm_in_words(True)} than with "
        f"{trial.arm_in_words(False)} (difference {figure(delta.value)}, {level} "
        f"{interval(delta.ci, delta.value)})."
    )
    if delta.ci[0] <= 0 <= delta.ci[1]:
        doubt = (
            "That could be chance. Without a clear treatment effect, this trial cannot say how "
            f"much of it {marker} explains, or how much power a trial on {marker} would gain."
        )
        return [effect, doubt]
    if not about.own_g and share_beyond_treated(trial, about.discrete) > SEPARATED:
        doubt = (
            f"The arms' values of {marker} hardly overlap. It would seem to explain any effect at "
            "all, so this trial cannot say whether it is a good surrogate."
        )
        return [effect, doubt]
    return [effect, _explained(fit, level), _LIMITS]


def _explained(fit: Evaluation, level: str) -> str:
    about, share = fit.about, fit.pte_predictive
    text = (
        f"An estimated {share.value:z.0%} of that effect is predicted by {about.marker} "
        f"({level} {_percentages(share)}). That is the predicted share, which the grade rests on."
    )
    if about.own_g:
        return (
            f"{text} The treatment effect on the given transformation of {about.marker} is "
            f"{figure(fit.delta_g.value)} ({level} {interval(fit.delta_g.ci, fit.delta_g.value)})."
        )
    if about.options.transformation is None:
        text += (
            f" Another measure, PTE, is {fit.pte.value:z.0%} ({_percentages(fit.pte)}): it "
            f"{why_pte_differs(about.options)}."
        )
    if min(share.ci[1], fit.pte.ci[1]) < 0:
        return f"{text} The marker points the wrong way, and must not stand in for the outcome."
    return text


def _percentages(share: Estimate) -> str:
    low, high = share.ci
    return f"{low:z.0%} to {high:z.0%}" if math.isfinite(high - low) else "unbounded"
