"""Find structure in m_1 that the smoother has flattened.

A derivative in the bandwidth cannot see a feature that is already smoothed away, yet g then
varies less than g_opt, which biases RP up.
"""

import numpy as np

from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.learners.binning import along_rows
from jaxsurrogate.learners.gopt import GridTransformation
from jaxsurrogate.support.arrays import Floats, Integers

_BINS = 24
# Each is about the upper 1% point of its statistic, or beyond it.
_CRITICAL_WAVES = 4.0
_CRITICAL_STEP = 3.3
# A flattened step leaves residuals of opposite signs over about this share of patients a side.
_STEP_REACH = 0.05
# Missing a tenth of g's variance moves e_g by 5%.
_ALWAYS_RELEVANT = 0.10


def oversmooths(setup: Setup, fits: GridTransformation) -> bool:
    """Whether treated patients with like markers have like residuals, by enough to matter."""
    rows, trial = setup.plan.rows, setup.trial
    on_curve = np.asarray(rows.cell[: len(trial.treated)]) < len(setup.layout.grid.knots) - 1
    chosen = np.flatnonzero(trial.treated & trial.complete_case & on_curve)
    if not setup.smoothed or len(chosen) < 2 * _BINS:
        return False
    left, right, mean = (
        np.asarray(part, float).mean((0, 1)) for part in (fits.left, fits.right, fits.treated_mean)
    )
    weight = setup.outcome_weights[chosen] / setup.outcome_weights[chosen].mean()
    residual = weight * np.asarray(rows.outcome - along_rows(mean[:-1], mean[1:], rows))[chosen]
    cell = np.asarray(rows.cell)[chosen]
    missed = max(_in_waves(cell, residual), _at_step(cell, residual))
    if not missed > 0:
        return False

    g = along_rows(left, right, rows)
    mass, first, second = (np.bincount(rows.arm, setup.marker_weights * g**k) for k in range(3))
    variance = np.mean(second / mass - (first / mass) ** 2)
    # It matters once it moves e_g by a quarter of its standard error.
    signal = abs(np.diff(first / mass)[0]) * np.sqrt(len(chosen) / 2)
    return bool(missed > variance * min(_ALWAYS_RELEVANT, np.sqrt(variance) / (2 * signal + 1e-12)))


def _in_waves(cell: Integers, residual: Floats) -> float:
    """The variance missed all along the curve, or 0 if chance explains it."""
    counts = np.bincount(cell)
    group = ((np.cumsum(counts) - counts) * _BINS // len(cell))[cell]
    squares = residual**2
    size, first, second, fourth = (
        np.bincount(group, x) for x in (None, residual, squares, squares**2)
    )
    # Products of different patients' residuals have mean zero unless the curve is off.
    pairs = np.maximum(size - 1, 1)
    missed = np.sum((first**2 - second) / pairs)
    error = np.sqrt(max(2 * np.sum((second**2 - fourth) / pairs**2), 0))
    return float(missed / len(cell)) if missed > _CRITICAL_WAVES * error else 0.0


def _at_step(cell: Integers, residual: Floats) -> float:
    """The variance missed at the clearest jump, or 0 if chance explains it."""
    counts, total, squares = (np.bincount(cell, x) for x in (None, residual, residual**2))
    cut = np.cumsum(counts) / len(cell)
    distance = cut - counts / (2 * len(cell)) - cut[np.abs(cut - 0.5) < 0.46, None]
    contrast = np.sign(distance) * np.exp(-np.abs(distance) / _STEP_REACH)
    # Where outcomes are all alike, residuals are tiny and smooth: hence the pooled floor.
    pooled = squares.sum() / len(cell)
    variance = np.maximum(contrast**2 @ squares, pooled * contrast**2 @ counts)
    statistic = np.max((contrast @ total) ** 2 / (variance + 1e-300), initial=0)
    # One contrast catches about half of what a flattened step leaves.
    return float(2 * (statistic - 1) * pooled / len(cell)) * (statistic > _CRITICAL_STEP**2)
