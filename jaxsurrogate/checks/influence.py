"""Find the patient, or the cluster, on whom a fit's answer turns.

Heavy tails always have a largest value, and it may well matter. So a suspect must also lie further
out than the tail of the others explains. Only then is the trial analysed again without it.
"""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from jaxsurrogate.data.trial import ClusterLabels, TrialData
from jaxsurrogate.data.words import spelling
from jaxsurrogate.engine.results import Results, compute
from jaxsurrogate.engine.setup import set_up
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.arrays import Flags, Floats, Integers
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import quote

# A suspect holds this share of a variance. A tail like the others' reaches it with this chance.
LEAST_SHARE = 0.2
TAIL_LEVEL = 0.02
# So many may be suspected at once, since one mistake would hide another. Each needs so many units.
MOST_SUSPECTS = 3
UNITS_PER_SUSPECT = 50
# The tail is a tenth of the units, within these limits.
TAIL_SIZES = 5, 30
# That of a normal law's upper hundredth. Ties would otherwise give 0.
LEAST_TAIL_INDEX = 0.1
# How many standard errors an estimate must move, for a caution and for a serious warning.
NOTABLE, GRAVE = 1.0, 3.0
_WATCHED = ("delta", "effect_size_y", "effect_size_g", "delta_g", "pte_predictive")


def standing_apart(values: Floats) -> Integers:
    """The places of the few values that are too large for a Pareto tail fitted to the next ones.

    In such a tail, the logarithms of the excesses are exponential. Hill's estimate is their mean.
    """
    squares, nobody = values**2, np.empty(0, int)
    most = int(np.clip(len(values) // UNITS_PER_SUSPECT, 1, MOST_SUSPECTS))
    size = int(np.clip(len(values) // 10, *TAIL_SIZES))
    if len(values) <= most + size or not squares.max() > LEAST_SHARE * squares.sum():
        return nobody
    order = np.argsort(-squares)[: most + size + 1]
    if not squares[order[-1]] > 0:
        return nobody
    logs = np.log(squares[order]) / 2
    spacings = -np.diff(logs) * np.arange(1, len(logs))
    index = max(spacings[most:].mean(), LEAST_TAIL_INDEX)
    reach = size * ((most / TAIL_LEVEL) ** (1 / size) - 1)
    return order[logs > logs[most] + index * reach]


class _Suspects(NamedTuple):
    """Some patients or clusters: their rows, and what the user calls them."""

    rows: Flags
    names: list[str]


def _suspects(results: Results) -> _Suspects | None:
    setup, trial = results.setup, results.setup.trial
    influences = [results.select(name).influence for name in _WATCHED]
    of_patients = influences if trial.clusters is None else [_weighted_residuals(results)]
    if setup.smoothed and not setup.method.pooled:
        # The kernel's bandwidth follows the marker's SD, which no influence value shows.
        of_patients = [*of_patients, np.nan_to_num(trial.marker - np.nanmean(trial.marker))]
    if found := _in_any(of_patients):
        return _Suspects(np.isin(np.arange(len(trial)), found), [_row(trial, k) for k in found])
    if trial.clusters is not None and (found := _in_any(influences)):
        names = [f"cluster {quote(spelling(trial.clusters.labels[k]))}" for k in found]
        return _Suspects(np.isin(trial.clusters.code, found), names)
    return None


def _in_any(columns: list[Floats]) -> list[int]:
    found = dict.fromkeys(int(k) for column in columns for k in standing_apart(column))
    return list(found)[:MOST_SUSPECTS]


def _weighted_residuals(results: Results) -> Floats:
    trial = results.setup.trial
    arm, weights = trial.treated.astype(int), results.setup.outcome_weights[: len(trial)]
    means = np.bincount(arm, weights * trial.outcome) / np.bincount(arm, weights)
    return weights * (trial.outcome - means[arm])


def _row(trial: TrialData, patient: int) -> str:
    """Where the patient is in the data, with the values that may be at fault."""
    values = {name: column[patient] for name, column in trial.named_markers.items()}
    if trial.time is not None:
        values = {str(trial.columns.time): trial.time[patient]} | values
    if trial.columns.outcome is not None and trial.observed[patient]:
        values = {trial.columns.outcome: trial.outcome[patient]} | values
    shown = [f"{quote(name)} = {x:.4g}" for name, x in values.items() if np.isfinite(x)][:3]
    if trial.case_weights is not None:
        shown.append(f"{trial.case_weights[patient]:.3g} times the mean weight")
    return trial.name_of(patient) + (f" ({', '.join(shown)})" if shown else "")


def _without(trial: TrialData, rows: Flags) -> TrialData:
    arrays = {each.name: getattr(trial, each.name) for each in fields(trial)}
    kept = {name: x[~rows] for name, x in arrays.items() if isinstance(x, np.ndarray)}
    rest = replace(trial, **kept)  # type: ignore[arg-type]
    if (covariates := trial.covariates) is not None:
        rest = replace(rest, covariates=covariates._replace(values=covariates.values[~rows]))
    if trial.clusters is not None:
        left, code = np.unique(trial.clusters.code[~rows], return_inverse=True)
        rest = replace(rest, clusters=ClusterLabels(code, trial.clusters.labels[left]))
    if rest.case_weights is not None:
        rest = replace(rest, case_weights=rest.case_weights / rest.case_weights.mean())
    return rest


def _headline_estimates(results: Results, n: int) -> dict[str, Estimate]:
    return {
        "Δ": results.estimate("delta"),
        "PTE": results.estimate("pte"),
        "the predicted share": results.estimate("pte_predictive"),
        f"RP({n:,})": results.rp(n, n),
        "the outcome's effect size": results.estimate("effect_size_y"),
    }


def _in_words(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def influential_patient(results: Results) -> Iterator[Notice]:
    """A few patients or clusters that stand apart, and without which the estimates differ."""
    results = results if results.distribution is results.linear else results.by_delta_method
    if (suspects := _suspects(results)) is None:
        return
    setup, who = results.by_delta_method.setup, _in_words(suspects.names)
    advice = (
        "Check those data for a mistake, such as a slipped decimal point or other units. If they "
        "are right, report the analysis both with and without them."
    )
    try:
        refit = compute(set_up(_without(setup.trial, suspects.rows), setup.options))
    except InputError:
        message = f"The results rest on {who}: the rest cannot be analysed alone. {advice}"
        yield Notice("influential_patient", message)
        return
    before, after = (_headline_estimates(each, refit.shown_size) for each in (results, refit))
    moves = {name: abs(x.value - before[name].value) / max(x.se, 1e-6) for name, x in after.items()}
    changes = [
        f"{name} from {before[name].value:z.3g} to {after[name].value:z.3g}"
        for name, move in moves.items()
        if move > NOTABLE
    ]
    if changes:
        largest = max(moves.values())
        message = (
            f"Leaving out {who} takes {_in_words(changes)}. That is a change of up to "
            f"{largest:,.1f} standard errors. {advice}"
        )
        yield Notice("influential_patient", message, "serious" if largest > GRAVE else "caution")
