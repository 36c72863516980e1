"""Inverse probability of censoring weights, from a weighted Kaplan–Meier in each arm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsurrogate.core.binning import safe_divide
from jaxsurrogate.support.arrays import Flags, Floats, padded


class Censoring(NamedTuple):
    """The order in which patients leave follow-up.

    Attributes:
        slot: Each patient's rank in time within the arm, as an index into a (2, n) table.
            Ties share a rank, except that a censoring comes after an event at the same time.
        observed: 1 where the outcome at the horizon is known.
    """

    slot: Int[Array, " n"]
    observed: Float[Array, " n"]

    def reweight(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """w / Ĝ(min(T, horizon)−) where the outcome is known, and 0 elsewhere.

        Ĝ is fitted with the same weights, so derivatives and resampling carry its noise. The
        weighted mean outcome in an arm is that arm's Kaplan–Meier estimate at the horizon.
        """
        n = len(self.slot)
        both = jnp.stack([weights, weights * (1 - self.observed)], -1)
        leaving, censored = jax.ops.segment_sum(both, self.slot, 2 * n).T.reshape(2, 2, n)
        # Summed from the end, so that a small risk set is no difference of large numbers.
        remaining = jax.lax.cumsum(leaving, 1, reverse=True)
        later = jnp.concatenate([remaining[:, 1:], jnp.zeros_like(remaining[:, :1])], 1)
        inflation = jnp.cumsum(jnp.log1p(safe_divide(censored, later)), 1)
        return weights * self.observed * jnp.exp(inflation.ravel()[self.slot])


def order_follow_up(time: Floats, observed: Flags, treated: Flags, size: int) -> Censoring:
    """Rank the patients, padded to `size` rows. Censorings past the horizon count as observed."""
    rank = np.unique(time, return_inverse=True)[1]
    rank = np.unique(2 * rank + ~observed, return_inverse=True)[1]
    slot = (rank + size * treated).astype(np.int32)
    return Censoring(padded(slot, size), padded(observed.astype(float), size))  # type: ignore[arg-type]
