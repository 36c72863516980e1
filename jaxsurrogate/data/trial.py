"""The validated trial that a request gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxsurrogate.data.request import Columns, event_free_value, names_of
from jaxsurrogate.data.words import spelling
from jaxsurrogate.support.arrays import Flags, Floats, Integers
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import quote

__all__ = ["ClusterLabels", "Columns", "Covariates", "Dropped", "TrialData"]


@dataclass(frozen=True)
class Dropped:
    """Rows of the source that are not analysed.

    Attributes:
        treated: Treated rows with a missing value.
        control: Control rows with a missing value.
        no_arm: Rows whose arm is missing.
        other_arms: Rows of arms that were not asked for.
        before_landmark: Rows left out by `early_failures="exclude"`.
        zero_weight: Rows whose case weight is 0.
        not_selected: Rows, or with `id` patients, that `where` leaves out of the whole source.
        summary_rows: Rows of totals or means in the whole source.
        unmatched: Patients whom one of several sources lacks. They are not dropped for that, but
            are among those dropped for a missing value if only that source had one they need.
    """

    treated: int = 0
    control: int = 0
    no_arm: int = 0
    other_arms: int = 0
    before_landmark: int = 0
    zero_weight: int = 0
    not_selected: int = 0
    summary_rows: int = 0
    unmatched: int = 0

    @property
    def missing(self) -> int:
        """Rows dropped for a missing value."""
        return self.treated + self.control + self.no_arm


class Covariates(NamedTuple):
    """Baseline covariates as numbers.

    Attributes:
        values: A column for each term, with mean 0 and SD 1. With an intercept, the columns are
            linearly independent within each arm.
        sources: The user's column that each term comes from.
    """

    values: Floats
    sources: tuple[str, ...]


class ClusterLabels(NamedTuple):
    """Each patient's cluster, numbered from 0 by first appearance, and each cluster's label."""

    code: NDArray[np.intp]
    labels: NDArray


@dataclass(frozen=True, eq=False)
class TrialData:
    """A two-arm trial that has passed every input check. Arrays have one entry a patient.

    Attributes:
        columns: The roles, with each name spelled as the source spells it.
        marker: S. NaN exactly where follow-up ended by the landmark, except that a patient
            censored at the landmark itself keeps a marker that was recorded; and where it is
            `unrecorded` or `marker_censored`. With several markers it is the first, until a score
            takes its place. A time marker is its event's time, or `event_free_value`.
        treated: True in the treated arm.
        outcome: Y. With censoring, 1 where `observed` and event-free at the horizon, else 0;
            or for the restricted mean, min(T, horizon) where `observed`.
            All zero in a trial read for its marker alone.
        observed: False where Y is censored or missing. In a trial read for its marker alone, False
            where censoring hides S.
        early: True for an event at or before the landmark.
        time: Follow-up time, or None without censoring.
        event: True where follow-up ended in the event, or None without censoring.
        index: Each patient's label in the source frame (0, 1, ... for a file or a dict), or
            with `id` the patient's identifier.
        treated_label: The treated arm as the source names it.
        control_label: The control arm as the source names it.
        dropped: What was left out, and why.
        notices: What the user should know about how the source was read.
        markers: With several markers, a column for each; NaN in the same rows as `marker`.
        unrecorded: Unless `missing="drop"`, True where a marker that was due is missing.
        marker_time: With a time marker, when its value became known or its follow-up ended;
            infinite for a patient who is free of its event at the landmark.
        marker_censored: With one, True for a patient who reached the landmark, but whose follow-up
            for the marker did not.
        marker_event: Under `WholeFollowUp`, True where a time marker ended in its event. `marker`
            is then the whole time, and a censored outcome's `outcome` is its `event`.
        enrolled: The trial with the patients who were dropped for a missing marker or outcome
            still in it; None if there are none.
        covariates: None without any, or if no term is left.
        clusters: None without `cluster`, or if every patient is a cluster.
        case_weights: Above 0, with mean 1; None without them, or if all are equal.
        uses_every_marker: Whether patients censored after the landmark count in Δ_g even without a
            model of censoring, as they do for a given g.
        labels: The reader's words for the columns that have any: the user's, or else the file's.
        source_row: Each patient's position among the rows that were read.
        place: From such a position to words such as "line 7". A pickle goes without it.
    """

    columns: Columns
    marker: Floats
    treated: Flags
    outcome: Floats
    observed: Flags
    early: Flags
    time: Floats | None
    event: Flags | None
    index: NDArray
    treated_label: str
    control_label: str
    dropped: Dropped
    notices: tuple[Notice, ...] = ()
    markers: Floats | None = None
    unrecorded: Flags | None = None
    marker_time: Floats | None = None
    marker_censored: Flags | None = None
    enrolled: "TrialData | None" = None
    covariates: Covariates | None = None
    clusters: ClusterLabels | None = None
    case_weights: Floats | None = None
    uses_every_marker: bool = False
    labels: Mapping[str, str] | None = None
    source_row: Integers | None = None
    place: Callable[[int], str] | None = None
    marker_event: Flags | None = None

    def __len__(self) -> int:
        return len(self.marker)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"place": None}

    def name_of(self, patient: int) -> str:
        """What helps the user to find a patient: the identifier, or the line or row."""
        if self.columns.id is not None:
            return f"patient {quote(spelling(self.index[patient]))}"
        if self.place is None or self.source_row is None:
            return f"row {quote(spelling(self.index[patient]))}"
        return self.place(int(self.source_row[patient]))

    @cached_property
    def complete_case(self) -> Flags:
        """True for a patient who is `observed` and lacks no marker that was due."""
        return self.observed & ~self.lacks_marker

    @cached_property
    def lacks_marker(self) -> Flags:
        """True where a marker that was due is missing or censored."""
        gaps = [each for each in (self.unrecorded, self.marker_censored) if each is not None]
        return np.logical_or.reduce([np.zeros(len(self), bool), *gaps])

    @cached_property
    def marker_expected(self) -> Flags:
        """Those who should have a marker: all but those whose follow-up ended too soon."""
        return self.has_marker | self.lacks_marker

    @property
    def two_phase(self) -> bool:
        """Whether the marker was assayed in a sample that may depend on the outcome."""
        return self.columns.missing == "two_phase"

    @property
    def event_free(self) -> float | None:
        """The value of a lone time marker without an event by the landmark; else None."""
        columns = self.columns
        if self.markers is not None or not columns.time_markers or columns.landmark is None:
            return None
        return event_free_value(columns.landmark)

    @property
    def cluster(self) -> Integers | None:
        """Each patient's cluster, numbered from 0."""
        return None if self.clusters is None else self.clusters.code

    @cached_property
    def has_marker(self) -> Flags:
        """Those with a value of the marker."""
        return ~np.isnan(self.marker)

    @cached_property
    def models_outcome(self) -> bool:
        """Whether some outcomes are unknown, with a chance that is modelled on the marker."""
        modelled = not self.two_phase if self.time is None else self.columns.censoring == "marker"
        return bool(modelled and np.any(self.has_marker & ~self.observed))

    @property
    def marker_has_own_weights(self) -> bool:
        """Whether patients with a marker but no outcome count in the marker's distribution."""
        given = self.uses_every_marker and self.time is not None
        return self.models_outcome or (given and not self.calibrates_to_outcome)

    @property
    def calibrates_to_outcome(self) -> bool:
        """Whether the patients with a marker are weighted to have everyone's mean outcome."""
        censored = self.marker_censored is not None and self.marker_censored.any()
        has_outcome = self.columns.outcome is not None or self.columns.horizon is not None
        sampled = self.two_phase and self.unrecorded is not None and self.unrecorded.any()
        return bool((sampled or censored) and has_outcome and not self.models_outcome)

    @cached_property
    def in_marker_means(self) -> Flags:
        """Those who give f_a, Δ_g and σ_g."""
        return (
            self.complete_case | self.has_marker
            if self.marker_has_own_weights
            else self.complete_case
        )

    @cached_property
    def has_analysed_marker(self) -> Flags:
        """Those of them who have a marker."""
        return self.in_marker_means & self.has_marker

    @cached_property
    def has_marker_and_outcome(self) -> Flags:
        """Those with both a marker and a known outcome."""
        return self.complete_case & self.has_marker

    # Other names for those five sets, which a user's own weighting may read.
    complete = property(lambda self: self.complete_case)
    counted = property(lambda self: self.in_marker_means)
    due = property(lambda self: self.marker_expected)
    measured = property(lambda self: self.has_analysed_marker)
    paired = property(lambda self: self.has_marker_and_outcome)

    @property
    def raw_markers(self) -> Floats:
        """A column for each marker, be there one or several."""
        return self.marker[:, None] if self.markers is None else self.markers

    @cached_property
    def unit_arms(self) -> Integers:
        """The arm of each patient, or of each cluster: 0, 1, or 2 for a cluster with both."""
        if self.cluster is None:
            return self.treated.astype(int)
        share = np.bincount(self.cluster, self.treated) / np.bincount(self.cluster)
        return np.where(share % 1 > 0, 2, share).astype(int)

    @cached_property
    def strata(self) -> Integers:
        """The groups of units that bootstrap draws keep in proportion: the arms, if possible."""
        return self.unit_arms * (self.unit_arms.max() < 2)

    def at_landmark(self, marker: Floats) -> Floats:
        """Given values of the marker, with any time past the landmark as event-free."""
        if self.event_free is None:
            return marker
        return np.where(marker > (self.columns.landmark or 0), self.event_free, marker)

    def arm_markers(self, arm: int) -> Floats:
        """The markers that g is learned from in one arm; 1 is treated."""
        return self.marker[self.has_analysed_marker & (self.treated == arm)]

    @property
    def named_markers(self) -> dict[str, Floats]:
        """Each marker's values, under its column's name."""
        values = [self.marker] if self.markers is None else list(self.markers.T)
        return dict(zip(names_of(self.columns.surrogate), values, strict=True))

    def counts(self) -> dict[str, int]:
        """Rows analysed in each arm, and rows left out by cause.

        Keys after `early_failures` are there only where they apply. Unless `missing="drop"`,
        `missing_marker` counts the patients kept without a marker, and `missing_outcome` those
        kept with a marker but no outcome. A time marker adds `marker_events` by the landmark, if
        it is alone, and `marker_censored`.
        """
        treated, dropped = int(self.treated.sum()), self.dropped
        unknown = ~self.observed
        if self.unrecorded is not None and self.columns.horizon is None:
            unknown &= ~self.unrecorded
        counts = {
            "treated": treated,
            "control": len(self) - treated,
            "dropped": dropped.missing,
            "dropped_treated": dropped.treated,
            "dropped_control": dropped.control,
            "other_arms": dropped.other_arms,
            "before_landmark": dropped.before_landmark,
            "censored": 0 if self.time is None else int(unknown.sum()),
            "early_failures": int(self.early.sum()),
        }
        if self.columns.cluster is not None:
            counts["clusters"] = len(self if self.clusters is None else self.clusters.labels)
        if self.unrecorded is not None:
            if self.columns.outcome is not None:
                counts["missing_outcome"] = int(unknown.sum())
            counts["missing_marker"] = int(self.unrecorded.sum())
        if self.event_free is not None:
            counts["marker_events"] = int(np.sum(self.marker < self.event_free))
        if self.marker_censored is not None:
            counts["marker_censored"] = int(self.marker_censored.sum())
        others = ("zero_weight", "not_selected", "summary_rows", "unmatched")
        return counts | {name: count for name in others if (count := getattr(dropped, name))}

    def label(self, column: object) -> str:
        """What the text and the plots call a column."""
        return (self.labels or {}).get(str(column), str(column))

    @property
    def outcome_label(self) -> str:
        """The outcome in the reader's words."""
        return self._outcome_in(self.label)

    @property
    def marker_label(self) -> str:
        """The marker in the reader's words."""
        return self._marker_in(self.label)

    @property
    def outcome_name(self) -> str:
        """The outcome by its column's name, for errors and for what programs read."""
        return self._outcome_in(str)

    @property
    def marker_name(self) -> str:
        """The marker likewise."""
        return self._marker_in(str)

    def _outcome_in(self, words: Callable[[object], str]) -> str:
        columns = self.columns
        if columns.horizon is None:
            return words(columns.time if columns.outcome is None else columns.outcome)
        if columns.endpoint == "rmst":
            return f"{words(columns.time)} restricted to {columns.horizon:g}"
        return f"event-free at {words(columns.time)} = {columns.horizon:g}"

    def _marker_in(self, words: Callable[[object], str]) -> str:
        names = self.columns.surrogate
        return words(names) if self.markers is None else f"score({', '.join(map(words, names))})"

    def arm_in_words(self, treated: bool) -> str:
        """The arm's column and its value, such as "dose = High"."""
        value = self.treated_label if treated else self.control_label
        return f"{self.label(self.columns.arm)} = {value}"

    @property
    def unit_labels(self) -> Any:
        """What the data call each patient or, with clusters, each cluster."""
        return self.index if self.clusters is None else self.clusters.labels
