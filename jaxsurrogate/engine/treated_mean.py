"""The treated arm's mean outcome m_1 from all rows, jointly with the effects that it predicts."""

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsurrogate.engine.curve_variance import joint_covariance
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.indices import CompositeMarker
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.learners.binning import along_rows
from jaxsurrogate.learners.score import Ridge, Score
from jaxsurrogate.support.arrays import Floats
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

    A linear score's coefficients follow, in the markers' units. A score of the user's own has its
    parameters there, then its centre and scale.
    """
    least = np.minimum(setup.bandwidth, setup.bandwidth_limits[0])
    bandwidth = np.maximum(UNDERSMOOTHING * setup.bandwidth, least).astype(setup.bandwidth.dtype)
    value, covariance = joint_covariance(setup, Partial(_statistic, setup.plan, bandwidth))
    nodes, end = 2 + setup.layout.grid.early_cell + 1, 2 + setup.layout.nodes
    unit = np.ones(len(value))
    unit[:end] = float(setup.scaling.scale)
    if setup.scoring is not None and isinstance(setup.scoring.score.learner, Ridge):
        unit[end:] = 1 / setup.scoring.scales
    value = unit * value
    value[2:end] += float(setup.scaling.centre)
    kept = np.r_[:nodes, end : len(value)]
    return value[kept], (covariance * np.outer(unit, unit))[np.ix_(kept, kept)]
