"""The estimator θ(weights, bandwidth): fit g in each fold, evaluate it on the other patients."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsurrogate.core.binning import Rows, Sums, bin_rows
from jaxsurrogate.core.censoring import Censoring
from jaxsurrogate.core.effects import (
    Estimands,
    Frame,
    Moments,
    estimands,
    grid_moments,
    row_moments,
)
from jaxsurrogate.core.gopt import Optimal, Support, optimal_transformation
from jaxsurrogate.core.smoothers import Smoother


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """A prepared trial: all that the estimator needs besides the weights and the bandwidth.

    Attributes:
        rows: The patients, on the grid and in their folds.
        censoring: Their follow-up, or None.
        smoother: How the curves are estimated.
        fold_support: The supports of each training set, or None if all share `support`.
        support: The supports of the whole sample.
        frame: Units, direction and allocation.
        given: A user's own g at each patient, which replaces ĝ; or None.
        folds: K.
        pooled: True to train on K − 1 folds and pool the moments; False to train on one fold
            and average the ratios, as the paper does.
    """

    rows: Rows
    censoring: Censoring | None
    smoother: Smoother
    fold_support: Support | None
    support: Support
    frame: Frame
    given: Float[Array, " n"] | None
    folds: int = field(metadata={"static": True})
    pooled: bool = field(metadata={"static": True})

    def reweight(self, weights: Array) -> Array:
        """The weights after allowing for censoring."""
        return weights if self.censoring is None else self.censoring.reweight(weights)

    def split(self, weights: Array) -> tuple[Sums, Sums, Sums]:
        """The training and held-out sums by repeat and fold, and the whole sample's sums."""
        own = bin_rows(self.rows, weights, self.folds, self.support.junction.shape[-1] - 1)
        total = Sums(*(part[0].sum(0) for part in own))
        rest = Sums(*(whole - part for whole, part in zip(total, own, strict=True)))
        return (rest, own, total) if self.pooled else (own, rest, total)

    def fit(self, sums: Sums, bandwidth: ArrayLike, support: Support) -> Optimal:
        """ĝ from one set of sums. The bandwidth is one number, or (control, treated)."""
        pair = jnp.broadcast_to(jnp.asarray(bandwidth, sums.uu.dtype), (2,))
        return optimal_transformation(self.smoother.curves(sums.normalised(), pair), support)

    def fit_folds(self, training: Sums, bandwidth: ArrayLike) -> Optimal:
        """ĝ from every training set."""
        shared = self.fold_support is None
        axes = (0, None, None if shared else 0)
        fit = jax.vmap(jax.vmap(self.fit, axes), axes)
        return fit(training, bandwidth, self.fold_support or self.support)


def theta(plan: Plan, weights: Array, bandwidth: ArrayLike, hold_g: bool = False) -> Estimands:
    """The estimands at the given weights. With `hold_g`, derivatives treat ĝ as known."""
    return theta_and_fits(plan, weights, bandwidth, hold_g)[0]


def theta_and_fits(
    plan: Plan, weights: Array, bandwidth: ArrayLike, hold_g: bool = False
) -> tuple[Estimands, Optimal | None]:
    """The estimands, and ĝ by repeat and fold unless the user gave a g."""
    weights = plan.reweight(weights)
    if plan.given is not None:
        return _of_given(plan, plan.given, weights), None
    training, held_out, total = plan.split(weights)
    g = plan.fit_folds(training, bandwidth)
    if hold_g:
        g = jax.lax.stop_gradient(g)
    moments = grid_moments(g.left, g.right, held_out)
    if plan.pooled:
        return _pool_moments(plan, weights, moments, _noise(g, total, plan.frame)), g
    return _average_ratios(plan, weights, moments), g


def _of_given(plan: Plan, given: Array, weights: Array) -> Estimands:
    # A user's g need not be in the outcome's units, so it gets a scale of its own.
    unit, rows = jnp.abs(given).max(), plan.rows
    own = row_moments(given / unit, rows.arm, weights)
    outcome = row_moments(rows.outcome, rows.arm, weights)
    variance = own.variance(plan.frame.allocation)
    scaled = estimands(outcome, own.effect[None], variance[None], plan.frame)
    return scaled._replace(
        delta_g=unit * scaled.delta_g, pte=unit * scaled.pte, sigma_g=unit * scaled.sigma_g
    )


def _pool_moments(plan: Plan, weights: Array, moments: Moments, noise: Array) -> Estimands:
    pooled = Moments(*(part.sum((0, 1))[None] for part in moments))
    outcome = row_moments(plan.rows.outcome, plan.rows.arm, weights)
    variance = pooled.variance(plan.frame.allocation)
    return estimands(outcome, pooled.effect, variance, plan.frame, noise=noise)


def _average_ratios(plan: Plan, weights: Array, moments: Moments) -> Estimands:
    rows, frame = plan.rows, plan.frame
    by_fold = row_moments(rows.outcome, rows.fold[0] * 2 + rows.arm, weights, 2 * plan.folds)
    by_fold = Moments(*(part.reshape(-1, 2) for part in by_fold))
    outcome = Moments(*(part.sum(0) for part in by_fold))
    rest = Moments(*(whole - part for whole, part in zip(outcome, by_fold, strict=True)))
    variance = moments.variance(frame.allocation)
    return estimands(outcome, moments.effect[0], variance[0], frame, held_out=rest)


def _noise(g: Optimal, total: Sums, frame: Frame) -> Array:
    """What the noise in ĝ adds to σ_g².

    The K fits of a repeat are a grouped jackknife: their sum of squares about their mean
    estimates the variance of any one of them.
    """
    left, right = (ends - ends.mean(1, keepdims=True) for ends in (g.left, g.right))
    return grid_moments(left, right, total).variance(frame.allocation).sum(1).mean()


def whole_sample_fit(plan: Plan, weights: Array, bandwidth: ArrayLike) -> Optimal:
    """ĝ from all rows, in the outcome's units."""
    rows = plan.rows._replace(fold=jnp.zeros_like(plan.rows.fold[:1]))
    sums = bin_rows(rows, plan.reweight(weights), 1, plan.support.junction.shape[-1] - 1)
    g = plan.fit(Sums(*(part[0, 0] for part in sums)), bandwidth, plan.support)
    centre, scale = plan.frame.centre, plan.frame.scale
    left, right, mean = (centre + scale * part for part in (g.left, g.right, g.treated_mean))
    return Optimal(left, right, scale * g.multiplier, scale * g.shift, mean)
