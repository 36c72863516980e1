"""A meta-analysis of individual patients' data, in two stages.

Each trial has its own weights, and its two effects have a joint covariance from their influence
values, with the CR2 correction. The curve is taken as fixed, as it will be for a new trial. The
model gets those covariances `moderated`, while `effects` shows each trial's own.

For the three predictions that one trial also gives, the earlier effects are the trials' weighted
means, and their covariance with the curve is the jackknife's over trials.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxsurrogate.checks.catalogue import Known
from jaxsurrogate.data.checks import MIN_ARM, check_trial
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.inference.difference import Difference, difference
from jaxsurrogate.inference.marker_effect import marker_effect, marker_effect_size
from jaxsurrogate.inference.random_effects.bivariate import BivariateRandomEffects
from jaxsurrogate.inference.units import SamplingUnits, covariance_of
from jaxsurrogate.meta import checks, conventional
from jaxsurrogate.meta.effects import ODDS_RATIO, EarlySurvival, TrialEffects, moderated
from jaxsurrogate.meta.meta_analysis import MetaAnalysis
from jaxsurrogate.meta.options import MetaOptions, PatientOptions
from jaxsurrogate.meta.several_trials import (
    SeveralTrials,
    SharedPatients,
    load_several,
    pool,
    shared_controls,
)
from jaxsurrogate.meta.trial_checks import check_each, other_units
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
from jaxsurrogate.support.arrays import Flags, Floats, shared_buckets
from jaxsurrogate.support.keywords import build, takes
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import listing


@dataclass(frozen=True, eq=False)
class PatientArguments(PatientOptions, MetaOptions, Reading, Columns):
    """The signature of `meta_analysis`."""

    data: Annotated[
        Any, "One file or frame with a column of trials, or a list with one for each trial."
    ]


class _Trial(NamedTuple):
    """A trial's patients, and its effects on the outcome and on the marker.

    Until a curve is learned, the marker's serves only for its weights and loadings.
    """

    data: TrialData
    outcome: Difference
    marker: Difference


@takes(PatientArguments)
def meta_analysis(data: Any, **options: Any) -> MetaAnalysis:
    """Find whether effects on a marker predict effects on the outcome, from several trials' rows.

    By default a trial's effect on the marker is that on m_1(S), the treated patients' mean outcome
    at each value of the marker, as the other trials give it. So both effects are in the outcome's
    units. Covariates, clusters, censoring and missing values are allowed for within each trial.
    With `measure="conventional"` the effects are log hazard ratios, log odds ratios or mean
    differences, and covariates define strata.

    Raises:
        InputError: With fewer than 3 usable trials, or with trials that share treated patients.
    """
    columns, reading, chosen, own = build(options, Columns, Reading, MetaOptions, PatientOptions)
    fitting = Options(
        discrete=own.discrete, bandwidth=own.bandwidth, allocation=own.allocation, score=own.score
    )
    is_conventional = own.measure == "conventional"
    request = conventional.whole_follow_up(columns, own) if is_conventional else columns
    several = load_several(data, request, own.trial, reading)
    checks.require_enough(len(several.trials), checks.left_out(several.left_out))
    analyse = _conventional if is_conventional else partial(_learned, fitting, chosen)
    effects, found = analyse(several)
    found["warnings"] += [*_about_sharing(effects), *several.notices]
    return MetaAnalysis(
        effects,
        chosen,
        settings=asdict(columns) | asdict(reading) | asdict(own),
        left_out=several.left_out,
        **found,
    )


def _conventional(several: SeveralTrials) -> tuple[TrialEffects, dict[str, Any]]:
    """The effects on each endpoint's usual scale, and the other arguments of `MetaAnalysis`."""
    scales = conventional.scales_of(list(several.trials.values()))

    def estimate(data: TrialData) -> _Trial:
        marker, outcome = conventional.conventional_effects(data, scales)
        return _Trial(data, outcome, marker)

    trials = _estimable(several, estimate)
    pooled = pool([each.data for each in trials.values()])
    shared = shared_controls({name: x.data for name, x in trials.items()}, several.parents)
    effects = replace(
        _trial_effects(pooled, trials, shared),
        marker_scale=scales[0],
        outcome_scale=scales[1],
        implied_benefit=None if pooled.time is None else "lower",
    )
    discrete = scales[0] == ODDS_RATIO
    return effects, {"warnings": _about_trials(trials, pooled, discrete)}


