"""The terms of the small regressions: flexible in a marker, and safe from its outliers."""

from statistics import NormalDist

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Flags, Floats

_SCORES = np.linspace(-3, 3, 49)
_LEVELS = np.array([NormalDist().cdf(z) for z in _SCORES])
# A term is left out if the earlier ones explain all but this share of its variance.
_NEW = 5e-3
MOST_CURVE_TERMS = 4
LOST_PER_TERM = 15


def fences(markers: Floats) -> Floats:
    """For each column, the [low, high] past which a value is an outlier.

    They lie one span beyond the central 95% of the values, and so about 6 SDs from the mean of a
    normal marker. A marker that hardly varies there, such as a rare flag, keeps its range.
    """
    low, high = np.quantile(markers, [0.025, 0.975], axis=0)
    span = np.where(high > low, high - low, np.inf)
    return np.stack([low - span, high + span])


def _spline_terms(scores: Floats, count: int) -> list[Floats]:
    """The terms that a natural cubic spline adds to a line, from the smoothest on.

    Each is an even or an odd function, so negating the marker changes at most its sign.
    """
    knots = np.linspace(-1.7, 1.7, count + 2)
    # Σ c |x − knot|³ is linear beyond the knots if c is orthogonal to 1 and to the knots.
    polynomials = np.linalg.qr(np.vander(knots, increasing=True))[0]
    return list(polynomials[:, 2:].T @ np.abs(scores - knots[:, None]) ** 3)


def _curve_terms(marker: Floats, size: int) -> list[Floats]:
    """A line, then a spline in the normal scores; then the other of the marker and its scores."""
    points, tie = np.unique(np.quantile(marker, _LEVELS), return_inverse=True)
    scores = np.interp(marker, points, np.bincount(tie, _SCORES) / np.bincount(tie))
    held = marker.clip(*fences(marker))
    held = held - held.mean()
    alike = (held @ scores) ** 2 >= 0.9 * (held @ held) * len(scores) * scores.var()
    first, last = (held, scores) if alike else (scores, held)
    return [first, *_spline_terms(scores, size - 1), last] if size > 1 else [first]


def marker_terms(markers: Floats, rows: Flags, size: int) -> Floats:
    """Terms for a curve of about `size` degrees of freedom in each marker; 0 outside `rows`."""
    columns = [term for marker in markers[rows].T for term in _curve_terms(marker, size)]
    terms = np.zeros((len(rows), len(columns)))
    terms[rows] = np.column_stack(columns)
    return terms


def whitened(terms: Floats, rows: Flags, new: float = _NEW) -> Floats:
    """Terms with the same span that, over `rows`, have mean 0, variance 1 and no correlation.

    They are 0 in other rows. Terms that add next to nothing become columns of zeros, so that the
    shape does not depend on the data.
    """
    centred = terms - rows @ terms / rows.sum()
    centred[~rows] = 0
    covariance = centred.T @ centred / rows.sum()
    basis = np.zeros_like(covariance)
    for k, variance in enumerate(np.diag(covariance)):
        direction = np.eye(len(basis))[k] - basis @ (basis.T @ covariance[k])
        left = direction @ covariance @ direction
        if left > new * variance and variance > 1e-24 * np.mean(terms[:, k] ** 2):
            basis[:, k] = direction / np.sqrt(left)
    return centred @ basis


def covariate_terms(trial: TrialData) -> Floats:
    """A column of ones, then the covariates as uncorrelated terms of unit variance."""
    ones = np.ones((len(trial), 1))
    if trial.covariates is None:
        return ones
    return np.column_stack([ones, whitened(trial.covariates.values, ones[:, 0] > 0, new=0)])


def outcome_model_terms(trial: TrialData) -> Floats:
    """What an unknown outcome may depend on: a curve in each marker, and the covariates."""
    due, markers = trial.has_marker, trial.raw_markers
    fewer = min(np.sum(due & ~trial.observed), trial.has_marker_and_outcome.sum())
    size = np.clip(fewer // (2 * LOST_PER_TERM * markers.shape[1]), 1, MOST_CURVE_TERMS)
    terms = marker_terms(markers, due, int(size))
    if trial.covariates is not None:
        terms = np.column_stack([terms, trial.covariates.values])
    return whitened(terms, due)


def by_arm(trial: TrialData, rows: Flags) -> Floats:
    """1 for the controls among `rows`, and in a second row for the treated."""
    return np.array([rows & ~trial.treated, rows & trial.treated], float)


def one_patient_ridge(trial: TrialData, rows: Flags) -> Floats:
    """Each arm's penalty that is worth one of `rows`, for weights that add to 1 in the arm."""
    return 1 / np.maximum(np.bincount(trial.treated[rows], minlength=2), 1)
