"""Run the estimator on a prepared trial, and read estimates off its distribution."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsurrogate.engine.draws import compile_draws_ahead, resample_theta, theta_of_weights
from jaxsurrogate.engine.first_order import FirstOrder, first_order
from jaxsurrogate.engine.metadata import Metadata
from jaxsurrogate.engine.roughness import oversmooths
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.effects import AllEstimands
from jaxsurrogate.inference import intervals
from jaxsurrogate.inference.distribution import SamplingDistribution, from_jacobian
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.inference.relative_power import PowerQuery, rp_with_ellipse
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.support.problems import InputError

SCALARS = ("delta", "delta_g", "pte", "sigma", "sigma_g", "effect_size_y", "effect_size_g")
# Each share of Δ, and the effect that it is the share of.
SHARES = {"pte": "delta_g", "pte_predictive": "delta_predictive"}
# The same for each effect size.
_SIZES = {"effect_size_y": "delta", "effect_size_g": "delta_g"}
# What the rule of thumb is divided by where it flattens the outcome. Cross-validation chooses about
# as much on such curves.
NARROWING = 4


@dataclass(frozen=True, eq=False)
class Results:
    """Everything that is computed for a fit.

    Attributes:
        setup: The prepared trial.
        linear: The estimands' distribution by the delta method.
        distribution: Their distribution by the method that was asked for.
        slope: As in `FirstOrder`.
        fits: As in `FirstOrder`.
        oversmoothed: Whether g misses structure that the outcome shows.
        narrowed: Whether it did at the rule of thumb, which was then narrowed.
    """

    setup: Setup
    linear: SamplingDistribution
    distribution: SamplingDistribution
    slope: AllEstimands
    fits: GridTransformation
    oversmoothed: bool = False
    narrowed: bool = False
    _estimates: dict[str, Estimate] = field(default_factory=dict, init=False, repr=False)
    _powers: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def with_distribution(self, distribution: SamplingDistribution) -> "Results":
        """The same results with another distribution of the estimands."""
        return replace(self, distribution=distribution)

    @property
    def by_delta_method(self) -> "Results":
        """The results as `se="delta"` gives them, with no trace of any draws."""
        plain = self.with_options(se="delta", interval="auto", weights=None)
        return plain.with_distribution(self.linear)

    @property
    def interval(self) -> str:
        """The kind of interval in use, which is `"fieller"` for Fieller's and the ellipse's."""
        return self.setup.intervals.kind(self.distribution)

    def select(self, name: str) -> SamplingDistribution:
        """The distribution of one of `SCALARS`, or of any field of `AllEstimands`."""
        if name.startswith("effect_size_"):
            column = int(name == "effect_size_y")
            return self.distribution.select(lambda e: e.effect_sizes[..., column].mean(-1))
        return self.distribution.select(attrgetter(name))

    def estimate(self, name: str) -> Estimate:
        """The estimate of one of `SCALARS` or `SHARES`."""
        if name not in self._estimates:
            own = self.select(name)
            self._estimates[name] = (
                self.fieller_estimate(own, self.select(SHARES[name]))
                if name in SHARES
                else self._scalar_estimate(own, _SIZES.get(name))
            )
        return self._estimates[name]

    def _scalar_estimate(self, own: SamplingDistribution, effect: str | None) -> Estimate:
        """An effect size is 0 if its `effect` is, so its interval holds 0 if that may be chance."""
        rule = self.setup.intervals
        found = rule.scalar(own)
        if effect and intervals.may_be_zero(self.select(effect), rule.level):
            return replace(found, ci=(min(found.ci[0], 0.0), max(found.ci[1], 0.0)))
        return found

    def fieller_estimate(
        self, ratio: SamplingDistribution, effect: SamplingDistribution
    ) -> Estimate:
        """The estimate of `ratio`, which is `effect` over Δ."""
        return self.setup.intervals.ratio(ratio, effect, self.select("delta"))

    @property
    def critical(self) -> float:
        """The z of the intervals, or with clusters their t."""
        return intervals.critical_value(self.setup.intervals.level, self.linear.units.df)

    def rp_distribution(self, n: float, n_bar: float) -> tuple[SamplingDistribution, Any]:
        """The distribution of RP(n, n_bar), and its ellipse interval if that is the kind in use."""
        options = self.setup.options
        query = PowerQuery(float(n), float(n_bar), options.rule)
        z = self.critical if self.interval == "fieller" else 0.0
        found = self._powers.get(query) or rp_with_ellipse(self.select("effect_sizes"), query, z)
        if n == n_bar and (n in options.n_bar or n == self.shown_size):
            self._powers[query] = found
        return found

    def rp(self, n: float, n_bar: float) -> Estimate:
        """The estimate of RP(n, n_bar)."""
        distribution, ends = self.rp_distribution(n, n_bar)
        return (
            intervals.estimate(distribution, ends)
            if self.interval == "fieller"
            else self.setup.intervals.scalar(distribution)
        )

    def select_all(self) -> dict[str, SamplingDistribution]:
        """The distribution of every estimand that tables list, by its name there."""
        powers = {k: self.rp_distribution(n, n)[0] for k, n in self.rp_sizes.items()}
        scalars = {name: self.select(name) for name in SCALARS}
        return scalars | powers | {"pte_predictive": self.select("pte_predictive")}

    def resampled(self, name: str | None = None, resamples: int | None = None) -> "Results":
        """The results with θ refitted at each draw of the named scheme; by default, of `se`."""
        setup = self.setup if resamples is None else self.setup.with_options(resamples=resamples)
        return self.with_distribution(resample_theta(setup, self.linear, self.fits, name))

    @property
    def for_differences(self) -> "Results":
        """These results with exact draws, since a paired difference may have a far smaller SE."""
        if self.distribution.control_variate and self.setup.options.refit == "auto":
            return self._refitted_exactly
        return self

    @cached_property
    def _refitted_exactly(self) -> "Results":
        return self.with_options(refit="exact").resampled()

    def bandwidth_slopes(self) -> "Results":
        """Results whose two influence values are the derivatives in each arm's log bandwidth."""
        return self.with_distribution(from_jacobian(self.linear.value, self.slope, 2))

    def with_options(self, **changes: object) -> "Results":
        """The same results, read under other options."""
        return replace(self, setup=self.setup.with_options(**changes))

    @property
    def rp_sizes(self) -> dict[str, int]:
        """Each size at which tables give RP, under its name there."""
        return self.setup.options.rp_sizes

    @property
    def shown_size(self) -> int:
        """The size at which text gives RP, if it gives it at one."""
        return self.setup.options.shown_sizes(self.estimate("effect_size_y").value)[0]

    @property
    def with_shown_size(self) -> "Results":
        """The same results, whose tables also give RP at `shown_size`."""
        return self.with_options(n_bar=[*self.setup.options.n_bar, self.shown_size])

    def estimates(self, *names: str) -> dict[str, Estimate]:
        """The named estimates, where `"rp"` stands for RP at each of `rp_sizes`."""
        found: dict[str, Estimate] = {}
        for name in names:
            if name == "rp":
                found |= {key: self.rp(n, n) for key, n in self.rp_sizes.items()}
            else:
                found[name] = self.estimate(name)
        return found

    @cached_property
    def about(self) -> Metadata:
        """What was analysed, and how."""
        setup, drawn = self.setup, self.distribution
        return Metadata(
            trial=setup.trial,
            options=setup.options,
            direction=setup.direction,
            discrete=setup.discrete,
            levels=setup.layout.grid.atoms,
            smoothed=setup.smoothed,
            bandwidth=tuple(map(float, setup.bandwidth)),
            bandwidth_units=setup.bandwidth_units,
            df=self.linear.units.df,
            interval=self.interval,
            draws=None if drawn.draws is None else len(drawn.finite),
            refit=drawn.refit,
            narrowed=self.narrowed,
        )


