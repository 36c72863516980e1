"""θ and its first derivatives, by the chain rule through three programs.

    patients -> sums            small; compiled for each size of trial and each design
    sums -> effects, Jacobian   large; depends on neither, so it is compiled once
    Jacobian -> patients        small; the transpose of the first

Under a JAX transformation the same code is traced as one pure function.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree
from numpy.typing import DTypeLike

from jaxsurrogate.estimands.effects import AllEstimands, Effects, HeldOutEffects, OutcomeScaling
from jaxsurrogate.estimands.plan import Plan, SingleMarker
from jaxsurrogate.estimands.theta import (
    CrossFit,
    CrossFitted,
    MeanCurves,
    corrected_effects,
    design_correction,
    fold_sums,
    in_log_bandwidth,
    in_outcome_units,
)
from jaxsurrogate.learners.binning import Sums
from jaxsurrogate.learners.fitter import BinnedPatients, CurveFitter
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.learners.levels import Levels, Unsmoothed
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import (
    AnyArray,
    as_leaf,
)
from jaxsurrogate.weighting.model import (
    PatientWeights,
    WeightingModel,
)

# Past this many rows the reverse passes run in turn, so that memory holds only one. With a score
# they still run together, since each would refit every fold.
_ROWS_AT_ONCE = 200_000


class FirstOrder(NamedTuple):
    """θ with its first derivatives, which the same reverse passes give together.

    Attributes:
        value: θ(1, h).
        jacobian: ∂θ/∂w, along a last axis.
        slope: ∂θ/∂log h, along a last axis of (control, treated).
        fits: ĝ by repeat and fold, in the plan's units.
    """

    value: AllEstimands
    jacobian: AllEstimands
    slope: AllEstimands
    fits: GridTransformation


def patient_weights(weighting: WeightingModel, units: AnyArray) -> PatientWeights:
    """What each patient counts for. Only a model that has something to fit is compiled."""
    if weighting.has_design_effect or weighting.has_losses:
        return compiled(WeightingModel.reweight)(weighting, units)
    return weighting.reweight(cast(Array, units))


class _Seeds(NamedTuple):
    """Linear functions of the held-out effects and of the mean curves, one along each row."""

    effects: Float[Array, "rows entries"]
    curves: MeanCurves


class _Pulled(NamedTuple):
    """The derivatives of such functions in the sums, and in each arm's log bandwidth."""

    sums: Float[Array, "rows sums"]
    slope: Float[Array, "rows 2"]


class _Middle(NamedTuple):
    """The flattened held-out effects, the mean curves, and the derivatives at some seeds."""

    effects: Float[Array, " entries"]
    curves: MeanCurves
    pulled: _Pulled


def _sums(plan: Plan, weights: PatientWeights) -> Float[Array, "3 terms repeats folds 2 cells"]:
    """`fold_sums` in one array, whose shape is the same for every design."""
    training, held_out = fold_sums(plan, weights)
    return jnp.stack([jnp.stack(each) for each in (training.outcome, training.marker, held_out)])


def _middle(
    cross_fit: CrossFit, sums: Array, bandwidth: Array, seeds: _Seeds
) -> tuple[_Middle, GridTransformation]:
    def at(sums: Array, step: Array) -> tuple[tuple[Array, MeanCurves], GridTransformation]:
        outcome, marker, held_out = (Sums(*each) for each in sums)
        training = BinnedPatients(outcome, marker)
        effects, g = cross_fit.evaluate(training, held_out, bandwidth * jnp.exp(step))
        return (effects.flatten(), MeanCurves.of(g)), g

    value, pullback, g = jax.vjp(at, sums, jnp.zeros_like(bandwidth), has_aux=True)
    return _Middle(*value, _Pulled(*jax.vmap(pullback)(tuple(seeds)))), g


