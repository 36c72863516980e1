"""Patients' rows from several trials, as a `TrialData` for each, with no patient in two."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import pdtrc

from jaxsurrogate.data.checks import check_one_of_several
from jaxsurrogate.data.cohort import Cohort
from jaxsurrogate.data.columns.baseline import (
    Baseline,
    build_covariates,
    number_clusters,
    relative_weights,
)
from jaxsurrogate.data.columns.labels import MissingArmError, to_labels
from jaxsurrogate.data.load import read_cohort
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.roles import column_names
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Integers
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import option, quote

_IN_TWO_TRIALS = (
    " A patient may be in one trial only, so give a shared control arm once. If patients are "
    "numbered afresh in each trial, give them identifiers of their own, or one file for each trial."
)


@dataclass(eq=False)
class SeveralTrials:
    """The trials by name, why each of the others is left out, and how the sources were read."""

    trials: dict[str, TrialData] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    def leave_out(self, name: str, error: InputError) -> None:
        """Keep the error's first sentence, which gives the cause."""
        self.left_out[name] = Notice("trials_left_out", str(error)).headline


def load_several(
    source: object, columns: Columns, trial: str | None, reading: Reading
) -> SeveralTrials:
    """Split each source by the column `trial` or, without one, take each source as a trial.

    With both `trial` and `id`, a list of sources is joined by patient, as for one trial.
    """
    if not isinstance(trial, str | None):
        raise InputError(f"{option('trial')} must be the name of one column, not {quote(trial)}.")
    listed = isinstance(source, list | tuple) and (trial is None or columns.id is None)
    if trial is None and not listed:
        raise InputError(
            f"Name the column of trials with {option('trial')}, or give one file for each trial."
        )
    sources = list(source) if listed and isinstance(source, list | tuple) else [source]
    found = SeveralTrials()
    for title, each in zip(_titles(sources), sources, strict=True):
        place = f"In {quote(title)}: " if len(sources) > 1 else ""
        try:
            notices = _split(read_cohort(each, [columns], reading, by=trial), trial, title, found)
        except InputError as error:
            if not (isinstance(error, MissingArmError) and len(sources) > 1):
                in_two = f"more than one value of {quote(trial)}" in str(error)
                raise InputError(f"{place}{error}{_IN_TWO_TRIALS if in_two else ''}") from None
            found.leave_out(title, error)
            continue
        found.notices += [replace(notice, message=place + notice.message) for notice in notices]
    return found


def _titles(sources: Sequence[object]) -> list[str]:
    """Each file's name without its suffix, or its path if another has that name."""
    paths = [str(each) if isinstance(each, str | os.PathLike) else None for each in sources]
    if twice := [path for path, count in Counter(paths).items() if path and count > 1]:
        raise InputError(f"The file {quote(twice[0])} is given twice.")
    stems = Counter(Path(path).stem for path in paths if path)
    return [
        (Path(path).stem if stems[Path(path).stem] == 1 else path) if path else f"frame {number}"
        for number, path in enumerate(paths, 1)
    ]


def _split(cohort: Cohort, trial: str | None, title: str, found: SeveralTrials) -> list[Notice]:
    """Add one source's trials to those `found`, in time that is linear in its rows."""
    roster, columns = cohort.roster, cohort.measured[0][0]
    codes, names, notices = np.zeros(len(roster.table.index), np.intp), [title], []
    if trial is not None:
        column = roster.table.columns[trial]
        for role, name in column_names(columns):
            if name == column.name:
                raise InputError(
                    f"Column {quote(name)} is given as both {option(role)} and {option('trial')}. "
                    "Each trial is analysed by itself, so the column has no other part to play."
                )
        codes, names = to_labels(column)
        notices += [*column.notices, *_unnamed(column.name, int(np.sum(codes < 0)))]
        if columns.counts is None:  # Patients are often numbered afresh in each trial.
            roster = replace(roster, sites=[*roster.sites, column])
    roster = replace(roster, table=replace(roster.table, index=np.arange(len(codes))))
    unadjusted = replace(cohort.baseline, covariates={})
    try:
        whole = next(replace(cohort, roster=roster, baseline=unadjusted).trials(False))
    except InputError as error:
        if trial is not None:
            raise
        found.leave_out(title, error)
        return notices
    whole = replace(whole, columns=replace(whole.columns, categorical=cohort.baseline.categorical))
    rows = _rows_by_code(codes[whole.index], len(names))
    enrolled = whole.enrolled and _rows_by_code(codes[whole.enrolled.index], len(names))
    # In order of first appearance.
    present, first = np.unique(codes, return_index=True)
    for code in (code for code in present[np.argsort(first)] if code >= 0):
        name = names[code]
        if name in found.trials or name in found.left_out:
            raise InputError(
                f"The trial {quote(name)} is in an earlier source too. Put all its rows in one, or "
                f"join the sources by patient with {option('id')}."
            )
        try:
            part = _part(whole, rows[code], cohort.baseline)
            check_one_of_several(part)
            found.trials[name] = part = _adjusted(part, cohort.baseline)
        except InputError as error:
            found.leave_out(name, error)
            continue
        if whole.enrolled and enrolled:
            with suppress(InputError):
                everyone = _part(whole.enrolled, enrolled[code], cohort.enrolled_baseline)
                everyone = _adjusted(everyone, cohort.enrolled_baseline)
                found.trials[name] = replace(part, enrolled=everyone)
    return [*notices, *whole.notices]


