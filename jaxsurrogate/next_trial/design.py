"""Size a next trial that measures only the marker."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from jaxsurrogate.engine.metadata import Metadata, analysis_facts
from jaxsurrogate.engine.results import Results, compute
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.next_trial import protocol, sizing
from jaxsurrogate.next_trial.candidates import Candidates, candidates, comparison
from jaxsurrogate.next_trial.protocol import TRANSPORTABILITY, percent, total
from jaxsurrogate.next_trial.sizing import SMALL_ARM, Enrolment, Goal, PlannedTest, Size, Sizes
from jaxsurrogate.render import text
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    figure,
    interval,
    split_warnings,
)
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, jsonable
from jaxsurrogate.support.arrays import as_leaf
from jaxsurrogate.support.problems import (
    InputError,
    Notice,
    by_severity,
    one_for_each_cause,
    serious,
)
from jaxsurrogate.support.sizes import MAX_PLANNED
from jaxsurrogate.support.text import printable

SCREEN_LINES = 24
_UNPROVEN = "This trial does not show that the marker can replace the outcome."
_WHERE_WEIGHTED = "these sizes are in .weighted; the other members are without weights"


@dataclass(frozen=True, eq=False, repr=False)
class Design(Displayable):
    """What `Fit.sample_size` returns. Sizes are totals over both arms, or None if none is enough.

    They are the numbers to enrol. After a fit with `case_weights` they are for a trial without
    weights, unless `weighted=True` was given.

    Attributes:
        n_for_assurance: The size to plan with. It is the least at which the power of a test on
            g(S), averaged over the uncertainty in its effect size, reaches the target.
        n_for_assurance_y: The same for a test on the outcome.
        enrolment_g: `n_for_assurance` as patients in each arm (`treated`, `control`), with its
            `clusters`, `treated_clusters`, `control_clusters` and `events` where those apply.
        enrolment_y: The same for `n_for_assurance_y`.
        n: n*, the smallest size at which the one-sided lower bound of RP(n*, n̄) reaches κ. It
            does not depend on `power`: for that, see `n_for_assurance` and `n_for_power_g`.
        reason: Why `n` is None; else None.
        n_point: The smallest size at which the estimate of RP reaches κ.
        n_shrunk: n* if the effect size of g(S) shrinks, by each share asked for.
        n_for_power_g: The size, with `n` and `ci`, at which a test on g(S) has the target power.
        n_for_power_y: The same for a test on the outcome.
        power_g: The estimated power of the test on g(S) with n* patients.
        power_y: That of the test on the outcome with n̄ patients.
        effect_size_g: The next trial's Δ_g / σ_g, with the sampling noise of the fitted g left in.
        effect_size_y: Its Δ / σ.
        warnings: Those of the design and of the fit, the most severe first.
        cluster_size: The mean patients in a cluster, of this trial and the next; None without.
        goal: What was asked for, such as the `power`, `effect` and `dropout`.
        about: What was analysed, with the options of the planned trial.
        n_star_asked: Whether an argument for n* was given, so that the printout shows it.
        weighted: With `case_weights`, the design of a trial that is weighted likewise, which the
            text and `protocol()` then lead with. It is None if the keyword `weighted` was given.
    """

    n: int | None
    reason: str | None
    n_point: int | None
    n_shrunk: dict[float, int | None]
    n_for_power_g: Size
    n_for_power_y: Size
    power_g: float | None
    power_y: float
    effect_size_g: Estimate
    effect_size_y: Estimate
    warnings: list[Notice]
    cluster_size: float | None
    goal: Goal
    about: Metadata
    _sizes: Sizes
    n_for_assurance: int | None
    n_star_asked: bool
    n_for_assurance_y: int | None
    enrolment_g: Enrolment | None
    enrolment_y: Enrolment | None
    weighted: "Design | None"

    @property
    def clusters(self) -> int | None:
        """n* in clusters; None without clusters, or without n*."""
        return self.in_clusters(self.n)

    @cached_property
    def candidates(self) -> Candidates:
        """`Fit.candidates` for the planned trial."""
        results, n_bar = self._sizes.results, self.goal.n_bar
        shown = n_bar if self.n_star_asked else results.shown_size
        return candidates(results.with_options(n_bar=(n_bar,)), self.goal, [], shown)

    def in_clusters(self, n: int | None) -> int | None:
        """Any of the sizes as a number of clusters; None without clusters."""
        return self._sizes.in_clusters(n)

    def protocol(self) -> str:
        """A paragraph for the next trial's protocol, which states every assumption."""
        paragraph = protocol.protocol((self.weighted or self)._sizes)
        if doubts := serious(self.warnings):
            paragraph = f"[Deal with the serious warnings first. {doubts[0].headline}] {paragraph}"
        elif self._sizes.grade != "substantial":
            paragraph = f"[{_UNPROVEN}] {paragraph}"
        return printable(paragraph)

    def summary(self, detail: bool = False) -> str:
        """The text that `print` shows or, with `detail`, the long one with `protocol()`."""
        return text.render(_in_detail(self.weighted or self) if detail else self._blocks())

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        shown = {
            name: value._asdict() if isinstance(value, Size | Enrolment) else value
            for name, value in vars(self).items()
            if name not in ("goal", "about", "candidates", "_sizes", "n_star_asked")
        }
        shown["clusters"] = self.clusters
        for test in ("g", "y"):
            size = getattr(self, f"n_for_power_{test}")
            shown[f"clusters_for_power_{test}"] = self.in_clusters(size.n)
        return jsonable(
            {"format": RESULT_FORMAT}
            | shown
            | {"assumption": TRANSPORTABILITY, "rows": self.about.counts}
            | {"settings": self.about.settings | vars(self.goal)}
            | {"candidates": self.candidates}
        )

    def _blocks(self) -> list[Block]:
        """The sizes, and as much of the warnings as fits on one screen."""
        design = self.weighted or self
        notices = one_for_each_cause(shown_warnings(design))
        headlines = [Notice(each.code, each.headline, each.severity) for each in notices]
        start: list[Block] = [_heading(design), Paragraph(_answer(design)), size_table(design)]
        where = [("In code", _WHERE_WEIGHTED)] if self.weighted else []
        for shown in (notices, *(headlines[:k] for k in range(len(notices), -1, -1))):
            facts = Facts([*where, *_brief_facts(design, len(notices) - len(shown))])
            warned = [Warnings(shown, brief=True)] if shown or not notices else []
            blocks: list[Block] = [*start, facts, *warned]
            if len(text.render(blocks).splitlines()) <= SCREEN_LINES:
                break
        return blocks


