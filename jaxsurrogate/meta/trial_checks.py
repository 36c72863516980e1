"""The checks of a fit on each of several trials, summed up by cause, and the trials' units."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxsurrogate.checks.association import ScoreTest
from jaxsurrogate.checks.catalogue import Known, run_checks
from jaxsurrogate.checks.conduct import few_clusters, small_sample
from jaxsurrogate.checks.marker import marker_after_landmark
from jaxsurrogate.data.checks import MIN_ARM
from jaxsurrogate.data.request import WholeFollowUp
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.inference.units import SamplingUnits
from jaxsurrogate.support.arrays import Flags, Floats
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import listing, option, quote
from jaxsurrogate.support.warning_table import SEVERITIES

# The model allows for each trial's precision, so these are cautions only for all trials together.
_OF_SIZE = "small_sample", "few_clusters"

_TestName = tuple[str, str]


@dataclass(eq=False)
class _OneOfSeveral:
    """Decides a trial's tests with Bonferroni's correction, and keeps them with their levels."""

    trials: int
    tests: dict[_TestName, tuple[ScoreTest, float]] = field(default_factory=dict)

    def __call__(self, name: _TestName, test: ScoreTest, level: float) -> bool:
        self.tests[name] = test, level
        return test.p_value < level / self.trials


def check_each(trials: Mapping[str, Known], pooled: TrialData) -> Iterator[Notice]:
    """One warning for each cause, which names the trials that have it."""
    deciders = {name: _OneOfSeveral(len(trials)) for name in trials}
    found: dict[str, dict[str, Notice]] = {}
    for name, known in trials.items():
        for notice in run_checks(replace(known, rejects=deciders[name])):
            if notice.code not in _OF_SIZE:
                found.setdefault(notice.code, {}).setdefault(name, notice)
            elif notice.severity != "note":
                found.setdefault(notice.code, {})[name] = replace(notice, severity="note")
    units = [known.units for known in trials.values() if known.units is not None]
    all_units = SamplingUnits(sum(x.count for x in units), sum(x.df for x in units))
    for notice in (*marker_after_landmark(pooled), *small_sample(pooled), *few_clusters(all_units)):
        found.pop(notice.code, None)
        yield replace(notice, message=f"In all the trials together: {notice.message}")
    common = _common_faults(trials, deciders, found)
    for code, notices in found.items():
        notice = _summed_up(notices, len(trials))
        if common.pop(code, None):
            message = f"{notice.message} The remaining trials, taken together, show the same."
            notice = replace(notice, message=message)
        yield notice
    for name, notice in common.values():
        start = f"In the {len(trials):,} trials taken together, and most clearly in {quote(name)}"
        yield replace(notice, message=f"{start}: {notice.message}")


def _summed_up(notices: Mapping[str, Notice], trials: int) -> Notice:
    """The most severe trial's message, and the others' names."""
    first = min(notices, key=lambda name: SEVERITIES.index(notices[name].severity))
    message = f"In trial {quote(first)}: {notices[first].message}"
    if others := [name for name in notices if name != first]:
        message = (
            f"In {len(notices):,} of the {trials:,} trials, such as {quote(first)}: "
            f"{notices[first].message} The same holds in {listing(others)}."
        )
    return replace(notices[first], message=message)


def _common_faults(
    trials: Mapping[str, Known],
    deciders: Mapping[str, _OneOfSeveral],
    found: Mapping[str, Mapping[str, Notice]],
) -> dict[str, tuple[str, Notice]]:
    """What a stratified test finds in the trials not yet named: the clearest trial's warning."""
    by_test: dict[_TestName, dict[str, tuple[ScoreTest, float]]] = {}
    for trial, decider in deciders.items():
        for name, entry in decider.tests.items():
            if trial not in found.get(name[0], ()):
                by_test.setdefault(name, {})[trial] = entry
    common = {}
    for name, entries in by_test.items():
        tests, levels = zip(*entries.values(), strict=True)
        together = ScoreTest.stratified(tests)
        if name[0] in common or len(tests) < 2 or together.p_value >= min(levels):
            continue
        along = [test.score @ together.score / np.sqrt(test.units) for test in tests]
        clearest = list(entries)[int(np.argmax(along))]
        for notice in run_checks(replace(trials[clearest], rejects=_only(name))):
            if notice.code == name[0]:
                common[notice.code] = clearest, notice
    return common


def _only(rejected: _TestName) -> Callable[[_TestName, ScoreTest, float], bool]:
    return lambda name, test, level: name == rejected


# A trial within the first distance of the median trial is usual. One beyond a gap as wide as the
# second, with no trial in it, is not. They are logs of factors in a spread and in a length of time,
# and then shifts in mean absolute deviations, of which 5 are 4 SDs of a normal marker.
_SPREAD_GAPS, _TIME_GAPS, _SHIFT_GAPS = np.log([2, 5]), np.log([3, 5]), np.array([5, 10])
# Otherwise its distance must be so many SDs between trials. It must always be so many of its SEs.
_OUTLYING = 5
_MOST_COMPARED = 500


