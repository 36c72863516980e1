"""Patients' rows from several trials, as a `TrialData` for each, and any shared controls."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import pdtrc

from jaxsurrogate.data.checks import check_one_of_several
from jaxsurrogate.data.cohort import Cohort, build_cohort
from jaxsurrogate.data.columns.baseline import (
    Baseline,
    build_covariates,
    number_clusters,
    relative_weights,
)
from jaxsurrogate.data.columns.events import check_follow_up_recorded
from jaxsurrogate.data.columns.labels import Labels, matching, to_labels
from jaxsurrogate.data.load import read_columns
from jaxsurrogate.data.patients.roster import Roster
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns, as_list
from jaxsurrogate.data.roles import check_request, column_names
from jaxsurrogate.data.table import BadRowsError, Column
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.data.words import label_key
from jaxsurrogate.support.arrays import Flags, Integers
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import option, quote

_IN_TWO_TRIALS = (
    " A patient may be in one trial only, so give a shared control arm once, in one trial with all "
    f"its treated arms, and name it alone with {option('control')}. If patients are numbered "
    "afresh in each trial, give them identifiers of their own, or one file for each trial."
)
# More unusable rows than this number and this share of a trial are no slips, and dropping them
# could bias it. The same holds for a smaller share of all rows, if they lie in most trials.
_FEW_ROWS, _FEW_IN_A_TRIAL, _FEW_IN_ALL = 2, 0.02, 0.005
_ROWS_NAMED = 4


@dataclass(eq=False)
class SeveralTrials:
    """What was read.

    Attributes:
        trials: Each trial by its name. One with several treated arms gives one for each arm.
        left_out: Why each of the others is left out.
        notices: How the sources were read.
        parents: For each treated arm that shares its controls with another, its trial's name.
    """

    trials: dict[str, TrialData] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    parents: dict[str, str] = field(default_factory=dict)

    def leave_out(self, name: str, error: InputError) -> None:
        """Keep the error's first sentence, which gives the cause."""
        self.left_out[name] = _cause(error)


def _cause(error: InputError) -> str:
    return Notice("trials_left_out", str(error).strip()).headline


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
    check_request(columns, True)
    sources = list(source) if listed and isinstance(source, list | tuple) else [source]
    found, errors, bad_rows = SeveralTrials(), [], []
    for title, each in zip(_titles(sources), sources, strict=True):
        place = f"In {quote(title)}: " if len(sources) > 1 else ""
        try:
            roster, (request,) = read_columns(each, [columns], reading, True, trial)
            arms = _treated_arms(roster, request)
            request = replace(request, treated=arms) if arms else request
            cohort, dropped = _usable(roster, request, reading, trial, title, found)
        except InputError as error:
            in_two = f"more than one value of {quote(trial)}" in str(error)
            errors.append(InputError(f"{place}{error}{_IN_TWO_TRIALS if in_two else ''}"))
            if isinstance(each, str | os.PathLike) and not Path(each).expanduser().exists():
                raise errors[-1] from None
            found.leave_out(title, error)
            continue
        bad_rows += dropped
        notices = _split(cohort, trial, title, bool(arms), found)
        found.notices += [replace(notice, message=place + notice.message) for notice in notices]
    if len(errors) > len(found.trials):
        raise errors[0]
    found.notices += _unusable_rows(bad_rows)
    return found


def _treated_arms(roster: Roster, columns: Columns) -> list[str]:
    """The arms to compare in turn with the control arm, if they are several and none is named."""
    if columns.control is None or columns.treated is not None:
        return []
    column = _column(roster, columns.arm)
    codes, labels = to_labels(column)
    others = np.unique(codes[(codes >= 0) & ~matching(column, as_list(columns.control))])
    return [labels[code] for code in others] if len(others) > 1 else []


def _column(roster: Roster, name: str | None) -> Column:
    return next(each for each in roster.table.columns.values() if each.name == name)


