"""Signs that the marker was not what the analysis takes it for: early, and assayed in anyone."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxsurrogate.checks.association import Rejects, Residuals, martingale_residuals, rejects_alone
from jaxsurrogate.data.request import WholeFollowUp
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Flags, Floats, bucket, padded
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.text import casefolded, option, quote
from jaxsurrogate.weighting.model import WeightingModel, weighting_model
from jaxsurrogate.weighting.regression import marker_terms

# For a trend in the outcome, and again for a curve.
SAMPLING_LEVEL = 0.004
# The odds ratio that a measured marker is taken not to exceed.
STRONGEST_PROGNOSIS = 10
# Days, weeks, months and years, by which a marker's units may differ from the outcome's.
_UNITS = np.array([1, 7, 30.4375, 365.25])
_FACTORS = np.unique(_UNITS[:, None] / _UNITS)
_ENDPOINT = re.compile(r"(?<![a-z])([pder]fs|tt[prf]|cnsr)(?![a-z])|recur|relaps|progress")


def marker_after_landmark(trial: TrialData) -> Iterator[Notice]:
    """A warning for each marker that is evidently a follow-up time, or the status of one."""
    if trial.time is None or trial.event is None:
        return
    for name, values in trial.named_markers.items():
        if name in trial.columns.time_markers:
            continue
        rows = ~np.isnan(values)
        marker, time, event = values[rows], trial.time[rows], trial.event[rows]
        named = bool(_ENDPOINT.search(casefolded(name)))
        if name.partition("[")[0] == str(trial.columns.status).partition("[")[0]:
            kind = "the status of a time to an event"
        elif np.isin(marker, [marker.min(), marker.max()]).all():
            evident = _is_status(marker == marker.max(), time, event, named)
            kind = "the status of a time to an event" if evident else ""
        else:
            evident = _is_time(marker, time, trial.columns.landmark or 0, named)
            kind = "a time to an event" if evident else ""
        if kind:
            message = (
                f"The marker {quote(name)} appears to be {kind} over the whole of follow-up. It "
                "then contains the outcome, and PTE and RP are too high. Only what is known at the "
                f"landmark may be used: give the event's time as {option('surrogate')}, with its "
                f"status as {option('surrogate_event')} or {option('surrogate_censored')}."
            )
            yield Notice("marker_after_landmark", message)


def _is_time(marker: Floats, time: Floats, landmark: float, named: bool) -> bool:
    """Whether the marker never exceeds follow-up, and often equals it or would have by chance."""
    if marker.min() < 0:
        return False
    for factor in _FACTORS:
        # A converted time is rounded, and a month has several lengths.
        scaled, slack = factor * marker, (1e-6 if factor == 1 else 0.02) * time
        if np.mean(scaled > time + slack) > 0.01 or np.mean(scaled > landmark) < 0.1:
            continue
        equal = (scaled >= time - slack) & (time > 0)
        by_chance = np.mean(np.searchsorted(np.sort(time), scaled * (1 - 1e-6)))
        ties = equal.mean() >= 0.05 and len(np.unique(time[equal])) >= 5
        if ties or by_chance >= max(20, 0.15 * len(time)) or (named and factor == 1):
            return True
    return False


def _is_status(flag: Flags, time: Floats, event: Flags, named: bool) -> bool:
    """Whether the failures, the latest ones too, share one value more than prognosis explains."""
    if event.sum() < 10 or event.all():
        return False
    flag = flag if flag[event].mean() > flag[~event].mean() else ~flag
    odds = np.mean(~flag[~event]) / max(float(np.mean(flag[~event])), 1e-9) / STRONGEST_PROGNOSIS
    if named:
        late = event & (time >= np.median(time[event]))
        return bool(np.mean(~flag[late]) < min(0.25, odds / (1 + odds)))
    return bool(flag[event].all() and (1 + odds / 2) ** -float(event.sum()) < 0.01)


def marker_missing_by_outcome(
    analysed: TrialData, rejects: Rejects = rejects_alone
) -> Iterator[Notice]:
    """A warning if, within arms and given the covariates, having the marker follows the outcome."""
    trial = analysed.enrolled or analysed
    if trial.unrecorded is None or trial.two_phase:
        return
    rows = trial.marker_expected & trial.observed if trial.time is None else trial.marker_expected
    arm = trial.treated[rows]
    if not (count := int(np.sum(trial.unrecorded[rows]))):
        return
    everyone = np.ones(len(arm), bool)
    if trial.time is None or trial.event is None:
        outcome = trial.outcome[rows][:, None]
        shapes = [marker_terms(outcome, everyone, size) for size in (1, 3)]
    else:
        time, event = trial.time[rows], trial.event[rows]
        failed = event & (time <= (trial.columns.horizon or np.inf))
        shapes = [martingale_residuals(time, each, arm)[:, None] for each in (failed, event)]
    cluster = None if trial.clusters is None else trial.clusters.code[rows]
    unassayed = Residuals.of(trial.unrecorded[rows], arm, cluster=cluster)
    if trial.covariates is not None:
        covariates = marker_terms(trial.covariates.values[rows], everyone, 2)
        unassayed = unassayed._replace(value=unassayed.adjusted(unassayed.value, covariates))
        shapes = [unassayed.adjusted(terms, covariates) for terms in shapes]
    tests = {
        ("marker_missing_by_outcome", f"shape {k}"): unassayed.test(unassayed.by_group(x), count)
        for k, x in enumerate(shapes)
    }
    if any(rejects(name, test, SAMPLING_LEVEL) for name, test in tests.items()):
        weights = _weights_of_all(trial)
        in_all, _ = _arm_means(trial, weights)
        assayed, se = _arm_means(trial, weights * ~trial.unrecorded)
        far = np.abs([*(assayed - in_all), *np.diff(assayed - in_all)]).max() > se
        bias = (
            f"Δ, PTE and RP {'are then' if far else 'may then be somewhat'} biased: among all "
            f"patients with an outcome, Δ is {in_all[1] - in_all[0]:.3g}"
        )
        if isinstance(trial.columns, WholeFollowUp):
            bias = "Both effects may then be biased"
        message = (
            "Within arms, whether a patient has the marker depends on the outcome, as when it is "
            f"assayed in the cases and a sample of the rest. {bias}. Pass missing='two_phase' "
            "(--missing two_phase) to weight for that sampling."
        )
        yield Notice("marker_missing_by_outcome", message, "serious" if far else "caution")


def _weights_of_all(trial: TrialData) -> Floats:
    """The weights of the known outcomes, with no regard to the marker."""
    n = len(trial)
    unmarked = replace(
        trial, marker=np.full(n, np.nan), unrecorded=None, marker_censored=None, clusters=None
    )
    weights = compiled(WeightingModel.reweight)(
        weighting_model(unmarked), padded(np.ones(n), bucket(n))
    )
    return weights.outcome[:n] * trial.observed


def _arm_means(trial: TrialData, weights: Floats) -> tuple[Floats, float]:
    """Each arm's mean outcome, and the SE of their difference for fixed, independent weights."""
    arm = trial.treated.astype(int)
    share = weights / np.bincount(arm, weights)[arm]
    means = np.bincount(arm, share * trial.outcome).astype(float)
    return means, float(np.linalg.norm(share * (trial.outcome - means[arm])))
