"""Adjustment for baseline covariates, as Lin's regression with arm interactions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import pad_patients
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.weighting.regression import by_arm, covariate_terms, normal_equations

LEAST_FACTOR = 0.1


class LinAdjustment(NamedTuple):
    """The covariates.

    Attributes:
        terms: A column of ones, then terms that are uncorrelated and of unit variance.
        arms: 1 for each arm's patients.
    """

    terms: Float[Array, "n p"]
    arms: Float[Array, "2 n"]

    def _by_arm(self, weights: Array) -> Float[Array, "2 n"]:
        return safe_divide(self.arms * weights[None], (self.arms @ weights)[:, None])

    def factor(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """The factor on each weight under which both arms have the whole trial's mean covariates.

        The difference in weighted means is then Lin's estimate, for the outcome and any g(S) alike.
        """
        target = weights @ self.terms / weights.sum()
        solve = jax.vmap(normal_equations, (None, 0, None))
        tilts = solve(self.terms, self._by_arm(weights), target)
        return jnp.sum(self.arms * (tilts @ self.terms.T), 0)

    def predictions(self, values: Array, weights: Array) -> Float[Array, "2 n"]:
        """Each arm's least-squares prediction of `values`, for every patient."""
        own = self._by_arm(weights)
        solve = jax.vmap(normal_equations, (None, 0, 0))
        return solve(self.terms, own, (own * values[None]) @ self.terms) @ self.terms.T


def floored(factor: Array) -> Array:
    """The factor, bent towards 0 below `LEAST_FACTOR`, as no model can take a negative weight."""
    bent = LEAST_FACTOR * jnp.exp(jnp.clip(factor / LEAST_FACTOR - 1, -16, 0))
    return jnp.where(factor < LEAST_FACTOR, bent, factor)


def for_covariates(trial: TrialData) -> LinAdjustment | None:
    """For a trial with baseline covariates."""
    if trial.covariates is None:
        return None
    arms = by_arm(trial, np.ones(len(trial), bool))
    return LinAdjustment(pad_patients(covariate_terms(trial), axis=0), pad_patients(arms))
