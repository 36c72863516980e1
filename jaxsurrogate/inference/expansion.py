"""A statistic's second derivatives in the weights: its bias, and the ABC interval.

ABC is the approximate bootstrap confidence interval of DiCiccio and Efron (1992). Every second
derivative is taken along one direction, so the n × n Hessian is never formed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxsurrogate.inference.bootstrap import acceleration
from jaxsurrogate.inference.distribution import SamplingDistribution
from jaxsurrogate.inference.intervals import critical_value
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Floats, padded

_NORMAL = NormalDist()
_MOST_EXACT_DIRECTIONS = 32


class Jet(NamedTuple):
    """A value, with its first and second derivative along a path."""

    value: PyTree
    slope: PyTree
    curvature: PyTree


def jet(function: Partial, point: Array, direction: Array) -> Jet:
    """The function along the line through `point`."""

    def first(x: Array) -> tuple[PyTree, PyTree]:
        return jax.jvp(function, (x,), (direction,))

    (value, slope), (_, curvature) = jax.jvp(first, (point,), (direction,))
    return Jet(value, slope, curvature)


def _chain_rule(function: Partial, inner: Jet) -> Jet:
    outer = jet(function, inner.value, inner.slope)
    bend = jax.jvp(function, (inner.value,), (inner.curvature,))[1]
    return outer._replace(curvature=outer.curvature + bend)


def _each_chain_rule(function: Partial, inner: Jet) -> Jet:
    return jax.vmap(partial(_chain_rule, function))(inner)


Path = Callable[[Floats, Floats], Jet]
"""From a change in the weights and a direction, to the statistic's jet there."""


def _of_statistic(statistic: Partial, ones: Floats, change: Floats, direction: Floats) -> Jet:
    change, direction = (padded(x.astype(ones.dtype), len(ones)) for x in (change, direction))
    found = compiled(jet)(statistic, ones + change, direction)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), found)


def _picked(path: Path, pick: Callable[[PyTree], PyTree], *where: Floats) -> Jet:
    return Jet(*map(pick, path(*where)))


def _subtracted(first: Path, second: Path, *where: Floats) -> Jet:
    return jax.tree.map(np.subtract, first(*where), second(*where))


def _composed(path: Path, function: Partial, *where: Floats) -> Jet:
    return compiled(_chain_rule, quick_compile=True)(function, path(*where))


def _probes(derivative: PyTree, count: int, seed: int) -> Iterator[Floats]:
    """Directions whose outer products add up to the identity, or do so on average.

    Beyond `count` units the trace is exact in the span of the influence values, where a ratio's
    curvature lies, and Hutchinson's (1990) estimate in the rest.
    """
    flat = np.hstack([each.reshape(len(each), -1) for each in jax.tree.leaves(derivative)])
    n = len(flat)
    if n <= count:
        yield from (np.eye(1, n, k)[0] for k in range(n))
        return
    axes, sizes, _ = np.linalg.svd(flat / (np.linalg.norm(flat, axis=0) + 1e-300), False)
    basis = axes[:, sizes > 1e-6][:, :_MOST_EXACT_DIRECTIONS]
    yield from basis.T
    generator, rest = np.random.default_rng([seed, 4]), count - basis.shape[1]
    for _ in range(rest):
        signs = generator.choice([-1.0, 1.0], n)
        yield (signs - basis @ (signs @ basis)) / np.sqrt(rest)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A statistic to second order in the weights, about 1.

    Attributes:
        path: Gives the statistic and its derivatives along any line.
        probed: Its jets along the directions of a trace, on a first axis.
        signed: Whether the statistic takes negative weights.
    """

    path: Path
    probed: Jet
    signed: bool

    @classmethod
    def of(
        cls,
        statistic: Partial,
        ones: Floats,
        derivative: PyTree,
        probes: int,
        seed: int,
        signed: bool = False,
    ) -> "Expansion":
        """From the statistic, its first derivative, and this many second derivatives."""
        path = partial(_of_statistic, statistic, ones)
        jets = [path(0 * each, each) for each in _probes(derivative, probes, seed)]
        return cls(path, jax.tree.map(lambda *parts: np.stack(parts), *jets), signed)

    @property
    def bias(self) -> PyTree:
        """Half the trace of the Hessian."""
        return jax.tree.map(lambda each: each.sum(0) / 2, self.probed.curvature)

    def select(self, pick: Callable[[PyTree], PyTree]) -> "Expansion":
        probed = Jet(*map(pick, self.probed))
        return Expansion(partial(_picked, self.path, pick), probed, self.signed)

    def minus(self, other: "Expansion") -> "Expansion":
        # Each has its own probes, but a difference of two traces needs no shared ones.
        probed = jax.tree.map(np.subtract, self.probed, other.probed)
        return Expansion(partial(_subtracted, self.path, other.path), probed, self.signed)

    def through(self, function: Partial, of: SamplingDistribution) -> "Expansion":
        probed = compiled(_each_chain_rule, quick_compile=True)(function, self.probed)
        return Expansion(partial(_composed, self.path, function), probed, self.signed)

    def limits(self, of: SamplingDistribution, level: float) -> Floats:
        """The ABC interval. An end that the expansion cannot reach is infinite."""
        sigma = float(np.linalg.norm(of.derivative))
        if not sigma > 1e-13 * abs(of.value):
            return np.full(2, of.value)
        direction, a = of.derivative / sigma, acceleration(of.derivative)
        bend = float(self.path(0 * direction, direction).curvature) / (2 * sigma)
        gamma = float(self.bias) / sigma - bend
        below = 2 * _NORMAL.cdf(a) * _NORMAL.cdf(-gamma)
        z0 = _NORMAL.inv_cdf(below) if 0 < below < 1 else a - gamma
        # With few clusters it widens as the normal interval does.
        z = critical_value(level, of.units.df) * float(of.se) / sigma

        def end(side: int) -> float:
            w = z0 + side * z
            if not abs(a * w) < 1:
                return side * np.inf
            step, found = w / (1 - a * w) ** 2, np.nan
            if self.signed or np.min(step * direction) >= -1:
                found = float(self.path(step * direction, 0 * direction).value)
            if not np.isfinite(found):  # The quadratic form of ABC, held at its turning point.
                step = step if 2 * bend * step > -1 else -1 / (2 * bend)
                found = of.value + sigma * (step + bend * step**2)
            # A ratio that has moved the wrong way has passed its pole.
            return found if (found - of.value) * step >= 0 else side * np.inf

        return np.array([end(-1), end(1)])