def _require_usual_arms(column: Column, columns: Columns) -> None:
    """Refuse the rows that are in neither of the two commonest arms, unless the arms are named."""
    codes, labels = to_labels(column)
    if columns.control is not None or len(set(map(label_key, labels))) <= 2:
        return
    sizes = Counter[object]()
    for label, size in zip(labels, np.bincount(codes + 1)[1:], strict=False):
        sizes[label_key(label)] += size
    usual = [key for key, _ in sizes.most_common(2)]
    other = (codes >= 0) & ~matching(column, usual)
    if other.any() and not (other & matching(column, as_list(columns.treated))).any():
        problem = f"is a third arm, which needs {option('control')}"
        remedy = (
            f"Each other arm is then compared with that one, unless {option('treated')} is given."
        )
        raise column.refuse(other, problem, remedy)


def _check_follow_up(cohort: Cohort, rows: NDArray[np.intp]) -> None:
    """Refuse blank times or statuses that stand for one kind of patient among a trial's rows."""
    columns, values = cohort.measured[0]
    if values.time is None or values.event is None:
        return
    times, events = (_column(cohort.roster, name) for name in (columns.time, columns.status))
    status = np.where(values.missing[events.name][rows], np.nan, values.event[rows])
    compared = cohort.arms.treated[rows] | cohort.arms.control[rows]
    check_follow_up_recorded(times, events, values.time[rows], status, compared)


def _labels(roster: Roster, trial: str | None, title: str) -> Labels:
    """Each row's trial."""
    if trial is None:
        return Labels(np.zeros(len(roster.table.index), np.intp), [title])
    return to_labels(roster.table.columns[trial])


def _usable(
    roster: Roster,
    columns: Columns,
    reading: Reading,
    trial: str | None,
    title: str,
    found: SeveralTrials,
) -> tuple[Cohort, list[tuple[int, str]]]:
    """The cohort less the rows that cannot be used, and the count and cause of those in a trial.

    A trial with more than a few is left out whole.
    """
    dropped: list[tuple[int, str]] = []
    while True:
        try:
            _require_usual_arms(_column(roster, columns.arm), columns)
            return build_cohort(roster, [columns], reading.decimal), dropped
        except BadRowsError as error:
            (column, bad, problem), (codes, names) = error.cause, _labels(roster, trial, title)
            touched, counts = np.unique(codes[bad], return_counts=True)
            widespread = len(touched) > max(len(np.unique(codes)) / 2, 1)
            if widespread and bad.sum() > max(_FEW_ROWS, _FEW_IN_ALL * len(bad)):
                raise
            keep = ~bad
            for code, count in zip(touched[touched >= 0], counts[touched >= 0], strict=True):
                own = codes == code
                cause = _cause(column.refuse(bad & own, problem, ""))
                if count <= max(_FEW_ROWS, _FEW_IN_A_TRIAL * own.sum()):
                    dropped.append((int(count), f"In trial {quote(names[code])}: {cause}"))
                    continue
                keep &= ~own
                if not keep.any():
                    raise
                found.left_out[names[code]] = cause
            roster = roster.take(np.flatnonzero(keep))


def _unusable_rows(dropped: Sequence[tuple[int, str]]) -> Iterator[Notice]:
    if dropped:
        counts, causes = zip(*dropped, strict=True)
        start = "1 row cannot be used, and is"
        if sum(counts) > 1:
            start = f"{sum(counts):,} rows cannot be used, and are"
        parts = [f"{start} left out.", *causes[:_ROWS_NAMED]]
        if len(causes) > _ROWS_NAMED:
            parts.append("Correct those to see the rest.")
        yield Notice("unusable_rows", " ".join(parts))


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


