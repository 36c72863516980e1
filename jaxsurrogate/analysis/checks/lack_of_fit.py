"""Notice structure in m_1 that the smoother has flattened.

A derivative in the bandwidth cannot see a feature that is already smoothed away, yet g then
varies less than g_opt, which biases RP up.
"""

from collections.abc import Iterator

import numpy as np

from jaxsurrogate.core.binning import along_rows
from jaxsurrogate.engine.results import Results
from jaxsurrogate.support.problems import Notice

_BINS = 24
# The statistic is skewed like a χ², so this is about its upper 0.1% point.
_CRITICAL = 4.0
# Missing a tenth of g's variance moves e_g by 5%.
_RELEVANT = 0.10


def lack_of_fit(results: Results) -> Iterator[Notice]:
    """A warning if treated patients with like markers have like residuals, and it matters."""
    setup, fits = results.setup, results.fits
    if not setup.smoothed:
        return
    rows, trial = setup.plan.rows, setup.trial
    on_curve = np.asarray(rows.cell[: len(trial)]) < len(setup.layout.grid.knots) - 1
    chosen = np.flatnonzero(trial.treated & trial.complete & on_curve)
    cell, offset, outcome, weight = (
        np.asarray(column)[chosen]
        for column in (rows.cell, rows.offset, rows.outcome, setup.weights.outcome)
    )
    mean = np.asarray(fits.treated_mean, float).mean((0, 1))
    residual = weight * (outcome - mean[cell] - offset * np.diff(mean)[cell])

    counts = np.bincount(cell)
    group = ((np.cumsum(counts) - counts) * _BINS // max(len(cell), 1))[cell.astype(int)]
    squares = residual**2
    size, first, second, fourth = (
        np.bincount(group, x) for x in (None, residual, squares, squares**2)
    )
    # Products of different patients' residuals have mean zero unless the curve is off.
    pairs = np.maximum(size - 1, 1)
    missed = np.sum((first**2 - second) / pairs)
    error = np.sqrt(max(2 * np.sum((second**2 - fourth) / pairs**2), 0))
    g = along_rows(fits.left.mean((0, 1)), fits.right.mean((0, 1)), rows)
    mass, mean, square = (np.bincount(rows.arm, setup.weights.marker * g**k) for k in range(3))
    variance_of_g = np.mean(square / mass - (mean / mass) ** 2)
    relevant = _RELEVANT * variance_of_g * np.sum(weight) ** 2 / max(len(cell), 1)
    if missed > max(_CRITICAL * error, relevant):
        remedy = "a smaller bandwidth" if setup.selection else "bandwidth='cv' (--bandwidth cv)"
        message = (
            "The outcome follows the marker in finer detail than g does at this bandwidth. The "
            "estimates describe this smoothed g, and their intervals may miss the values of the "
            f"optimal one, RP's above all. Try {remedy}."
        )
        yield Notice("lack_of_fit", message)
