"""Weights for a marker that is known in only some of the patients whose outcome is known.

The marker may have been assayed in a sample that was chosen by the outcome (two-phase sampling), or
it may be a time whose follow-up ended before the landmark. These weights come after those for
unknown outcomes and keep each arm's mean outcome, so that Δ is that of all patients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Flags, Floats, as_leaf, pad_patients
from jaxsurrogate.weighting.censoring import KaplanMeierIPCW, for_marker_censoring
from jaxsurrogate.weighting.missing import CalibratedIPW, Imbalance
from jaxsurrogate.weighting.regression import (
    MOST_CURVE_TERMS,
    MOST_LEVERAGE,
    by_arm,
    marker_terms,
    minimiser,
    whitened,
)

# A kind of patient with fewer assayed than this joins the non-cases, unless most of it was assayed.
FEWEST_ASSAYED = 5
# The curve in a continuous outcome gets a term for so many assayed patients. It always has two,
# since a line cannot follow a sample of both extremes.
ASSAYED_PER_TERM = 500


class SecondPhase(NamedTuple):
    """The weightings for unknown markers, and their calibration to the outcome.

    Attributes:
        steps: The weightings, in order.
        outcome: Y, standardised in each arm; None if there is no calibration.
        expected: 1 for each arm's patients who should have a marker.
    """

    steps: tuple[CalibratedIPW | KaplanMeierIPCW, ...]
    outcome: Float[Array, "n 1"] | None
    expected: Float[Array, "2 n"]

    def reweight(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """The steps' weights, raked so that each arm keeps its total and its mean outcome."""
        sample, outcome = weights, self.outcome
        for step in self.steps:
            sample = step.reweight(sample)
        if outcome is None:
            return sample
        ridge = jnp.asarray(float(jnp.finfo(weights.dtype).eps) ** 0.75, weights.dtype)

        def factor(expected: Array) -> Array:
            total = expected @ weights
            loss = Imbalance(outcome, expected * sample / total, expected * weights / total, ridge)
            return expected * (loss.odds(minimiser(loss, jnp.zeros_like(outcome[0]))) - 1)

        return sample * (1 + jax.vmap(factor)(self.expected).sum(0))


def for_second_phase(trial: TrialData) -> SecondPhase | None:
    """For markers that were not sampled, or were censored."""
    found = _for_sampling(trial), for_marker_censoring(trial)
    if not (steps := tuple(each for each in found if each is not None)):
        return None
    expected, outcome = by_arm(trial, trial.marker_expected), None
    if trial.calibrates_to_outcome:
        outcome = _whitened_within(trial.outcome[:, None], (expected > 0) & trial.observed)
    return SecondPhase(steps, outcome, pad_patients(expected))


def rough_sampling_weights(trial: TrialData) -> Floats:
    """1 over the share assayed in each patient's group, for diagnostics; 1 without a sample."""
    weights = np.ones(len(trial))
    if trial.two_phase and trial.unrecorded is not None:
        for own in _groups(trial, with_unknown=True):
            weights[own] = own.sum() / max(np.sum(own & ~trial.unrecorded), 1)
    return weights


def information_gain(trial: TrialData) -> float:
    """How many patients of a random sample each assayed one is worth, for the outcome's curves.

    Rare cases hold most of what there is to learn, so a sample with all of them is worth far more
    than its size.
    """
    if not trial.two_phase:
        return 1.0
    rows, weights, worth = trial.has_marker_and_outcome, rough_sampling_weights(trial), 0.0
    for own in (rows & ~trial.treated, rows & trial.treated):
        weight, outcome = weights[own], trial.outcome[own]
        spread = weight * (outcome - np.average(outcome, weights=weight)) ** 2
        varies = len(np.unique(outcome)) > 1
        worth += weight.sum() * spread.sum() / (weight @ spread) if varies else len(weight)
    return float(worth / rows.sum())


