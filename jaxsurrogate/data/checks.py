"""Refusing a trial from which nothing can be estimated."""

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Flags
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

MIN_ARM = 10
MIN_ARM_FOR_MARKER = 2
PATIENTS_A_MARKER = 10
RARER_OUTCOMES_A_MARKER = 5


def check_trial(trial: TrialData, needs_outcome: bool, losses: str) -> None:
    """Raise `InputError` for the first defect. `losses` says which rows were left out."""
    arms = _arms(trial)
    least = MIN_ARM if needs_outcome else MIN_ARM_FOR_MARKER
    # Censoring has a check of its own, which can name the horizon.
    usable = trial.complete_case if trial.columns.horizon is None else True
    for arm, rows in arms.items():
        if (count := np.count_nonzero(rows & usable)) < least:
            raise InputError(
                f"The {arm} of column {quote(trial.columns.arm)} has too few usable rows: "
                f"{count}, where at least {least} are needed. {losses}"
                "Check the arm labels and the missing values."
            )
    _check_clusters(trial, arms)
    _check_marker_follow_up(trial, arms)
    if not needs_outcome:
        return
    if trial.time is not None:
        _check_follow_up(trial, arms, losses)
    _check_markers(trial)
    _check_outcome(trial)
    _check_marker_count(trial)
    _check_outcomes_represented(trial, arms)


def check_one_of_several(trial: TrialData) -> None:
    """The same for a trial of a meta-analysis, which need only give its own two effects."""
    arms = _arms(trial)
    for arm, rows in arms.items():
        if not rows.any():
            raise InputError(f"The {arm} has no usable rows.")
    _check_horizon(trial, arms)
    for arm, rows in arms.items():
        if np.count_nonzero(rows & trial.has_marker_and_outcome) < MIN_ARM_FOR_MARKER:
            raise InputError(
                f"The {arm} has fewer than {MIN_ARM_FOR_MARKER} patients with both a marker and a "
                "known outcome."
            )
    check_trial(trial, False, "")
    _check_outcomes_represented(trial, arms)


def _arms(trial: TrialData) -> dict[str, Flags]:
    return {
        f"treated arm ({quote(trial.treated_label)})": trial.treated,
        f"control arm ({quote(trial.control_label)})": ~trial.treated,
    }


def _check_clusters(trial: TrialData, arms: dict[str, Flags]) -> None:
    if trial.clusters is None:
        return
    for arm, rows in arms.items():
        codes = trial.clusters.code[rows & trial.complete_case]
        if codes.size and (codes == codes[0]).all():
            raise InputError(
                f"The {arm} has usable rows in only one cluster of column "
                f"{quote(trial.columns.cluster)}, {quote(trial.clusters.labels[codes[0]])}. The "
                "treatment's effect cannot be told from that cluster's: each arm needs at least 2."
            )


def _check_horizon(trial: TrialData, arms: dict[str, Flags]) -> None:
    time, event, horizon = trial.time, trial.event, trial.columns.horizon
    if time is None or event is None or horizon is None:
        return
    for arm, rows in arms.items():
        last = time[rows].max()
        if last < horizon and (rows & (time == last) & ~event).any():
            raise InputError(
                f"The horizon, {horizon:g}, is beyond follow-up in the {arm}: column "
                f"{quote(trial.columns.time)} ends at {last:g}, and nobody is known to be "
                f"event-free at the horizon. Choose an earlier {option('horizon')}."
            )


def _check_follow_up(trial: TrialData, arms: dict[str, Flags], losses: str) -> None:
    time, event, horizon = trial.time, trial.event, trial.columns.horizon
    assert time is not None and event is not None and horizon is not None
    _check_horizon(trial, arms)
    if not (event & (time <= horizon)).any():
        raise InputError(
            f"Column {quote(trial.columns.status)} has no event by the horizon, {horizon:g}, among "
            f"the patients analysed. Choose a later {option('horizon')}, and check how the "
            "event is coded."
        )
    complete = trial.observed & ~np.isnan(trial.marker)
    for arm, rows in arms.items():
        if (count := np.count_nonzero(rows & complete)) < MIN_ARM:
            raise InputError(
                f"The {arm} has too few patients with both a marker "
                f"({quote(trial.marker_name)}) and a known outcome at {horizon:g}: {count}, "
                f"where at least {MIN_ARM} are needed. {losses}Check the missing values, or "
                f"choose an earlier {option('horizon')} or {option('landmark')}."
            )