def _first_order(setup: Setup, factor: float = 1.0) -> FirstOrder:
    return first_order(setup.plan, setup.ones, float(factor) * setup.bandwidth)


def linear_at(setup: Setup, factor: float) -> SamplingDistribution:
    """The delta method's distribution at a multiple of the bandwidth, which is held fixed."""
    first = _first_order(setup, factor)
    return setup.sampling.from_jacobian(first.value, first.jacobian)


def final_bandwidth(
    setup: Setup, first: FirstOrder | None = None
) -> tuple[Setup, FirstOrder, bool]:
    """The set-up with its final bandwidth, θ there, and whether g still flattens the outcome."""
    first = _first_order(setup) if first is None else first
    oversmoothed, may_narrow = oversmooths(setup, first.fits), setup.provisional
    setup = replace(setup, provisional=False)
    narrow = max(setup.rule_of_thumb / NARROWING, setup.bandwidth_limits[0])
    if oversmoothed and may_narrow and narrow < setup.rule_of_thumb:
        return final_bandwidth(replace(setup, bandwidth=np.full_like(setup.bandwidth, narrow)))
    return setup, first, oversmoothed


def compute(setup: Setup, first: FirstOrder | None = None) -> Results:
    """Estimate, and measure the distribution. A study passes `first`, computed in a batch."""
    asked = setup.bandwidth
    if first is None:
        compile_draws_ahead(setup)
    setup, first, oversmoothed = final_bandwidth(setup, first)
    jacobian = first.jacobian
    if setup.selection is not None and setup.options.selection_se:
        moves = setup.selection.influence(setup.plan, setup.ones)
        jacobian = jax.tree.map(lambda j, slope: j + slope @ moves, jacobian, first.slope)
    sampling = setup.sampling
    linear = sampling.from_jacobian(first.value, jacobian)
    _require_finite(linear, setup.method.remedy)
    narrowed = setup.bandwidth is not asked
    results = Results(setup, linear, linear, first.slope, first.fits, oversmoothed, narrowed)
    if sampling.options.se != "delta":
        return results.resampled()
    statistic = Partial(theta_of_weights, setup.plan, setup.bandwidth)
    return results.with_distribution(sampling.expanded(statistic, linear))


def distribution_holding_g(setup: Setup) -> SamplingDistribution:
    """The delta method's distribution if ĝ, and any score, were known."""
    return linear_at(setup.with_plan(learning=np.float64(0)), 1)


def _require_finite(linear: SamplingDistribution, remedy: str) -> None:
    value = linear.value
    if not abs(value.delta) > 1e-12 * value.sigma:
        raise InputError(
            "The outcome's mean is the same in both arms, so there is no treatment effect to "
            "explain and PTE is not defined."
        )
    if not value.sigma > 1e-6 * abs(value.delta):
        raise InputError(
            "The outcome is constant within each arm, so its effect size is infinite. Check that "
            "the outcome column is not a copy of the arm."
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((value, linear.se))):
        raise InputError(
            "The estimate is not finite: in one fold the arms' outcomes are equal, or the "
            f"numbers overflow. Try {remedy}."
        )
