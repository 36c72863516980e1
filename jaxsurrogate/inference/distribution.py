"""The sampling distribution of any pure function of the weights, by autodiff or by resampling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxsurrogate.inference.units import SamplingUnits, covariance_of
from jaxsurrogate.inference.weights import Sampler, Scheme, draw_numbers, refuse_invalid_draws
from jaxsurrogate.runtime.batching import Batching, map_batch
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError, Notice

_MANY = SamplingUnits(0)
# Draws are numbered in runs of this many, and a statistic may treat each run in its own way.
RUN = 8


class SecondOrder(Protocol):
    """What a second-order interval needs to know of a statistic. It follows each change of it."""

    def select(self, pick: Callable[[PyTree], PyTree]) -> Self:
        """That of a linear function of the statistic."""

    def minus(self, other: Self) -> Self:
        """That of the difference of two scalars."""

    def through(self, function: Partial, of: "SamplingDistribution") -> Self:
        """That of a smooth scalar function of an array whose distribution is `of`."""

    def limits(self, of: "SamplingDistribution", level: float) -> Floats:
        """The interval of a scalar whose distribution is `of`."""


@dataclass(frozen=True)
class SamplingDistribution:
    """A statistic and its sampling distribution. Each field is a pytree of NumPy arrays.

    Attributes:
        method: `"delta"`, or the resampling scheme.
        value: The statistic at unit weights.
        influence: The influence values of the delta method, or the centred and scaled replicates
            of resampling. A covariance is the sum of their products along the first axis.
        draws: Every resampled value, finite or not; None for the delta method.
        finite: Which draws are finite throughout, and so have a row in `influence`.
        units: What was weighted, which the intervals allow for.
        second_order: What gives the BCa, studentized or ABC interval, if one was asked for.
        control_variate: Whether the draws were corrected by one, and are not exact refits.
    """

    method: str
    value: PyTree
    influence: PyTree
    draws: PyTree = None
    finite: Any = None
    units: SamplingUnits = _MANY
    second_order: SecondOrder | None = None
    control_variate: bool = False

    def select(self, pick: Callable[[PyTree], PyTree]) -> "SamplingDistribution":
        """That of `pick(statistic)`, where `pick` is linear and ignores leading axes."""
        draws = None if self.draws is None else pick(self.draws)
        more = self.second_order and self.second_order.select(pick)
        return replace(
            self,
            value=pick(self.value),
            influence=pick(self.influence),
            draws=draws,
            second_order=more,
        )

    def redrawn(self, value: PyTree, draws: PyTree) -> "SamplingDistribution":
        """The distribution of another statistic, from its values at the same draws."""
        return from_draws(self.method, value, draws, self.finite, self.units)

    def minus(self, other: "SamplingDistribution") -> "SamplingDistribution":
        """The distribution of the difference of two arrays that share their units and draws."""
        with np.errstate(invalid="ignore"):
            draws = None if self.draws is None else self.draws - other.draws
            deviations = self.influence - other.influence
            more = (
                self.second_order
                and other.second_order
                and self.second_order.minus(other.second_order)
            )
        return replace(
            self,
            value=self.value - other.value,
            influence=deviations,
            draws=draws,
            second_order=more,
        )

    def over(self, finite: Any) -> "SamplingDistribution":
        """The same statistic's distribution over those of its draws."""
        fewer = from_draws(self.method, self.value, self.draws, finite, self.units)
        return replace(fewer, second_order=self.second_order, control_variate=self.control_variate)

    @property
    def derivative(self) -> PyTree:
        """The delta method's influence values before any correction for few clusters."""
        factor = self.units.leverage_correction
        if factor is None:
            return self.influence
        return jax.tree.map(lambda each: (each.T / factor).T, self.influence)

    @property
    def se(self) -> PyTree:
        """The standard errors."""
        return jax.tree.map(lambda d: np.sqrt(np.einsum("i...,i...", d, d)), self.influence)

    @property
    def failed(self) -> int:
        """How many draws have an entry that is not finite."""
        return 0 if self.draws is None else int(np.sum(~self.finite))

    @property
    def refit(self) -> str | None:
        """How the draws were made, `"exact"` or `"control_variate"`; None without draws."""
        if self.draws is None:
            return None
        return "control_variate" if self.control_variate else "exact"

    @property
    def covariance(self) -> Floats:
        """The covariance matrix of all the statistic's entries, flattened in pytree order."""
        return covariance_of(jax.tree.leaves(self.influence))


def _finite_rows(draws: PyTree) -> PyTree:
    leaves = jax.tree.leaves(draws)
    return np.all([np.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in leaves], 0)


def value_and_jacobian(statistic: Partial, weights: Array) -> tuple[PyTree, PyTree]:
    """The statistic, and its derivative in the weights along a last axis."""
    jacobian, value = jax.jacrev(lambda w: (statistic(w),) * 2, has_aux=True)(weights)
    return value, jacobian


def _each_gradient(function: Partial, points: Array) -> Array:
    return jax.vmap(jax.grad(function))(points)


def gradients(function: Partial, points: Floats) -> Floats:
    """The gradient of a scalar function at each point, along a first axis."""
    return compiled(_each_gradient, quick_compile=True)(function, points)


