"""Size a next trial that measures only the marker."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.analysis import record
from jaxsurrogate.analysis.options import MAX_PLANNED, Options
from jaxsurrogate.analysis.results import Results, compute
from jaxsurrogate.core.effects import Estimands
from jaxsurrogate.core.power import log_power
from jaxsurrogate.displayable import Displayable, jsonable
from jaxsurrogate.inference.compiling import compiled
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.keywords import number, settle, whole_number
from jaxsurrogate.problems import InputError, Notice

SMALL_ARM = 20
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
        settle(
            self,
            n_bar=whole_number("n_bar", self.n_bar, 1, MAX_PLANNED),
            kappa=number("kappa", self.kappa),
            power=number("power", self.power, 0, 1),
            shrinkage=tuple(
                0.0 if np.array_equal(share, 0) else number("shrinkage", share, 0, 1)
                for share in shares
            ),
        )


class Size(NamedTuple):
    """A total sample size and its confidence interval, with None where no size is enough."""

    n: int | None
    ci: tuple[int | None, int | None]


@dataclass(frozen=True, eq=False, repr=False)
class Design(Displayable):
    """What `Fit.sample_size` returns. Sizes are totals over both arms, or None if none is enough.

    Attributes:
        n: n*, the smallest size at which the one-sided lower bound of RP(n*, n̄) reaches κ.
        reason: Why `n` is None; else None.
        n_point: The smallest size at which the estimate of RP reaches κ.
        n_shrunk: n* if the effect size of g(S) shrinks, by each share asked for.
        n_for_power_g: The size, with `n` and `ci`, at which a test on g(S) has the target power.
        n_for_power_y: The same for a test on the outcome.
        power_g: The estimated power of the test on g(S) with n* patients.
        power_y: That of the test on the outcome with n̄ patients.
        effect_size_g: Δ_g / σ_g of the fitted g, noise and all.
        effect_size_y: Δ / σ.
        warnings: Those of the design, then those of the fit.
    """

    _view = "design"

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
    _goal: Goal
    _results: Results

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        setup = self._results.setup
        shown = {
            name: value._asdict() if isinstance(value, Size) else value
            for name, value in vars(self).items()
            if not name.startswith("_")
        }
        return jsonable(
            {"format": record.FORMAT}
            | shown
            | {"assumption": TRANSPORTABILITY, "rows": record.counts(setup.trial)}
            | {"settings": record.settings(setup) | vars(self._goal)}
        )


def plan_trial(results: Results, goal: Goal, warnings: Sequence[Notice], **changes: Any) -> Design:
    """The design. `changes` holds `alpha`, `allocation` and `level`, None to keep each."""
    results = _under(results, {name: value for name, value in changes.items() if value is not None})
    options, fitted = results.setup.options, _as_fitted(results)
    size_g, size_y = fitted.estimate("effect_size_g"), fitted.estimate("effect_size_y")
    n = _by_bound(fitted, goal)
    power_y = _power(size_y.value, goal.n_bar, options)

    def point_reaches(n: int) -> bool:
        return size_g.value > 0 and fitted.rp(n, goal.n_bar).value >= goal.kappa

    return Design(
        n=n,
        reason=None if n else _reason(fitted, goal, power_y),
        n_point=_smallest(point_reaches, options),
        n_shrunk={share: _by_bound(_as_fitted(results, share), goal) for share in goal.shrinkage},
        n_for_power_g=_for_power(size_g, goal.power, options),
        n_for_power_y=_for_power(size_y, goal.power, options),
        power_g=_power(size_g.value, n, options) if n else None,
        power_y=power_y,
        effect_size_g=size_g,
        effect_size_y=size_y,
        warnings=[*_cautions(n, options), *warnings],
        _goal=goal,
        _results=results,
    )


def _with_options(results: Results, **changes: Any) -> Results:
    options = replace(results.setup.options, **changes)
    return replace(results, setup=replace(results.setup, options=options))


def _under(results: Results, changes: dict[str, Any]) -> Results:
    """The results for the planned trial. Only another allocation changes the estimands."""
    planned = _with_options(results, **changes)
    setup = planned.setup
    if setup.options.level <= 0.5:
        raise InputError("A one-sided lower bound needs a level above 0.5, such as 0.95.")
    if setup.options.allocation == results.setup.options.allocation:
        return planned
    allocation: Any = np.dtype(setup.options.precision).type(setup.options.allocation)
    plan = replace(setup.plan, frame=setup.plan.frame._replace(allocation=allocation))
    return compute(replace(setup, plan=plan))


def _as_fitted(results: Results, shrinkage: float = 0.0) -> Results:
    """The results with e_g of the fitted ĝ, which a next trial gets, in place of g_opt's."""

    def swap(each: Estimands) -> Estimands:
        sizes = np.array(each.effect_sizes)
        sizes[..., 0] += (each.fitted_effect_size - sizes[..., 0].mean(-1))[..., None]
        sizes[..., 0] *= 1 - shrinkage
        return each._replace(effect_sizes=sizes)  # type: ignore[arg-type]

    with np.errstate(invalid="ignore"):  # Failed draws stay failed.
        return results.by(results.spread.select(swap))


def _one_sided(results: Results) -> Results:
    """The same results, with intervals whose lower end is a one-sided bound."""
    return _with_options(results, level=2 * results.setup.options.level - 1)


def _by_bound(fitted: Results, goal: Goal) -> int | None:
    bounds = _one_sided(fitted)
    if not bounds.estimate("effect_size_g").ci[0] > 0:
        return None
    return _smallest(lambda n: bounds.rp(n, goal.n_bar).ci[0] >= goal.kappa, fitted.setup.options)


def _smallest(enough: Callable[[int], bool], options: Options) -> int | None:
    """The least total that is enough and gives each arm two patients, by bisection."""
    high = math.ceil(2 / min(options.allocation, 1 - options.allocation) - 1e-9)
    low = high - 1
    while not enough(high):
        if high >= MAX_PLANNED:
            return None
        low, high = high, min(2 * high, MAX_PLANNED)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _power(effect_size: float, n: int, options: Options) -> float:
    return math.exp(compiled(log_power)(effect_size, float(n), options.rule))


def _for_power(effect_size: Estimate, power: float, options: Options) -> Size:
    def needed(size: float) -> int | None:
        return _smallest(lambda n: _power(size, n, options) >= power, options) if size > 0 else None

    return Size(needed(effect_size.value), (needed(effect_size.ci[1]), needed(effect_size.ci[0])))


def _reason(fitted: Results, goal: Goal, power_y: float) -> str:
    bounds = _one_sided(fitted)
    size_g, size_y = bounds.estimate("effect_size_g"), bounds.estimate("effect_size_y")
    most = _power(size_y.ci[1], goal.n_bar, fitted.setup.options)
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


def _cautions(n: int | None, options: Options) -> Iterator[Notice]:
    if n and n * min(options.allocation, 1 - options.allocation) < SMALL_ARM:
        message = (
            f"With n* = {n}, an arm has under {SMALL_ARM} patients. Power here is the normal "
            "approximation, and the t test of so small a trial has somewhat less: add two or "
            "three patients to each arm."
        )
        yield Notice("small_design", message)
