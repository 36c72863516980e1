"""Estimates, their confidence intervals, and the critical values of simultaneous bands."""

from __future__ import annotations

import math
from dataclasses import dataclass
from operator import itemgetter
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsurrogate.support.arrays import Floats

if TYPE_CHECKING:
    from jaxsurrogate.inference.distribution import SamplingDistribution


SECOND_ORDER = ("bca", "studentized", "abc")
# Every other kind of interval for a ratio is unbounded where its denominator may be 0.
ALWAYS_BOUNDED = ("normal", "percentile")


@dataclass(frozen=True)
class Estimate:
    """An estimate with its uncertainty.

    Attributes:
        value: The point estimate.
        se: Its standard error.
        ci: The confidence interval's lower and upper end; infinite where it is unbounded.
    """

    value: float
    se: float
    ci: tuple[float, float]

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def to_dict(self) -> dict[str, Any]:
        """The keys `value`, `se` and `ci`, with None for what is not finite."""
        value, se, *ci = (x if math.isfinite(x) else None for x in (self.value, self.se, *self.ci))
        return {"value": value, "se": se, "ci": ci}


def critical_value(level: float, df: float = math.inf) -> float:
    """The z of a two-sided interval, or its t if the degrees of freedom are finite."""
    return as_student(-NormalDist().inv_cdf((1 - level) / 2), df)


def as_student(z: float, df: float) -> float:
    """The point that has the tail beyond it, in a t distribution, that z has in the normal."""
    if df == math.inf:
        return z
    from scipy.special import ndtr, stdtrit

    return -float(stdtrit(df, ndtr(-z)))


def available(kind: str, distribution: SamplingDistribution) -> bool:
    """Whether the distribution holds what that kind of interval needs."""
    if kind in SECOND_ORDER:
        return distribution.second_order is not None
    return distribution.draws is not None or kind not in ("percentile", "basic")


def limits(distribution: SamplingDistribution, level: float, kind: str = "normal") -> Floats:
    """An array's interval of that kind, along a new first axis. Any other kind gives the normal."""
    if kind in SECOND_ORDER:
        return _second_order_limits(distribution, level)
    if kind not in ("percentile", "basic"):
        z = critical_value(level, distribution.units.df)
        return distribution.value + np.multiply.outer([-1, 1], z * distribution.se)
    draws = np.nan_to_num(distribution.draws[distribution.finite])
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    ends = widened(ends, distribution, level)
    return ends if kind == "percentile" else 2 * distribution.value - ends[::-1]


def _second_order_limits(distribution: SamplingDistribution, level: float) -> Floats:
    shape = np.shape(distribution.value)
    ends = np.empty((2, *shape))
    for at in np.ndindex(shape):
        entry = distribution.select(itemgetter((..., *at)))
        assert entry.second_order is not None
        ends[(slice(None), *at)] = entry.second_order.limits(entry, level)
    return ends


def widened(ends: Floats, distribution: SamplingDistribution, level: float) -> Floats:
    """Quantiles of the draws. With few clusters they widen as the normal interval does."""
    units = distribution.units
    extra = units.inflation * critical_value(level, units.df) / critical_value(level) - 1
    if not extra:
        return ends
    middle = np.median(np.nan_to_num(distribution.draws[distribution.finite]), axis=0)
    return ends + extra * (ends - middle)


def estimate(distribution: SamplingDistribution, ends: Any) -> Estimate:
    """A scalar's estimate, with the given interval."""
    return Estimate(
        float(distribution.value), float(distribution.se), (float(ends[0]), float(ends[1]))
    )


def may_be_zero(distribution: SamplingDistribution, level: float) -> bool:
    """Whether a scalar's normal interval includes 0."""
    z = critical_value(level, distribution.units.df)
    return not abs(distribution.value) > z * distribution.se


def fieller(
    top: SamplingDistribution, bottom: SamplingDistribution, level: float
) -> tuple[float, float]:
    """The ratios ρ for which top − ρ bottom is within z standard errors of 0.

    If `bottom` may be 0 these form the whole line or two rays, and the interval is unbounded.
    """
    if may_be_zero(bottom, level):
        return -math.inf, math.inf
    z = critical_value(level, bottom.units.df)
    # About the point estimate, and in units of the denominator, so that nothing cancels.
    ratio = float(top.value / bottom.value)
    below = z * bottom.influence / bottom.value
    rest = z * top.influence / bottom.value - ratio * below
    square, cross = 1 - below @ below, rest @ below
    root = math.sqrt(cross**2 + square * (rest @ rest))
    return float(ratio - (cross + root) / square), float(ratio - (cross - root) / square)


def simultaneous_critical(correlation: Floats, level: float) -> float:
    """A c such that max |Z_j| ≤ c with at least that probability, for standard normal Z_j.

    `correlation` is that of each Z_j with the next. Hunter's bound adds to the chance that the
    first is out the chance that each next one leaves the band, which on a smooth curve is the
    tube formula and nearly exact. Šidák's bound is the better one for unrelated points. Neither
    needs a random draw.
    """
    length = float(np.arccos(np.minimum(np.abs(correlation), 1)).sum())
    low, high = critical_value(level), critical_value(level ** (1 / (len(correlation) + 1)))
    for _ in range(30):
        middle = (low + high) / 2
        chance = math.erfc(middle / math.sqrt(2)) + length / math.pi * math.exp(-(middle**2) / 2)
        low, high = (middle, high) if chance > 1 - level else (low, middle)
    return high


class IntervalRule(NamedTuple):
    """Which interval an estimate gets.

    Attributes:
        level: The confidence level.
        asked: The kind that the options ask for, or `"auto"`.
        usual: The method's own kind, which is `"fieller"` for Fieller's and the ellipse's.
    """

    level: float
    asked: str
    usual: str

    def kind(self, distribution: "SamplingDistribution") -> str:
        """The kind in use: the one asked for, if the distribution has what that needs."""
        usual = self.asked == "auto" or not available(self.asked, distribution)
        return self.usual if usual else self.asked

    def scalar(self, distribution: "SamplingDistribution") -> Estimate:
        """A scalar's estimate. In place of Fieller's interval it has the normal one."""
        return estimate(distribution, limits(distribution, self.level, self.kind(distribution)))

    def ratio(
        self,
        ratio: "SamplingDistribution",
        effect: "SamplingDistribution",
        delta: "SamplingDistribution",
    ) -> Estimate:
        """The estimate of `ratio`, which is `effect` over `delta`."""
        kind = self.kind(ratio)
        if kind == "fieller":
            return estimate(ratio, fieller(effect, delta, self.level))
        if kind not in ALWAYS_BOUNDED and may_be_zero(delta, self.level):
            return estimate(ratio, (-math.inf, math.inf))
        return self.scalar(ratio)
