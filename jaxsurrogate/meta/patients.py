"""A meta-analysis of individual patients' data, in two stages."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxsurrogate.checks.marker import marker_after_landmark, marker_missing_by_outcome
from jaxsurrogate.data.checks import MIN_ARM, check_trial
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.inference.difference import Difference, difference
from jaxsurrogate.inference.marker_effect import MarkerEffect, marker_effect, marker_effect_size
from jaxsurrogate.inference.units import covariance_of
from jaxsurrogate.meta import checks
from jaxsurrogate.meta.effects import TrialEffects, moderated
from jaxsurrogate.meta.meta_analysis import MetaAnalysis
from jaxsurrogate.meta.options import MetaOptions, PatientOptions
from jaxsurrogate.meta.several_trials import (
    SeveralTrials,
    load_several,
    pool,
    refuse_shared_patients,
)
from jaxsurrogate.meta.within_trials import WithinFit, WithinTrials, set_up_within
from jaxsurrogate.next_trial.learned import detach
from jaxsurrogate.next_trial.predictor import (
    DELTA,
    PREDICTIVE,
    LazyPredictor,
    LowRankCovariance,
    Predictor,
)
from jaxsurrogate.next_trial.transformation import Transformation
from jaxsurrogate.support.arrays import Floats, shared_buckets
from jaxsurrogate.support.keywords import build, takes
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import quote


@dataclass(frozen=True, eq=False)
class PatientArguments(PatientOptions, MetaOptions, Reading, Columns):
    """The signature of `meta_analysis`."""

    data: Annotated[
        Any, "One file or frame with a column of trials, or a list with one for each trial."
    ]


class _Trial(NamedTuple):
    """A trial's patients, its effect on the outcome, and the weights and loadings of its marker."""

    data: TrialData
    outcome: Difference
    marker: MarkerEffect | Difference


@takes(PatientArguments)
def meta_analysis(data: Any, **options: Any) -> MetaAnalysis:
    """Find whether effects on a marker predict effects on the outcome, from several trials' rows.

    A trial's effect on the marker is that on m_1(S), the treated patients' mean outcome at each
    value of the marker, as the other trials give it. So both effects are in the outcome's units.
    Covariates, clusters, censoring and missing values are allowed for within each trial.

    Raises:
        InputError: With fewer than 3 usable trials, or with trials that share patients.
    """
    columns, reading, chosen, own = build(options, Columns, Reading, MetaOptions, PatientOptions)
    fitting = Options(
        discrete=own.discrete, bandwidth=own.bandwidth, allocation=own.allocation, score=own.score
    )
    several = load_several(data, columns, own.trial, reading)
    trials = _estimable(several)
    checks.require_enough(len(trials), checks.left_out(several.left_out))
    patients = [each.data for each in trials.values()]
    pooled = pool(patients)
    check_trial(pooled, True, "")
    refuse_shared_patients(dict(zip(trials, patients, strict=True)))

    code = np.repeat(np.arange(len(trials)), [len(each) for each in patients])
    weights = [(each.outcome.weights, each.marker.weights) for each in trials.values()]
    within = set_up_within(pooled, code, np.concatenate(weights, axis=1), fitting)
    on_marker, sizes, replicates = _held_out_effects(within, list(trials.values()))
    effects = _trial_effects(within.setup.trial, trials, on_marker)
    direction = 1 if checks.benefit(effects, chosen.benefit) == "higher" else -1
    g = _transformation(within, list(trials.values()), effects, replicates)
    return MetaAnalysis(
        effects,
        chosen,
        settings=asdict(columns) | asdict(reading) | asdict(own),
        warnings=[*marker_after_landmark(pooled), *_about_trials(trials), *several.notices],
        effect_sizes=[(direction * value, se) for value, se in sizes if se > 0],
        transformation=replace(g, direction=direction),
        left_out=several.left_out,
    )


def _estimable(several: SeveralTrials) -> dict[str, _Trial]:
    """The trials whose effect on the outcome has a standard error. The others join `left_out`."""
    trials = {}
    with shared_buckets(max(map(len, several.trials.values()), default=0)):
        for name, data in several.trials.items():
            try:
                outcome = difference(data.outcome, data, of_outcome=True)
            except InputError as error:
                several.leave_out(name, error)
                continue
            own = marker_effect(data, np.zeros(len(data))) if data.marker_has_own_weights else None
            trials[name] = _Trial(data, outcome, own or outcome)
    return trials


class _Averages:
    """A fit's values, with the effects on the outcome and on its m_1 in the trials that it saw."""

    def __init__(self, within: WithinTrials, trials: Sequence[_Trial]) -> None:
        self._within, self._deltas = within, np.array([each.outcome.value for each in trials])
        self._loadings = np.concatenate([each.marker.loadings for each in trials])
        self._contrasts: Floats = np.empty(0)

    def of(self, fit: WithinFit) -> Floats:
        """In the order of a `Predictor`'s covariance."""
        within, m = self._within, np.asarray(fit.g.treated_mean)
        if not self._contrasts.size or fit.scoring is not None:
            slot, size = within.trial * len(m) + fit.cell, len(within.sizes) * len(m)
            left = np.bincount(slot, self._loadings * (1 - fit.offset), size)
            right = np.bincount(slot + 1, self._loadings * fit.offset, size)
            self._contrasts = (left + right).astype(float).reshape(-1, len(m))
        weights = within.sizes.copy()
        weights[fit.held_out] = 0
        weights /= weights.sum()
        parts = [
            np.array([weights @ self._deltas, weights @ self._contrasts @ m]),
            m[: within.setup.layout.grid.early_cell + 1],
        ]
        if (scoring := fit.scoring) is not None:
            parts.append(scoring.coefficients)
        return np.concatenate(parts)


