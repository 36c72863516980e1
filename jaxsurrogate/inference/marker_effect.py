"""The effect on a fixed function of the marker, or on the outcome, and each patient's influence."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Floats, pad_patients
from jaxsurrogate.weighting.effect import EffectEstimator
from jaxsurrogate.weighting.missing import CalibratedIPW, for_missing_markers
from jaxsurrogate.weighting.model import (
    PatientWeights,
    WeightingModel,
    inverse_probabilities,
    weighting_model,
)


class MarkerEffect(NamedTuple):
    """The estimate, with three numbers for each patient.

    Attributes:
        value: The estimate.
        influence: Its derivative in each patient's weight.
        weights: The inverse probability weights.
        loadings: Its derivative in each patient's value, in which it is linear.
    """

    value: float
    influence: Floats
    weights: Floats
    loadings: Floats


def _with_gradient(
    model: WeightingModel, of_outcome: Array, values: Array, arm: Array, ones: Array
) -> tuple[tuple[Array, tuple[PatientWeights, Array]], tuple[Array, Array]]:
    def difference(units: Array, values: Array) -> tuple[Array, tuple[PatientWeights, Array]]:
        weights = model.reweight(units)
        own = jnp.where(of_outcome, weights.outcome, weights.marker)
        return EffectEstimator(arm, own, weights, model, None).difference(values), (weights, own)

    return jax.value_and_grad(difference, (0, 1), has_aux=True)(ones, values)


def marker_effect(trial: TrialData, values: Floats, of_outcome: bool = False) -> MarkerEffect:
    """The effect on `values`. Its influence values include the noise of every weighting model.

    The values are known where the marker is or, with `of_outcome`, where the outcome is.
    """
    model, n = weighting_model(replace(trial, clusters=None)), len(trial)
    columns: list[NDArray] = [values, trial.treated.astype(np.int32), np.ones(n)]
    (value, (weights, own)), (influence, loadings) = compiled(_with_gradient, quick_compile=True)(
        model, np.asarray(of_outcome), *map(pad_patients, columns)
    )
    own = inverse_probabilities(trial, weights, own)
    return MarkerEffect(float(value), influence[:n].copy(), own, loadings[:n])


def _chances(model: WeightingModel, missing: CalibratedIPW, ones: Array) -> Array:
    return missing.chances(model.reweight(ones).enrolled)


def recording_chances(trial: TrialData) -> Floats:
    """The fitted chance that a marker which was due is recorded, whether or not it was."""
    if (missing := for_missing_markers(trial)) is None:
        return np.ones(len(trial))
    model = weighting_model(replace(trial, clusters=None))._replace(for_marker=(), for_outcome=())
    ones = pad_patients(np.ones(len(trial)))
    return compiled(_chances, quick_compile=True)(model, missing, ones)[: len(trial)]


def _effect_size(
    model: WeightingModel, allocation: Array, values: Array, arm: Array, ones: Array
) -> tuple[Array, Array]:
    def size(units: Array) -> Array:
        estimator = EffectEstimator.of_marker(arm, model.reweight(units), model)
        difference, variance = estimator.effect(values, allocation)
        return difference / jnp.sqrt(variance)

    value, influence = jax.value_and_grad(size)(ones)
    return value, jnp.linalg.norm(ones * influence)


def marker_effect_size(trial: TrialData, values: Floats, allocation: float) -> tuple[float, float]:
    """Δ / σ for `values` and its standard error, or two zeros if they do not vary within arms.

    The estimate has Hedges's correction, since small trials are averaged in a meta-analysis.
    """
    arms = [values[trial.in_marker_means & (trial.treated == arm)] for arm in (False, True)]
    spread, n, units = max(map(np.ptp, arms)), sum(map(len, arms)), len(trial.unit_arms)
    if not spread > 1e-9 * np.abs(values).max() or units < 3:
        return 0.0, 0.0
    scaled = np.where(trial.in_marker_means, values - arms[0].mean(), 0) / spread
    columns: list[NDArray] = [scaled, trial.treated.astype(np.int32), np.ones(units)]
    value, se = compiled(_effect_size, quick_compile=True)(
        weighting_model(trial), np.asarray(allocation), *map(pad_patients, columns)
    )
    df = n - 2 - 2 * (0 if trial.covariates is None else trial.covariates.values.shape[1])
    factor = math.sqrt(df / n) * (1 - 3 / (4 * df - 1))
    found = factor * float(value), factor * float(se) * math.sqrt(units / (units - 2))
    return found if np.isfinite(found).all() else (0.0, 0.0)
