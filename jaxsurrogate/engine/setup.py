"""A trial that is ready for θ, and the distribution of any function of its weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.first_order import patient_weights, transformation_pair
from jaxsurrogate.engine.methods import METHODS, Method
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.prepare import (
    check_folds,
    check_request,
    is_discrete,
    prepare,
    split_sample,
)
from jaxsurrogate.engine.score import CompositeMarker, held_out_scores
from jaxsurrogate.engine.scoring import Scoring, learn_score
from jaxsurrogate.engine.selection import Selection, select_bandwidth
from jaxsurrogate.estimands.effects import OutcomeScaling
from jaxsurrogate.estimands.plan import Plan, SingleMarker
from jaxsurrogate.estimands.theta import CrossFitted, Fixed
from jaxsurrogate.inference.intervals import IntervalRule
from jaxsurrogate.inference.sampling import Sampling
from jaxsurrogate.inference.units import SamplingUnits, clustered_units, patient_units
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.learners.layouts import Layout
from jaxsurrogate.runtime.compiling import at_precision, compiled
from jaxsurrogate.support.arrays import (
    AnyArray,
    Flags,
    Floats,
    Integers,
    as_leaf,
    bucket,
    pad_patients,
    padded,
)
from jaxsurrogate.support.forking import refuse_if_forked
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote
from jaxsurrogate.weighting.model import (
    PatientWeights,
    inverse_probabilities,
    weighting_model,
)


@dataclass(frozen=True, eq=False)
class Setup:
    """A trial ready for θ.

    Attributes:
        trial: The patients. With several markers, its `marker` is their score.
        options: The options.
        plan: θ's first argument, as NumPy arrays in the chosen precision.
        weights: What each padded row counts for, once all that is missing is allowed for.
        layout: The grid and the supports.
        discrete: Whether the marker is treated as discrete.
        rule_of_thumb: The bandwidth by Scott's rule.
        bandwidth: The control and the treated arm's bandwidth in use.
        own_g: A user's own g at each patient; else None.
        scoring: With several markers, how they make the score; else None.
        selection: How the bandwidth was chosen, with `bandwidth="cv"`; else None.
        provisional: Whether the bandwidth is the rule's, and may yet be narrowed to fit the data.
    """

    trial: TrialData
    options: Options
    plan: Plan
    weights: PatientWeights
    layout: Layout
    discrete: bool
    rule_of_thumb: float
    bandwidth: Floats
    own_g: Floats | None = None
    scoring: Scoring | None = None
    selection: Selection | None = None
    provisional: bool = False

    @property
    def method(self) -> Method:
        """The method's parts."""
        return METHODS[self.options.method]

    @property
    def direction(self) -> int:
        """The sign of the treatment effect that power is for."""
        return int(self.plan.scaling.direction)

    @property
    def outcome_weights(self) -> Floats:
        """What each padded row counts for in the outcome's means."""
        return np.asarray(self.weights.outcome)

    @property
    def marker_weights(self) -> Floats:
        """The same in the marker's distribution."""
        return np.asarray(self.weights.marker)

    @property
    def g_is_optimal(self) -> bool:
        """Whether g is the fitted g_opt, and neither m_1 alone nor given."""
        return self.own_g is None and bool(self.plan.fitter.constrained)

    @cached_property
    def units(self) -> SamplingUnits:
        """The patients, or the clusters: what θ takes one weight for."""
        if self.trial.clusters is None and not self.trial.two_phase:
            return SamplingUnits(len(self.trial))
        weights = inverse_probabilities(self.trial, self.weights, self.outcome_weights)
        if self.trial.clusters is None:
            return patient_units(self.trial, weights)
        return clustered_units(self.trial, self.trial.outcome, weights)

    @property
    def ones(self) -> Floats:
        """A weight of 1 for each unit, padded with zeros."""
        return _ones(self.trial, self.options)

    @property
    def smoothed(self) -> bool:
        """Whether the bandwidth plays a part."""
        return not self.discrete and self.own_g is None

    @property
    def bandwidth_units(self) -> str:
        """What the bandwidth is measured in."""
        additive = self.scoring is not None and bool(self.scoring.bends)
        return "SDs of the score" if additive else self.method.units

    @property
    def bandwidth_limits(self) -> tuple[float, float]:
        """The least bandwidth that the grid resolves, and one past which nothing changes."""
        # A coarse grid may not resolve even the rule of thumb, which is always allowed.
        least = min(self.layout.spacing * self.method.finest, self.rule_of_thumb)
        return least, 100 * self.layout.unit

    @cached_property
    def whole_sample_pair(self) -> tuple[GridTransformation, GridTransformation]:
        """ĝ from all rows, and its derivative in log h."""
        return transformation_pair(self.plan, self.weights, self.bandwidth)

    def held_out_marker(self) -> Floats:
        """The marker; or of several, a score that owes nothing to the patient's own outcome."""
        if self.scoring is None:
            return self.trial.marker
        scores = compiled(held_out_scores)(self.plan, self.scoring.score, self.outcome_weights)
        return np.where(self.trial.has_marker, scores[: len(self.trial)], np.nan)

    def held_out_fit(self, fold: AnyArray) -> AnyArray:
        """For patients of these folds, a fit that did not see them."""
        return (fold + self.plan.splitting.steps_to_fits[0]) % self.options.folds

    def with_plan(self, **changes: PyTree) -> "Setup":
        """The same, with other values for some of the plan's fields."""
        return replace(self, plan=replace(self.plan, **at_precision(changes, self.ones.dtype)))

    def with_given_g(self, values: Floats) -> "Setup":
        """The same, for a g that has these values and is not fitted."""
        learner = fixed_learner(values, self.trial, self.plan.scaling)
        return replace(self.with_plan(learner=learner), own_g=values)

    def with_fitted_g(self, optimal: bool) -> "Setup":
        """The same, for g_opt or for m_1 alone."""
        fitter = self.plan.fitter._replace(constrained=as_leaf(float(optimal)))
        return replace(self.with_plan(fitter=fitter, learner=CrossFitted()), own_g=None)

    @property
    def sampling(self) -> Sampling:
        """What gives a statistic's distribution by `se`, along with what `interval` needs."""
        work = self.work(self.options.repeats)
        return Sampling(self.options, self.ones, self.trial.strata, self.units, work)

    def work(self, repeats: int) -> int:
        """How many numbers a draw that refits so many repeats holds, besides its weights."""
        fits = 10 * self.options.folds * repeats * self.layout.nodes
        return fits + len(self.plan.rows.arm) - bucket(self.units.count)

    @property
    def intervals(self) -> IntervalRule:
        """Which interval an estimate gets."""
        return IntervalRule(self.options.level, self.options.interval, self.method.interval)

    def with_options(self, **changes: object) -> "Setup":
        """The same, with other values for options that the plan does not depend on."""
        return replace(self, options=replace(self.options, **changes))  # type: ignore[arg-type]