def _correction_seeds(plan: Plan, weights: PatientWeights, curves: MeanCurves) -> _Seeds:
    """The design correction's derivatives in the curves, padded to the usual number of rows."""
    rows = 3 * plan.splitting.splits + 1
    slopes = jax.jacrev(partial(design_correction, plan, weights))(curves)
    slopes = jax.tree.map(lambda each: jnp.pad(each, ((0, rows - len(each)), (0, 0))), slopes)
    return _Seeds(jnp.zeros((rows, rows), curves.left.dtype), slopes)


@jax.custom_jvp
def _change(value: Array) -> Array:
    """0, with the derivative of `value`. So the value itself need not be computed."""
    return jnp.zeros_like(value)


@_change.defjvp
def _change_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _change(*primals), tangents[0]


def _to_patients(
    plan: Plan, units: Array, middle: _Middle, of_correction: _Pulled | None
) -> tuple[Effects, Array, Array, Array]:
    """θ's own steps, with the middle replaced by its tangent."""

    def at(units: Array, step: Array) -> tuple[Array, Effects]:
        weights = plan.weighting.reweight(units)
        sums = _sums(plan, weights)

        def moved(pulled: _Pulled) -> Array:
            return _change(jnp.tensordot(pulled.sums, sums, sums.ndim) + pulled.slope @ step)

        held_out = HeldOutEffects.unflatten(middle.effects + moved(middle.pulled))
        correction = design_correction(plan, weights, middle.curves)
        if correction is not None and of_correction is not None:
            correction += moved(of_correction)[: len(correction)]
        effects = corrected_effects(plan, weights, held_out, correction)
        return ravel_pytree(effects)[0], effects

    flat, pullback, effects = jax.vjp(at, units, jnp.zeros(2, units.dtype), has_aux=True)
    picks = jnp.eye(len(flat), dtype=flat.dtype)
    large = len(plan.rows.arm) > _ROWS_AT_ONCE and isinstance(plan.marker, SingleMarker)
    jacobian, slope = jax.lax.map(pullback, picks) if large else jax.vmap(pullback)(picks)
    return effects, jacobian, slope, jnp.asarray(plan.learner.unit, units.dtype)


def _with_levels(fitter: CurveFitter, dtype: DTypeLike) -> CurveFitter:
    """The same fitter, in the shape that it has for a marker with levels or early failures."""
    return fitter._replace(levels=fitter.levels or Levels.absent(fitter.cells + 1, dtype))


def _without_smoother(plan: Plan) -> Plan:
    """The two ends need only the grid's size, so that all smoothers can share their programs."""
    bare = plan.fitter._replace(smoother=Unsmoothed(), fold_support=None, levels=None)
    return replace(plan, fitter=bare)


def _for_binning(plan: Plan, weights: PatientWeights) -> tuple[Plan, PatientWeights]:
    """What the sums depend on, so that all designs and learners can share their program."""
    plain = replace(_without_smoother(plan), weighting=WeightingModel(), learner=CrossFitted())
    return plain, weights._replace(unfloored=None)


class LinearEffects(NamedTuple):
    """The effects, and the derivatives of their flattened entries.

    Attributes:
        value: The effects.
        jacobian: The derivatives in the weights.
        slope: Those in each arm's log bandwidth.
        unit: The learner's unit of g.
        fits: ĝ by repeat and fold.
    """

    value: Effects
    jacobian: Float[Array, "entries units"]
    slope: Float[Array, "entries 2"]
    unit: Float[Array, ""]
    fits: GridTransformation