def other_units(trials: Mapping[str, TrialData]) -> Iterator[Notice]:
    """Trials whose marker, outcome or times seem to be in other units than the others'."""
    columns = next(iter(trials.values())).columns
    # A ratio of hazards depends neither on the units of time nor on where a marker's scale starts.
    shared_curve = not isinstance(columns, WholeFollowUp)
    findings: list[str | None] = []
    for marker in next(iter(trials.values())).named_markers:
        values = {name: trial.named_markers[marker] for name, trial in trials.items()}
        if marker not in columns.time_markers:
            findings.append(_other_scale(marker, values, trials, shared_curve))
        elif shared_curve:
            events = {name: x[x <= (columns.landmark or 0)] for name, x in values.items()}
            findings.append(_other_times(marker, events))
    if columns.outcome is not None:
        values = {name: np.where(x.observed, x.outcome, np.nan) for name, x in trials.items()}
        findings.append(_other_scale(columns.outcome, values, trials, False))
    elif shared_curve:
        times = {name: x.time for name, x in trials.items() if x.time is not None}
        findings.append(_other_times(str(columns.time), times))
    if any(findings):
        yield Notice(
            "other_units",
            f"{' '.join(filter(None, findings))} Other units or codes would distort the effects "
            f"and their correlation. Convert them, or leave such a trial out with "
            f"{option('where')}.",
        )


def _other_scale(
    column: str, values: Mapping[str, Floats], trials: Mapping[str, TrialData], shifts: bool
) -> str | None:
    known = {name: ~np.isnan(x) for name, x in values.items()}
    own = {name: x[known[name]] for name, x in values.items() if known[name].sum() >= MIN_ARM}
    if len(own) < 3:
        return None
    levels = {name: np.unique(x) for name, x in own.items()}
    if np.median([len(each) for each in levels.values()]) <= 2:
        return _other_codes(column, levels)
    deviations = {
        name: _deviations(x, trials[name].treated[known[name]]) for name, x in own.items()
    }
    if found := _other_factor(deviations, _SPREAD_GAPS):
        return f"Column {quote(column)} has {found[1]} times the usual spread in {found[0]}."
    spread = np.median([each.mean() for each in deviations.values()])
    if not (shifts and spread > 0):
        return None
    medians = np.array([np.median(x) for x in own.values()])
    errors = 2 * spread / np.sqrt([len(x) for x in own.values()])
    far, usual = _outlying(medians, errors, _SHIFT_GAPS * spread)
    if not far.any():
        return None
    return (
        f"Column {quote(column)} has a median of {_span(medians[far])} in "
        f"{_named(list(own), far)}, where the usual one is {usual:.3g}."
    )


def _deviations(values: Floats, treated: Flags) -> Floats:
    arms = (values[rows] for rows in (treated, ~treated) if rows.any())
    return np.concatenate([np.abs(arm - np.median(arm)) for arm in arms])


def _other_codes(column: str, levels: Mapping[str, Floats]) -> str | None:
    """For a column with two values in most trials."""
    codes, counts = np.unique(np.concatenate(list(levels.values())), return_counts=True)
    usual = np.sort(codes[np.argsort(-counts, kind="stable")[:2]])
    odd = np.array([len(np.intersect1d(x, usual)) < min(len(x), 2) for x in levels.values()])
    if not odd.any():
        return None
    return (
        f"Column {quote(column)} is {usual[0]:g} or {usual[-1]:g} in most trials, and has other "
        f"values in {_named(list(levels), odd)}."
    )


def _other_times(column: str, times: Mapping[str, Floats]) -> str | None:
    enough = {name: x for name, x in times.items() if len(x) >= MIN_ARM}
    if len(enough) >= 3 and (found := _other_factor(enough, _TIME_GAPS)):
        return f"The times of column {quote(column)} are {found[1]} times the usual in {found[0]}."
    return None


def _other_factor(sizes: Mapping[str, Floats], bounds: Floats) -> tuple[str, str] | None:
    """The trials whose mean of some positive sizes is a far multiple of the usual, and those."""
    means = np.array([each.mean() for each in sizes.values()])
    if not np.median(means) > 0:
        return None
    means = np.maximum(means, 1e-12 * np.median(means))
    # The coefficients of variation. A small trial may have missed the tail that gives a large one.
    variation = np.array([each.std() for each in sizes.values()]) / means
    errors = np.maximum(variation, np.median(variation)) / np.sqrt(list(map(len, sizes.values())))
    far, usual = _outlying(np.log(means), errors, bounds)
    factors = (means[far] / np.exp(usual)).round(9)
    return (_named(list(sizes), far), _span(factors)) if far.any() else None


def _outlying(values: Floats, errors: Floats, bounds: Floats) -> tuple[Flags, float]:
    """Which values are far from the median one, and that one.

    The SD between trials is Rousseeuw and Croux's Qn, from the lower quartile of the gaps between
    pairs. It holds up if several trials are in other units.
    """
    ordered, some = np.sort(values), values[:_MOST_COMPARED]
    usual, (near, wide) = ordered[(len(values) - 1) // 2], bounds
    gaps = np.abs(some[:, None] - some)[np.triu_indices(len(some), 1)]
    # The last factor undoes the quartile's bias among few trials.
    between = 2.22 * np.quantile(gaps, 0.25) * len(some) / (len(some) + 1)
    cuts = ordered[1:][np.diff(ordered) > wide]
    cut_off = np.searchsorted(cuts, values, "right") != np.searchsorted(cuts, usual, "right")
    distance = np.abs(values - usual)
    far = cut_off | (distance > max(near, _OUTLYING * between))
    return far & (distance > _OUTLYING * errors), float(usual)


def _named(names: Sequence[str], chosen: Flags) -> str:
    word = "trial" if chosen.sum() == 1 else "the trials"
    return f"{word} {listing(names[k] for k in np.flatnonzero(chosen).tolist())}"


def _span(values: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{x:.3g}" for x in (values.min(), values.max())))