def _rows_by_code(codes: NDArray[np.intp], count: int) -> list[NDArray[np.intp]]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(count)))[1:]


def _unnamed(column: str, count: int) -> Iterator[Notice]:
    if count:
        message = f"Rows with no value in {quote(column)} are in no trial: {count:,} are left out."
        yield Notice("rows_dropped", message)


def _each_array(trial: TrialData, change: Callable[[str], NDArray]) -> TrialData:
    """A trial with other rows, and none of what was derived from these."""
    names = [each.name for each in fields(trial)]
    arrays: dict[str, Any] = {
        name: change(name) for name in names if isinstance(getattr(trial, name), np.ndarray)
    }
    return replace(trial, **arrays, enrolled=None, notices=(), covariates=None, clusters=None)


def _part(whole: TrialData, rows: NDArray[np.intp], baseline: Baseline) -> TrialData:
    """Some of the rows as a trial. Its `index` holds their places in the source."""
    trial = _each_array(whole, lambda name: getattr(whole, name)[rows])
    weights, clusters = trial.case_weights, baseline.clusters
    return replace(
        trial,
        case_weights=None if weights is None else relative_weights(weights) if len(rows) else None,
        clusters=None if clusters is None else number_clusters(clusters, trial.index),
        uses_every_marker=True,
    )


def _adjusted(trial: TrialData, baseline: Baseline) -> TrialData:
    if not baseline.covariates:
        return trial
    known = trial.complete_case & trial.treated, trial.complete_case & ~trial.treated
    covariates, notices = build_covariates(baseline.covariates, trial.index, known)
    return replace(trial, covariates=covariates, notices=tuple(notices))


def pool(trials: Sequence[TrialData]) -> TrialData:
    """All the trials' patients in turn, without their covariates, clusters and case weights."""

    def stacked(name: str) -> NDArray:
        return np.concatenate([getattr(each, name) for each in trials])

    return _each_array(replace(trials[0], case_weights=None), stacked)


# The chance of a false alarm over all pairs of trials, and the least overlap that is refused.
_FALSE_ALARM, _FEWEST_ROWS, _LEAST_SHARE = 1e-6, 5, 0.2
# Rows of few kinds are told by their order, if that has so many more changes than sorting leaves.
_FEWEST_CHANGES = 30
_USUAL = 0.02


def refuse_shared_patients(trials: Mapping[str, TrialData]) -> None:
    """Refuse two trials whose markers and outcomes agree in more rows than chance allows."""
    names = list(trials)
    for arm, label in enumerate(("control", "treated")):
        records = [_records(trial)[trial.treated == arm] for trial in trials.values()]
        codes = pd.factorize(np.concatenate(records))[0]
        arms = np.split(codes, np.cumsum([len(each) for each in records])[:-1])
        for first, second in (*_in_the_same_order(arms), *_overlapping(arms)):
            raise InputError(
                f"The trials {quote(names[first])} and {quote(names[second])} have the same values "
                f"in many rows of their {label} arms, so they seem to share patients, who would be "
                "counted twice. Keep one of the two. If they share a control arm, give it once, "
                f"in one trial whose treated arms are pooled with {option('treated')}."
            )


def _records(trial: TrialData) -> Integers:
    """A hash of each patient's values."""
    columns = [*trial.raw_markers.T, trial.outcome if trial.time is None else trial.time]
    hashes = np.zeros(len(trial), np.uint64)
    for column in columns:
        hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(column + 0.0)
    return hashes


def _in_the_same_order(arms: list[Integers]) -> Iterator[tuple[int, int]]:
    seen: dict[bytes, int] = {}
    for k, codes in enumerate(arms):
        first = seen.setdefault(codes.tobytes(), k)
        if first != k and np.count_nonzero(np.diff(codes)) > _FEWEST_CHANGES + len(set(codes)):
            yield first, k


def _overlapping(arms: list[Integers]) -> Iterator[tuple[int, int]]:
    """By the distinct rows in common, against how often rows agree within a trial."""
    whole = np.array([len(each) for each in arms])
    # A value that many patients have, such as a missing marker, would hide the others' agreement.
    counted = (np.unique(codes, return_counts=True) for codes in arms)
    usual = np.unique(
        np.concatenate([x[n > max(_FEWEST_ROWS, _USUAL * n.sum())] for x, n in counted])
    )
    arms = [codes[~np.isin(codes, usual)] for codes in arms]
    distinct, counts = zip(*(np.unique(codes, return_counts=True) for codes in arms), strict=True)
    sizes, kinds = (np.array([len(each) for each in parts]) for parts in (arms, distinct))
    agreeing = sum(float(each @ (each - 1)) / 2 for each in counts)
    chance = (agreeing + 3) / max(sizes @ (sizes - 1) / 2, 1)
    places = np.repeat(np.arange(len(arms)), kinds), np.concatenate(distinct)
    shape = len(arms), places[1].max(initial=0) + 1
    has = sparse.csr_array((np.ones(kinds.sum()), places), shape)
    common = sparse.triu(has @ has.T, 1).tocoo()
    first, second, count = common.row, common.col, common.data
    large = count >= np.maximum(
        _FEWEST_ROWS, _LEAST_SHARE * np.minimum(whole[first], whole[second])
    )
    first, second, count = first[large], second[large], count[large]
    unlikely = pdtrc(count - 1, chance * sizes[first] * sizes[second]) * len(arms) ** 2
    yield from zip(first[unlikely < _FALSE_ALARM], second[unlikely < _FALSE_ALARM], strict=True)
