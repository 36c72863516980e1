"""What could mislead in the test of a new trial."""

from collections.abc import Iterator

import numpy as np

from jaxsurrogate.data.request import names_of
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.inference.difference import Difference
from jaxsurrogate.next_trial.fitted import Fitted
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
    # The default method's knots are quantiles. Their middle half spans about 3/4 of the patients.
    if g.score or g.origin.method != "robust" or len(knots) < FEWEST_FOR_SPREAD:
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
    if found.unlikely > NEW_TRIAL_UNLIKELY_SHARE * len(trial):
        message = (
            f"For {found.unlikely:,} patients, the probability of being followed to the landmark "
            f"with a recorded marker is under {NEW_TRIAL_LEAST_CHANCE:.0%}. Their inverse "
            "probability weights are extreme, so the estimate may be biased and its standard error "
            "too small."
        )
        yield Notice("extreme_weights", message)


def from_source(g: Fitted) -> Iterator[Notice]:
    """The warnings that g carries."""
    for notice in g.warnings:
        yield Notice(
            f"source_{notice.code}",
            f"In the trial that g came from: {notice.message}",
            notice.severity,
        )
