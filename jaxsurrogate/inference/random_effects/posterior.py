"""A posterior in a few unbounded coordinates, on a grid that adapts to it, and its summaries.

Each coordinate is x = centre + width sinh(u), and the trapezoidal rule is applied in u. For a
smooth density with exponential tails, its error falls geometrically with the number of nodes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError

LogDensity = Callable[[Sequence[Floats]], Floats]

_SEARCH_NODES, _FIRST_NODES, _MOST_POINTS, _MOST_SEARCHES = 17, 29, 2_000_000, 40
# The log of the share of the highest marginal weight at which a tail is cut off.
_TAIL = -15.0
# Coordinates are logs of standardised quantities, so nothing of interest lies beyond this.
_LIMIT = 30.0
# How far the rule on every second node may be from the whole rule, which is then far closer.
_TOLERANCE = 1e-4
# The same, once the grid can grow no further. Only singular covariances have been seen to need it.
_LAST_TOLERANCE = 3e-2
# In units of the squared spread, the least variance that an estimate is taken to have.
LEAST_VARIANCE = 1e-8
_ONE_SD = NormalDist().cdf(1)


@dataclass(frozen=True)
class Axis:
    """The nodes of one coordinate, from `low` to `high`, densest within `width` of `centre`."""

    centre: float = 0.0
    width: float = 1.0
    low: float = -12.0
    high: float = 12.0
    size: int = _SEARCH_NODES

    def to_uniform(self, x: Floats) -> Floats:
        """The u of an x."""
        return np.arcsinh((x - self.centre) / self.width)

    def from_uniform(self, u: Floats) -> Floats:
        """The x of a u."""
        return self.centre + self.width * np.sinh(u)

    @property
    def uniform(self) -> Floats:
        """The nodes in u, where they are equally spaced."""
        first, last = self.to_uniform(np.array([self.low, self.high]))
        return np.linspace(first, last, self.size)

    @property
    def nodes(self) -> Floats:
        """The nodes in x."""
        return self.from_uniform(self.uniform)


@dataclass(frozen=True, eq=False)
class PosteriorGrid:
    """A posterior as weights that sum to 1, with a dimension for each axis."""

    axes: tuple[Axis, ...]
    weights: Floats

    def marginal(self, axis: int) -> Floats:
        """The weight of each node of one axis."""
        return self.weights.sum(tuple(set(range(len(self.axes))) - {axis}))


def points(axes: Sequence[Axis]) -> list[Floats]:
    """Each coordinate of every point of the grid, flattened."""
    return [x.ravel() for x in np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")]


def normalised(logs: Floats) -> Floats:
    """Weights that sum to 1, from their logs."""
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def integrate(log_density: LogDensity, dimensions: int, refinement: float = 1) -> PosteriorGrid:
    """Find the posterior's bulk, then add nodes to each axis until its rule has converged.

    `refinement` then multiplies the nodes of every axis, to check that nothing changes.
    """
    axes = (Axis(),) * dimensions
    for _ in range(_MOST_SEARCHES):
        grid = _evaluate(log_density, axes)
        axes = tuple(_adapted(axis, grid.marginal(k)) for k, axis in enumerate(axes))
        if all(map(_similar, axes, grid.axes)):
            break
    axes = tuple(replace(axis, size=_FIRST_NODES) for axis in axes)
    while np.prod([axis.size for axis in axes]) <= _MOST_POINTS:
        grid = _evaluate(log_density, axes)
        axes = tuple(_improved(grid, k) for k in range(dimensions))
        if axes == grid.axes:
            break
    if not all(_halving_error(grid, k) < _LAST_TOLERANCE for k in range(dimensions)):
        raise InputError(
            "The variation between these trials cannot be estimated, because their effects lie on "
            "a line or a point almost without error. Check that the columns are different ones, "
            "and that the standard errors are in the units of the effects."
        )
    finer = tuple(replace(axis, size=round(axis.size * refinement)) for axis in grid.axes)
    return grid if refinement == 1 else _evaluate(log_density, finer)


def _evaluate(log_density: LogDensity, axes: tuple[Axis, ...]) -> PosteriorGrid:
    jacobians = np.meshgrid(*(np.log(np.cosh(axis.uniform)) for axis in axes), indexing="ij")
    logs = log_density(points(axes)).reshape(jacobians[0].shape) + np.sum(jacobians, axis=0)
    return PosteriorGrid(axes, normalised(logs))


def _adapted(axis: Axis, weights: Floats) -> Axis:
    """The axis about the marginal's median, as wide as its quartiles, and as long as its tails."""
    u = axis.uniform
    step = u[1] - u[0]
    edges = np.append(u - step / 2, u[-1] + step / 2)
    quartiles = np.interp([0.25, 0.5, 0.75], np.append(0, weights.cumsum()), edges)
    lower, centre, upper = axis.from_uniform(quartiles)
    held = u[weights > weights.max() * np.exp(_TAIL)]
    ends = axis.from_uniform(np.array([held[0] - step, held[-1] + step]))
    low, high = np.clip(ends, -_LIMIT, _LIMIT)
    return Axis(centre, upper - lower, low, high, axis.size)


