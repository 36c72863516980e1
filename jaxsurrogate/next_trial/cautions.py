"""What could mislead in the test of a new trial."""

from collections.abc import Iterator

import numpy as np

from jaxsurrogate.data.request import names_of
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.inference.difference import Difference
from jaxsurrogate.next_trial.fitted import Fitted, landmark_events
from jaxsurrogate.next_trial.score import LinearScore
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import casefolded, listing, option, quote
from jaxsurrogate.support.warning_table import (
    NEW_TRIAL_FEW_CLUSTERS,
    NEW_TRIAL_FEW_DEGREES,
    NEW_TRIAL_LEAST_CHANCE,
    NEW_TRIAL_SMALL_ARM,
    NEW_TRIAL_UNLIKELY_SHARE,
)

MUCH_OUTSIDE = 0.1
MUCH_CLIPPED = 0.25
MANY_DROPPED = 0.01
MUCH_NARROWER = 4
FEWEST_FOR_SPREAD = 20
# Ratios of two trials' cumulative hazards at the landmark. A week and a month differ by 4.3.
OTHER_HAZARD, FAR_OTHER_HAZARD, OTHER_HAZARD_LEVEL = 3, 10, 0.001
# A share of the patients, and a median follow-up in landmarks.
FEW_LANDMARK_EVENTS, LONG_FOLLOW_UP = 0.02, 20


def about_markers(g: Fitted, markers: Floats, outside: int) -> Iterator[Notice]:
    """Signs of other units or other patients. `markers` has a row for each known g."""
    n = len(markers)
    if outside:
        message = (
            f"The {'score' if g.score else 'marker'} of {100 * outside / n:.3g}% of the patients "
            f"({outside:,} of {n:,}) lies outside the range where g was learned. They get g from "
            "the nearest values."
        )
        if outside > MUCH_OUTSIDE * n:
            message += " Check that the marker's units and the kind of patient are the same."
        yield Notice("outside_range", message)
    if isinstance(g.score, LinearScore):
        beyond = np.mean((markers < g.score.low) | (markers > g.score.high), axis=0)
        if names := [k for k, x in zip(g.score.names, beyond, strict=True) if x > MUCH_CLIPPED]:
            message = (
                f"In over {MUCH_CLIPPED:.0%} of the patients, these markers lie beyond the limits "
                f"that the score holds them within: {listing(names)}. Check their units."
            )
            yield Notice("marker_beyond_limits", message)


def about_spread(g: Fitted, markers: Floats) -> Iterator[Notice]:
    """A marker in smaller units, which the range cannot show if its values straddle 0."""
    knots, levels = g.curve.grid
    # A spline's knots are quantiles, whose middle half spans about 3/4 of the patients. A kernel's
    # run on past the data, and say little of their spread.
    if g.score or g.origin.method == "paper" or len(knots) < FEWEST_FOR_SPREAD:
        return
    smooth = markers[(markers >= knots[0]) & (markers <= knots[-1]) & ~np.isin(markers, levels)]
    if len(smooth) < FEWEST_FOR_SPREAD:
        return
    before, now = (
        np.ptp(np.quantile(knots, [0.25, 0.75])),
        np.ptp(np.quantile(smooth, [0.125, 0.875])),
    )
    if MUCH_NARROWER * now < before:
        message = (
            f"The marker has only about {now / before:.0%} of the spread that it had in the trial "
            "that g came from. If its units differ, Δ_g and the predictions are wrong: convert it."
        )
        yield Notice("marker_less_spread", message)


def about_direction(opposite: bool) -> Iterator[Notice]:
    """A significant effect with the wrong sign."""
    if opposite:
        message = (
            "The effect on g(marker) is significant, but against the direction of the treatment "
            "effect in the trial that g came from. Check which arm is the treated one."
        )
        yield Notice("opposite_direction", message)


def about_design(g: Fitted, trial: TrialData) -> Iterator[Notice]:
    """Where this analysis departs from the one that g came from."""
    origin, columns = g.origin, trial.columns
    if g.early_value is not None and trial.time is None:
        message = (
            "g was learned with a value for patients who fail before the marker is measured, and "
            "this trial is read as having none. If it has any, include them, and give "
            f"{option('time')} and {option('event')}."
        )
        yield Notice("no_early_failures", message)
    if trial.time is not None and origin.landmark not in (None, columns.landmark):
        message = (
            f"g was learned with the landmark at {origin.landmark:g}. Check the units of time."
        )
        yield Notice("other_landmark", message)
    adjusted = set(map(casefolded, names_of(columns.covariates)))
    if absent := [name for name in origin.covariates if casefolded(name) not in adjusted]:
        message = (
            f"The analysis that g came from was adjusted for {listing(absent)}, and this test is "
            "not. The advised size assumed the same adjustment, so the test may have less power "
            f"than was planned. Name the columns with {option('covariates')}."
        )
        yield Notice("not_adjusted", message)
    if origin.cluster is not None and columns.cluster is None:
        message = (
            f"The analysis that g came from had clusters ({quote(origin.cluster)}), and the "
            "advised size assumed them. This test takes the patients as independent. If they are "
            f"in clusters, the p-value may be far too small: give {option('cluster')}."
        )
        yield Notice("not_clustered", message)


