"""What the user asks to analyse, and the validated trial that results."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.support.problems import Notice


@dataclass(frozen=True)
class Columns:
    """Which columns play which role.

    Attributes:
        surrogate: The marker S.
        arm: The randomised arm A.
        outcome: The outcome Y, numeric or yes/no. Not given with `time`.
        treated: The treated arm's label, needed where the labels do not make it plain.
        control: The control arm's label.
        time: Follow-up time, for a censored outcome.
        event: 1 where follow-up ended in the event, 0 where it was censored.
        horizon: Y is 1 for a patient who is event-free at this time.
        landmark: When the marker was measured.
        early_failures: `"category"` keeps patients who fail by the landmark, with a value of g
            of their own; `"exclude"` leaves out all whose follow-up ends by then.
    """

    surrogate: str
    arm: str
    outcome: str | None = None
    treated: Any = None
    control: Any = None
    time: str | None = None
    event: str | None = None
    horizon: float | None = None
    landmark: float | None = None
    early_failures: str = "category"


@dataclass(frozen=True)
class Dropped:
    """Rows of the source that are not analysed.

    Attributes:
        treated: Treated rows with a missing value.
        control: Control rows with a missing value.
        no_arm: Rows whose arm is missing.
        other_arms: Rows of arms that were not asked for.
        before_landmark: Rows left out by `early_failures="exclude"` and, in a trial read for its
            marker alone, rows censored by the landmark.
    """

    treated: int = 0
    control: int = 0
    no_arm: int = 0
    other_arms: int = 0
    before_landmark: int = 0

    @property
    def missing(self) -> int:
        """Rows dropped for a missing value."""
        return self.treated + self.control + self.no_arm


@dataclass(frozen=True, eq=False)
class Trial:
    """A two-arm trial that has passed every input check. Arrays have one entry a patient.

    Attributes:
        columns: The roles, with each name spelled as the source spells it.
        marker: S. NaN exactly where follow-up ended by the landmark, except that a patient
            censored at the landmark itself keeps a marker that was recorded.
        treated: True in the treated arm.
        outcome: Y. With censoring, 1 where `observed` and event-free at the horizon, else 0.
            All zero in a trial read for its marker alone.
        observed: False where censoring hides Y.
        early: True for an event at or before the landmark.
        time: Follow-up time, or None without censoring.
        event: True where follow-up ended in the event, or None without censoring.
        index: Each patient's label in the source frame (0, 1, ... for a file or a dict).
        treated_label: The treated arm as the source names it.
        control_label: The control arm as the source names it.
        dropped: What was left out, and why.
        notices: What the user should know about how the source was read.
    """

    columns: Columns
    marker: NDArray[np.float64]
    treated: NDArray[np.bool_]
    outcome: NDArray[np.float64]
    observed: NDArray[np.bool_]
    early: NDArray[np.bool_]
    time: NDArray[np.float64] | None
    event: NDArray[np.bool_] | None
    index: NDArray[Any]
    treated_label: str
    control_label: str
    dropped: Dropped
    notices: tuple[Notice, ...] = ()

    def __len__(self) -> int:
        return len(self.marker)

    @property
    def outcome_label(self) -> str:
        """The outcome's name, for tables and plots."""
        if self.columns.horizon is None:
            return str(self.columns.outcome)
        return f"event-free at {self.columns.time} = {self.columns.horizon:g}"