def _ones(trial: TrialData, options: Options) -> Floats:
    count = len(trial.strata)
    return padded(np.ones(count, options.precision), bucket(count))


def set_up(
    trial: TrialData, options: Options, direction: int | None = None, used: Flags | bool = True
) -> Setup:
    """Fix the folds, the grid, the direction and the bandwidth.

    Args:
        trial: The patients.
        options: The options.
        direction: The sign of the effect that power is for; by default this trial's own.
        used: Which of several markers the score may use. One alone is analysed as it is.
    """
    refuse_if_forked()
    method, scoring = METHODS[options.method], None
    check_request(trial, options)
    trial = replace(trial, uses_every_marker=options.own_g)
    fold = split_sample(trial, options.folds, options.repeats, options.seed)
    check_folds(trial, fold, options, method)
    weighting = at_precision(weighting_model(trial), options.precision)
    weights = patient_weights(weighting, _ones(trial, options))
    if trial.markers is not None and np.ndim(used) and np.sum(used) == 1:
        name, values = list(trial.named_markers.items())[np.argmax(used)]
        trial = replace(trial, columns=replace(trial.columns, surrogate=name))
        trial = replace(trial, marker=values, markers=None)
    if trial.markers is not None:
        scoring = learn_score(trial, np.asarray(weights.outcome), options.score_model, used)
        trial = replace(trial, marker=scoring.values)
    sign = direction or _direction(trial, weights)
    setup = on_grid(trial, options, fold, weights, scoring)
    setup = setup.with_plan(
        scaling=setup.plan.scaling._replace(direction=as_leaf(float(sign))),
        weighting=weighting,
        marker=SingleMarker() if scoring is None else CompositeMarker(scoring.on(setup.layout)),
    )
    if options.own_g:
        setup = setup.with_given_g(own_values(trial, list(trial.named_markers), options))
    if options.transformation == "treated_mean":
        setup = setup.with_fitted_g(optimal=False)
    return with_bandwidth(setup)


