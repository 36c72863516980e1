"""The two ways of cross-fitting: which patients train each fit, and how the fits are combined."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsurrogate.learners.binning import Rows, Sums
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.weighting.effect import Moments, row_moments

T = TypeVar("T")


class Splitting(Protocol):
    """A scheme with one fit of g for each fold."""

    @property
    def folds(self) -> int:
        """K."""

    @property
    def splits(self) -> int:
        """The number of ratios that are averaged."""

    @property
    def steps_to_fits(self) -> range:
        """A patient of fold k is held out of the fits k + step, modulo K."""

    def training_and_held_out(self, fold: T, rest: T) -> tuple[T, T]:
        """A fold and the rest of the trial, in the roles that they have for that fold's fit."""

    def combine(self, moments: Moments) -> Moments:
        """From held-out moments by repeat and fold to those of each ratio that is averaged."""

    def held_out_outcome(self, rows: Rows, weights: Array) -> Moments | None:
        """The outcome's moments for those ratios; None if they are the whole trial's."""

    def noise(self, g: GridTransformation, held_out: Sums, allocation: Array) -> Array:
        """What the noise in ĝ adds to σ_g²; 0 if that is left in."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class PooledFolds:
    """Train on all folds but one, and pool the held-out moments over folds and repeats."""

    folds: int
    splits = 1
    steps_to_fits = range(1)

    def training_and_held_out(self, fold: T, rest: T) -> tuple[T, T]:
        return rest, fold

    def combine(self, moments: Moments) -> Moments:
        return jax.tree.map(lambda part: part.sum((0, 1))[None], moments)

    def held_out_outcome(self, rows: Rows, weights: Array) -> None:
        return None

    def noise(self, g: GridTransformation, held_out: Sums, allocation: Array) -> Array:
        """The K fits of a repeat are a grouped jackknife.

        So their sum of squares about their mean estimates the variance of any one of them.
        """
        left, right = (ends - ends.mean(1, keepdims=True) for ends in (g.left, g.right))
        total = jax.tree.map(lambda part: part[0].sum(0), held_out).normalised()
        # The folds are added up first, so that no array has both a fold and an arm for each cell.
        products = ((x * y).sum((0, 1)) for x, y in ((left, left), (left, right), (right, right)))
        square = sum(
            part @ x for part, x in zip((total.uu, 2 * total.ut, total.tt), products, strict=True)
        )
        mean = left @ total.left.T + right @ total.right.T
        within = (square - jnp.sum(mean**2, (0, 1))) / len(left)
        return within[1] / allocation + within[0] / (1 - allocation)


@jax.tree_util.register_static
@dataclass(frozen=True)
class AveragedFolds:
    """Train on one fold, evaluate on the others and average the ratios, as the paper does."""

    folds: int

    @property
    def splits(self) -> int:
        return self.folds

    @property
    def steps_to_fits(self) -> range:
        return range(1, self.folds)

    def training_and_held_out(self, fold: T, rest: T) -> tuple[T, T]:
        return fold, rest

    def combine(self, moments: Moments) -> Moments:
        return jax.tree.map(lambda part: part[0], moments)

    def held_out_outcome(self, rows: Rows, weights: Array) -> Moments:
        group = rows.fold[0].astype(rows.arm.dtype) * 2 + rows.arm
        moments = row_moments(rows.outcome, group, weights, 2 * self.folds)
        own = jax.tree.map(lambda part: part.reshape(-1, 2), moments)
        return jax.tree.map(lambda part: part.sum(0, keepdims=True) - part, own)

    def noise(self, g: GridTransformation, held_out: Sums, allocation: Array) -> Array:
        return jnp.zeros_like(allocation)
