"""Evaluate a transformation that the user gives."""

from typing import Any

import jax
import numpy as np

from jaxsurrogate.core.crossfit import Plan
from jaxsurrogate.data.trial import Trial
from jaxsurrogate.engine.options import Options
from jaxsurrogate.support.arrays import Floats, bucket, padded
from jaxsurrogate.support.problems import InputError


def given_g(trial: Trial, options: Options, plan: Plan) -> Any:
    """The user's own g at each patient, centred and in the plan's units."""
    if options.transformation is None:
        return None
    values = own_values(trial, options)
    return padded((values - values[trial.observed].mean()) / plan.frame.scale, bucket(len(trial)))


def own_values(trial: Trial, options: Options) -> Floats:
    """The user's own g at each patient, checked; 0 where the outcome is censored."""
    values = np.zeros(len(trial))
    marker = trial.marker[trial.observed]
    with np.errstate(all="ignore"), jax.enable_x64(True):
        own = marker if options.transformation == "identity" else options.transformation(marker)
    try:
        values[trial.observed] = np.asarray(own, float).reshape(marker.shape)
    except (TypeError, ValueError):
        raise InputError("The transformation must return one number for each marker.") from None
    wrong = np.flatnonzero(~np.isfinite(values))
    if len(wrong) and np.isnan(trial.marker[wrong[0]]):
        raise InputError(
            "Patients who failed by the landmark have no marker. Give a transformation that maps "
            "NaN to their value of g, or pass early_failures='exclude'."
        )
    if len(wrong):
        raise InputError(
            f"The transformation gives {values[wrong[0]]:g} where the marker is "
            f"{trial.marker[wrong[0]]:g}. It must be finite for every patient."
        )
    known = values[trial.observed]
    if known.min() == known.max():
        raise InputError("The transformation gives every patient the same value.")
    return values