def _learned(
    fitting: Options, chosen: MetaOptions, several: SeveralTrials
) -> tuple[TrialEffects, dict[str, Any]]:
    """The effects on m_1 and on the outcome, and the other arguments of `MetaAnalysis`."""
    trials = _estimable(several, _before_learning)
    patients = [each.data for each in trials.values()]
    pooled = pool(patients)
    check_trial(pooled, True, "")
    shared = shared_controls(dict(zip(trials, patients, strict=True)), several.parents)

    code = np.repeat(np.arange(len(trials)), [len(each) for each in patients])
    weights = [(each.outcome.weights, each.marker.weights) for each in trials.values()]
    within = set_up_within(pooled, code, np.concatenate(weights, axis=1), fitting)
    predicted, sizes, replicates = _held_out(within, list(trials.values()))
    with shared_buckets(max(map(len, patients))):
        trials = {
            name: trial._replace(marker=difference(values, trial.data))
            for (name, trial), values in zip(trials.items(), predicted, strict=True)
        }
        early = None
        if pooled.early.any():
            early = _early_survival(pooled, trials, predicted, shared, chosen.level)
    effects = replace(
        _trial_effects(pooled, trials, shared),
        implied_benefit=None if pooled.time is None else "higher",
    )
    direction = 1 if checks.benefit(effects, chosen.benefit) == "higher" else -1
    g = _transformation(within, list(trials.values()), effects, replicates)
    return effects, {
        "warnings": _about_trials(trials, pooled, within.setup.discrete),
        "effect_sizes": [(direction * value, se) for value, se in sizes if se > 0],
        "transformation": replace(g, direction=direction),
        "early_survival": early,
    }


def _estimable(
    several: SeveralTrials, estimate: Callable[[TrialData], _Trial]
) -> dict[str, _Trial]:
    """The trials whose effects have standard errors. The others join `left_out`."""
    trials = {}
    with shared_buckets(max(map(len, several.trials.values()))):
        for name, data in several.trials.items():
            try:
                trials[name] = estimate(data)
            except InputError as error:
                several.leave_out(name, error)
    checks.require_enough(len(trials), checks.left_out(several.left_out))
    return trials


def _before_learning(data: TrialData) -> _Trial:
    outcome = difference(data.outcome, data, of_outcome=True)
    if not data.marker_has_own_weights:
        return _Trial(data, outcome, outcome)
    own = marker_effect(data, np.zeros(len(data)))
    return _Trial(data, outcome, outcome._replace(weights=own.weights, loadings=own.loadings))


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


def _held_out(
    within: WithinTrials, trials: Sequence[_Trial]
) -> tuple[list[Floats], list[tuple[float, float]], Floats]:
    """Each trial's values of m_1 and its effect size on g, both as the other trials give them.

    Also each fit's `_Averages`, which are the replicates of a jackknife over trials.
    """
    ends = np.cumsum([0, *(len(each.data) for each in trials)])
    averages, allocation = _Averages(within, trials), within.setup.options.allocation
    predicted, sizes, replicates = {}, {}, []
    for fit in within.folds():
        replicates.append(averages.of(fit))
        m, left, right = map(np.asarray, (fit.g.treated_mean, fit.g.left, fit.g.right))
        with shared_buckets(np.diff(ends).max()):
            for k in fit.held_out.tolist():
                data, rows = trials[k].data, slice(ends[k], ends[k + 1])
                cell, offset = fit.cell[rows], fit.offset[rows]
                predicted[k] = m[cell] + offset * (m[cell + 1] - m[cell])
                sizes[k] = 0.0, 0.0
                if np.bincount(data.treated[data.in_marker_means]).min() >= MIN_ARM:
                    g = left[cell] + offset * (right[cell] - left[cell])
                    sizes[k] = marker_effect_size(data, g, allocation)
    order = range(len(trials))
    return [predicted[k] for k in order], [sizes[k] for k in order], np.array(replicates)


def _trial_effects(
    pooled: TrialData, trials: Mapping[str, _Trial], shared: SharedPatients | None
) -> TrialEffects:
    values, covariances, scales, dfs = [], [], [], []
    for _, outcome, marker in trials.values():
        values.append([marker.value, outcome.value])
        covariances.append(covariance_of([marker.influence, outcome.influence]))
        scales.append(outcome.loadings @ outcome.loadings)
        dfs.append(max(min(marker.df, outcome.df, len(marker.influence) - 2), 1))
    effects = TrialEffects.from_covariances(
        marker=pooled.marker_label,
        outcome=pooled.outcome_label,
        names=list(trials),
        values=values,
        covariances=covariances,
    )
    used = moderated(np.array(covariances), np.array(scales), np.array(dfs))
    effects = replace(effects, moderated=used, patients=[len(x.data) for x in trials.values()])
    if shared is None:
        return effects
    parts = list(map(_shared_covariance, trials.values(), shared.patients, used))
    return replace(effects, control_groups=shared.groups, control_covariances=np.array(parts))


