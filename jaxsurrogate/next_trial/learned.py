"""Fit ĝ on all rows, with what it needs to predict an effect, and detach it from the trial."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxsurrogate._version import __version__
from jaxsurrogate.engine.curve_variance import joint_covariance
from jaxsurrogate.engine.score import CompositeMarker, Ridge, Score
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.learners.binning import along_rows
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.next_trial.fitted import Curve, Origin, Piece, landmark_events
from jaxsurrogate.next_trial.predictor import (
    DELTA,
    FIRST_NODE,
    PREDICTIVE,
    LazyPredictor,
    LowRankCovariance,
    Predictor,
)
from jaxsurrogate.next_trial.score import AdditiveScore, FittedScore, LinearScore, OwnScore
from jaxsurrogate.next_trial.transformation import Transformation
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.forking import refuse_if_forked
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.weighting.effect import EffectEstimator

# m_1 has this share of g's bandwidth. A mean over new patients averages out a curve's noise but not
# its bias, which for sicker patients would otherwise come near a standard error.
UNDERSMOOTHING = 0.5


def _statistic(plan: Plan, bandwidth: Array, units: Array) -> Float[Array, " entries"]:
    weights = plan.weighting.reweight(units)
    m = plan.whole_sample_fit(weights, bandwidth).treated_mean
    rows = plan.marker.placed(plan, weights)
    design = rows.arm, weights, plan.weighting
    delta = EffectEstimator.of_outcome(*design).difference(rows.outcome)
    predictive = EffectEstimator.of_marker(*design).difference(along_rows(m[:-1], m[1:], rows))
    parts = [jnp.stack([delta, predictive]), m]
    if isinstance(plan.marker, CompositeMarker):
        parts.append(_score_parameters(plan.marker.score, weights.outcome))
    return jnp.concatenate(parts)


def _score_parameters(score: Score, weights: Array) -> Array:
    parameters = score.learn(weights)
    _, centre, scale = score.standardised(parameters)
    if isinstance(score.learner, Ridge):
        return parameters[2:] / scale
    return ravel_pytree((parameters, centre, scale))[0]


def treated_mean_with_effects(setup: Setup) -> tuple[Floats, Floats]:
    """Estimates and their covariance: Δ, the effect on m_1(S), and m_1 at each node of the grid.

    A score's coefficients follow, in the markers' units, and then those of any bends. A score of
    the user's own has its parameters there, then its centre and scale.
    """
    least = np.minimum(setup.bandwidth, setup.bandwidth_limits[0])
    bandwidth = np.maximum(UNDERSMOOTHING * setup.bandwidth, least).astype(setup.bandwidth.dtype)
    value, covariance = joint_covariance(setup.sampling, Partial(_statistic, setup.plan, bandwidth))
    nodes, end = 2 + setup.layout.grid.early_cell + 1, 2 + setup.layout.nodes
    # A constant, such as m_1 after an early failure, has a row of rounding errors, whose
    # correlations mean nothing.
    varies = np.diag(covariance) > (10 * np.finfo(bandwidth.dtype).eps) ** 2
    covariance, unit = covariance * np.outer(varies, varies), np.ones(len(value))
    unit[:end] = float(setup.plan.scaling.scale)
    if setup.scoring is not None and isinstance(setup.scoring.score.learner, Ridge):
        unit[end:] = 1 / setup.scoring.term_scales
    value = unit * value
    value[2:end] += float(setup.plan.scaling.centre)
    kept = np.r_[:nodes, end : len(value)]
    return value[kept], (covariance * np.outer(unit, unit))[np.ix_(kept, kept)]


def require_fitted(setup: Setup) -> None:
    """Refuse a question about ĝ where the user gave a g."""
    if setup.own_g is not None:
        raise InputError(
            "This analysis evaluates a transformation of your own, so it has no fitted g. Leave "
            "out transformation to fit one."
        )


def learn(setup: Setup, warnings: Sequence[Notice]) -> Transformation:
    """ĝ from all rows, with its constants and supports. A user's `Transformation` is kept."""
    if isinstance(setup.options.transformation, Transformation):
        return setup.options.transformation
    require_fitted(setup)
    predictor = LazyPredictor(partial(_predictor, setup))
    return detach(setup, setup.whole_sample_pair[0], warnings, predictor)


def detach(
    setup: Setup, g: GridTransformation, warnings: Sequence[Notice], predictor: LazyPredictor
) -> Transformation:
    """A curve on the set-up's grid, in the outcome's units, as a `Transformation`."""
    trial, grid = setup.trial, setup.layout.grid
    left, right = np.asarray(g.left, float), np.asarray(g.right, float)
    cells, early = max(len(grid.knots) - 1, 0), grid.early_cell
    control, treated = (_support(setup, arm) for arm in (0, 1))
    names = {trial.marker_name: trial.marker_label, trial.outcome_name: trial.outcome_label}
    return Transformation(
        labels=trial.labels and {**trial.labels, **names},
        lam=float(g.multiplier),
        pieces=tuple(sorted(_pieces(setup, np.asarray(g.shift, float), control))),
        treated_support=treated,
        control_support=control,
        direction=setup.direction,
        warnings=tuple(warnings),
        kind="optimal" if setup.g_is_optimal else "treated_mean",
        score=_score(setup),
        predictor=predictor,
        curve=Curve(
            grid,
            left[:cells],
            right[:cells],
            left[len(grid.knots) : early],
            float(left[early]) if trial.early.any() else None,
        ),
        origin=Origin(
            surrogate=trial.marker_name,
            outcome=trial.outcome_name,
            method=setup.options.method,
            treated=int(trial.treated.sum()),
            control=int((~trial.treated).sum()),
            landmark=trial.columns.landmark,
            early_failures=trial.columns.early_failures,
            version=__version__,
            covariates=tuple(dict.fromkeys(trial.covariates.sources)) if trial.covariates else (),
            cluster=str(trial.columns.cluster) if trial.clusters else None,
            surrogate_levels=tuple(map(str, trial.columns.surrogate_levels or ())),
            time_markers=tuple(
                (str(name), role, str(status))
                for name, (role, status) in trial.columns.time_markers.items()
            ),
            landmark_events=None
            if trial.columns.landmark is None
            else round(landmark_events(trial, setup.marker_weights), 4),
        ),
    )