def plan_trial(
    results: Results, goal: Goal, warnings: Sequence[Notice], n_star_asked: bool, **changes: Any
) -> Design:
    """The design. `changes` holds `alpha`, `allocation` and `level`, None to keep each."""
    results = _under(results, {name: value for name, value in changes.items() if value is not None})
    sizes = Sizes(results, goal)
    _check_effect(sizes)
    test, size_g, size_y = sizes.test, sizes.effect_size("g"), sizes.effect_size("y")
    bounds, n_bar = sizing.one_sided_bounds(results), test.remaining(goal.n_bar)
    power_y = test.normal_power(size_y.value, n_bar)
    matched = goal.kappa * power_y

    def n_star(shrinkage: float) -> tuple[int | None, Results]:
        """n*, and the bound that decides it."""
        shrunk = [sizes.as_planned(bound, shrinkage) for bound in bounds]
        found = [(sizing.by_bound(test, each, n_bar, goal.kappa), each) for each in shrunk]
        n, deciding = max(found, key=lambda each: each[0] or math.inf)
        return test.to_enrol(n, matched), deciding

    n, deciding = n_star(0.0)
    by_estimate = sizing.by_estimate(test, sizes.as_planned(results), n_bar, goal.kappa)
    on_g, on_y = sizes.for_assurance("g"), sizes.for_assurance("y")
    small = _small_design(sizes.for_power("g").n, n, n_star_asked, test)
    weighted = None
    if goal.weighted is None and results.about.trial.case_weights is not None:
        weighted = plan_trial(results, replace(goal, weighted=True), warnings, n_star_asked)
    return Design(
        n=n,
        reason=None if n else _reason(test, deciding, goal, power_y),
        n_point=test.to_enrol(by_estimate, matched),
        n_shrunk={share: n_star(share)[0] for share in goal.shrinkage},
        n_for_power_g=sizes.for_power("g"),
        n_for_power_y=sizes.for_power("y"),
        power_g=test.power(size_g.value, n) if n else None,
        power_y=power_y,
        effect_size_g=size_g,
        effect_size_y=size_y,
        warnings=by_severity([*small, *warnings]),
        cluster_size=sizes.cluster_size,
        goal=goal,
        about=results.about,
        _sizes=sizes,
        n_for_assurance=on_g,
        n_star_asked=n_star_asked,
        n_for_assurance_y=on_y,
        enrolment_g=sizes.enrolment(on_g, "g"),
        enrolment_y=sizes.enrolment(on_y, "y"),
        weighted=weighted,
    )


