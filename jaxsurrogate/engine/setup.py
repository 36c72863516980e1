"""Prepare a validated trial for the estimator, under the options."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxsurrogate.core.censoring import Censoring
from jaxsurrogate.core.crossfit import Plan, theta
from jaxsurrogate.core.effects import Estimands, row_moments
from jaxsurrogate.core.layout.layouts import Layout
from jaxsurrogate.core.layout.prepare import Recipe, Sample, prepare
from jaxsurrogate.data.trial import Trial
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.own_g import given_g
from jaxsurrogate.engine.suitability import check_folds, is_discrete
from jaxsurrogate.inference.spread import Spread, resample
from jaxsurrogate.inference.weights import Scheme
from jaxsurrogate.runtime.compiling import at_precision, compiled
from jaxsurrogate.support.arrays import Floats, bucket, padded
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

if TYPE_CHECKING:
    from jaxsurrogate.engine.selection import Selection


@dataclass(frozen=True, eq=False)
class Setup:
    """A trial ready for θ.

    Attributes:
        trial: The patients.
        options: The options.
        plan: θ's first argument, as NumPy arrays in the chosen precision.
        layout: The grid and the supports.
        discrete: Whether the marker is treated as discrete.
        rule_of_thumb: The bandwidth by Scott's rule.
        bandwidth: The control and the treated arm's bandwidth in use.
        selection: How it was chosen, with `bandwidth="cv"`; else None.
    """

    trial: Trial
    options: Options
    plan: Plan
    layout: Layout
    discrete: bool
    rule_of_thumb: float
    bandwidth: Floats
    selection: "Selection | None" = None

    @property
    def ones(self) -> Floats:
        """Unit weights, padded with zeros."""
        return padded(np.ones(len(self.trial), self.options.precision), bucket(len(self.trial)))

    @property
    def censoring_weights(self) -> Floats:
        """What each padded row counts for, once censoring is allowed for."""
        if self.plan.censoring is None:
            return self.ones
        return np.asarray(compiled(Censoring.reweight)(self.plan.censoring, self.ones))

    @property
    def smoothed(self) -> bool:
        """Whether the bandwidth plays a part."""
        return not self.discrete and self.plan.given is None

    @property
    def shown_bandwidth(self) -> float | tuple[float, float]:
        """The bandwidth as users give it: one number, unless the arms' differ."""
        control, treated = map(float, self.bandwidth)
        return control if control == treated else (control, treated)

    @property
    def bandwidth_limits(self) -> tuple[float, float]:
        """The least bandwidth that the grid resolves, and one past which nothing changes."""
        return self.layout.spacing * (0.25 if self.options.robust else 1.0), 100 * self.layout.unit

    @property
    def statistic(self) -> Partial:
        """θ as a function of the padded weights alone."""
        if self.selection is not None and self.options.selection_se:
            return self.selection.reselecting_statistic(self)
        return Partial(_at_bandwidth, self.plan, self.bandwidth)

    def scheme(self, name: str | None = None) -> Scheme:
        """The weights of the named resampling scheme; by default, of `se`."""
        return self.options.scheme(self.trial.treated.astype(int), name)

    def resample(self, statistic: Partial, value: Any, name: str | None = None) -> Spread:
        """Resample a function of the padded weights whose value at unit weights is `value`."""
        work = 10 * self.plan.folds * len(self.plan.rows.fold) * self.layout.nodes
        scheme, batching = self.scheme(name), self.options.batching
        return resample(statistic, value, self.ones, scheme, batching, work)


def _at_bandwidth(plan: Plan, bandwidth: Array, weights: Array) -> Estimands:
    return theta(plan, weights, bandwidth)


def sample_of(trial: Trial) -> Sample:
    """The arrays that the core needs."""
    return Sample(trial.outcome, trial.marker, trial.treated, trial.observed, trial.time)


def set_up(trial: Trial, options: Options) -> Setup:
    """Fix the folds, the grid, the direction and the bandwidth."""
    check_folds(trial, options)
    discrete = is_discrete(trial, options)
    recipe = Recipe(
        options.robust,
        discrete,
        options.folds,
        options.repeats,
        options.knots,
        options.allocation,
        options.seed,
    )
    plan, layout, rule = prepare(sample_of(trial), recipe)
    frame = plan.frame._replace(direction=_direction(trial, plan))
    plan = replace(plan, frame=frame, given=given_g(trial, options, plan))
    plan = at_precision(plan, options.precision)
    setup = Setup(trial, options, plan, layout, discrete, rule, np.full(2, rule, options.precision))
    return setup if options.bandwidth == "scott" else _with_bandwidth(setup)


def _with_bandwidth(setup: Setup) -> Setup:
    options = setup.options
    require_smoothed(setup)
    if options.bandwidth == "cv":
        from jaxsurrogate.engine.selection import select_bandwidth

        selection = select_bandwidth(setup)
        bandwidth = np.asarray(selection.bandwidth, options.precision)
        return replace(setup, bandwidth=bandwidth, selection=selection)
    bandwidth = np.broadcast_to(options.bandwidth, 2)
    least, most = setup.bandwidth_limits
    least = min(least, setup.rule_of_thumb)
    if bandwidth.min() < least or bandwidth.max() > most:
        units = "SDs of the marker's normal scores" if options.robust else "the marker's units"
        raise InputError(
            f"The bandwidth must lie between {least:.3g} and {most:.3g} here. It is in {units}, "
            f"and the rule of thumb is {setup.rule_of_thumb:.3g}. A smaller one needs a finer "
            f"grid: raise {option('knots')}."
        )
    return replace(setup, bandwidth=bandwidth.astype(options.precision))


def require_smoothed(setup: Setup) -> None:
    """Refuse a question about the bandwidth where there is none."""
    if setup.plan.given is not None:
        raise InputError("A transformation of your own is not smoothed, so it has no bandwidth.")
    if setup.discrete:
        raise InputError(
            f"{quote(setup.trial.columns.surrogate)} is a discrete marker with "
            f"{len(setup.layout.grid.atoms)} levels, which are not smoothed, so it has no "
            "bandwidth. To smooth over the levels, pass discrete=False (--no-discrete)."
        )


def _outcome_effect(plan: Plan, weights: Array) -> Array:
    return row_moments(plan.rows.outcome, plan.rows.arm, plan.reweight(weights)).effect


def _direction(trial: Trial, plan: Plan) -> Any:
    if trial.time is None:
        effect = trial.outcome[trial.treated].mean() - trial.outcome[~trial.treated].mean()
    else:
        ones = padded(np.ones(len(trial)), bucket(len(trial)))
        effect = compiled(_outcome_effect)(plan, ones)
    return np.float64(-1 if effect < 0 else 1)
