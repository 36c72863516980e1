"""θ and its first derivatives, by the chain rule through three programs.

    patients -> sums            small; compiled for each size of trial and each design
    sums -> effects, Jacobian   large; depends on neither, so it is compiled once
    Jacobian -> patients        small; the transpose of the first

Under a JAX transformation the same code is traced as one pure function.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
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
    Floats,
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


class _FoldCurves(NamedTuple):
    """The parts of each fold's fit that the effects depend on."""

    left: Float[Array, "*rows repeats folds cells"]
    right: Float[Array, "*rows repeats folds cells"]
    treated_mean: Float[Array, "*rows repeats folds nodes"]

    @classmethod
    def of(cls, g: GridTransformation) -> "_FoldCurves":
        return cls(g.left, g.right, g.treated_mean)


class _Seeds(NamedTuple):
    """Linear functions of the held-out effects and of the curves, one along each row."""

    effects: Float[Array, "rows entries"]
    curves: MeanCurves | _FoldCurves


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
    def at(sums: Array, step: Array) -> tuple[tuple[Array, _FoldCurves], GridTransformation]:
        outcome, marker, held_out = (Sums(*each) for each in sums)
        training = BinnedPatients(outcome, marker)
        effects, g = cross_fit.evaluate(training, held_out, bandwidth * jnp.exp(step))
        return (effects.flatten(), _FoldCurves.of(g)), g

    value, pullback, g = jax.vjp(at, sums, jnp.zeros_like(bandwidth), has_aux=True)
    return _Middle(value[0], MeanCurves.of(g), _Pulled(*jax.vmap(pullback)(tuple(seeds)))), g


def _within_repeats(
    cross_fit: CrossFit, fits: GridTransformation, held_out: Array, seeds: _Seeds
) -> tuple[tuple[Array, MeanCurves], _FoldCurves, Array]:
    """Each repeat's own effects and mean curves, and its seeds pulled back to its fits and sums."""

    def at(g: GridTransformation, held_out: Array) -> tuple[Array, MeanCurves]:
        g = jax.tree.map(lambda part: part[None], g)
        return cross_fit.held_out_effects(g, Sums(*held_out[:, None])).flatten(), MeanCurves.of(g)

    def of_repeat(g: GridTransformation, held_out: Array, seeds: _Seeds) -> PyTree:
        value, pullback = jax.vjp(at, g, held_out)
        on_fits, on_sums = jax.vmap(pullback)(tuple(seeds))
        return value, _FoldCurves.of(on_fits), on_sums

    return jax.vmap(of_repeat, (0, 1, 0), (0, 1, 2))(fits, held_out, seeds)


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
    """

    value: Effects
    jacobian: Float[Array, "entries units"]
    slope: Float[Array, "entries 2"]
    unit: Float[Array, ""]


class _Stages:
    """The three programs for plans of one shape, which start to compile at once.

    The middle is for `repeats` repeats. A plan has that many, or it has one of them.
    """

    def __init__(self, plan: Plan, units: AnyArray, bandwidth: AnyArray, repeats: int) -> None:
        self._units, self._bandwidth, self._cells = units, bandwidth, plan.fitter.cells
        self.cross_fit = CrossFit.of(plan)._replace(fitter=_with_levels(plan.fitter, units.dtype))
        self.has_correction = plan.weighting.has_design_effect
        self._weights = patient_weights(plan.weighting, units)
        rows, folds = 3 * plan.splitting.splits + 1, plan.splitting.folds
        picks = as_leaf(np.eye(rows, dtype=units.dtype))
        self.of_effects = _Seeds(picks, MeanCurves(*self._blank_curves(rows)))
        self._fold_shape = repeats, folds
        own, whole = (
            (3, len(Sums._fields), count, folds, 2, self._cells)
            for count in (len(plan.rows.fold), repeats)
        )
        pulled = _Pulled(self._zeros(rows, *own), self._zeros(rows, 2))
        blank = _Middle(self._zeros(rows), MeanCurves(*self._blank_curves()), pulled)
        # The two ends come first, so that they compile while the middle is being traced.
        compiled(_to_patients).compile_ahead(
            _without_smoother(plan), units, blank, pulled if self.has_correction else None
        )
        compiled(_sums).compile_ahead(*_for_binning(plan, self._weights))
        compiled(_middle).compile_ahead(
            self.cross_fit, self._zeros(*whole), bandwidth, self.by_fold(self.of_effects)
        )

    def _zeros(self, *shape: int) -> Array:
        return as_leaf(np.zeros(shape, self._units.dtype))

    def _blank_curves(self, *shape: int) -> list[Array]:
        return [self._zeros(*shape, self._cells + more) for more in (0, 0, 1)]

    def by_fold(self, seeds: _Seeds) -> _Seeds:
        """Seeds of the mean curves, as seeds of every fold's."""
        share = np.full((*self._fold_shape, 1), 1 / np.prod(self._fold_shape), self._units.dtype)
        curves = _FoldCurves(*(part[:, None, None] * share[None] for part in seeds.curves))
        return _Seeds(seeds.effects, curves)

    def sums(self, plan: Plan) -> Array:
        return compiled(_sums)(*_for_binning(plan, self._weights))

    def middle(self, sums: AnyArray, seeds: _Seeds) -> tuple[_Middle, GridTransformation]:
        return compiled(_middle)(self.cross_fit, sums, self._bandwidth, seeds)

    def of_correction(self, plan: Plan, curves: MeanCurves) -> _Seeds:
        seeds = compiled(_correction_seeds, quick_compile=True)
        return seeds(_without_smoother(plan), self._weights, curves)

    def to_patients(self, plan: Plan, middle: _Middle, correction: _Pulled | None) -> LinearEffects:
        last = compiled(_to_patients)
        return LinearEffects(*last(_without_smoother(plan), self._units, middle, correction))