def _held_out_effects(
    within: WithinTrials, trials: Sequence[_Trial]
) -> tuple[list[Difference], list[tuple[float, float]], Floats]:
    """Each trial's effect on m_1 and its effect size on g, both as the other trials give them.

    Also each fit's `_Averages`, which are the replicates of a jackknife over trials.
    """
    ends = np.cumsum([0, *(len(each.data) for each in trials)])
    averages, allocation = _Averages(within, trials), within.setup.options.allocation
    effects, sizes, replicates = {}, {}, []
    for fit in within.folds():
        replicates.append(averages.of(fit))
        m, left, right = map(np.asarray, (fit.g.treated_mean, fit.g.left, fit.g.right))
        with shared_buckets(np.diff(ends).max()):
            for k in fit.held_out.tolist():
                data, rows = trials[k].data, slice(ends[k], ends[k + 1])
                cell, offset = fit.cell[rows], fit.offset[rows]
                effects[k] = difference(m[cell] + offset * (m[cell + 1] - m[cell]), data)
                sizes[k] = 0.0, 0.0
                if np.bincount(data.treated[data.in_marker_means]).min() >= MIN_ARM:
                    g = left[cell] + offset * (right[cell] - left[cell])
                    sizes[k] = marker_effect_size(data, g, allocation)
    order = range(len(trials))
    return [effects[k] for k in order], [sizes[k] for k in order], np.array(replicates)


def _trial_effects(
    pooled: TrialData, trials: Mapping[str, _Trial], on_marker: Sequence[Difference]
) -> TrialEffects:
    values, covariances, scales, dfs = [], [], [], []
    for trial, marker in zip(trials.values(), on_marker, strict=True):
        values.append([marker.value, trial.outcome.value])
        covariances.append(covariance_of([marker.influence, trial.outcome.influence]))
        scales.append(trial.outcome.loadings @ trial.outcome.loadings)
        dfs.append(max(min(marker.df, trial.outcome.df, len(marker.influence) - 2), 1))
    effects = TrialEffects.from_covariances(
        marker=pooled.marker_label,
        outcome=pooled.outcome_label,
        names=list(trials),
        values=values,
        covariances=covariances,
    )
    return replace(
        effects,
        moderated=moderated(np.array(covariances), np.array(scales), np.array(dfs)),
        patients=[len(each.data) for each in trials.values()],
    )


def _transformation(
    within: WithinTrials, trials: Sequence[_Trial], effects: TrialEffects, replicates: Floats
) -> Transformation:
    whole, count = within.whole(), len(replicates)
    value, deviations = _Averages(within, trials).of(whole), replicates - replicates.mean(0)
    predictor = Predictor(
        delta=float(value[DELTA]),
        delta_predictive=float(value[PREDICTIVE]),
        treated_mean=np.asarray(whole.g.treated_mean[: within.setup.layout.grid.early_cell + 1]),
        covariance=LowRankCovariance.of((count - 1) / count * deviations.T @ deviations),
        df=count - 1.0,
        centres=None if whole.scoring is None else whole.scoring.centres,
        trials={
            "effects": effects.values.tolist(),
            "covariances": effects.covariances(0)[:, [0, 0, 1], [0, 1, 1]].tolist(),
        },
    )
    g = detach(within.setup, whole.g, (), LazyPredictor(predictor))
    adjusted = [name for each in trials if (x := each.data.covariates) for name in x.sources]
    clustered = any(each.data.clusters is not None for each in trials)
    origin = g.origin._replace(
        method="within-trial",
        covariates=tuple(dict.fromkeys(adjusted)),
        cluster=str(within.setup.trial.columns.cluster) if clustered else None,
    )
    return replace(g, origin=origin)


def _about_trials(trials: Mapping[str, _Trial]) -> Iterator[Notice]:
    """The first warning of each kind that a trial has of its own, and how many others have one."""
    found: dict[str, dict[str, Notice]] = {}
    with shared_buckets(max(len(each.data.enrolled or each.data) for each in trials.values())):
        for name, trial in trials.items():
            for notice in (
                *marker_missing_by_outcome(trial.data),
                *trial.data.notices,
            ):
                found.setdefault(notice.code, {}).setdefault(name, notice)
    for notices in found.values():
        (name, notice), more = next(iter(notices.items())), len(notices) - 1
        others = f" (and likewise in {more:,} more)" if more else ""
        yield replace(notice, message=f"In trial {quote(name)}{others}: {notice.message}")
