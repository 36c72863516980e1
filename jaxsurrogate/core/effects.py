"""Treatment effects and effect sizes of the outcome and of a transformed marker."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsurrogate.core.binning import Sums, safe_divide
from jaxsurrogate.core.power import PowerRule, relative_power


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
        """RP(n), or RP(n, n_bar): the power of g(S) with n patients over that of Y with n_bar."""
        dtype = self.effect_sizes.dtype
        rule = PowerRule(-ndtri(jnp.asarray(alpha / 2, dtype)), two_sided)
        return relative_power(self.effect_sizes, n, n if n_bar is None else n_bar, rule)


class Frame(NamedTuple):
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


class Moments(NamedTuple):
    """Σw, Σwx and Σwx² in each arm."""

    mass: Float[Array, "*batch 2"]
    first: Float[Array, "*batch 2"]
    second: Float[Array, "*batch 2"]

    @property
    def effect(self) -> Array:
        """The treated mean less the control mean. NaN if an arm has no weight."""
        mean = self.first / self.mass
        return mean[..., 1] - mean[..., 0]

    def variance(self, allocation: ArrayLike) -> Array:
        """Var_1 / π + Var_0 / (1 − π)."""
        within = safe_divide(self.second, self.mass) - safe_divide(self.first, self.mass) ** 2
        return within[..., 1] / allocation + within[..., 0] / (1 - allocation)


def row_moments(values: Array, group: Int[Array, " n"], weights: Array, groups: int = 2) -> Moments:
    """The moments of one value a patient, in each group."""
    member = (group == jnp.arange(groups)[:, None]).astype(values.dtype)
    return Moments(*(jnp.stack([member, member * values, member * values**2]) @ weights))


def grid_moments(left: Array, right: Array, sums: Sums) -> Moments:
    """The moments of a function that is linear in each cell, with the given end values."""
    left, right = left[..., None, :], right[..., None, :]
    first = sums.left * left + sums.right * right
    second = sums.uu * left**2 + 2 * sums.ut * left * right + sums.tt * right**2
    return Moments(jnp.broadcast_to(sums.mass, first.shape[:-1]), first.sum(-1), second.sum(-1))


def _root(variance: Array) -> Array:
    # The floor, in units of the outcome's variance, is for a constant g: its e_g is then 0.
    return jnp.sqrt(jnp.maximum(variance, 0) + 1e-18)


def estimands(
    outcome: Moments,
    effect_g: Float[Array, " splits"],
    variance_g: Float[Array, " splits"],
    frame: Frame,
    *,
    noise: ArrayLike = 0.0,
    held_out: Moments | None = None,
) -> Estimands:
    """Turn moments into the estimands.

    Args:
        outcome: The outcome's moments over all rows.
        effect_g: Δ_g in each split.
        variance_g: σ_g² in each split.
        frame: Units, direction and allocation.
        noise: The part of `variance_g` that comes from the noise in ĝ.
        held_out: The outcome's moments in each split, if the ratios are taken within splits.
    """
    within = outcome if held_out is None else held_out
    sigma_fitted = _root(variance_g)
    # To first order this subtracts the noise, but it stays positive when ĝ is all noise.
    sigma_g = sigma_fitted / jnp.sqrt(1 + noise / sigma_fitted**2)
    size_y = within.effect / _root(within.variance(frame.allocation))
    sizes = jnp.stack(jnp.broadcast_arrays(effect_g / sigma_g, size_y), -1)
    # A binary outcome's arms can tie. PTE is then not finite, rather than huge from rounding.
    tied = jnp.abs(within.effect) < 100 * jnp.finfo(sizes.dtype).eps
    return Estimands(
        delta=frame.scale * outcome.effect,
        delta_g=frame.scale * effect_g.mean(),
        pte=jnp.mean(effect_g / jnp.where(tied, 0, within.effect)),
        sigma=frame.scale * _root(outcome.variance(frame.allocation)),
        sigma_g=frame.scale * sigma_g.mean(),
        effect_sizes=frame.direction * sizes,
        fitted_effect_size=frame.direction * jnp.mean(effect_g / sigma_fitted),
    )
