"""Warnings about how the trial was run: what went missing, its clusters and its covariates."""

from collections.abc import Iterator

import numpy as np

from jaxsurrogate.checks.association import Rejects, Residuals, martingale_residuals, rejects_alone
from jaxsurrogate.data.request import WholeFollowUp
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.inference.units import SamplingUnits
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import listing, option, quote
from jaxsurrogate.support.warning_table import (
    EXTREME_WEIGHT,
    FEW_DEGREES,
    FEW_EVENTS,
    FEW_TREATED_EVENTS,
    FEWEST_TREATED_EVENTS,
    RARE_SHARE,
    SMALL_ARM,
    TINY_ARM,
)
from jaxsurrogate.weighting.regression import marker_terms
from jaxsurrogate.weighting.two_phase import rough_sampling_weights

# For a trend in each arm, and again for a curve.
LOSS_LEVEL = 0.005
IMBALANCE_LEVEL = 0.001
IMBALANCE_SIZE = 0.1
BLIND_SHARE = 0.03
BLIND_PATIENTS = 20
HEAVY_SHARE = 0.05


def _follows(code: str, lost: Residuals, count: int, markers: Floats, rejects: Rejects) -> bool:
    everyone = np.ones(len(markers), bool)
    for shape, size in (("trend", 1), ("curve", 3)):
        terms = lost.by_group(marker_terms(markers, everyone, size))
        if rejects((code, shape), lost.test(terms, count), LOSS_LEVEL):
            return True
    return False


def informative_missing(trial: TrialData, rejects: Rejects = rejects_alone) -> Iterator[Notice]:
    """Outcomes that were dropped as missing, where being missing follows the marker."""
    enrolled = trial.enrolled
    if enrolled is None or enrolled.time is not None:
        return
    rows = ~np.isnan(enrolled.marker)
    missing = ~enrolled.observed[rows]
    if not missing.any():
        return
    cluster = None if enrolled.clusters is None else enrolled.clusters.code[rows]
    lost = Residuals.of(missing, enrolled.treated[rows], cluster=cluster)
    if _follows("informative_missing", lost, missing.sum(), enrolled.raw_markers[rows], rejects):
        message = (
            f"Whether the outcome is missing depends on the marker, so the {missing.sum():,} "
            "patients who were dropped are not missing completely at random, and this "
            "complete-case analysis may be biased. Pass missing='weight' (--missing weight) for "
            "inverse probability weighting."
        )
        yield Notice("informative_missing", message)


def informative_censoring(trial: TrialData, rejects: Rejects = rejects_alone) -> Iterator[Notice]:
    """Dropout that follows the marker, under weights that assume it does not."""
    rows = trial.has_marker
    count = int(np.sum(rows & ~trial.observed))
    if trial.time is None or trial.columns.censoring == "marker" or not count:
        return
    cluster = None if trial.cluster is None else trial.cluster[rows]
    arm = trial.treated[rows]
    weights = rough_sampling_weights(trial)[rows]
    excess = martingale_residuals(trial.time[rows], ~trial.observed[rows], arm, True, weights)
    lost = Residuals.of(excess, arm, weights, cluster)
    if _follows("informative_censoring", lost, count, trial.raw_markers[rows], rejects):
        message = (
            "Censoring is informative: dropout depends on the marker, but the Kaplan–Meier weights "
            "assume that it does not, so the estimates may be biased. Pass censoring='marker' "
            "(--censoring marker)."
        )
        yield Notice("informative_censoring", message)


def unobserved_range(trial: TrialData, discrete: bool) -> Iterator[Notice]:
    """A range of the marker in which an arm has many patients and no known outcome."""
    if not trial.models_outcome:
        return
    for arm, name in enumerate(("control", "treated")):
        rows = trial.has_marker & (trial.treated == arm)
        values, value, counts = np.unique(trial.marker[rows], False, True, True)
        blind = np.bincount(value, trial.observed[rows]) == 0
        run = np.cumsum(~blind)
        sizes = np.bincount(run, counts * blind)
        least = BLIND_PATIENTS / (2 if discrete else 1)
        if sizes.max() >= max(least, 0 if discrete else BLIND_SHARE * rows.sum()):
            low, high = values[blind & (run == sizes.argmax())][[0, -1]]
            message = (
                f"None of the {sizes.max():,.0f} {name} patients with "
                f"{quote(trial.marker_label)} from {low:.4g} to {high:.4g} has a known "
                "outcome. Inverse probability weighting needs some (positivity), so the estimates "
                "extrapolate, and the intervals do not allow for that."
            )
            yield Notice("unobserved_range", message)


