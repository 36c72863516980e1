"""Treatment effects and effect sizes of the outcome and of a transformed marker."""

from contextlib import nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxsurrogate.estimands.power import PowerRule, relative_power
from jaxsurrogate.learners.binning import Sums
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.forking import refuse_if_forked
from jaxsurrogate.support.sizes import common_shape, sample_sizes
from jaxsurrogate.weighting.effect import Effect, Moments


class Estimands(NamedTuple):
    """What the estimator returns. Effects are in the outcome's own sign and units.

    Attributes:
        delta: Δ, the treatment effect on the outcome.
        delta_g: Δ_g, the treatment effect on g(S).
        pte: The proportion of the treatment effect explained.
        sigma: σ, so that a planned trial of n patients estimates Δ with SE σ / √n.
        sigma_g: σ_g, the same for Δ_g.
        effect_sizes: (e_g, e_Y), positive in the direction of Δ̂. One row for each fold whose
            ratios `method="paper"` averages; otherwise a single row.
        fitted_effect_size: e_g of the fitted ĝ, noise and all, which is what a next trial gets.
    """

    delta: Float[Array, "*batch"]
    delta_g: Float[Array, "*batch"]
    pte: Float[Array, "*batch"]
    sigma: Float[Array, "*batch"]
    sigma_g: Float[Array, "*batch"]
    effect_sizes: Float[Array, "*batch splits 2"]
    fitted_effect_size: Float[Array, "*batch"]

    def rp(
        self,
        n: ArrayLike,
        n_bar: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        two_sided: bool = False,
    ) -> Float[Array, "*batch"]:
        """RP(n), or RP(n, n_bar): the power of g(S) with n patients over that of Y with n_bar.

        The sample sizes broadcast with each other and with the batch. One that is not above 0 is
        refused or, if it is traced, gives NaN.
        """
        refuse_if_forked()
        sizes = self.effect_sizes
        n = _sample_sizes("n", n)
        n_bar = n if n_bar is None else _sample_sizes("n_bar", n_bar)
        common_shape({"n": n.shape, "n_bar": n_bar.shape, "estimands": sizes.shape[:-2]})
        # A float64 result keeps its digits, even where the user has not enabled them.
        with jax.enable_x64(True) if sizes.dtype == "float64" else nullcontext():
            rule = PowerRule(-ndtri(jnp.asarray(alpha / 2, sizes.dtype)), two_sided)
            return relative_power(sizes, n, n_bar, rule)


def _sample_sizes(name: str, value: ArrayLike) -> Array | Floats:
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return sample_sizes(name, value)
    traced = jnp.asarray(value, float)
    return traced * jnp.where(traced > 0, 1, jnp.nan)


class AllEstimands(NamedTuple):
    """All that θ returns: the fields of `Estimands`, and two more.

    Attributes:
        delta_predictive: The treatment effect on m_1(S).
        pte_predictive: Its share of Δ.
    """

    delta: Float[Array, "*batch"]
    delta_g: Float[Array, "*batch"]
    pte: Float[Array, "*batch"]
    sigma: Float[Array, "*batch"]
    sigma_g: Float[Array, "*batch"]
    effect_sizes: Float[Array, "*batch splits 2"]
    fitted_effect_size: Float[Array, "*batch"]
    delta_predictive: Float[Array, "*batch"]
    pte_predictive: Float[Array, "*batch"]

    def public(self) -> Estimands:
        """The part that programs may unpack."""
        return Estimands(**{name: getattr(self, name) for name in Estimands._fields})


class OutcomeScaling(NamedTuple):
    """Constants that every fold and draw shares.

    Attributes:
        centre: What was subtracted from the outcome, so that float32 keeps its digits.
        scale: What it was then divided by.
        direction: The sign of the full-sample Δ̂.
        allocation: π, the treated share of the trial being planned.
    """

    centre: Float[Array, ""]
    scale: Float[Array, ""]
    direction: Float[Array, ""]
    allocation: Float[Array, ""]