def _check_effect(sizes: Sizes) -> None:
    """Refuse an effect that a risk cannot have, as when 5 is meant for 5 percentage points."""
    risks = sizes.risks("y")
    if sizes.effect is None or risks is None or sizes.about.trial.columns.endpoint == "rmst":
        return
    if not 0 <= risks[1] <= 1:
        raise InputError(
            f"An effect of {sizes.effect:g} would take the chance of an event from "
            f"{risks[0]:.3g} in the controls to {risks[1]:.3g}. Give effect on the outcome's "
            f"scale, on which this trial's is {sizes.results.estimate('delta').value:.3g}."
        )


def _under(results: Results, changes: dict[str, Any]) -> Results:
    """The results for the planned trial. Only another allocation changes the estimands."""
    planned = results.with_options(**changes)
    options, scaling = planned.about.options, planned.setup.plan.scaling
    if options.level <= 0.5:
        raise InputError("A one-sided lower bound needs a level above 0.5, such as 0.95.")
    if options.allocation == results.about.options.allocation:
        return planned
    scaling = scaling._replace(allocation=as_leaf(options.allocation))
    return compute(planned.setup.with_plan(scaling=scaling))


def _reason(test: PlannedTest, bound: Results, goal: Goal, power_y: float) -> str:
    size_g, size_y = bound.estimate("effect_size_g"), bound.estimate("effect_size_y")
    most = test.normal_power(size_y.ci[1], test.remaining(goal.n_bar))
    outcome = f"The outcome's power with {goal.n_bar:,} patients"
    beyond = f"κ = {goal.kappa:g} times that is not below 1, and no trial has such power."
    if not size_g.ci[0] > 0:
        return (
            "The marker's effect may be zero, or against the outcome's: the effect size of "
            f"g(marker) is {size_g.value:.3g}, with a one-sided lower bound of {size_g.ci[0]:.3g}. "
            "No number of patients is then sure to give the power."
        )
    if goal.kappa * power_y >= 1:
        return f"{outcome} is {power_y:.1%}. {beyond} Lower kappa or n_bar."
    if goal.kappa * most >= 1:
        return f"{outcome} is {power_y:.1%}, but may be {most:.1%}. {beyond} Lower kappa or n_bar."
    return (
        f"Even with {MAX_PLANNED:,} patients the lower bound of RP stays under κ = {goal.kappa:g}, "
        f"because the effect sizes are too uncertain. {outcome} may be {most:.1%}. Lower kappa "
        "or n_bar."
    )


def _small_design(
    for_power: int | None, n_star: int | None, n_star_asked: bool, test: PlannedTest
) -> Iterator[Notice]:
    sizes = {"the paper's n*": n_star, "n": for_power}
    if not n_star_asked and test.is_small(for_power):
        sizes = {"n": for_power}
    if small := {name: n for name, n in sizes.items() if test.is_small(n)}:
        message = (
            f"With {' or '.join(f'{name} = {n}' for name, n in small.items())}, an arm has under "
            f"{SMALL_ARM} patients. Power here is the normal approximation, and the t test of so "
            "small a trial has somewhat less: add two or three patients to each arm."
        )
        yield Notice("small_design", message, "caution" if n_star_asked or "n" in small else "note")


def _heading(design: Design) -> Heading:
    return Heading(f"A next trial on {design.about.marker} alone")


def _answer(design: Design) -> str:
    sentences = [f"{protocol.answer(design._sizes)}."]
    if not design._sizes.proportion_is_known:
        sentences.append(
            "This trial's effect could be chance, so it cannot say how far the marker would move."
        )
    elif serious(design.warnings):
        sentences.append("With a serious warning, a size is no reason to run a trial on g.")
    elif design._sizes.grade != "substantial":
        sentences.append(_UNPROVEN)
    return " ".join(sentences)