def _shared_covariance(trial: _Trial, shared: Flags, moderated: Floats) -> Floats:
    """The part of a trial's `moderated` covariance that its `shared` patients' influence gives."""
    data, share = trial.data, 1.0 * shared
    if data.cluster is not None:
        # A cluster with both arms has one influence value, which goes by its count of patients.
        share = np.bincount(data.cluster, shared) / np.bincount(data.cluster)
    influence = np.column_stack([trial.marker.influence, trial.outcome.influence])
    sds = np.sqrt(np.maximum(np.diag(moderated), np.finfo(float).tiny))
    # The nearest influence values with no correlation and unit variance, given the moderated ones.
    left, _, right = np.linalg.svd(influence / sds, full_matrices=False)
    sizes, axes = np.linalg.eigh(moderated / np.outer(sds, sds))
    rescaled = left @ right @ (axes * np.sqrt(sizes.clip(0))) @ axes.T * sds
    return (rescaled.T * share) @ rescaled


def _early_survival(
    pooled: TrialData,
    trials: Mapping[str, _Trial],
    predicted: Sequence[Floats],
    shared: SharedPatients | None,
    level: float,
) -> EarlySurvival:
    """The trial-level correlation of survival to the landmark, and the marker's beyond it.

    Both of a trial's effects contain its effect on early survival. What is left of them arises
    among the survivors, so its error is all but independent of that effect's. Those rests are
    regressed on the estimated effect on early survival, and their residuals are correlated.
    """
    alone, later = {}, {}
    for (name, trial), values in zip(trials.items(), predicted, strict=True):
        data, outcome, marker = trial
        alone[name] = trial._replace(marker=difference(np.where(data.early, 0.0, 1.0), data))
        later[name] = _Trial(
            data,
            difference(_among_survivors(data.outcome, outcome, data), data, of_outcome=True),
            difference(_among_survivors(values, marker, data), data),
        )
    early, rests = (_trial_effects(pooled, each, shared) for each in (alone, later))
    # Halfway between equal weights and weights by size, as random effects would have them.
    scales = np.array([each.outcome.loadings @ each.outcome.loadings for each in trials.values()])
    root = (scales + np.median(scales))[:, None] ** -0.5
    design = np.column_stack([np.ones(len(trials)), early.values[:, 0]])
    fitted = design @ np.linalg.lstsq(root * design, root * rests.values)[0]
    residuals = (rests.values - fitted) * np.sqrt((len(trials) - 1) / (len(trials) - 2))
    models = (
        BivariateRandomEffects(values, each.covariances(0), shared=each.shared_controls(0))
        for values, each in ((early.values, early), (residuals, rests))
    )
    return EarlySurvival(*(model.correlation(level) for model in models))


def _among_survivors(values: Floats, effect: Difference, data: TrialData) -> Floats:
    """The values less the mean of those who reach the landmark, and 0 for early failures."""
    mean = np.average(values, weights=effect.weights * ~data.early)
    return np.where(data.early, 0, values - mean)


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
        }
        | _saved_sharing(effects),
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


def _saved_sharing(effects: TrialEffects) -> dict[str, list[list[float]]]:
    if (shared := effects.shared_controls(0)) is None:
        return {}
    parts = shared.covariances[:, [0, 0, 1], [0, 1, 1]]
    return {"shared": np.column_stack([shared.groups, parts]).tolist()}


def _about_sharing(effects: TrialEffects) -> Iterator[Notice]:
    if groups := effects.sharing:
        names = [effects.names[k] for rows in groups for k in rows]
        yield Notice(
            "shared_control_arms",
            f"These comparisons share control patients with another: {listing(names)}. The model "
            "allows for the covariance that those patients give their errors.",
        )


def _about_trials(trials: Mapping[str, _Trial], pooled: TrialData, discrete: bool) -> list[Notice]:
    known = {
        name: Known(
            trial=data,
            discrete=discrete,
            weights=outcome.weights,
            units=SamplingUnits(len(outcome.influence), outcome.df if data.clusters else math.inf),
        )
        for name, (data, outcome, _) in trials.items()
    }
    with shared_buckets(max(len(each.data.enrolled or each.data) for each in trials.values())):
        about_each = list(check_each(known, pooled))
    return [*other_units({name: each.data for name, each in trials.items()}), *about_each]
