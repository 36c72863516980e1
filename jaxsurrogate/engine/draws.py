"""Resample θ: by exact refits, or with a control variate where its error would not show.

With the control variate a draw refits one repeat of the cross-fitting split. With T_j the effects
of repeat j, L_j their tangent at unit weights and L the mean of the tangents, a draw's effects are
T_j(w) + L(w) − L_j(w). Ratios are taken afterwards. Each run of draws takes the next repeat, so no
repeat's own curvature prevails.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxsurrogate.engine.first_order import linear_repeats
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.effects import AllEstimands
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.theta import estimands_of, estimate_effects, theta
from jaxsurrogate.inference.distribution import (
    SamplingDistribution,
    any_draw,
    evaluate_draws,
)
from jaxsurrogate.inference.weights import Scheme
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.learners.spline import Spline, WarmStart
from jaxsurrogate.support.arrays import Floats, as_leaf

# A trial keeps the tangents of as many repeats as fit in this many rows, and of at least two.
_STORED_ROWS = 1 << 21


class ControlVariate(NamedTuple):
    """L − L_j for each repeat j that draws refit.

    Attributes:
        repeat: The repeats, in the order in which draws take them.
        offset: Its value at unit weights.
        slope: Its derivative in the weights; 0 for padding.
    """

    repeat: Int[Array, " repeats"]
    offset: Float[Array, "repeats effects"]
    slope: Float[Array, "repeats effects units"]

    def rotated(self) -> "ControlVariate":
        """The same, but each draw refits another repeat."""
        return self._replace(repeat=as_leaf(np.roll(self.repeat, 1)))


def _with_folds(plan: Plan, fold: Array) -> Plan:
    return replace(plan, rows=plan.rows._replace(fold=fold[None]))


def control_variate(plan: Plan, ones: Floats, bandwidth: Floats) -> ControlVariate:
    """Linearise each repeat."""
    repeats = len(plan.rows.fold)
    kept = min(repeats, max(_STORED_ROWS // len(ones), 2))
    tangents: list[Floats] = []
    total = np.zeros((), ones.dtype)
    alone = [_with_folds(plan, fold) for fold in plan.rows.fold]
    for found in linear_repeats(alone, ones, bandwidth):
        tangent = np.column_stack([np.hstack(jax.tree.leaves(found.value)), found.jacobian])
        total = total + tangent
        if len(tangents) < kept:
            tangents.append(tangent)
    gaps = total / repeats - np.stack(tangents)
    order = np.arange(kept, dtype=np.int32)
    return ControlVariate(as_leaf(order), as_leaf(gaps[..., 0]), as_leaf(gaps[..., 1:] * ones))


def theta_of_draw(
    plan: Plan, bandwidth: Array, control: ControlVariate, run: Array, weights: Array
) -> AllEstimands:
    """θ at the weights of a draw in that run of draws."""
    j = control.repeat[run % len(control.repeat)]
    effects = estimate_effects(_with_folds(plan, plan.rows.fold[j]), weights, bandwidth)[0]
    flat, unravel = ravel_pytree(effects)
    moved = control.offset[j] + jnp.sum(control.slope[j] * (weights - 1)[None], -1)
    return estimands_of(plan, unravel(flat + moved))


def draw_error(draws: AllEstimands, rotated: AllEstimands) -> float:
    """The root mean square error of a draw, in SDs of the draws, for the estimand with the most.

    The arguments are the same draws, refitted in two different repeats.
    """
    pairs = zip(draws, rotated, strict=True)
    with np.errstate(all="ignore"):
        shares = [np.mean((a - b) ** 2, 0) / (2 * a.var(0) + 1e-300) for a, b in pairs]
    return float(np.sqrt(np.max(np.hstack([np.ravel(each) for each in shares]))))


# The control variate is not tried with fewer patients, or if Δ is fewer SEs from 0: a few draws
# near Δ = 0 then make up most of the SE of PTE, and their errors do not average out.
FEWEST_PATIENTS = 500
LEAST_Z = 4.0
PILOT_DRAWS = 128
# An independent error of this many SDs in each draw adds 2% to an SE.
LARGEST_ERROR = 0.2


def theta_of_weights(plan: Plan, bandwidth: Array, weights: Array) -> AllEstimands:
    """θ, with the weights last."""
    return theta(plan, weights, bandwidth)


def resample_theta(
    setup: Setup, linear: SamplingDistribution, fits: GridTransformation, name: str | None
) -> SamplingDistribution:
    """θ's distribution under the named scheme."""
    options, sampling = setup.options, setup.sampling
    scheme, control = sampling.scheme(name), None
    if setup.selection is not None and options.selection_se:
        statistic = Partial(any_draw, setup.selection.reselecting_statistic(setup.plan))
    else:
        plan = _warm_started(setup, fits, scheme)
        control = _control(setup, plan, linear, name)
        if options.interval == "studentized" and name is None:
            plan = setup.plan  # A warm start has no reverse derivative.
        statistic = _exact_draw(plan, setup.bandwidth)
        if control is not None:
            statistic = Partial(theta_of_draw, plan, setup.bandwidth, control)
            sampling = replace(sampling, work=setup.work(1))
    distribution = sampling.resampled(statistic, linear, name)
    return replace(distribution, control_variate=control is not None)


