"""The least sample size that reaches a power, or a bound on the relative power."""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.analysis.design.t_test import PlannedTTest
from jaxsurrogate.engine.options import MAX_PLANNED, Options
from jaxsurrogate.engine.results import Results, distribution_holding_g
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.effects import AllEstimands
from jaxsurrogate.estimands.power import log_power
from jaxsurrogate.inference.intervals import Estimate, critical_value
from jaxsurrogate.runtime.compiling import compiled


class Size(NamedTuple):
    """A total sample size and its confidence interval, with None where no size is enough."""

    n: int | None
    ci: tuple[int | None, int | None]

    @property
    def ends(self) -> str:
        """The interval in words."""
        low, high = self.ci
        if low is None:
            return "-"
        return f"{low:,} or more" if high is None else f"{low:,} to {high:,}"


def with_options(results: Results, **changes: Any) -> Results:
    """The same results, read under other options."""
    options = replace(results.setup.options, **changes)
    return replace(results, setup=replace(results.setup, options=options))


def as_fitted(results: Results, shrinkage: float = 0.0) -> Results:
    """The results with e_g of the fitted ĝ, which a next trial gets, in place of g_opt's."""

    def swap(each: AllEstimands) -> AllEstimands:
        sizes = np.array(each.effect_sizes)
        sizes[..., 0] += (each.fitted_effect_size - sizes[..., 0].mean(-1))[..., None]
        sizes[..., 0] *= 1 - shrinkage
        return each._replace(effect_sizes=sizes)  # type: ignore[arg-type]

    with np.errstate(invalid="ignore"):  # Failed draws stay failed.
        return results.with_distribution(results.distribution.select(swap))


def one_sided_bounds(results: Results) -> list[Results]:
    """The results whose intervals' lower ends are the one-sided bounds that must all hold.

    The fit's spread is about the mean over all the ĝ that might have been fitted. A next trial
    gets this ĝ, and about its effect size the spread is that with ĝ held fixed, which can give
    the lower bound: it lacks a correlation with e_Y that steadies RP. The first is still needed
    where ĝ is mostly noise. The paper's method keeps the paper's rule.
    """
    setup = results.setup
    bound = with_options(results, level=2 * setup.options.level - 1)
    if not setup.method.pooled or setup.own_g is not None:
        return [bound]
    return [bound, bound.with_distribution(distribution_holding_g(setup))]


def by_bound(bound: Results, n_bar: int, kappa: float) -> int | None:
    """The least n at which the lower bound of RP(n, n_bar) reaches κ."""
    if not bound.estimate("effect_size_g").ci[0] > 0:
        return None
    return _smallest(lambda n: bound.rp(n, n_bar).ci[0] >= kappa, bound.setup.options)


def by_estimate(results: Results, n_bar: int, kappa: float) -> int | None:
    """The least n at which the estimate of RP(n, n_bar) reaches κ."""
    if not results.estimate("effect_size_g").value > 0:
        return None
    return _smallest(lambda n: results.rp(n, n_bar).value >= kappa, results.setup.options)


def power_of(effect_size: float, n: int, options: Options) -> float:
    """P(e, n) under the planned test."""
    return math.exp(compiled(log_power, quick_compile=True)(effect_size, float(n), options.rule))


def as_run(n: int | None, power: float, setup: Setup) -> int | None:
    """The size of a trial that is run like this one, given the n that has `power` in theory."""
    losses = PlannedTTest.of(setup)
    return losses.enough(n, power) if losses and n and power < 1 else n


def for_power(effect_size: Estimate, power: float, setup: Setup) -> Size:
    """The least n with this power, at the estimate and at the ends of its interval."""

    def needed(size: float) -> int | None:
        if not size > 0:
            return None
        n = _smallest(lambda n: power_of(size, n, setup.options) >= power, setup.options)
        return as_run(n, power, setup)

    return Size(needed(effect_size.value), (needed(effect_size.ci[1]), needed(effect_size.ci[0])))


def fitted_g_for_power(results: Results, power: float) -> Size:
    """The size with this power on the fitted ĝ."""
    return for_power(as_fitted(results).estimate("effect_size_g"), power, results.setup)


def both_for_power(results: Results, power: float) -> tuple[Size, Size]:
    """The sizes with this power on the fitted ĝ, and on the outcome."""
    on_y = for_power(results.estimate("effect_size_y"), power, results.setup)
    return fitted_g_for_power(results, power), on_y


def for_assurance(effect_size: Estimate, power: float, setup: Setup) -> int | None:
    """The least n with this power on average, if the effect size is normal about its estimate."""
    size, se = effect_size.value, effect_size.se
    z, wanted = critical_value(1 - setup.options.alpha), NormalDist().inv_cdf(power)

    def enough(n: int) -> bool:
        return math.sqrt(n) * size - z >= wanted * math.sqrt(1 + n * se**2)

    return as_run(_smallest(enough, setup.options), power, setup) if size > 0 else None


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
