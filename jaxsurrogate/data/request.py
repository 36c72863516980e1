"""What the user asks to analyse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

MARKER_STATUS = ("surrogate_event", "surrogate_censored")
MISSING_METHODS = ("drop", "weight", "two_phase")


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Which columns play which role."""

    surrogate: Annotated[
        str | Sequence[str], "The marker's column. Several are combined into one learned score."
    ]
    arm: Annotated[str, "The column of randomised arms."]
    outcome: Annotated[str | None, "The outcome's column, binary or continuous."] = None
    treated: Annotated[
        Any, "The treated arm's label, if the labels do not make it plain. A list pools arms."
    ] = None
    control: Annotated[Any, "The control arm's label, or a list of labels to pool."] = None
    time: Annotated[str | None, "Follow-up time, for a censored outcome."] = None
    event: Annotated[str | None, "1 where follow-up ended in the event, 0 if censored."] = None
    horizon: Annotated[float | None, "The outcome is being event-free at this time."] = None
    landmark: Annotated[
        float | None, "When the marker was measured or, if it is a time, up to when it is used."
    ] = None
    early_failures: Annotated[
        str,
        "`category` gives patients who fail by the landmark a value of g of their own. `exclude` "
        "leaves out all whose follow-up ends by then.",
    ] = "category"
    covariates: Annotated[
        str | Sequence[str] | None, "Baseline columns to adjust for, numeric or categorical."
    ] = None
    cluster: Annotated[str | None, "The column that names each patient's cluster."] = None
    case_weights: Annotated[str | None, "A column of sampling or inverse propensity weights."] = (
        None
    )
    missing: Annotated[
        str,
        "`drop` is a complete-case analysis. `weight` is inverse probability weighting, which "
        "assumes that outcomes and markers are missing at random. `two_phase` is for a marker "
        "that was assayed in a sample, chosen by the outcome, the arm and the covariates.",
    ] = "drop"
    censoring: Annotated[
        str,
        "`independent` censoring within arms, or `marker` if dropout after the landmark may "
        "depend on the marker and the covariates.",
    ] = "independent"
    id: Annotated[
        str | None,
        "The column that names the patient, where one has several rows or is in several sources.",
    ] = None
    where: Annotated[
        Mapping[str, Any] | Sequence[str] | None,
        "The value, or the values, that a column must have for a row to be kept, or a "
        "comparison such as `AGE>=65`.",
    ] = None
    counts: Annotated[str | None, "A column of frequency weights: the patients in each row."] = None
    censored: Annotated[
        str | None,
        "In place of `event`: 1 where follow-up was censored, 0 if it ended in the event.",
    ] = None
    event_value: Annotated[
        str | float | Sequence[str | float] | None,
        "The value of `event` that marks the event, where that is not 1. Any other is censoring.",
    ] = None
    missing_values: Annotated[
        Sequence[str | float], "Codes that stand for a missing value, such as -9."
    ] = ()
    categorical: Annotated[
        str | Sequence[str] | None, "The covariates whose numbers are labels, such as site codes."
    ] = None
    surrogate_levels: Annotated[
        Sequence[str | float] | None, "A marker's labels in order, which are read as 0, 1, 2, ..."
    ] = None
    outcome_value: Annotated[
        str | float | Sequence[str | float] | None,
        "The value, or the values, of `outcome` that count as 1. Any other counts as 0.",
    ] = None
    surrogate_event: Annotated[
        str | Sequence[str | None] | Mapping[str, str] | None,
        "For a marker that is a censored time: 1 where it ended in its event, 0 if censored. With "
        "several markers, the columns go with them in order.",
    ] = None
    surrogate_censored: Annotated[
        str | Sequence[str | None] | Mapping[str, str] | None,
        "In place of `surrogate_event`: 1 where the marker's time was censored, 0 if not.",
    ] = None
    endpoint: Annotated[
        str,
        "For a censored outcome: `survival` for being event-free at the horizon, or `rmst` for the "
        "restricted mean survival time up to it.",
    ] = "survival"
    labels: Annotated[
        Mapping[str, str] | Sequence[str] | None,
        "What the text, plots and report call a column or a selector, such as `walking distance "
        "(m)`. By default it is the column's label in its file, or else its name.",
    ] = None

    @property
    def time_markers(self) -> dict[str, tuple[str, str]]:
        """For each marker that is a censored time, the keyword and the column of its status."""
        return {
            marker: (role, name)
            for role in MARKER_STATUS
            for marker, name in zip(
                names_of(self.surrogate), names_of(getattr(self, role)), strict=False
            )
            if name is not None
        }

    @property
    def status(self) -> str | None:
        """The column that tells an event from censoring, whichever way round it does."""
        return self.censored if self.event is None else self.event

    def arm_settings(self, treated: str, control: str) -> dict[str, object]:
        """The two keywords for arms that were found under these labels. Pooled arms stay lists."""
        return {
            "treated": self.treated if isinstance(self.treated, list) else treated,
            "control": self.control if isinstance(self.control, list) else control,
        }


class WholeFollowUp(Columns):
    """A request that reads censored times as they are, with no landmark and no horizon."""


def event_free_value(landmark: float) -> float:
    """The value of a time marker whose event has not happened by the landmark.

    It is further from every event time than those are from each other, so no smoother, and no
    search for the nearest value, takes one for the other.
    """
    return 2 * landmark


def names_of(role: str | Sequence[str] | None) -> tuple[str, ...]:
    """The columns of a role that may have one, several or none."""
    if role is None:
        return ()
    return (role,) if isinstance(role, str | int) else tuple(role)


def as_list(given: object) -> list[object]:
    """The labels of a checked request's keyword that may have one, several or none."""
    if given is None:
        return []
    return given if isinstance(given, list) else [given]