def grid_moments(left: Array, right: Array, sums: Sums) -> Moments:
    """The moments of a function that is linear in each cell, with the given end values."""
    left, right = left[..., None, :], right[..., None, :]
    sums = Sums(*(jax.lax.broadcast_to_rank(part, left.ndim) for part in sums))
    first = sums.left * left + sums.right * right
    second = sums.uu * left**2 + 2 * sums.ut * left * right + sums.tt * right**2
    return Moments(jnp.broadcast_to(sums.mass, first.shape[:-1]), first.sum(-1), second.sum(-1))


def _root(variance: Array) -> Array:
    # The floor, in units of the outcome's variance, is for a constant g: its e_g is then 0.
    return jnp.sqrt(jnp.maximum(variance, 0) + 1e-18)


class HeldOutEffects(NamedTuple):
    """What the held-out patients say of the fitted curves. The fields are those of `Effects`."""

    g: Effect
    predictive: Float[Array, " splits"]
    noise: Float[Array, ""]

    def flatten(self) -> Float[Array, " entries"]:
        """All the numbers in turn: three for each split, and then the noise."""
        return jnp.concatenate([*self.g, self.predictive, self.noise[None]])

    @classmethod
    def unflatten(cls, flat: Float[Array, " entries"]) -> "HeldOutEffects":
        """The inverse of `flatten`."""
        difference, variance, predictive = flat[:-1].reshape(3, -1)
        return cls(Effect(difference, variance), predictive, flat[-1])


class Effects(NamedTuple):
    """The few numbers that the estimands follow from. Only these need a pass over the patients.

    Attributes:
        outcome: Δ and σ² over all rows, in the outcome's scaled units.
        g: Δ_g and σ_g² in each split.
        predictive: The effect on m_1(S) in each split.
        noise: The part of σ_g² that comes from the noise in ĝ, if that is to be taken out.
        held_out: Δ and σ² in each split, if the ratios are taken within splits.
    """

    outcome: Effect
    g: Effect
    predictive: Float[Array, " splits"]
    noise: Float[Array, ""] | None = None
    held_out: Effect | None = None

    def with_outcome_variance(self, more: Array | float) -> "Effects":
        """The same, with this added to σ²."""

        def added(effect: Effect) -> Effect:
            return effect._replace(variance=effect.variance + more)

        held_out = None if self.held_out is None else added(self.held_out)
        return self._replace(outcome=added(self.outcome), held_out=held_out)

    def estimands(self, scaling: OutcomeScaling, unit: Array | float = 1.0) -> AllEstimands:
        """The estimands, where g is in multiples of `unit` times the outcome's scaled units."""
        (effect_g, variance_g), effect_m = self.g, self.predictive
        effect, variance = self.outcome if self.held_out is None else self.held_out
        sigma_g = sigma_fitted = _root(variance_g)
        if self.noise is not None:
            # To first order this subtracts the noise, but it stays positive when ĝ is all noise.
            sigma_g = sigma_fitted / jnp.sqrt(1 + self.noise / sigma_fitted**2)
        sizes = jnp.stack(jnp.broadcast_arrays(effect_g / sigma_g, effect / _root(variance)), -1)
        # A binary outcome's arms can tie. PTE is then not finite, rather than huge from rounding.
        effect = jnp.where(jnp.abs(effect) < 100 * jnp.finfo(sizes.dtype).eps, 0, effect)
        return AllEstimands(
            delta=scaling.scale * self.outcome.difference,
            delta_g=scaling.scale * unit * effect_g.mean(),
            pte=unit * jnp.mean(effect_g / effect),
            sigma=scaling.scale * _root(self.outcome.variance),
            sigma_g=scaling.scale * unit * sigma_g.mean(),
            effect_sizes=scaling.direction * sizes,
            fitted_effect_size=scaling.direction * jnp.mean(effect_g / sigma_fitted),
            delta_predictive=scaling.scale * effect_m.mean(),
            pte_predictive=jnp.mean(effect_m / effect),
        )