def on_grid(
    trial: TrialData,
    options: Options,
    fold: Integers,
    weights: PatientWeights,
    scoring: Scoring | None,
) -> Setup:
    """The trial on a grid, at the rule-of-thumb bandwidth. The plan is that of a simple trial."""
    discrete = scoring is None and is_discrete(trial, trial.marker_name, options)
    plan, layout, rule = prepare(trial, fold, options, discrete)
    return Setup(
        trial=trial,
        options=options,
        plan=at_precision(plan, options.precision),
        weights=weights,
        layout=layout,
        discrete=discrete,
        rule_of_thumb=rule,
        bandwidth=np.full(2, rule, options.precision),
        scoring=scoring,
    )


def _direction(trial: TrialData, weights: PatientWeights) -> int:
    each = weights.outcome[: len(trial.treated)]
    mass, total = (np.bincount(trial.treated, each * x) for x in (1, trial.outcome))
    return -1 if total[1] / mass[1] < total[0] / mass[0] else 1


def with_bandwidth(setup: Setup) -> Setup:
    """The set-up at the bandwidth that its options ask for."""
    options = setup.options
    if options.bandwidth == "scott":
        return replace(setup, provisional=setup.smoothed and setup.method.adapts)
    require_smoothed(setup)
    least, most = setup.bandwidth_limits
    if options.bandwidth == "cv":
        limits = least, setup.rule_of_thumb
        selection = select_bandwidth(setup.plan, setup.ones, setup.trial, options, *limits)
        bandwidth = np.asarray(selection.bandwidth, options.precision)
        return replace(setup, bandwidth=bandwidth, selection=selection)
    bandwidth = np.broadcast_to(options.bandwidth, 2)
    if bandwidth.min() < least or bandwidth.max() > most:
        raise InputError(
            f"The bandwidth must lie between {least:.3g} and {most:.3g} here. It is in "
            f"{setup.bandwidth_units}, and the rule of thumb is {setup.rule_of_thumb:.3g}. A "
            f"smaller one needs a finer grid: raise {option('knots')}."
        )
    return replace(setup, bandwidth=bandwidth.astype(options.precision))


def require_smoothed(setup: Setup) -> None:
    """Refuse a question about the bandwidth where there is none."""
    if setup.own_g is not None:
        raise InputError("A transformation of your own is not smoothed, so it has no bandwidth.")
    if setup.discrete:
        raise InputError(
            f"{quote(setup.trial.marker_name)} is a discrete marker with "
            f"{len(setup.layout.grid.atoms)} levels, which are not smoothed, so it has no "
            "bandwidth. To smooth over the levels, pass discrete=False (--no-discrete)."
        )


def own_values(trial: TrialData, names: Sequence[str], options: Options) -> Floats:
    """The user's own g at each patient, checked; 0 for those who do not count.

    It is called once, here, so nothing that it closes over can change a fit later. With several
    markers it gets a column for each, or their columns by name if it has a score of its own.
    """
    rows, function = trial.in_marker_means, options.transformation
    values = np.zeros(len(rows))
    marker = (trial.marker if trial.markers is None else trial.markers)[rows]
    by_name = trial.markers is not None and getattr(function, "score", None) is not None
    if check_times := getattr(function, "check_times", None):
        check_times(trial.columns)
    given = dict(zip(names, marker.T, strict=True)) if by_name else marker
    with np.errstate(all="ignore"), jax.enable_x64(True):
        own = function(given) if callable(function) else marker
    try:
        values[rows] = np.asarray(own, float).reshape(len(marker))
    except (TypeError, ValueError):
        raise InputError("The transformation must return one number for each marker.") from None
    wrong = np.flatnonzero(~np.isfinite(values))
    if len(wrong) and np.isnan(trial.marker[wrong[0]]):
        raise InputError(
            "Patients who failed by the landmark have no marker. Give a transformation that maps "
            "NaN to their value of g, or pass early_failures='exclude'."
        )
    if len(wrong):
        raise InputError(
            f"The transformation gives {values[wrong[0]]:g} where the marker is "
            f"{trial.marker[wrong[0]]:g}. It must be finite for every patient."
        )
    known = values[rows]
    if known.min() == known.max():
        raise InputError("The transformation gives every patient the same value.")
    return values


def fixed_learner(values: Floats, trial: TrialData, scaling: OutcomeScaling) -> Fixed:
    """A g that is not fitted, centred and in the outcome's scaled units."""
    centred = np.where(trial.in_marker_means, values - values[trial.in_marker_means].mean(), 0)
    return Fixed(pad_patients(centred / scaling.scale))