def _split(
    cohort: Cohort, trial: str | None, title: str, by_arm: bool, found: SeveralTrials
) -> list[Notice]:
    """Add one source's trials to those `found`, in time that is linear in its rows."""
    roster, columns = cohort.roster, cohort.measured[0][0]
    (codes, names), notices = _labels(roster, trial, title), []
    if trial is not None:
        column = roster.table.columns[trial]
        for role, name in column_names(columns):
            if name == column.name:
                raise InputError(
                    f"Column {quote(name)} is given as both {option(role)} and {option('trial')}. "
                    "Each trial is analysed by itself, so the column has no other part to play."
                )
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
    enrolled = _rows_by_code(codes[(whole.enrolled or whole).index], len(names))
    arms = to_labels(_column(roster, columns.arm)) if by_arm else None
    in_source = _rows_by_code(codes, len(names))
    # In order of first appearance.
    present, first = np.unique(codes, return_index=True)
    for code in (code for code in present[np.argsort(first)] if code >= 0):
        try:
            _check_follow_up(cohort, in_source[code])
        except InputError as error:
            found.leave_out(names[code], error)
            continue
        places = whole.index[rows[code]][whole.treated[rows[code]]]
        treated = [] if arms is None else np.unique(arms.codes[places]).tolist()
        for arm in treated if len(treated) > 1 else [None]:
            name, own, own_enrolled = names[code], rows[code], enrolled[code]
            if arms is not None and arm is not None:
                name = f"{name}: {arms.names[arm]}"
                found.parents[name] = names[code]
                compared = cohort.arms.control | (arms.codes == arm)
                own = own[compared[whole.index[own]]]
                own_enrolled = own_enrolled[compared[(whole.enrolled or whole).index[own_enrolled]]]
            _add(name, cohort, whole, own, own_enrolled, found)
    return [*notices, *whole.notices]


def _add(
    name: str,
    cohort: Cohort,
    whole: TrialData,
    rows: NDArray[np.intp],
    enrolled: NDArray[np.intp],
    found: SeveralTrials,
) -> None:
    """Add the trial of some `rows` of the whole source, and of its `enrolled` patients."""
    if name in found.trials or name in found.left_out:
        raise InputError(
            f"The trial {quote(name)} is in an earlier source too. Put all its rows in one, or "
            f"join the sources by patient with {option('id')}."
        )
    try:
        part = _part(whole, rows, cohort.baseline)
        check_one_of_several(part)
        found.trials[name] = part = _adjusted(part, cohort.baseline)
    except InputError as error:
        found.leave_out(name, error)
        return
    if whole.enrolled and len(enrolled) > len(rows):
        with suppress(InputError):
            everyone = _part(whole.enrolled, enrolled, cohort.enrolled_baseline)
            everyone = _adjusted(everyone, cohort.enrolled_baseline)
            found.trials[name] = replace(part, enrolled=everyone)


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


# The chance of a false alarm over all pairs of trials, and the least overlap that counts.
_FALSE_ALARM, _FEWEST_ROWS, _LEAST_SHARE = 1e-6, 5, 0.2
# Rows of few kinds are told by their order, if that has so many more changes than sorting leaves.
_FEWEST_CHANGES = 30
_USUAL = 0.02


class SharedPatients(NamedTuple):
    """A number for each trial, the same for trials that share controls, and which those are."""

    groups: Integers
    patients: list[Flags]


def shared_controls(
    trials: Mapping[str, TrialData], parents: Mapping[str, str]
) -> SharedPatients | None:
    """Arms of one trial, and trials whose controls agree in more rows than chance allows.

    Raises:
        InputError: If two trials' treated patients agree so.
    """
    names, data = list(trials), list(trials.values())
    records = [_records(trial) for trial in data]

    def pairs(arm: int) -> list[tuple[int, int]]:
        own = [each[trial.treated == arm] for each, trial in zip(records, data, strict=True)]
        codes = pd.factorize(np.concatenate(own))[0]
        arms = np.split(codes, np.cumsum([len(each) for each in own])[:-1])
        return [*_in_the_same_order(arms), *_overlapping(arms)]

    for first, second in pairs(1):
        raise InputError(
            f"The trials {quote(names[first])} and {quote(names[second])} have the same values in "
            "many rows of their treated arms, so they seem to share patients, who would be counted "
            "twice. Keep one of the two."
        )
    linked, eldest = pairs(0), dict[str, int]()
    for k, name in enumerate(names):
        if name in parents and eldest.setdefault(parents[name], k) != k:
            linked.append((eldest[parents[name]], k))
    if not linked:
        return None
    groups, patients = np.arange(len(data)), [np.zeros(len(trial), bool) for trial in data]
    for pair in linked:
        groups[groups == groups[pair[1]]] = groups[pair[0]]
        for own, other in (pair, pair[::-1]):
            controls = records[other][~data[other].treated]
            patients[own] |= ~data[own].treated & np.isin(records[own], controls)
    return SharedPatients(groups, patients)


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