def covariate_imbalance(trial: TrialData, rejects: Rejects = rejects_alone) -> Iterator[Notice]:
    """Covariates that differ between the arms by more than randomisation explains."""
    covariates = trial.covariates
    if covariates is None:
        return
    arm = Residuals.of(trial.treated, 0 * trial.treated, trial.case_weights, trial.cluster)
    influence = arm.weight * arm.value
    gaps = np.abs(influence @ covariates.values) / (influence @ arm.value)
    suspects, level = [], IMBALANCE_LEVEL / len(gaps)
    for k, source in enumerate(covariates.sources):
        if gaps[k] <= IMBALANCE_SIZE and rejects is rejects_alone:
            continue  # Only a test across several trials has a use for a small gap.
        name = "covariate_imbalance", f"term {covariates.sources[:k].count(source)} of {source}"
        if rejects(name, arm.test(covariates.values[:, [k]]), level) and gaps[k] > IMBALANCE_SIZE:
            suspects.append(source)
    if suspects:
        message = (
            f"The arms differ in {listing(dict.fromkeys(suspects))} by more than randomisation "
            "explains. If that was measured after treatment began, adjusting for it removes part "
            f"of the effect: leave it out of {option('covariates')}."
        )
        yield Notice("covariate_imbalance", message)


def few_clusters(units: SamplingUnits) -> Iterator[Notice]:
    """Too few degrees of freedom to know the design effect."""
    if units.df < FEW_DEGREES:
        message = (
            f"The {units.count} clusters give the standard errors only {units.df:.3g} degrees of "
            "freedom. The intervals allow for that, but the design effect is poorly known, and "
            "with it RP and the sizes of a next trial."
        )
        yield Notice("few_clusters", message)


def extreme_weights(trial: TrialData, weights: Floats) -> Iterator[Notice]:
    """A patient who stands for very many that were lost."""
    if trial.complete_case.all():
        return
    # A small sampling fraction is by design, and the intervals allow for it.
    weights = weights[: len(trial)] / (1 if trial.case_weights is None else trial.case_weights)
    excess = weights / rough_sampling_weights(trial)
    if trial.two_phase and trial.time is None:
        # So is a fraction that follows the outcome, until one patient stands for much of an arm.
        arm_size = np.bincount(trial.treated)[trial.treated.astype(int)]
        excess = np.where(weights > HEAVY_SHARE * arm_size, excess, 0)
    largest = float(excess.max())
    if largest > EXTREME_WEIGHT:
        cause, remedy = "being uncensored", " Use an earlier horizon."
        if trial.time is None:
            cause, remedy = "being observed", ""
        if trial.marker_censored is not None and trial.marker_censored.any():
            cause = "being followed to the horizon, and for the marker to the landmark"
            remedy = " Use an earlier horizon or landmark."
        message = (
            f"The largest inverse probability weight is {largest:.0f}: some patients had a low "
            f"probability of {cause}, so a few of them have much influence.{remedy}"
        )
        yield Notice("extreme_weights", message)


def rarer_outcomes(trial: TrialData, rows: Flags) -> float:
    """How many of these complete cases have their rarer outcome; infinite unless there are two.

    A hazard ratio rests on the events, however few patients are censored, so those are counted.
    """
    if isinstance(trial.columns, WholeFollowUp) and trial.event is not None:
        return int(np.sum(trial.event & rows))
    outcome = trial.outcome[trial.complete_case]
    high = outcome == outcome.max()
    if (outcome[~high] != outcome.min()).any():
        return np.inf
    return int(np.bincount(high[rows[trial.complete_case]], minlength=2).min())


def _rare_outcome(trial: TrialData) -> str | None:
    """A sentence, if one of two outcomes is rare in all, or among the treated, who give m_1."""
    known = trial.complete_case
    if (count := rarer_outcomes(trial, known)) < min(FEW_EVENTS, RARE_SHARE * known.sum()):
        return f"Only {count} patients have the rarer outcome, under {FEW_EVENTS}."
    rare = RARE_SHARE * np.sum(known & trial.treated)
    needed = np.clip(np.ceil(rare), FEWEST_TREATED_EVENTS, FEW_TREATED_EVENTS)
    if (count := rarer_outcomes(trial, trial.treated)) < needed:
        return (
            f"Only {count} of the treated have that arm's rarer outcome, under {needed:.0f}, which "
            "is too few to learn how it follows the marker."
        )
    return None


def small_sample(trial: TrialData) -> Iterator[Notice]:
    """Too few patients, or too few with the rarer of two outcomes."""
    weights = trial.complete_case * (1.0 if trial.case_weights is None else trial.case_weights)
    # Kish's effective size, which without case weights is the count.
    total, squares = (np.bincount(trial.treated, weights**k) for k in (1, 2))
    smallest, rare = round(min(total**2 / squares)), _rare_outcome(trial)
    if rare:
        finding = rare
    elif smallest < SMALL_ARM:
        verb = "has" if trial.case_weights is None else "has an effective size of"
        finding = (
            f"The smaller arm {verb} {smallest} patients with a known outcome, under {SMALL_ARM}."
        )
    elif (count := rarer_outcomes(trial, trial.treated)) < FEW_EVENTS:
        finding = f"Only {count} of the treated have that arm's rarer outcome, under {FEW_EVENTS}."
    else:
        return
    if rare or smallest < TINY_ARM:
        consequence = (
            "Estimates may be biased, and intervals may have less than their nominal coverage."
        )
        yield Notice("small_sample", f"{finding} {consequence}")
    else:
        advice = "Go by the intervals, not the estimates. Even they can be a little too narrow."
        yield Notice("small_sample", f"{finding} {advice}", "note")