def _exact_draw(plan: Plan, bandwidth: Floats) -> Partial:
    return Partial(any_draw, Partial(theta_of_weights, plan, bandwidth))


def compile_draws_ahead(setup: Setup, name: str | None = None) -> None:
    """Start to compile a scheme's draws beside other work, if they are sure to be exact refits."""
    options = setup.options
    plain = not options.selection_se and (name is not None or options.interval != "studentized")
    if (name or options.se) != "delta" and plain and _surely_exact(setup, name or str(options.se)):
        sampling = setup.sampling
        scheme = sampling.scheme(name)
        statistic = _exact_draw(_warm_started(setup, None, scheme), setup.bandwidth)
        how = scheme, sampling.batching(name), sampling.work
        evaluate_draws(statistic, sampling.ones, *how, ahead=True)


def _surely_exact(setup: Setup, scheme: str) -> bool:
    options = setup.options
    few = options.refit == "auto" and len(setup.trial) < FEWEST_PATIENTS
    return few or options.refit == "exact" or bool(options.needs_exact_refits(scheme))


def _warm_started(setup: Setup, fits: GridTransformation | None, scheme: Scheme) -> Plan:
    """The plan whose draws start from these fits; without any, one of the same shape."""
    options, smoother = setup.options, setup.plan.fitter.smoother
    if not isinstance(smoother, Spline):
        return setup.plan
    # The jackknife's differences are tiny, and a user can check θ at their own weights.
    tight = scheme.name == "jackknife" or options.weights is not None
    tolerance = max(1e-4, 10 * np.finfo(options.precision).eps ** 0.5) if tight else 0.04
    ratio = np.ones(setup.layout.nodes) if fits is None else fits.ratio.mean((0, 1))
    start = np.log(ratio.clip(1e-6))
    smoother = smoother._replace(warm_start=WarmStart(as_leaf(start), as_leaf(tolerance)))
    return setup.with_plan(fitter=setup.plan.fitter._replace(smoother=smoother)).plan


def _control(
    setup: Setup, warm: Plan, linear: SamplingDistribution, name: str | None
) -> ControlVariate | None:
    """The control variate, if it is to be used. That never depends on the number of draws."""
    options, sampling = setup.options, setup.sampling
    if _surely_exact(setup, name or str(options.se)):
        return None
    if options.refit == "control_variate":
        return control_variate(setup.plan, setup.ones, setup.bandwidth)
    if abs(linear.value.delta) < LEAST_Z * linear.se.delta:
        return None
    control = control_variate(setup.plan, setup.ones, setup.bandwidth)
    scheme = replace(sampling.scheme(name), count=PILOT_DRAWS)
    pilot = scheme, sampling.batching(name)._replace(progress=False)
    draws = (
        evaluate_draws(
            Partial(theta_of_draw, warm, setup.bandwidth, each), setup.ones, *pilot, setup.work(1)
        )
        for each in (control, control.rotated())
    )
    return control if draw_error(*draws) <= LARGEST_ERROR else None
