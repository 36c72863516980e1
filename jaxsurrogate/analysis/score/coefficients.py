"""The score's coefficients, and what to know before reading them."""

from collections.abc import Iterator
from operator import itemgetter

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsurrogate.engine.results import Results
from jaxsurrogate.engine.score import Scoring
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.learners.score import Score
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import listing
from jaxsurrogate.weighting.model import WeightingModel

# Past this share of a marker's variance, the penalty has a large say in its coefficient.
DETERMINED = 0.99


def _slopes(weighting: WeightingModel, score: Score, weights: Array) -> Array:
    return score.learn(weighting.reweight(weights).outcome)[2:]


def standardised_coefficients(results: Results, scoring: Scoring) -> list[Estimate]:
    """Each marker's slope in the whole sample's regression, by the fit's own `se` method."""
    setup = results.setup
    statistic = Partial(_slopes, setup.weighting, scoring.score)
    distribution = setup.sampling.distribution(statistic, setup.linearise(statistic))
    return [
        results.wald_estimate(distribution.select(itemgetter((..., k))))
        for k in range(len(distribution.value))
    ]


def rescaled(estimate: Estimate, factor: float) -> Estimate:
    """The estimate in other units. The factor is not negative."""
    low, high = estimate.ci
    return Estimate(factor * estimate.value, factor * estimate.se, (factor * low, factor * high))


def outliers(setup: Setup, scoring: Scoring) -> dict[str, int]:
    """For each marker, how many of its values were held at a fence."""
    markers, (low, high) = setup.trial.raw_markers[setup.trial.has_analysed_marker], scoring.fences
    counts = np.sum((markers < low) | (markers > high), axis=0)
    return dict(zip(setup.trial.named_markers, counts.tolist(), strict=True))


def outliers_held(counts: dict[str, int]) -> Iterator[Notice]:
    """The warning `outliers_held`."""
    if total := sum(counts.values()):
        names = listing(name for name, count in counts.items() if count)
        message = (
            f"{total:,} {'value' if total == 1 else 'values'} of {names} lay far from the rest. "
            "The score winsorises such a value at a fence, here and in a next trial, and no "
            "patient is dropped. Check for errors, and give a skewed marker as its logarithm."
        )
        yield Notice("outliers_held", message)


def collinear_markers(setup: Setup, scoring: Scoring) -> Iterator[Notice]:
    """The warning `collinear_markers`."""
    terms = np.asarray(scoring.score.examples.terms, float)[
        np.flatnonzero(setup.trial.has_marker_and_outcome)
    ]
    gram = terms.T @ terms / len(terms)
    # The inverse's diagonal is 1 over the variance that the arms and the other markers leave.
    left = 1 / np.diag(np.linalg.inv(gram + 1e-8 * np.eye(len(gram))))[2:]
    shares = zip(setup.trial.named_markers, left, strict=True)
    if names := [name for name, share in shares if share < 1 - DETERMINED]:
        message = (
            f"The arm and the other markers all but determine {listing(names)}. The score is "
            "sound, but the data cannot say how to share the credit among such markers: do not "
            "read their coefficients, or those intervals, one by one."
        )
        yield Notice("collinear_markers", message)
