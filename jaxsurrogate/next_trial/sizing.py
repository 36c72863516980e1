"""The least sample size that reaches a power, or a bound on the relative power."""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.engine.options import MAX_PLANNED, Options
from jaxsurrogate.engine.results import Results, distribution_holding_g
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.effects import AllEstimands
from jaxsurrogate.estimands.power import log_power
from jaxsurrogate.inference.cr2 import arm_regressions, degrees_of_freedom
from jaxsurrogate.inference.intervals import Estimate, critical_value
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.weighting.model import leverage_correction

_FEWEST_DEGREES = 2


class PlannedTTest(NamedTuple):
    """What a next trial with clusters or covariates loses to its small size.

    Such a trial has few degrees of freedom, and pays for estimating its regression. Its size is the
    least at which its t test has the power that the normal approximation promised.

    Attributes:
        size: The mean patients in a cluster; 1 without clusters.
        whole: Whether whole clusters are randomised.
        df_per_unit: The degrees of freedom that each cluster or patient adds.
        df_used: Those that the arms' means and the covariates use up.
        terms: The number of covariate terms.
        alpha: The test's two-sided level.
        allocation: The treated share.
    """

    size: float
    whole: bool
    df_per_unit: float
    df_used: float
    terms: int
    alpha: float
    allocation: float

    @classmethod
    def of(cls, setup: Setup) -> "PlannedTTest | None":
        """None for a simple trial."""
        if not setup.weighting.has_design_effect:
            return None
        units, covariates, options = setup.units, setup.trial.covariates, setup.options
        terms = 0 if covariates is None else covariates.values.shape[1]
        rest = terms, options.alpha, options.allocation
        if setup.trial.clusters is None:
            return cls(1.0, False, 1.0, 2 + 2 * terms, *rest)
        # The next trial has these clusters, but is unweighted and loses nobody.
        trial, ones = setup.trial, np.ones(len(setup.trial))
        trial = replace(trial, case_weights=None)
        # Its degrees of freedom are the least: those of errors that a cluster's patients share.
        df = degrees_of_freedom(arm_regressions(trial, 0 * ones, ones), correlation=1.0)
        df_used = float(np.sum(1 - 1 / leverage_correction(trial, ones)))
        size, whole = len(setup.trial) / units.count, bool(setup.trial.unit_arms.max() < 2)
        return cls(size, whole, df / (units.count - df_used), df_used, *rest)

    def units(self, n: int) -> int:
        """The clusters that hold n patients."""
        return math.ceil((n - 0.5) / self.size)

    def power(self, effect_size: float, n: int) -> float:
        """That of the t test with n patients; 0 if it has too few degrees of freedom."""
        from scipy.special import nctdtr

        left = self.units(n) - self.df_used
        df, spare = self.df_per_unit * left, n - 2 * self.terms - 4
        if left < _FEWEST_DEGREES - 0.1 or spare <= 0:
            return 0.0
        # Chance imbalance in the covariates, of patients or of whole clusters, adds variance.
        of_clusters = max(self.df_used - 2, 0) / 2 if self.whole else 0
        inflation = 1 + max(self.terms / spare, of_clusters / max(left - 2, 1))
        shift = effect_size * math.sqrt(n / inflation)
        miss = float(nctdtr(df, shift, critical_value(1 - self.alpha, df)))
        return float(shift > 0) if math.isnan(miss) else 1 - miss

    def enough(self, n: int, power: float) -> int:
        """The size that has `power`, given the n that has it by the normal approximation."""
        shift = critical_value(1 - self.alpha) + critical_value(2 * power - 1)
        units = math.ceil(n / self.size - 1e-9)
        while shift > 0 and self.power(shift / math.sqrt(n), round(units * self.size)) < power:
            units += max(1, units // 1000)
        if self.whole:
            shares = self.allocation, 1 - self.allocation
            units = sum(max(math.ceil(units * share - 1e-9), 2) for share in shares)
        return round(units * self.size)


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