def linear_effects(
    plan: Plan, units: AnyArray, bandwidth: AnyArray, copies: int = 1
) -> LinearEffects:
    """The effects with their derivatives.

    With `copies`, the middle sees the plan's repeats so many times over. That changes no result,
    and lets a plan of one repeat use the program of a plan with many.
    """
    fitter, dtype, entries = plan.fitter, units.dtype, 3 * plan.splitting.splits + 1
    cross_fit = CrossFit.of(plan)._replace(fitter=_with_levels(fitter, dtype))
    plan = _without_smoother(plan)
    weights = patient_weights(plan.weighting, units)

    def zeros(*shape: int) -> Array:
        return as_leaf(np.zeros(shape, dtype))

    def blank_curves(*rows: int) -> MeanCurves:
        return MeanCurves(*(zeros(*rows, fitter.cells + more) for more in (0, 0, 1)))

    first = compiled(_sums)
    middle, last = compiled(_middle), compiled(_to_patients)
    seeds = _Seeds(as_leaf(np.eye(entries, dtype=dtype)), blank_curves(entries))
    shape = 3, len(Sums._fields), len(plan.rows.fold), plan.splitting.folds, 2, fitter.cells
    tiled = (*shape[:2], copies * shape[2], *shape[3:])
    design = plan.weighting.has_design_effect
    middle.compile_ahead(cross_fit, zeros(*tiled), bandwidth, seeds)
    pulled = _Pulled(zeros(entries, *shape), zeros(entries, 2))
    blank = _Middle(zeros(entries), blank_curves(), pulled)
    last.compile_ahead(plan, units, blank, pulled if design else None)

    sums = first(*_for_binning(plan, weights))
    sums = sums if copies == 1 else np.repeat(sums, copies, 2)

    def through_middle(seeds: _Seeds) -> tuple[_Middle, GridTransformation]:
        found, g = middle(cross_fit, sums, bandwidth, seeds)
        if copies > 1:
            total = found.pulled.sums.reshape(entries, *shape[:3], copies, *shape[3:]).sum(4)
            found = found._replace(pulled=found.pulled._replace(sums=total))
        return found, g

    (found, g), of_correction = through_middle(seeds), None
    if design:
        seeds = compiled(_correction_seeds, quick_compile=True)(plan, weights, found.curves)
        of_correction = through_middle(seeds)[0].pulled
    effects, jacobian, slope, unit = last(plan, units, found, of_correction)
    return LinearEffects(effects, jacobian, slope, unit, g)


def _estimands(effects: Effects, scaling: OutcomeScaling, unit: Array) -> PyTree:
    """The estimands' derivatives in the flattened effects, and their values."""
    flat, unravel = ravel_pytree(effects)
    return jax.jacfwd(lambda x: (unravel(x).estimands(scaling, unit),) * 2, has_aux=True)(flat)


def first_order(plan: Plan, units: AnyArray, bandwidth: AnyArray) -> FirstOrder:
    """θ and its derivatives in the weights and in the log bandwidths."""
    inner = linear_effects(plan, units, bandwidth)
    outer, value = compiled(_estimands, quick_compile=True)(inner.value, plan.scaling, inner.unit)
    with np.errstate(all="ignore"):  # An estimate that is not finite is refused by name.
        jacobian, slope = (
            AllEstimands(*(row @ part for row in outer)) for part in (inner.jacobian, inner.slope)
        )
    return FirstOrder(value, jacobian, slope, inner.fits)


def _fit_and_slope(
    fitter: CurveFitter, scaling: OutcomeScaling, sums: BinnedPatients, bandwidth: Array
) -> tuple[GridTransformation, GridTransformation]:
    return in_log_bandwidth(lambda h: in_outcome_units(fitter.fit(sums, h), scaling), bandwidth)


def transformation_pair(
    plan: Plan, weights: PatientWeights, bandwidth: AnyArray
) -> tuple[GridTransformation, GridTransformation]:
    """ĝ from all rows, and ∂ĝ/∂log h. One program serves either, at any size and design."""
    sums = compiled(Plan.whole_sample_sums, quick_compile=True)(*_for_binning(plan, weights))
    fitter = _with_levels(plan.fitter, bandwidth.dtype)._replace(fold_support=None)
    both = BinnedPatients(sums.outcome, sums.marker)
    return compiled(_fit_and_slope, quick_compile=True)(fitter, plan.scaling, both, bandwidth)