def about_missing(trial: TrialData) -> Iterator[Notice]:
    """Dropping patients who lack a marker, beside early failures who need none."""
    dropped = trial.dropped.treated + trial.dropped.control
    if trial.unrecorded is None and trial.early.any() and dropped > MANY_DROPPED * len(trial):
        message = (
            "Patients with a missing marker are dropped while every early failure is kept. If the "
            "arms lose different shares, that looks like a treatment effect, and the p-value can "
            f"be far too small. Set {option('missing')} to 'weight', which allows for it."
        )
        yield Notice("early_failures_overweighted", message)


def about_size(trial: TrialData, found: Difference) -> Iterator[Notice]:
    """Too few patients or clusters for the t distribution to be trusted."""
    arms = [trial.complete_case & (trial.treated == arm) for arm in (False, True)]
    if (smallest := min(map(np.count_nonzero, arms))) < NEW_TRIAL_SMALL_ARM:
        message = f"The smaller arm has {smallest} patients, so the p-value is only approximate."
        yield Notice("small_sample", message)
    if trial.clusters is not None:
        fewest = min(len(np.unique(trial.clusters.code[rows])) for rows in arms)
        if fewest < NEW_TRIAL_FEW_CLUSTERS or found.df < NEW_TRIAL_FEW_DEGREES:
            message = (
                f"There are few clusters, or a few outweigh the rest: an arm has {fewest:,}, and "
                f"the test has {found.df:.1f} degrees of freedom. Its power is low, and the "
                "p-value is only approximate."
            )
            yield Notice("few_clusters", message)


def about_weights(trial: TrialData, weights: Floats, recorded: Floats) -> Iterator[Notice]:
    """Patients who were unlikely to give a marker, whether or not they did.

    `recorded` is the chance that a marker which is due is recorded. What else the `weights` make
    up for is dropout.
    """
    if trial.case_weights is not None:
        weights = weights / trial.case_weights
    unlikely = 0
    for arm in (trial.treated, ~trial.treated):
        if (due := arm & trial.marker_expected).any():
            followed = 1 / np.max((weights * recorded)[arm & trial.has_marker])
            share = np.mean(followed * recorded[due] < NEW_TRIAL_LEAST_CHANCE)
            # Those who dropped out are taken to be like those who reached the landmark.
            unlikely += round(share * np.sum(arm & ~trial.early))
    if unlikely > NEW_TRIAL_UNLIKELY_SHARE * len(trial):
        message = (
            f"For {unlikely:,} patients, the probability of being followed to the landmark with a "
            f"recorded marker is under {NEW_TRIAL_LEAST_CHANCE:.0%}. Few patients or none can "
            "stand in for them, so the estimate may be biased and its standard error too small."
        )
        yield Notice("extreme_weights", message)


def about_times(g: Fitted, trial: TrialData, weights: Floats) -> Iterator[Notice]:
    """Far fewer or far more events by the landmark than g's own trial had."""
    from scipy.special import bdtr

    origin, columns = g.origin, trial.columns
    if columns.landmark is None or columns.early_failures != origin.early_failures:
        return
    before, now = origin.landmark_events, landmark_events(trial, weights)
    if before is None and (g.early_value is not None or origin.time_markers):
        # An older file does not hold the share, so only a great lack of events can be seen.
        if now >= FEW_LANDMARK_EVENTS or trial.time is None:
            return
        if np.median(trial.time) < LONG_FOLLOW_UP * columns.landmark:
            return
        contrast, ratio = f"though half were followed to {np.median(trial.time):.3g}", np.inf
    elif before:
        low, high = sorted(-np.log1p(-np.clip([before, now], 1e-9, 1 - 1e-9)))
        contrast, ratio = f"against {before:.1%} in the trial that g came from", high / low
        sizes = np.array([origin.treated + origin.control, trial.complete_case.sum()])
        events = np.round(sizes * [before, now]).astype(int)
        fewer = int(now < before)
        p_value = bdtr(events[fewer], events.sum(), sizes[fewer] / sizes.sum())
        if ratio < OTHER_HAZARD or p_value > OTHER_HAZARD_LEVEL:
            return
    else:
        return
    message = (
        f"{now:.1%} of the patients have an event by the landmark, {columns.landmark:g}, "
        f"{contrast}. If the times are in other units, such as days for years, Δ_g and the "
        "predictions are wrong: convert them to the units that g was learned in. If not, these "
        "patients are of another kind."
    )
    yield Notice("other_time_units", message, "serious" if ratio > FAR_OTHER_HAZARD else "caution")


def from_source(g: Fitted) -> Iterator[Notice]:
    """The warnings that g carries."""
    for notice in g.warnings:
        yield Notice(
            f"source_{notice.code}",
            f"In the trial that g came from: {notice.message}",
            notice.severity,
        )
