"""The random-effects model e_k ~ N(μ, τ² + v_k) for an effect size, integrated over μ and τ.

The prior is flat in μ, and half-normal in τ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.inference.random_effects import posterior
from jaxsurrogate.inference.random_effects.posterior import NormalMixture
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import MAX_ROWS
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.sizes import least_size

# The half-normal prior has this many times the total spread as its scale.
PRIOR_SCALE = 1.5


class _GivenSD(NamedTuple):
    """For each τ, the normal posterior of μ, and the restricted log likelihood."""

    mean: Floats
    variance: Floats
    log_likelihood: Floats


class UnivariateRandomEffects:
    """The posterior, from each trial's estimate and its standard error.

    Attributes:
        prior_scale: The scale of the half-normal prior of the between-trial SD.
        predictive: The distribution of a new trial's true value.
    """

    def __init__(self, effects: ArrayLike, ses: ArrayLike, refinement: float = 1) -> None:
        values, errors = np.array(effects, float), np.array(ses, float)
        if values.ndim != 1 or len(values) < 2 or errors.shape != values.shape:
            raise InputError("Each of several trials needs an estimate and its standard error.")
        if not (np.isfinite(values).all() and np.isfinite(errors).all() and (errors > 0).all()):
            raise InputError("Estimates must be finite, and standard errors finite and above 0.")
        centre, self._scale = np.median(values), float(posterior.total_spread(values, errors**2))
        self.prior_scale = PRIOR_SCALE * self._scale
        self._z = (values - centre) / self._scale
        self._variances = np.maximum((errors / self._scale) ** 2, posterior.LEAST_VARIANCE**2)
        # With one axis, many nodes cost nothing.
        self._grid = posterior.integrate(self._log_posterior, 1, 4 * refinement)
        between = np.exp(2 * self._grid.axes[0].nodes)
        given = self._given(between)
        weights, means = self._grid.weights, centre + self._scale * given.mean
        self._mean = NormalMixture(weights, means, self._scale * np.sqrt(given.variance))
        sds = self._scale * np.sqrt(given.variance + between)
        self.predictive = NormalMixture(weights, means, sds)

    def _given(self, between: Floats) -> _GivenSD:
        precisions = 1 / (between[:, None] + self._variances)
        total = precisions.sum(1)
        mean = precisions @ self._z / total
        terms = precisions * (self._z - mean[:, None]) ** 2 - np.log(precisions)
        return _GivenSD(mean, 1 / total, -(terms.sum(1) + np.log(total)) / 2)

    def _log_posterior(self, coordinates: Sequence[Floats]) -> Floats:
        (log_sd,) = coordinates
        between = np.exp(2 * log_sd)
        return self._given(between).log_likelihood - between / PRIOR_SCALE**2 / 2 + log_sd

    def mean(self, level: float) -> Estimate:
        """The mean μ of the trials' true values."""
        return self._mean.estimate(level)

    def between_sd(self, level: float) -> Estimate:
        """The SD τ of the trials' true values."""
        logs = posterior.marginal_quantiles(self._grid, 0, posterior.summary_probabilities(level))
        return posterior.from_quantiles(self._scale * np.exp(logs))

    def assurance(self, n: float, critical: float) -> float:
        """The power Φ(√n e − critical) of a new trial of n patients, averaged over its true e.

        Benefit is a positive effect size. An infinite n gives the probability that e is positive.
        """
        new = self.predictive
        estimated = NormalMixture(new.weights, new.means, np.sqrt(new.sds**2 + 1 / n))
        return 1 - estimated.cdf(critical / math.sqrt(n))

    def sample_size(self, assurance: float, critical: float) -> int | None:
        """The least n with that assurance, or None if no trial of a possible size has it."""
        if self.assurance(MAX_ROWS, critical) < assurance:
            return None
        return least_size(lambda n: self.assurance(n, critical) >= assurance)
