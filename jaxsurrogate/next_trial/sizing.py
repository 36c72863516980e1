"""The least sample size that reaches a power, or a bound on the relative power."""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.metadata import Metadata
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import Results, distribution_holding_g
from jaxsurrogate.estimands.effects import AllEstimands
from jaxsurrogate.estimands.power import PowerRule, log_power
from jaxsurrogate.inference.cr2 import arm_regressions, degrees_of_freedom
from jaxsurrogate.inference.intervals import Estimate, critical_value
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.sizes import least_size
from jaxsurrogate.weighting.clusters import leverage_correction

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
    def of(cls, trial: TrialData, options: Options) -> "PlannedTTest | None":
        """None for a trial without clusters or covariates."""
        if trial.clusters is None and trial.covariates is None:
            return None
        terms = 0 if trial.covariates is None else trial.covariates.values.shape[1]
        rest = terms, options.alpha, options.allocation
        if trial.clusters is None:
            return cls(1.0, False, 1.0, 2 + 2 * terms, *rest)
        # The next trial has these clusters, but is unweighted and loses nobody.
        trial, ones, count = (
            replace(trial, case_weights=None),
            np.ones(len(trial)),
            len(trial.unit_arms),
        )
        # Its degrees of freedom are the least: those of errors that a cluster's patients share.
        df = degrees_of_freedom(arm_regressions(trial, 0 * ones, ones), correlation=1.0)
        df_used = float(np.sum(1 - 1 / leverage_correction(trial, ones)))
        whole = bool(trial.unit_arms.max() < 2)
        return cls(len(trial) / count, whole, df / (count - df_used), df_used, *rest)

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

    def enough(self, n: int, power: float) -> int | None:
        """The size that has `power`, given the n that has it by the normal approximation."""
        shift = critical_value(1 - self.alpha) + critical_value(2 * power - 1)

        def reaches(units: int) -> bool:
            return shift <= 0 or self.power(shift / math.sqrt(n), round(units * self.size)) >= power

        units = least_size(reaches, math.ceil(n / self.size - 1e-9))
        if units and self.whole:
            shares = self.allocation, 1 - self.allocation
            units = sum(max(math.ceil(units * share - 1e-9), 2) for share in shares)
        return units and round(units * self.size)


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


class PlannedTest(NamedTuple):
    """The test that a next trial will run.

    Attributes:
        rule: Its critical value, and which rejections count.
        allocation: Its treated share.
        t_test: What it loses to few degrees of freedom; None without clusters or covariates.
    """

    rule: PowerRule
    allocation: float
    t_test: PlannedTTest | None

    @classmethod
    def of(cls, about: Metadata) -> "PlannedTest":
        """That of a trial which is analysed like this one."""
        options = about.options
        return cls(options.rule, options.allocation, PlannedTTest.of(about.trial, options))

    def normal_power(self, effect_size: float, n: int) -> float:
        """P(e, n), the power by the normal approximation."""
        return math.exp(compiled(log_power, quick_compile=True)(effect_size, float(n), self.rule))

    def power(self, effect_size: float, n: int) -> float:
        """The power, with any loss to few degrees of freedom."""
        if self.t_test:
            return self.t_test.power(effect_size, n)
        return self.normal_power(effect_size, n)

    def least(self, enough: Callable[[int], bool]) -> int | None:
        """The least total that is enough, and that gives each arm two patients."""
        return least_size(enough, math.ceil(2 / min(self.allocation, 1 - self.allocation) - 1e-9))

    def for_t_test(self, n: int | None, power: float) -> int | None:
        """The size to run, given the n that has `power` by the normal approximation."""
        return self.t_test.enough(n, power) if self.t_test and n and power < 1 else n

    def for_power(self, effect_size: Estimate, power: float) -> Size:
        """The least n with this power, at the estimate and at the ends of its interval."""

        def needed(size: float) -> int | None:
            if not size > 0:
                return None
            return self.for_t_test(self.least(lambda n: self.normal_power(size, n) >= power), power)

        low, high = effect_size.ci
        return Size(needed(effect_size.value), (needed(high), needed(low)))

    def for_assurance(self, effect_size: Estimate, power: float) -> int | None:
        """The least n with this power on average, if the effect size is normally distributed."""
        size, se, wanted = effect_size.value, effect_size.se, NormalDist().inv_cdf(power)
        z = float(np.asarray(self.rule.critical))

        def enough(n: int) -> bool:
            return math.sqrt(n) * size - z >= wanted * math.sqrt(1 + n * se**2)

        return self.for_t_test(self.least(enough), power) if size > 0 else None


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
    bound = results.with_options(level=2 * setup.intervals.level - 1)
    if not setup.method.pooled or setup.own_g is not None:
        return [bound]
    return [bound, bound.with_distribution(distribution_holding_g(setup))]


def by_bound(test: PlannedTest, bound: Results, n_bar: int, kappa: float) -> int | None:
    """The least n at which the lower bound of RP(n, n_bar) reaches κ."""
    if not bound.estimate("effect_size_g").ci[0] > 0:
        return None
    return test.least(lambda n: bound.rp(n, n_bar).ci[0] >= kappa)


def by_estimate(test: PlannedTest, results: Results, n_bar: int, kappa: float) -> int | None:
    """The least n at which the estimate of RP(n, n_bar) reaches κ."""
    if not results.estimate("effect_size_g").value > 0:
        return None
    return test.least(lambda n: results.rp(n, n_bar).value >= kappa)


def fitted_g_for_power(results: Results, power: float) -> Size:
    """The size with this power on the fitted ĝ."""
    size = as_fitted(results).estimate("effect_size_g")
    return PlannedTest.of(results.about).for_power(size, power)


def both_for_power(results: Results, power: float) -> tuple[Size, Size]:
    """The sizes with this power on the fitted ĝ, and on the outcome."""
    on_y = PlannedTest.of(results.about).for_power(results.estimate("effect_size_y"), power)
    return fitted_g_for_power(results, power), on_y
