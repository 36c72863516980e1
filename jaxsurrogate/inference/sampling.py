"""From a statistic to the distribution that the options ask for, with what their interval needs."""

from dataclasses import dataclass, replace

from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxsurrogate.inference.distribution import (
    SamplingDistribution,
    any_draw,
    evaluate_draws,
    from_draws,
    from_jacobian,
    linearise,
)
from jaxsurrogate.inference.options import InferenceOptions
from jaxsurrogate.inference.units import SamplingUnits
from jaxsurrogate.inference.weights import Scheme
from jaxsurrogate.runtime.batching import Batching
from jaxsurrogate.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Sampling:
    """How a sample's weights are varied.

    Attributes:
        options: The kind of standard error and of interval.
        ones: Unit weights, with any padding, in the dtype to compute in.
        strata: Each unit's stratum, from 0.
        units: The patients, or the clusters.
        work: How many numbers one draw holds besides its weights.
        probes: How many second derivatives give the Hessian's trace. It is exact for as few units.
        own: Whether the statistic is a user's. It is then read entry by entry, and ABC may give
            it a negative weight.
    """

    options: InferenceOptions
    ones: Floats
    strata: Integers
    units: SamplingUnits
    work: int = 0
    probes: int = 64
    own: bool = False

    def scheme(self, name: str | None = None) -> Scheme:
        """The weights of the named resampling scheme; by default, of `se`."""
        return self.options.scheme(self.strata, name)

    def batching(self, name: str | None = None) -> Batching:
        """How its draws are run. A scheme that is named is a check, which is seldom repeated."""
        return self.options.batching._replace(once=name is not None)

    def from_jacobian(self, value: PyTree, jacobian: PyTree) -> SamplingDistribution:
        """The delta method's distribution, from a derivative in the padded weights."""
        return from_jacobian(value, jacobian, self.units)

    def linearise(self, statistic: Partial) -> SamplingDistribution:
        """The delta method's distribution of a function of the padded weights."""
        return linearise(statistic, self.ones, self.units)

    def resample(self, statistic: Partial, value: PyTree) -> SamplingDistribution:
        """The draws alone, of a function whose value at unit weights is `value`."""
        scheme, batching = self.scheme(), self.options.batching
        draws = evaluate_draws(Partial(any_draw, statistic), self.ones, scheme, batching, self.work)
        return from_draws(scheme.name, value, draws, units=self.units)

    def expanded(self, statistic: Partial, linear: SamplingDistribution) -> SamplingDistribution:
        """The delta method's distribution of a function of the weights, ready for its interval."""
        if self.options.interval != "abc":
            return linear
        from jaxsurrogate.inference.expansion import Expansion

        how = self.probes, self.options.seed, self.own
        return replace(
            linear, second_order=Expansion.of(statistic, self.ones, linear.derivative, *how)
        )

    def resampled(
        self, statistic: Partial, linear: SamplingDistribution, name: str | None = None
    ) -> SamplingDistribution:
        """The same by resampling, for a function of a draw's run and its weights.

        A scheme that is named serves in place of `se`, and gives only standard errors and draws.
        """
        interval = None if name else self.options.interval
        how = self.scheme(name), self.batching(name), self.work
        if interval == "studentized":
            from jaxsurrogate.inference.bootstrap import studentize

            return studentize(statistic, linear, self.ones, self.strata, *how, joint=not self.own)
        draws = evaluate_draws(statistic, self.ones, *how)
        distribution = from_draws(how[0].name, linear.value, draws, units=linear.units)
        if interval != "bca":
            return distribution
        from jaxsurrogate.inference.bootstrap import BCa

        return replace(distribution, second_order=BCa.of(linear, self.strata))

    def distribution(
        self, statistic: Partial, linear: SamplingDistribution
    ) -> SamplingDistribution:
        """That of a function of the weights by the options' `se`, given the delta method's."""
        if self.options.se == "delta":
            return self.expanded(statistic, linear)
        return self.resampled(Partial(any_draw, statistic), linear)
