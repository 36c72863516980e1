"""Evaluate a transformation that the user gives."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.estimands.effects import OutcomeScaling
from jaxsurrogate.estimands.theta import Fixed
from jaxsurrogate.support.arrays import Floats, pad_patients
from jaxsurrogate.support.problems import InputError


def own_values(trial: TrialData, names: Sequence[str], options: Options) -> Floats:
    """The user's own g at each patient, checked; 0 for those who do not count.

    It is called once, here, so nothing that it closes over can change a fit later. With several
    markers it gets a column for each, or their columns by name if it has a score of its own.
    """
    rows, function = trial.in_marker_means, options.transformation
    values = np.zeros(len(rows))
    marker = (trial.marker if trial.markers is None else trial.markers)[rows]
    by_name = trial.markers is not None and getattr(function, "score", None) is not None
    if check_times := getattr(function, "check_times", None):
        check_times(trial.columns)
    given = dict(zip(names, marker.T, strict=True)) if by_name else marker
    with np.errstate(all="ignore"), jax.enable_x64(True):
        own = function(given) if callable(function) else marker
    try:
        values[rows] = np.asarray(own, float).reshape(len(marker))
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
    known = values[rows]
    if known.min() == known.max():
        raise InputError("The transformation gives every patient the same value.")
    return values


def fixed_learner(values: Floats, trial: TrialData, scaling: OutcomeScaling) -> Fixed:
    """A g that is not fitted, centred and in the outcome's scaled units."""
    centred = np.where(trial.in_marker_means, values - values[trial.in_marker_means].mean(), 0)
    return Fixed(pad_patients(centred / scaling.scale))
