"""Which rows are analysed, and the trials that they make."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsurrogate.data import notices
from jaxsurrogate.data.checks import check_trial
from jaxsurrogate.data.columns.baseline import (
    Baseline,
    build_covariates,
    number_clusters,
    read_baseline,
    relative_weights,
)
from jaxsurrogate.data.columns.labels import Arms, assign_arms
from jaxsurrogate.data.columns.measurements import Measurements, read_measurements
from jaxsurrogate.data.formats.delimited import ENCODING_HINT
from jaxsurrogate.data.patients.identifiers import repeated_patients
from jaxsurrogate.data.patients.roster import Roster
from jaxsurrogate.data.request import Columns, WholeFollowUp
from jaxsurrogate.data.roles import column_names
from jaxsurrogate.data.table import KeptRows
from jaxsurrogate.data.trial import Covariates, Dropped, TrialData
from jaxsurrogate.support.arrays import Flags
from jaxsurrogate.support.problems import InputError, Notice

_Adjustment = tuple[Covariates | None, list[Notice]]


@dataclass(frozen=True, eq=False)
class Cohort:
    """The patients of some analyses, with one entry for each row of the source.

    Attributes:
        enrolled_baseline: `baseline`, read also in the rows with a gap if that can be done.
        gaps: For each column, the rows that are dropped because it has no value.
        excluded: Rows left out because follow-up ended by the landmark.
        weightless: Rows left out because their weight is 0.
    """

    measured: Sequence[tuple[Columns, Measurements]]
    arms: Arms
    baseline: Baseline
    enrolled_baseline: Baseline
    roster: Roster
    gaps: dict[str, Flags]
    excluded: Flags
    weightless: Flags

    def trials(
        self, needs_outcome: bool = True, within: Flags | None = None
    ) -> Iterator[TrialData]:
        """A checked trial for each analysis, of all rows or of those `within` a subgroup."""
        arms, roster = self.arms, self.roster
        within = np.ones_like(arms.missing) if within is None else within
        incomplete = _any(self.gaps) & within
        left_out = incomplete | self.excluded | self.weightless
        usable = (arms.treated | arms.control) & within & ~left_out
        keep = slice(None) if usable.all() else np.flatnonzero(usable)
        shared = self._shared(keep, self.baseline) | {"dropped": self._dropped(within, incomplete)}
        repeated = list(repeated_patients(roster.identifiers, roster.sites, keep))
        adjustments: dict[bytes, _Adjustment] = {}
        for columns, values in self.measured:
            columns = replace(columns, categorical=self.baseline.categorical)
            trial = _select(columns, values, keep, shared)
            said = [*self._losses(trial, values, within), *self._how_read(columns, values)]
            check_trial(trial, needs_outcome, "".join(f"{notice.message} " for notice in said))
            covariates, about_covariates = self._adjustment(trial, keep, adjustments)
            remarks = (
                *repeated,
                *said,
                *notices.other_arms(trial, arms.other_labels),
                *notices.suspect_values(trial),
                *about_covariates,
                *(notices.encoding_assumed(trial) if roster.encoding_assumed else ()),
            )
            enrolled = self._enrolled(columns, values, usable, incomplete)
            yield replace(trial, covariates=covariates, enrolled=enrolled, notices=remarks)

    def _dropped(self, within: Flags, incomplete: Flags) -> Dropped:
        arms = self.arms
        return Dropped(
            treated=_count(incomplete & arms.treated),
            control=_count(incomplete & arms.control),
            no_arm=_count(arms.missing & within),
            other_arms=_count(within & ~(arms.treated | arms.control | arms.missing)),
            before_landmark=_count(self.excluded & within),
            zero_weight=_count(self.weightless & within),
            **self.roster.counts,
        )

    def _shared(self, keep: KeptRows, baseline: Baseline) -> dict[str, Any]:
        """The fields that are the same in every analysis's trial."""
        clusters, weights = baseline.clusters, baseline.weights
        return {
            "treated": self.arms.treated[keep],
            "index": self.roster.table.index[keep],
            "source_row": np.arange(len(self.excluded), dtype=np.int32)[keep],
            "place": next(iter(self.roster.table.columns.values())).place,
            "treated_label": self.arms.treated_label,
            "control_label": self.arms.control_label,
            "labels": self.roster.labels,
            "clusters": None if clusters is None else number_clusters(clusters, keep),
            "case_weights": None if weights is None else relative_weights(weights[keep]),
        }

    def _losses(self, trial: TrialData, values: Measurements, within: Flags) -> Iterator[Notice]:
        has_landmark = not isinstance(trial.columns, WholeFollowUp)
        if values.time is not None and values.event is not None and has_landmark:
            landmark = -np.inf if trial.columns.landmark is None else trial.columns.landmark
            due = (self.arms.treated | self.arms.control) & within & (values.time > landmark)
            yield from notices.unmeasured_failures(
                values.time[due], values.event[due], values.unrecorded[due]
            )
        if trial.dropped.missing:
            gaps = {name: _count(gap & within) for name, gap in self.gaps.items()}
            no_marker = np.any([each.unrecorded for _, each in self.measured], axis=0)
            lost = no_marker & _any(self.gaps) & within & _past_landmark(trial.columns, values)
            gaps[trial.columns.arm] = trial.dropped.no_arm
            yield from notices.rows_dropped(trial, gaps, _count(lost))
        yield from notices.zero_weights(trial)

    def _adjustment(
        self, trial: TrialData, keep: KeptRows, built: dict[bytes, _Adjustment]
    ) -> _Adjustment:
        """The covariates, which analyses share if they know the same patients' outcomes."""
        if not self.baseline.covariates:
            return None, []
        known = trial.complete_case
        if (key := known.tobytes()) not in built:
            by_arm = known & trial.treated, known & ~trial.treated
            built[key] = build_covariates(self.baseline.covariates, keep, by_arm)
        return built[key]

    def _how_read(self, columns: Columns, values: Measurements) -> list[Notice]:
        table, used = self.roster.table, {name for _, name in column_names(columns)}
        own = (x for each in table.columns.values() if each.name in used for x in each.notices)
        return list(dict.fromkeys((*table.notices, *own, *values.notices)))

    def _enrolled(
        self, columns: Columns, values: Measurements, usable: Flags, dropped: Flags
    ) -> TrialData | None:
        """The trial as `missing="weight"` would keep it, to see who was dropped."""
        baseline = self.enrolled_baseline
        dropped = dropped & (values.unrecorded | ~values.observed)
        for name in {columns.time, columns.status} & self.gaps.keys():
            dropped &= ~self.gaps[str(name)]
        if baseline.weights is not None:
            dropped &= baseline.weights > 0
        if not dropped.any():
            return None
        keep = np.flatnonzero(usable | dropped)
        shared = self._shared(keep, baseline) | {"dropped": Dropped()}
        trial = _select(replace(columns, missing="weight"), values, keep, shared)
        with suppress(InputError):
            arms = trial.treated, ~trial.treated
            trial = replace(trial, covariates=build_covariates(baseline.covariates, keep, arms)[0])
        return trial


