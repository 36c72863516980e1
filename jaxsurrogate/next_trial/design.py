"""Size a next trial that measures only the marker."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxsurrogate.engine.metadata import Metadata, analysis_facts
from jaxsurrogate.engine.results import Results, compute
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.next_trial import sizing
from jaxsurrogate.next_trial.candidates import Candidates, candidates, comparison
from jaxsurrogate.next_trial.sizing import PlannedTest, Size
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    figure,
    interval,
    split_warnings,
)
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, jsonable
from jaxsurrogate.support.arrays import as_leaf
from jaxsurrogate.support.keywords import number, set_frozen_fields, whole_number
from jaxsurrogate.support.problems import InputError, Notice, by_severity, serious
from jaxsurrogate.support.sizes import MAX_PLANNED

SMALL_ARM = 20
USUAL_N_BAR = 50
TRANSPORTABILITY = (
    "These sizes assume transportability: that the effect size of g(marker), Δ_g / σ_g, will be "
    "the same in the next trial as in this one. That needs the same kind of patient, treatment "
    "and assay, and these data cannot check it."
)


@dataclass(frozen=True)
class Goal:
    """What the next trial is to achieve. `Fit.sample_size` explains each field."""

    n_bar: int
    kappa: float
    power: float
    shrinkage: Any

    def __post_init__(self) -> None:
        shares = [self.shrinkage] if np.ndim(self.shrinkage) == 0 else self.shrinkage
        set_frozen_fields(
            self,
            n_bar=whole_number("n_bar", self.n_bar, 1, MAX_PLANNED),
            kappa=number("kappa", self.kappa),
            power=number("power", self.power, 0, 1),
            shrinkage=tuple(
                0.0 if np.array_equal(share, 0) else number("shrinkage", share, 0, 1)
                for share in shares
            ),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Design(Displayable):
    """What `Fit.sample_size` returns. Sizes are totals over both arms, or None if none is enough.

    Attributes:
        n: n*, the smallest size at which the one-sided lower bound of RP(n*, n̄) reaches κ. It
            does not depend on `power`: for that, see `n_for_assurance` and `n_for_power_g`.
        reason: Why `n` is None; else None.
        n_point: The smallest size at which the estimate of RP reaches κ.
        n_shrunk: n* if the effect size of g(S) shrinks, by each share asked for.
        n_for_power_g: The size, with `n` and `ci`, at which a test on g(S) has the target power.
        n_for_power_y: The same for a test on the outcome.
        power_g: The estimated power of the test on g(S) with n* patients.
        power_y: That of the test on the outcome with n̄ patients.
        effect_size_g: Δ_g / σ_g of the fitted g, with its sampling noise left in.
        effect_size_y: Δ / σ.
        warnings: Those of the design and of the fit, the most severe first.
        cluster_size: The mean patients in a cluster, of this trial and the next; None without.
        goal: The `n_bar`, `kappa`, `power` and `shrinkage` that were asked for.
        about: What was analysed, with the options of the planned trial.
        n_for_assurance: The least size at which the power of a test on g(S), averaged over the
            uncertainty in its effect size, reaches the target.
        n_star_asked: Whether an argument for n* was given, so that the printout shows it.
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
    _results: Results
    n_for_assurance: int | None
    n_star_asked: bool

    @property
    def clusters(self) -> int | None:
        """n* in clusters; None without clusters, or without n*."""
        return self.in_clusters(self.n)

    @cached_property
    def candidates(self) -> Candidates:
        """`Fit.candidates` for the planned trial."""
        planned = self._results.with_options(n_bar=(self.goal.n_bar,))
        return candidates(planned, self.goal.power, [])

    def in_clusters(self, n: int | None) -> int | None:
        """Any of the sizes as a number of clusters; None without clusters."""
        return round(n / self.cluster_size) if n and self.cluster_size else None

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        shown = {
            name: value._asdict() if isinstance(value, Size) else value
            for name, value in vars(self).items()
            if name not in ("goal", "about", "candidates", "_results", "n_star_asked")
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
        before, after = split_warnings(self.warnings)
        return [
            Heading(f"A next trial on {self.about.marker} alone"),
            *before,
            *size_blocks(self),
            Facts([planned_trial(self), *analysis_facts(self.about)]),
            *comparison(self.candidates, bool(before)),
            *after,
        ]


def plan_trial(
    results: Results, goal: Goal, warnings: Sequence[Notice], n_star_asked: bool, **changes: Any
) -> Design:
    """The design. `changes` holds `alpha`, `allocation` and `level`, None to keep each."""
    results = _under(results, {name: value for name, value in changes.items() if value is not None})
    test, fitted = PlannedTest.of(results.about), sizing.as_fitted(results)
    size_g, size_y = fitted.estimate("effect_size_g"), fitted.estimate("effect_size_y")
    bounds = sizing.one_sided_bounds(results)
    power_y = test.normal_power(size_y.value, goal.n_bar)
    matched = goal.kappa * power_y

    def n_star(shrinkage: float) -> tuple[int | None, Results]:
        """n*, and the bound that decides it."""
        shrunk = [sizing.as_fitted(bound, shrinkage) for bound in bounds]
        sizes = [(sizing.by_bound(test, each, goal.n_bar, goal.kappa), each) for each in shrunk]
        n, deciding = max(sizes, key=lambda each: each[0] or math.inf)
        return test.for_t_test(n, matched), deciding

    (n, deciding), for_power = n_star(0.0), test.for_power(size_g, goal.power)
    small = _small_design(for_power.n, n, n_star_asked, test.allocation)
    return Design(
        n=n,
        reason=None if n else _reason(test, deciding, goal, power_y),
        n_point=test.for_t_test(sizing.by_estimate(test, fitted, goal.n_bar, goal.kappa), matched),
        n_shrunk={share: n_star(share)[0] for share in goal.shrinkage},
        n_for_power_g=for_power,
        n_for_power_y=test.for_power(size_y, goal.power),
        power_g=test.power(size_g.value, n) if n else None,
        power_y=power_y,
        effect_size_g=size_g,
        effect_size_y=size_y,
        warnings=by_severity([*(() if test.t_test else small), *warnings]),
        cluster_size=test.t_test.size if test.t_test and results.about.trial.clusters else None,
        goal=goal,
        about=results.about,
        _results=results,
        n_for_assurance=test.for_assurance(size_g, goal.power),
        n_star_asked=n_star_asked,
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
    most = test.normal_power(size_y.ci[1], goal.n_bar)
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
    for_power: int | None, n_star: int | None, n_star_asked: bool, allocation: float
) -> Iterator[Notice]:
    least = SMALL_ARM / min(allocation, 1 - allocation)
    sizes = {"the paper's n*": n_star, "n": for_power}
    if small := {name: n for name, n in sizes.items() if n and n < least}:
        message = (
            f"With {' or '.join(f'{name} = {n}' for name, n in small.items())}, an arm has under "
            f"{SMALL_ARM} patients. Power here is the normal approximation, and the t test of so "
            "small a trial has somewhat less: add two or three patients to each arm."
        )
        yield Notice("small_design", message, "caution" if n_star_asked or "n" in small else "note")


def planned_trial(design: Design) -> tuple[str, str]:
    """The allocation and the test that the sizes are for."""
    options = design.about.options
    tails = "either direction" if options.two_sided else "the observed direction"
    return "Next trial", (
        f"{100 * options.allocation:.3g}% treated; two-sided α = {options.alpha:g}; power counts "
        f"rejections in {tails}"
    )


def size_table(design: Design) -> Table:
    """The sizes for the asked power."""
    power, raw = f"{100 * design.goal.power:g}%", design.candidates.sizes["identity"]
    sizes = {"g(marker)": design.n_for_power_g, "Raw marker": raw, "Outcome": design.n_for_power_y}
    rows = [[name, _total(design, size.n), size.ends] for name, size in sizes.items()]
    rows.insert(1, [f"  for {power} assurance", _total(design, design.n_for_assurance), ""])
    return Table(["Test on", f"n for {power} power", f"{_level(design)} interval"], rows)


def size_blocks(design: Design) -> list[Block]:
    """The sizes for the asked power, then the paper's n*, and what they assume."""
    return [
        Paragraph(_answer(design)),
        size_table(design),
        *_n_star(design),
        Paragraph(
            f"The sizes rest on an effect size of {_shown(design.effect_size_g)} for g as fitted, "
            f"and {_shown(design.effect_size_y)} for the outcome. {TRANSPORTABILITY}"
        ),
    ]


def _level(design: Design) -> str:
    return f"{100 * design.about.options.level:g}%"


def _answer(design: Design) -> str:
    power, n = f"{100 * design.goal.power:g}%", design.n_for_power_g.n
    if n is None:
        return f"No sample size gives a test on g(marker) {power} power."
    answer = f"A test on g(marker) has {power} power with {n:,} patients in all. "
    assurance = "Its assurance, which is its power averaged over the uncertainty in the effect size"
    if design.n_for_assurance is None:
        answer += f"{assurance}, reaches {power} at no size."
    else:
        answer += f"{assurance}, is {power} with {design.n_for_assurance:,}."
    if serious(design.warnings):
        answer += " Given the serious warnings, these sizes are no reason to run such a trial."
    return answer


def _n_star(design: Design) -> list[Block]:
    goal = design.goal
    times = "" if goal.kappa == 1 else f"{goal.kappa:g} times "
    target = (
        f"at least {times}the power of {goal.n_bar:,} patients on the outcome, which is "
        f"{design.power_y:.1%}"
    )
    if not design.n_star_asked:
        text = "To match the power of a given trial on the outcome, give its size as n_bar."
        return [Paragraph(text)]
    if design.n is None:
        return [Paragraph(f"No sample size n* is sure of {target}. {design.reason}")]
    share = design.about.options.allocation
    treated, control = (math.ceil(round(design.n * part, 6)) for part in (share, 1 - share))
    split = f"Rounded up by arm: {treated:,} treated and {control:,} control."
    if design.clusters is not None:
        split = f"That is {design.clusters:,} clusters of {design.cluster_size:.3g} on average."
    answer = (
        f"n* = {design.n:,} patients on g(marker) have an estimated power of {design.power_g:.1%}. "
        f"With {_level(design)} confidence they have {target}. {split}"
    )
    sizes: dict[str, int | None] = {
        f"n*, by the one-sided {_level(design)} lower bound of RP": design.n
    }
    for share, n in design.n_shrunk.items():
        sizes[f"  if the effect size of g(marker) shrinks by {100 * share:g}%"] = n
    sizes["By the point estimate of RP"] = design.n_point
    rows = [[name, _total(design, n)] for name, n in sizes.items()]
    return [Paragraph(answer), Table(["", "Patients in all"], rows)]


def _total(design: Design, n: int | None) -> str:
    clusters = design.in_clusters(n)
    return "none" if n is None else f"{n:,}" + (f" in {clusters:,} clusters" if clusters else "")


def _shown(effect_size: Estimate) -> str:
    scale = max(abs(effect_size.value), effect_size.se)
    return f"{figure(effect_size.value, scale)} ({interval(effect_size.ci, scale)})"