def from_jacobian(
    value: PyTree, jacobian: PyTree, units: SamplingUnits | int
) -> SamplingDistribution:
    """The delta method's distribution, with the padding past the units cut off."""
    own = SamplingUnits(units) if isinstance(units, int) else units

    def deviations(derivative: PyTree) -> Floats:
        derivative = derivative[..., : own.count].astype(float, copy=False)
        return np.moveaxis(
            derivative if own.leverage_correction is None else derivative * own.leverage_correction,
            -1,
            0,
        )

    return SamplingDistribution(
        "delta", _doubled(value), jax.tree.map(deviations, jacobian), units=own
    )


def linearise(statistic: Partial, ones: Floats, units: SamplingUnits | int) -> SamplingDistribution:
    """The delta method. `ones` is 1 for each unit, then 0 for any padding."""
    value, jacobian = compiled(value_and_jacobian, quick_compile=True)(statistic, ones)
    return from_jacobian(value, jacobian, units)


def from_draws(
    method: str, value: PyTree, draws: PyTree, finite: Any = None, units: SamplingUnits = _MANY
) -> SamplingDistribution:
    """A resampling scheme's distribution. Draws that are not finite count as failed."""
    draws = _doubled(draws)
    finite = _finite_rows(draws) if finite is None else finite
    count = int(finite.sum())
    if count < 2:
        raise InputError(
            f"Only {count} of the {len(finite):,} {method} draws gave a finite result, so there "
            "is no standard error. Use the delta method, or weights that leave no group empty."
        )
    factor = units.inflation / np.sqrt(count - 1)
    if method == "jackknife":  # It refits without each unit, so leverage does not shrink it.
        factor = np.sqrt((count - 1) / count)

    def centred(values: Floats) -> Floats:
        # A function of finite draws can still overflow, and its distribution is then infinite.
        with np.errstate(all="ignore"):
            deviations = values[finite]
            deviations -= deviations.mean(0)
            deviations *= factor
        deviations[np.isnan(deviations)] = np.inf
        return deviations

    return SamplingDistribution(method, value, jax.tree.map(centred, draws), draws, finite, units)


def any_draw(statistic: Partial, run: Array, weights: Array) -> PyTree:
    """A statistic of the weights alone, in the form that `evaluate_draws` takes."""
    return statistic(weights)


def _own_run(number: Array) -> Array:
    return number // RUN


def _shared_run(number: Array) -> Array:
    """The same, under a vmap within one run. What depends on the run alone is then not batched."""
    run = jax.custom_batching.custom_vmap(_own_run)
    run.def_vmap(lambda size, batched, numbers: (_own_run(numbers[0]), False))
    return run(number)


def _at_given(statistic: Partial, run: Partial, unit: Array, item: tuple[Array, Array]) -> PyTree:
    number, weights = item
    return statistic(run(number), weights.astype(unit.dtype))


def _at_sampled(
    statistic: Partial, run: Partial, ones: Array, sampler: Sampler, number: Array
) -> PyTree:
    weights = sampler.draw(number).astype(ones.dtype)
    allowed = jnp.all((weights >= 0) & (weights < jnp.inf))
    return statistic(run(number), jnp.pad(weights, (0, len(ones) - len(weights)))), allowed


def evaluate_draws(
    statistic: Partial,
    ones: Floats,
    scheme: Scheme,
    batching: Batching,
    work: int = 0,
    ahead: bool = False,
) -> PyTree:
    """The statistic under vmap over the scheme's weights, along a new first axis.

    Args:
        statistic: A pure function of a draw's run, and of its weights, which are like `ones`.
        ones: Unit weights, with any padding, in the dtype to compute in.
        scheme: The weights.
        batching: Chunk size, devices and progress.
        work: How many numbers one draw holds besides its weights.
        ahead: Only start to compile, in another thread, for a later call. It gives None.
    """
    # Weights travel in the narrower of their own dtype and the one to compute in.
    size, dtype = len(ones), min(np.dtype(scheme.dtype), ones.dtype)
    how = scheme.count, size + work, batching, scheme.name.capitalize(), ahead
    run = Partial(_own_run if RUN % batching.sizes(size + work)[0] else _shared_run)

    def given(start: int, stop: int) -> PyTree:
        return draw_numbers(start, stop), scheme.rows(start, stop, size).astype(dtype, copy=False)

    # On a lone CPU a sampler runs by itself, so that the statistic's program can be kept.
    if scheme.sampler is None or batching.gains_nothing:
        return map_batch(Partial(_at_given, statistic, run, ones[0]), given, *how)
    function = Partial(_at_sampled, statistic, run, ones, scheme.sampler)
    if (found := map_batch(function, draw_numbers, *how)) is None:
        return None
    draws, allowed = found
    refuse_invalid_draws(allowed)
    return draws


def draw_notices(distribution: SamplingDistribution, scheme: Scheme, custom: bool) -> list[Notice]:
    """What to know about the draws; `custom` if the user gave the weights."""
    notices = []
    if distribution.failed:
        message = (
            f"{distribution.failed:,} of the {scheme.count:,} {scheme.name} draws gave no finite "
            "result. Standard errors and intervals come from the others, and may be too narrow."
        )
        notices.append(Notice("non_finite_draws", message))
    if custom:
        sample = scheme.rows(0, min(scheme.count, max(2, 200_000 // scheme.n)))
        scale = sample.std() / sample.mean()
        if abs(scale - 1) > 0.05 + 4 / np.sqrt(sample.size):
            message = (
                f"The weights' SD is {scale:.2f} times their mean, where perturbation needs 1. "
                f"The standard errors are the SD of the draws, so about {scale:.2f} times the "
                "sampling error."
            )
            notices.append(Notice("weight_scale", message))
    return notices


def _doubled(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)