def build_cohort(roster: Roster, requests: Sequence[Columns], decimal: str | None) -> Cohort:
    """Read the two arms' rows. A row that one analysis cannot use is dropped from all."""
    found, first = {column.name: column for column in roster.table.columns.values()}, requests[0]
    try:
        arms = assign_arms(found[first.arm], first.treated, first.control)
    except InputError as error:
        if roster.encoding_assumed and not str(error).isascii():
            raise InputError(f"{error} {ENCODING_HINT}") from None
        raise
    rows = arms.treated | arms.control
    measured = [(each, read_measurements(found, each, rows, decimal)) for each in requests]
    excluded = np.logical_or.reduce([values.excluded for _, values in measured])
    eligible = rows & ~excluded
    gaps: dict[str, Flags] = {}
    for _, values in measured:
        for name, missing in values.missing.items():
            gaps[name] = gaps.get(name, False) | (missing & eligible)
    usable = eligible & ~_any(gaps)
    baseline = read_baseline(found, first, usable, decimal)
    weightless = np.zeros_like(rows) if baseline.weights is None else baseline.weights == 0
    enrolled = baseline if (usable == eligible).all() else Baseline({}, None, None)
    if enrolled is not baseline:
        # A row that is dropped anyway may hold anything.
        with suppress(InputError):
            enrolled = read_baseline(found, first, eligible, decimal)
    return Cohort(measured, arms, baseline, enrolled, roster, gaps, excluded, weightless)


def _select(
    columns: Columns, values: Measurements, keep: KeptRows, shared: dict[str, Any]
) -> TrialData:
    markers = values.markers[keep]
    return TrialData(
        columns=columns,
        marker=np.ascontiguousarray(markers[:, 0]),
        markers=markers if markers.shape[1] > 1 else None,
        outcome=values.outcome[keep],
        observed=values.observed[keep],
        early=values.early[keep],
        time=None if values.time is None else values.time[keep],
        event=None if values.event is None else values.event[keep],
        unrecorded=values.unrecorded[keep] if columns.missing != "drop" else None,
        marker_time=None if values.marker_time is None else values.marker_time[keep],
        marker_censored=None if values.marker_time is None else values.marker_censored[keep],
        marker_event=None if values.marker_event is None else values.marker_event[keep],
        **shared,
    )


def _past_landmark(columns: Columns, values: Measurements) -> Flags | bool:
    if values.time is None or columns.landmark is None:
        return False
    return values.time > columns.landmark


def _any(gaps: Mapping[str, Flags]) -> Flags:
    return np.any(list(gaps.values()), axis=0)


def _count(rows: Flags) -> int:
    return int(np.count_nonzero(rows))