def shown_warnings(design: Design) -> list[Notice]:
    """The design's warnings, less the note about an n* that nobody asked for."""
    return [x for x in design.warnings if (x.code, x.severity) != ("small_design", "note")]


def _brief_facts(design: Design, unshown: int) -> Iterator[tuple[str, str]]:
    if design.n_star_asked:
        target = _n_star_target(design)
        if design.n is None:
            yield "n*", f"none is sure of {target}"
        else:
            yield "n*", f"{total(design._sizes, design.n)} on g, for {target}"
    share = design._sizes.results.estimate("pte_predictive")
    if math.isfinite(share.ci[0]):
        ends = f"{share.ci[0]:z.0%} to {share.ci[1]:z.0%}"
        yield "Marker", f"predicts {share.value:z.0%} of this trial's effect ({ends})"
    yield "Assumes", protocol.assumptions(design._sizes)
    rest = "a paragraph for the protocol"
    if unshown:
        rest += f" and {unshown} more warning{'s' if unshown > 1 else ''}"
    yield "More", f"summary(detail=True), or --detail: {rest}"


def _in_detail(design: Design) -> list[Block]:
    before, after = split_warnings(shown_warnings(design))
    rescaled = list[Block]()
    if design.goal.effect is not None or design.goal.dropout or design._sizes.weighted:
        key = "Below, only the sample sizes allow for the effect, dropout and weights of the plan."
        rescaled.append(Paragraph(key))
    return [
        _heading(design),
        *before,
        *size_blocks(design),
        Facts(analysis_facts(design.about)),
        *rescaled,
        *comparison(design.candidates, bool(before)),
        *after,
    ]


def size_table(design: Design) -> Table:
    """The sizes for the asked assurance and power."""
    return protocol.size_table(design._sizes)


def size_blocks(design: Design) -> list[Block]:
    """The sizes, the paper's n*, what they assume, and the paragraph for a protocol."""
    sizes, unweighted = design._sizes, list[Block]()
    if sizes.weighted:
        key = (
            "Those sizes are for a weighted analysis. The weights of a ratio metric always recur, "
            "but sampling weights may not. These are for a trial without weights, in the "
            "population that they describe (weighted=False, or --no-weighted):"
        )
        unweighted = [Paragraph(key), protocol.size_table(sizes.unweighted)]
    return [
        Paragraph(_answer(design)),
        size_table(design),
        *unweighted,
        *_n_star(design),
        Paragraph(
            f"The sizes rest on an effect size of {_shown(design.effect_size_g)} for g, and "
            f"{_shown(design.effect_size_y)} for the outcome. {TRANSPORTABILITY}"
        ),
        Paragraph("For the protocol:"),
        Paragraph(design.protocol()),
    ]


def _n_star_target(design: Design) -> str:
    goal = design.goal
    times = "" if goal.kappa == 1 else f"{goal.kappa:g} times "
    return (
        f"at least {times}the power of {goal.n_bar:,} patients on the outcome, which is "
        f"{design.power_y:.1%}"
    )


def _n_star(design: Design) -> list[Block]:
    target, level = _n_star_target(design), percent(design.about.options.level)
    if not design.n_star_asked:
        hint = "To match the power of a given trial on the outcome, give its size as n_bar."
        return [Paragraph(hint)]
    if (enrolled := design._sizes.enrolment(design.n, "g")) is None:
        return [Paragraph(f"No sample size n* is sure of {target}. {design.reason}")]
    answer = (
        f"n* = {design.n:,} patients on g(marker) have an estimated power of {design.power_g:.1%}. "
        f"With {level} confidence they have {target}. Rounded up by arm, that is "
        f"{enrolled.treated:,} treated and {enrolled.control:,} control."
    )
    sizes: dict[str, int | None] = {f"n*, by the one-sided {level} lower bound of RP": design.n}
    for share, n in design.n_shrunk.items():
        sizes[f"  if the effect size of g(marker) shrinks by {percent(share)}"] = n
    sizes["By the point estimate of RP"] = design.n_point
    rows = [[name, total(design._sizes, n)] for name, n in sizes.items()]
    return [Paragraph(answer), Table(["", "Patients in all"], rows)]


def _shown(effect_size: Estimate) -> str:
    scale = max(abs(effect_size.value), effect_size.se)
    return f"{figure(effect_size.value, scale)} ({interval(effect_size.ci, scale)})"