def _check_marker_follow_up(trial: TrialData, arms: dict[str, Flags]) -> None:
    if trial.marker_time is None or trial.marker_censored is None:
        return
    for arm, rows in arms.items():
        last = trial.marker_time[rows & trial.marker_censored].max(initial=-np.inf)
        if last >= trial.marker_time[rows & trial.has_marker].max(initial=0):
            raise InputError(
                f"The landmark, {trial.columns.landmark:g}, is beyond follow-up for the marker in "
                f"the {arm}: that ends at {last:g}, and nobody is known to be free of the marker's "
                f"event at the landmark. Choose an earlier {option('landmark')}, and check the "
                "units of time."
            )


def _check_outcomes_represented(trial: TrialData, arms: dict[str, Flags]) -> None:
    if not trial.calibrates_to_outcome:
        return
    for arm, rows in arms.items():
        everyone = trial.outcome[rows & trial.marker_expected & trial.observed]
        sample, mean = trial.outcome[rows & trial.has_marker_and_outcome], everyone.mean()
        if np.ptp(everyone) and not sample.min() < mean < sample.max():
            raise InputError(
                f"In the {arm}, the patients with a marker cannot be weighted to represent the "
                f"rest: their outcomes run from {sample.min():g} to {sample.max():g}, and the mean "
                f"of all is {mean:.3g}. Each arm needs markers from patients with high and with "
                "low outcomes, such as cases and non-cases."
            )


def _check_markers(trial: TrialData) -> None:
    for name, values in trial.named_markers.items():
        lowest, landmark = np.nanmin(values), trial.columns.landmark or 0.0
        if name in trial.columns.time_markers and lowest > landmark:
            raise InputError(
                f"The marker {quote(name)} has no event by the landmark, {landmark:g}, among the "
                f"patients who reach it. Choose a later {option('landmark')}, and check the units "
                "of time and how the event is coded."
            )
        if not (values > lowest).any():
            raise InputError(
                f"The marker {quote(name)} is constant: it is {lowest:g} in every "
                f"row analysed. Name a column that varies with {option('surrogate')}."
            )


def _check_marker_count(trial: TrialData) -> None:
    if trial.markers is None:
        return
    markers = trial.markers.shape[1]
    outcome = trial.outcome[trial.observed & ~np.isnan(trial.marker)]
    limits = [(len(outcome), PATIENTS_A_MARKER, "markers and a known outcome")]
    lowest, highest = (np.count_nonzero(outcome == y) for y in (outcome.min(), outcome.max()))
    if lowest + highest >= len(outcome):
        rarer = int(min(lowest, len(outcome) - lowest))
        limits.append((rarer, RARER_OUTCOMES_A_MARKER, "markers and the rarer outcome"))
    for count, each, what in limits:
        if count < each * markers:
            raise InputError(
                f"There are too many markers for the patients: {markers} markers need at least "
                f"{each * markers} patients with {what}, and there are {count}. Name at most "
                f"{max(count // each, 1)} with {option('surrogate')}."
            )


def _check_outcome(trial: TrialData) -> None:
    levels = []
    for rows in (trial.observed & trial.treated, trial.observed & ~trial.treated):
        levels.append(trial.outcome[rows.argmax()])
        if (rows & (trial.outcome != levels[-1])).any():
            return
    treated, control = levels
    problem = (
        f"is constant: it is {treated:g} in every row analysed"
        if treated == control
        else f"is constant within each arm ({treated:g} if treated, {control:g} if not)"
    )
    choice = option("outcome" if trial.time is None else "horizon")
    raise InputError(
        f"The outcome {quote(trial.outcome_name)} {problem}, so there is nothing for a marker "
        f"to predict. Choose another {choice}."
    )