def _predictor(setup: Setup) -> Predictor:
    value, covariance = treated_mean_with_effects(setup)
    scoring, pullback = setup.scoring, None
    if scoring is not None and not isinstance(scoring.score.learner, Ridge):
        fixed = scoring.fences, scoring.centres, scoring.scales
        learned = scoring.parameters, scoring.centre, scoring.scale
        pullback = partial(_own_pullback, scoring.score.learner.predict, fixed, learned)
    return Predictor(
        delta=float(value[DELTA]),
        delta_predictive=float(value[PREDICTIVE]),
        treated_mean=value[FIRST_NODE:][: setup.layout.grid.early_cell + 1],
        covariance=LowRankCovariance.of(covariance),
        df=setup.units.df,
        centres=None if scoring is None else scoring.centres,
        pullback=pullback,
    )


def _score(setup: Setup) -> FittedScore | None:
    """The whole sample's score, as a function of the raw markers."""
    scoring, names = setup.scoring, tuple(setup.trial.named_markers)
    if scoring is None:
        return None
    if not isinstance(scoring.score.learner, Ridge):
        # Only what the function needs, so that a g holds no patient's data.
        standard = scoring.fences, scoring.centres, scoring.scales, scoring.centre, scoring.scale
        predict = partial(scoring.score.learner.predict, scoring.parameters)
        return OwnScore(names, partial(_own_score, predict, standard))
    slopes, of_bends = np.split(scoring.coefficients, [len(names)])
    intercept = -scoring.centre / scoring.scale - float(slopes @ scoring.centres)
    if not scoring.bends:
        low, high = scoring.fences
        return LinearScore(names, slopes, low, high, intercept)
    knots, bends = zip(*scoring.bends, strict=True)
    low, high = np.transpose([each[[0, -1]] for each in knots])
    factors = tuple(of_bends.reshape(len(names), -1))
    return AdditiveScore(
        names, slopes, low, high, intercept, knots=knots, bends=bends, bend_coefficients=factors
    )


def _own_score(predict: Callable[[Any], Any], standard: tuple[Any, ...], markers: Any) -> Any:
    fences, centres, scales, centre, scale = standard
    terms = (markers.clip(*fences[:, None]) - centres[None]) / scales[None]
    return (predict(jnp.asarray(terms)) - centre) / scale


def _own_pullback(
    predict: Callable[[PyTree, Array], Array],
    fixed: tuple[Floats, ...],
    learned: PyTree,
    markers: Floats,
    weights: Floats,
) -> Floats:
    def total(learned: PyTree) -> Array:
        parameters, *standard = learned
        return weights @ _own_score(partial(predict, parameters), (*fixed, *standard), markers)

    refuse_if_forked()
    with jax.enable_x64(True):
        return np.asarray(ravel_pytree(jax.grad(total)(learned))[0], float)


def _support(setup: Setup, arm: int) -> tuple[float, float]:
    """The arm's range, cut at a hard edge or a trimmed tail. Atoms are never cut."""
    marker = setup.trial.arm_markers(arm)
    kept = np.where(
        np.isin(marker, setup.layout.grid.atoms), marker, np.clip(marker, *setup.layout.edges[arm])
    )
    return float(kept.min()), float(kept.max())


def _pieces(setup: Setup, shift: Floats, control: tuple[float, float]) -> Iterator[Piece]:
    knots, atoms = setup.layout.grid
    position, junction = (
        np.concatenate([knots, atoms]),
        np.asarray(setup.plan.fitter.support.junction),
    )
    if setup.plan.fitter.levels is not None:
        anchor = np.asarray(setup.plan.fitter.levels.anchor)
        for node in len(knots) + np.flatnonzero(~np.isin(atoms, setup.trial.arm_markers(1))):
            level = float(position[node])
            yield Piece(level, level, float(position[anchor[node]]), float(shift[node]))
    joined = np.flatnonzero(junction[: len(knots)] != np.arange(len(knots)))
    for target in np.unique(junction[joined]):
        nodes = joined[junction[joined] == target]
        span = knots[np.append(nodes, target) if target < len(knots) else nodes]
        low, high = max(span.min(), control[0]), min(span.max(), control[1])
        # The paper's method also trims treated tails that no control reaches.
        if low < high:
            inner = nodes[np.abs(knots[nodes] - position[target]).argmin()]
            yield Piece(float(low), float(high), float(position[target]), float(shift[inner]))