def _similar(new: Axis, old: Axis) -> bool:
    return abs(new.centre - old.centre) < old.width / 3 and 0.7 < new.width / old.width < 1.4


def _improved(grid: PosteriorGrid, k: int) -> Axis:
    """Axis k, longer if it cuts off a tail, and denser if halving it would change the posterior."""
    axis, weights = grid.axes[k], grid.marginal(k)
    cut = weights[[0, -1]] > weights.max() * np.exp(_TAIL + 2)
    cut &= np.abs([axis.low, axis.high]) < _LIMIT
    if cut.any():
        ends = axis.from_uniform(axis.uniform[[0, -1]] + 0.4 * cut * [-1, 1])
        low, high = np.clip(ends, -_LIMIT, _LIMIT)
        return replace(axis, low=low, high=high, size=axis.size + 4)
    return axis if _halving_error(grid, k) < _TOLERANCE else replace(axis, size=axis.size * 4 // 3)


def _halving_error(grid: PosteriorGrid, k: int) -> float:
    lines = np.moveaxis(grid.weights, k, 0)
    return float(np.abs(lines[::2].sum(0) - lines[1::2].sum(0)).sum())


def interpolated(axes: Sequence[Axis], weights: Floats, sizes: Sequence[int]) -> PosteriorGrid:
    """Weights on a much finer grid, for quantiles, by a spline of their logs."""
    from scipy.interpolate import make_interp_spline

    finer = tuple(replace(axis, size=size) for axis, size in zip(axes, sizes, strict=True))
    logs = np.log(weights + weights.max() * np.exp(2 * _TAIL))
    for k, (old, new) in enumerate(zip(axes, finer, strict=True)):
        logs = make_interp_spline(old.uniform, logs, k=5, axis=k)(new.uniform)
    return PosteriorGrid(finer, normalised(logs))


def _marginal_distribution(grid: PosteriorGrid, axis: int) -> tuple[Floats, Floats]:
    """Many values of one coordinate, and the weight below each."""
    fine = interpolated([grid.axes[axis]], grid.marginal(axis), [4096])
    return fine.axes[0].nodes, fine.weights.cumsum() - fine.weights / 2


def marginal_quantiles(grid: PosteriorGrid, axis: int, probabilities: Floats) -> Floats:
    """Quantiles of one coordinate."""
    values, below = _marginal_distribution(grid, axis)
    return np.interp(probabilities, below, values)


def marginal_cdf(grid: PosteriorGrid, axis: int, value: float) -> float:
    """The probability that one coordinate is below the value."""
    return float(np.interp(value, *_marginal_distribution(grid, axis)))


def total_spread(effects: Floats, variances: Floats) -> Floats:
    """The SD of the trials' estimates, or their median standard error if that is larger."""
    return np.sqrt(np.maximum(effects.var(axis=0, ddof=1), np.median(variances, axis=0)))


def summary_probabilities(level: float) -> Floats:
    """The probabilities whose quantiles `from_quantiles` takes."""
    return np.array([(1 - level) / 2, 1 - _ONE_SD, 0.5, _ONE_SD, (1 + level) / 2])


def from_quantiles(quantiles: Floats) -> Estimate:
    """The median and the equal-tailed interval. The SE is half of the central 68% interval.

    A posterior SD would not do, because that of a slope can be infinite.
    """
    lower, below, median, above, upper = map(float, quantiles)
    return Estimate(median, (above - below) / 2, (lower, upper))


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """A mixture of normal distributions, with one for each node of a posterior."""

    weights: Floats
    means: Floats
    sds: Floats

    def cdf(self, x: float) -> float:
        """The probability of a value below x."""
        return float(self.weights @ ndtr((x - self.means) / self.sds))

    def quantile(self, probability: float) -> float:
        """By Newton's method on the probit scale, with bisection where that leaves the bracket."""
        target = ndtri(probability)
        own = self.means + target * self.sds
        low, high, x = own.min(), own.max(), self.weights @ own
        tolerance = 1e-5 / (self.weights @ (1 / self.sds))
        for _ in range(200):
            z = (x - self.means) / self.sds
            probit = ndtri(np.clip(self.weights @ ndtr(z), 1e-15, 1 - 1e-15))
            low, high = (x, high) if probit < target else (low, x)
            slope = self.weights @ (np.exp(-z * z / 2) / self.sds) * math.exp(probit**2 / 2)
            step = (target - probit) / max(slope, 1e-200)
            if abs(step) < tolerance:
                return float(x + step)
            x = x + step if low < x + step < high else (low + high) / 2
        return float(x)

    def interval(self, level: float) -> tuple[float, float]:
        """The equal-tailed interval."""
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def estimate(self, level: float) -> Estimate:
        """The median, with its interval."""
        return from_quantiles(np.array([self.quantile(p) for p in summary_probabilities(level)]))
