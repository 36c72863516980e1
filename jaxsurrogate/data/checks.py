"""Refusing a trial from which nothing can be estimated."""

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.trial import Trial
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

MIN_ARM = 10
MIN_ARM_FOR_MARKER = 2


def check_trial(trial: Trial, needs_outcome: bool, losses: str) -> None:
    """Raise `InputError` for the first defect. `losses` says which rows were left out."""
    arms = {
        f"treated arm ({quote(trial.treated_label)})": trial.treated,
        f"control arm ({quote(trial.control_label)})": ~trial.treated,
    }
    least = MIN_ARM if needs_outcome else MIN_ARM_FOR_MARKER
    for arm, rows in arms.items():
        if (count := np.count_nonzero(rows)) < least:
            raise InputError(
                f"The {arm} of column {quote(trial.columns.arm)} has too few usable rows: "
                f"{count}, where at least {least} are needed. {losses}"
                "Check the arm labels and the missing values."
            )
    if not needs_outcome:
        return
    if trial.time is not None:
        _check_follow_up(trial, arms)
    _check_variation(trial)


def _check_follow_up(trial: Trial, arms: dict[str, NDArray[np.bool_]]) -> None:
    time, event, horizon = trial.time, trial.event, trial.columns.horizon
    assert time is not None and event is not None and horizon is not None
    for arm, rows in arms.items():
        last = time[rows].max()
        if not trial.outcome[rows].any() and (rows & (time == last) & ~event).any():
            raise InputError(
                f"The horizon, {horizon:g}, is beyond follow-up in the {arm}: column "
                f"{quote(trial.columns.time)} ends at {last:g}, and nobody is known to be "
                f"event-free at the horizon. Choose an earlier {option('horizon')}."
            )
    if not (event & (time <= horizon)).any():
        raise InputError(
            f"Column {quote(trial.columns.event)} has no event by the horizon, {horizon:g}, among "
            f"the patients analysed. Choose a later {option('horizon')}, and check that 1 marks "
            "an event."
        )
    complete = trial.observed & ~np.isnan(trial.marker)
    for arm, rows in arms.items():
        if (count := np.count_nonzero(rows & complete)) < MIN_ARM:
            raise InputError(
                f"The {arm} has too few patients with both a marker "
                f"({quote(trial.columns.surrogate)}) and a known outcome at {horizon:g}: {count}, "
                f"where at least {MIN_ARM} are needed. Choose an earlier {option('horizon')} or "
                f"{option('landmark')}."
            )


def _check_variation(trial: Trial) -> None:
    lowest = np.nanmin(trial.marker)
    if not (trial.marker > lowest).any():
        raise InputError(
            f"The marker {quote(trial.columns.surrogate)} is constant: it is {lowest:g} in every "
            f"row analysed. Name a column that varies with {option('surrogate')}."
        )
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
        f"The outcome {quote(trial.outcome_label)} {problem}, so there is nothing for a marker "
        f"to predict. Choose another {choice}."
    )
