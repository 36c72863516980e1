"""Warnings about how the trial was run: what went missing, its clusters and its covariates."""

from collections.abc import Iterator

import numpy as np

from jaxsurrogate.checks.association import Residuals, martingale_residuals
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import listing, option, quote
from jaxsurrogate.support.warning_table import EXTREME_WEIGHT, FEW_DEGREES
from jaxsurrogate.weighting.terms import marker_terms
from jaxsurrogate.weighting.two_phase import rough_sampling_weights

# For a trend in each arm, and again for a curve.
LOSS_LEVEL = 0.005
FEWEST_LOST = 10
IMBALANCE_LEVEL = 0.001
IMBALANCE_SIZE = 0.1
BLIND_SHARE = 0.03
BLIND_PATIENTS = 20


def conduct(setup: Setup) -> Iterator[Notice]:
    """Every such warning, the gravest first."""
    yield from _informative_missing(setup)
    yield from _informative_censoring(setup)
    yield from _unobserved_range(setup)
    yield from _imbalance(setup)
    yield from _few_clusters(setup)
    yield from _extreme_weights(setup)


def _follows(lost: Residuals, markers: Floats) -> bool:
    everyone = np.ones(len(markers), bool)
    shapes = (marker_terms(markers, everyone, size) for size in (1, 3))
    return any(lost.p_value(lost.by_group(terms)) < LOSS_LEVEL for terms in shapes)


def _informative_missing(setup: Setup) -> Iterator[Notice]:
    enrolled = setup.trial.enrolled
    if enrolled is None or enrolled.time is not None:
        return
    rows = ~np.isnan(enrolled.marker)
    missing = ~enrolled.observed[rows]
    if missing.sum() < FEWEST_LOST:
        return
    cluster = None if enrolled.clusters is None else enrolled.clusters.code[rows]
    lost = Residuals.of(missing, enrolled.treated[rows], cluster=cluster)
    if _follows(lost, np.column_stack(list(enrolled.named_markers.values()))[rows]):
        message = (
            f"Whether the outcome is missing depends on the marker, so the {missing.sum():,} "
            "patients who were dropped are not missing completely at random, and this "
            "complete-case analysis may be biased. Pass missing='weight' (--missing weight) for "
            "inverse probability weighting."
        )
        yield Notice("informative_missing", message)


def _informative_censoring(setup: Setup) -> Iterator[Notice]:
    trial, rows = setup.trial, setup.trial.has_marker
    if (
        trial.time is None
        or trial.columns.censoring == "marker"
        or np.sum(rows & ~trial.observed) < FEWEST_LOST
    ):
        return
    cluster = None if trial.cluster is None else trial.cluster[rows]
    arm = trial.treated[rows]
    weights = rough_sampling_weights(trial)[rows]
    excess = martingale_residuals(trial.time[rows], ~trial.observed[rows], arm, True, weights)
    lost = Residuals.of(excess, arm, weights, cluster)
    if _follows(lost, trial.raw_markers[rows]):
        message = (
            "Censoring is informative: dropout depends on the marker, but the Kaplan–Meier weights "
            "assume that it does not, so the estimates may be biased. Pass censoring='marker' "
            "(--censoring marker)."
        )
        yield Notice("informative_censoring", message)


def _unobserved_range(setup: Setup) -> Iterator[Notice]:
    trial = setup.trial
    if not trial.models_outcome:
        return
    for arm, name in enumerate(("control", "treated")):
        rows = trial.has_marker & (trial.treated == arm)
        values, value, counts = np.unique(trial.marker[rows], False, True, True)
        blind = np.bincount(value, trial.observed[rows]) == 0
        run = np.cumsum(~blind)
        sizes = np.bincount(run, counts * blind)
        least = BLIND_PATIENTS / (2 if setup.discrete else 1)
        if sizes.max() >= max(least, 0 if setup.discrete else BLIND_SHARE * rows.sum()):
            low, high = values[blind & (run == sizes.argmax())][[0, -1]]
            message = (
                f"None of the {sizes.max():,.0f} {name} patients with "
                f"{quote(setup.trial.marker_label)} from {low:.4g} to {high:.4g} has a known "
                "outcome. Inverse probability weighting needs some (positivity), so the estimates "
                "extrapolate, and the intervals do not allow for that."
            )
            yield Notice("unobserved_range", message)


def _imbalance(setup: Setup) -> Iterator[Notice]:
    trial, covariates = setup.trial, setup.trial.covariates
    if covariates is None:
        return
    arm = Residuals.of(trial.treated, 0 * trial.treated, trial.case_weights, trial.cluster)
    influence = arm.weight * arm.value
    gaps = np.abs(influence @ covariates.values) / (influence @ arm.value)
    suspects = [
        covariates.sources[k]
        for k in np.flatnonzero(gaps > IMBALANCE_SIZE)
        if arm.p_value(covariates.values[:, [k]]) < IMBALANCE_LEVEL / len(gaps)
    ]
    if suspects:
        message = (
            f"The arms differ in {listing(dict.fromkeys(suspects))} by more than randomisation "
            "explains. If that was measured after treatment began, adjusting for it removes part "
            f"of the effect: leave it out of {option('covariates')}."
        )
        yield Notice("covariate_imbalance", message)


def _few_clusters(setup: Setup) -> Iterator[Notice]:
    units = setup.units
    if units.df < FEW_DEGREES:
        message = (
            f"The {units.count} clusters give the standard errors only {units.df:.3g} degrees of "
            "freedom. The intervals allow for that, but the design effect is poorly known, and "
            "with it RP and the sizes of a next trial."
        )
        yield Notice("few_clusters", message)


def _extreme_weights(setup: Setup) -> Iterator[Notice]:
    trial = setup.trial
    if not setup.weighting.has_losses:
        return
    # A small sampling fraction is by design, and the intervals allow for it.
    weights = setup.outcome_weights[: len(trial.treated)] / rough_sampling_weights(trial)
    largest = float(np.max(weights if trial.case_weights is None else weights / trial.case_weights))
    if largest > EXTREME_WEIGHT:
        cause, remedy = "being uncensored", " Use an earlier horizon."
        if trial.time is None:
            cause, remedy = "being observed", ""
        if trial.marker_censored is not None and trial.marker_censored.any():
            cause = "are censored before the horizon, or for the marker before the landmark,"
            remedy = ": use an earlier horizon or landmark"
        message = (
            f"The largest inverse probability weight is {largest:.0f}: some patients had a low "
            f"probability of {cause}, so a few of them have much influence.{remedy}"
        )
        yield Notice("extreme_weights", message)