def _linear_effects(
    plan: Plan, units: AnyArray, bandwidth: AnyArray
) -> tuple[LinearEffects, GridTransformation]:
    """The effects with their derivatives, and ĝ by repeat and fold."""
    stages = _Stages(plan, units, bandwidth, len(plan.rows.fold))
    sums, correction = stages.sums(plan), None
    found, fits = stages.middle(sums, stages.by_fold(stages.of_effects))
    if stages.has_correction:
        seeds = stages.by_fold(stages.of_correction(plan, found.curves))
        correction = stages.middle(sums, seeds)[0].pulled
    return stages.to_patients(plan, found, correction), fits


def linear_repeats(
    plans: Sequence[Plan], units: Floats, bandwidth: Floats
) -> Iterator[LinearEffects]:
    """The same for each repeat alone, from its own plan. The slopes are left at 0.

    No repeat's fits depend on another's sums, so one pass through the middle serves them all.
    """
    stages = _Stages(plans[0], units, bandwidth, len(plans))
    sums = np.concatenate([stages.sums(plan) for plan in plans], 2)
    fits = stages.middle(sums, stages.by_fold(stages.of_effects))[1]

    def each_middle(seeds: Sequence[_Seeds]) -> list[_Middle]:
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *seeds)
        within = compiled(_within_repeats, quick_compile=True)
        (effects, curves), on_fits, on_held_out = within(stages.cross_fit, fits, sums[-1], stacked)
        pulled = stages.middle(sums, _Seeds(0 * seeds[0].effects, on_fits))[0].pulled
        total, slope = np.array(pulled.sums), 0 * pulled.slope
        total[:, -1] += on_held_out
        return [
            _Middle(effects[k], jax.tree.map(itemgetter(k), curves), _Pulled(as_leaf(own), slope))
            for k, own in enumerate(np.split(total, len(plans), 3))
        ]

    middles = each_middle([stages.of_effects] * len(plans))
    corrections: Sequence[_Pulled | None] = [None] * len(plans)
    if stages.has_correction:
        seeds = [stages.of_correction(x, own.curves) for x, own in zip(plans, middles, strict=True)]
        corrections = [each.pulled for each in each_middle(seeds)]
    return map(stages.to_patients, plans, middles, corrections)


def _estimands(effects: Effects, scaling: OutcomeScaling, unit: Array) -> PyTree:
    """The estimands' derivatives in the flattened effects, and their values."""
    flat, unravel = ravel_pytree(effects)
    return jax.jacfwd(lambda x: (unravel(x).estimands(scaling, unit),) * 2, has_aux=True)(flat)


def first_order(plan: Plan, units: AnyArray, bandwidth: AnyArray) -> FirstOrder:
    """θ and its derivatives in the weights and in the log bandwidths."""
    inner, fits = _linear_effects(plan, units, bandwidth)
    outer, value = compiled(_estimands, quick_compile=True)(inner.value, plan.scaling, inner.unit)
    with np.errstate(all="ignore"):  # An estimate that is not finite is refused by name.
        jacobian, slope = (
            AllEstimands(*(row @ part for row in outer)) for part in (inner.jacobian, inner.slope)
        )
    return FirstOrder(value, jacobian, slope, fits)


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
