"""Weights for values that are missing at random."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Flags, Floats, as_leaf, pad_patients
from jaxsurrogate.support.numerics import safe_divide
from jaxsurrogate.weighting.regression import (
    by_arm,
    gram,
    minimiser,
    one_patient_ridge,
    outcome_model_terms,
    whitened,
    with_ridge,
)


class Imbalance(NamedTuple):
    """A loss that is least where the tilted patients have the missing patients' mean terms."""

    terms: Float[Array, "n p"]
    present: Float[Array, " n"]
    absent: Float[Array, " n"]
    ridge: Float[Array, ""]

    def odds(self, coefficients: Array, headroom: float = 1) -> Array:
        """The odds of being missing, scaled so that those present make up for all the absent.

        Against overflow, no log odds are over `headroom` above the greatest of those present.
        """
        exponent = self.terms @ coefficients
        top = jnp.where(self.present > 0, exponent, exponent.min()).max()
        tilt = jnp.exp(jnp.minimum(exponent - jax.lax.stop_gradient(top) - headroom, 0))
        return tilt * safe_divide(self.absent.sum(), self.present @ tilt)

    def gradient(self, coefficients: Array) -> Array:
        gap = self.present * self.odds(coefficients) - self.absent
        return gap @ self.terms + self.ridge * coefficients

    def hessian(self, coefficients: Array) -> Array:
        standing_in = self.present * self.odds(coefficients)
        first = standing_in @ self.terms
        centring = safe_divide(first[:, None] * first[None], self.absent.sum())
        return with_ridge(gram(self.terms, standing_in) - centring, self.ridge)


class CalibratedIPW(NamedTuple):
    """A logistic model, in each arm, of the chance that a value was recorded.

    It is fitted by calibration: after weighting, the patients with a value have the whole arm's
    mean of every term. That is the same as augmenting by a regression on the terms, so a mean is
    right if either the log odds or the value itself is linear in them.

    Attributes:
        terms: The model's terms, uncorrelated and of unit variance.
        expected: 1 for the patients who should have a value, in each arm or finer group.
        absent: 1 for those of them who have none.
        ridge: Each group's penalty, which keeps the fit finite where no weights can balance.
    """

    terms: Float[Array, "n p"]
    expected: Float[Array, "groups n"]
    absent: Float[Array, " n"]
    ridge: Float[Array, " groups"]

    def _odds(self, weights: Array, headroom: float) -> Float[Array, " n"]:
        def odds(expected: Array, ridge: Array) -> Array:
            own = safe_divide(expected * weights, expected @ weights)
            loss = Imbalance(self.terms, own * (1 - self.absent), own * self.absent, ridge)
            return expected * loss.odds(minimiser(loss, jnp.zeros_like(self.terms[0])), headroom)

        return jax.vmap(odds)(self.expected, self.ridge).sum(0)

    def reweight(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """w over the probability of having a value, and 0 where it is missing."""
        return weights * (1 - self.absent) * (1 + self._odds(weights, 1))

    def chances(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """The probability of having a value, also for the patients who have none."""
        return 1 / (1 + self._odds(weights, 30))


def for_missing_markers(trial: TrialData) -> CalibratedIPW | None:
    """For markers that are missing at random, given the arm and the covariates."""
    if trial.two_phase or trial.unrecorded is None or not trial.unrecorded.any():
        return None
    return _given_covariates(trial, trial.unrecorded)


def for_first_phase(trial: TrialData) -> CalibratedIPW | None:
    """In two-phase sampling, for outcomes that are missing at random given the same."""
    if not trial.two_phase or trial.time is not None or trial.observed.all():
        return None
    return _given_covariates(trial, ~trial.observed)


def _given_covariates(trial: TrialData, absent: Flags) -> CalibratedIPW:
    terms = np.zeros((len(trial), 1))
    if trial.covariates is not None:
        terms = whitened(trial.covariates.values, trial.marker_expected)
    return _calibrated(trial, terms, trial.marker_expected, absent)


def for_missing_outcomes(trial: TrialData) -> CalibratedIPW | None:
    """For outcomes that are missing at random, given the marker too."""
    if trial.time is not None or not trial.models_outcome:
        return None
    expected = trial.has_marker
    return _calibrated(trial, outcome_model_terms(trial), expected, expected & ~trial.observed)


def _calibrated(trial: TrialData, terms: Floats, expected: Flags, absent: Flags) -> CalibratedIPW:
    return CalibratedIPW(
        terms=pad_patients(terms, axis=0),
        expected=pad_patients(by_arm(trial, expected)),
        absent=pad_patients(1.0 * absent),
        ridge=as_leaf(one_patient_ridge(trial, expected)),
    )