def sampling_leverage(trial: TrialData, weights: Floats) -> Floats | None:
    """Each patient's leverage in the calibration of the sample; None if that has no terms.

    `weights` are the inverse probabilities. A few patients may stand for a whole tail of the
    outcome, and the curve then absorbs much of their noise.
    """
    if not trial.two_phase or trial.unrecorded is None or not trial.unrecorded.any():
        return None
    groups, leverage = _groups(trial, with_unknown=trial.models_outcome), np.zeros(len(trial))
    terms = _sampling_terms(trial, np.logical_or.reduce(groups))
    if not terms.any():
        return None
    standing_in = (weights - (1 if trial.case_weights is None else trial.case_weights)).clip(0)
    for own in groups[(groups & trial.unrecorded).any(1)]:
        x, odds = np.column_stack([own, whitened(terms, own)])[own], standing_in[own]
        inverse = np.linalg.inv((x.T * odds) @ x + np.eye(x.shape[1]))
        leverage[own] = odds * np.sum(x @ inverse * x, 1)
    return leverage.clip(max=MOST_LEVERAGE)


def _groups(trial: TrialData, with_unknown: bool) -> Flags:
    """A row for each arm and kind of outcome, within which the sample stands for the rest.

    The kinds are the two values of a binary outcome. With censoring they are the non-cases, the
    cases by the horizon, the later cases, whom a case-cohort study assays too, and the censored.
    """
    assert trial.unrecorded is not None
    rows = trial.marker_expected if with_unknown else trial.marker_expected & trial.observed
    kinds: list[Flags] = []
    if trial.time is not None and trial.event is not None:
        case = trial.event & (trial.time <= (trial.columns.horizon or np.inf))
        kinds = [case, trial.event & ~case] + [~trial.observed] * with_unknown
    elif _is_binary(trial):
        # The rarer value is the cases', so the coding of the outcome makes no difference.
        high = trial.outcome == trial.outcome[rows].max()
        kinds = [high if high[rows].mean() < 0.5 else ~high]
    groups = []
    for rest in (rows & ~trial.treated, rows & trial.treated):
        for place, kind in enumerate(kinds):
            own = rest & kind
            enough = min(FEWEST_ASSAYED, own.sum() / 2) if place else 1
            groups.append(own & (np.sum(own & ~trial.unrecorded) >= enough))
            # Someone must be left to stand in for the rest.
            groups[-1] &= (rest & ~own & ~trial.unrecorded).any()
            rest = rest & ~groups[-1]
        groups.append(rest)
    return np.array(groups)


def _whitened_within(terms: Floats, groups: Flags) -> Array:
    each = [whitened(terms, own) for own in groups if own.any()]
    return pad_patients(np.sum(each, 0), axis=0)


def _is_binary(trial: TrialData) -> bool:
    known = trial.outcome[trial.observed]
    return bool(np.isin(known, [known.min(), known.max()]).all())


def _for_sampling(trial: TrialData) -> CalibratedIPW | None:
    if not trial.two_phase or trial.unrecorded is None or not trial.unrecorded.any():
        return None
    groups = _groups(trial, with_unknown=trial.models_outcome)
    terms = _sampling_terms(trial, np.logical_or.reduce(groups))
    return CalibratedIPW(
        terms=_whitened_within(terms, groups),
        expected=pad_patients(1.0 * groups),
        absent=pad_patients(1.0 * trial.unrecorded),
        ridge=as_leaf(1 / np.maximum(groups.sum(1), 1)),
    )


def _sampling_terms(trial: TrialData, rows: Flags) -> Floats:
    """What the chance of being assayed may depend on within a group."""
    if trial.time is not None:
        # A nested case-control study is likelier to draw a patient who is at risk for longer.
        terms = trial.time[:, None]
    elif _is_binary(trial):
        terms = np.zeros((len(trial), 1))
    else:
        size = np.clip(trial.has_marker_and_outcome.sum() // ASSAYED_PER_TERM, 2, MOST_CURVE_TERMS)
        terms = marker_terms(trial.outcome[:, None], rows, int(size))
    if trial.covariates is None:
        return terms
    return np.column_stack([trial.covariates.values, terms])
