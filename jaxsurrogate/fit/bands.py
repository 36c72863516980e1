"""Confidence bands for g_opt.

ĝ ± z SE would cover the mean of ĝ, and miss g_opt by the smoothing bias. So the bands are laid
around a reference fit that has far less of it, and then stretched to hold ĝ too. It is the splines
at half the rule of thumb, for either method, halved again while that moves it by more than chance.

With few events a low estimate comes with a low SE. So, as in Wilson's interval, the variance is
taken at the limit. Its slope comes from the influence values' skewness, or from the binomial law.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.curve_variance import CurveVariance, curve_variance
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.setup import Setup, set_up
from jaxsurrogate.inference.intervals import as_student, critical_value, simultaneous_critical
from jaxsurrogate.inference.options import InferenceOptions
from jaxsurrogate.learners.layouts import Layout
from jaxsurrogate.next_trial.learned import require_fitted
from jaxsurrogate.next_trial.transformation import Transformation
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.marker_values import as_marker
from jaxsurrogate.support.problems import InputError

# By then the grid, not the bandwidth, limits what the splines can follow.
MOST_HALVINGS = 3
# The true edge lies past the outermost patient by more than the span of this many with a chance
# of 2 to the minus as many.
EDGE_PATIENTS = 10


def _with_splines(setup: Setup) -> Setup:
    """Where the search for a reference starts. No bandwidth rids a kernel of its edge bias."""
    options = setup.options
    splines = options.method == Options.method
    if not setup.smoothed or (splines and options.bandwidth == "scott"):
        return setup
    shared = {field.name: getattr(options, field.name) for field in fields(InferenceOptions)}
    shared |= {"transformation": options.transformation, "score": options.score}
    shared |= {"knots": options.knots} if splines else {}
    return set_up(setup.trial, Options(**shared, discrete=False))


def _undersmoothed(setup: Setup, wide: CurveVariance) -> CurveVariance:
    """Halve the bandwidth, and again for as long as that moves the curve by more than chance."""
    s = _points(setup, None)
    for _ in range(MOST_HALVINGS):
        setup = replace(setup, bandwidth=setup.bandwidth / 2)
        narrow = curve_variance(setup)
        before, after = wide.at(s), narrow.at(s)
        # For nested smoothers the change has at most the difference of the variances. The floor
        # is for points where those two are alike by chance.
        noise = np.sqrt(np.maximum(after.se**2 - before.se**2, after.se**2 / 4))
        z = simultaneous_critical(after.correlation, 0.95)
        low, high = after._replace(se=noise).limits(z)
        if np.all((low <= before.value) & (before.value <= high)):
            break
        wide = narrow
    return narrow


def _across_edge(trial: TrialData, layout: Layout, s: Floats) -> Floats:
    """Each point; but where it may lie on either side of a hard edge, a point across that edge.

    g jumps where the controls stop, and the data place that only between two patients.
    """
    atoms, across = layout.grid.atoms, s.copy()
    control = trial.arm_markers(0)
    control = control[~np.isin(control, atoms)]
    for edge, inward in zip(layout.edges[0], (1, -1), strict=True):
        if np.isfinite(edge):
            # Patients are counted, not values, since those who tie at an edge show where it is.
            depth = np.sort(inward * (control - edge))
            reach = depth[depth >= 0][: EDGE_PATIENTS + 1].max(initial=0)
            near = (np.abs(s - edge) <= reach) & ~np.isin(s, atoms)
            side = np.where(s[near] >= edge, -np.inf, np.inf)
            across[near] = np.nextafter(edge, side)
    return across


def _points(setup: Setup, s: Any) -> Floats:
    if s is not None:
        points = np.atleast_1d(as_marker(s))
        if points.ndim != 1 or not len(points):
            raise InputError("s must be one marker value, or a flat list of them.")
        return points
    marker = np.concatenate([setup.trial.arm_markers(arm) for arm in (0, 1)])
    atoms = setup.layout.grid.atoms
    marker = marker[~np.isin(marker, atoms)]
    if not len(marker):
        return atoms
    # Quantiles serve a skewed marker, and even steps the tails.
    quantiles = np.quantile(marker, np.linspace(0.01, 0.99, 99))
    return np.unique([*quantiles, *np.linspace(quantiles[0], quantiles[-1], 101), *atoms])


def _asked(options: Options, **changes: Any) -> Options:
    if changes["se"] not in (None, "perturbation"):
        options = replace(options, weights=None)
    given = {name: value for name, value in changes.items() if value is not None}
    return replace(options, interval="auto", refit="auto", **given)


def transformation_bands(setup: Setup, g: Transformation, s: Any, **changes: Any) -> pd.DataFrame:
    """ĝ and its bands at `s`. `changes` holds `level`, `se` and `resamples`, None to keep each."""
    require_fitted(setup)
    options = _asked(setup.options, **changes)
    setup = replace(setup, options=options)
    asked, level = _points(setup, s), options.level
    s = setup.trial.at_landmark(asked)
    value = g.of_score(s)
    table = np.full((5, len(s)), np.nan)
    table[1:, ~np.isnan(value)] = [[-np.inf], [np.inf]] * 2
    known = np.flatnonzero(~np.isnan(value) & ~g.score_outside(s))
    known = known[np.argsort(s[known], kind="stable")]

    reference, spread = _with_splines(setup), curve_variance(setup)
    table[0, known] = spread.at(s[known]).se
    if reference is not setup:
        spread = curve_variance(reference)
    if reference.smoothed:
        spread = _undersmoothed(reference, spread)
    here, across = (
        spread.at(s[known]),
        spread.at(_across_edge(reference.trial, reference.layout, s[known])),
    )
    for row, z in ((1, critical_value(level)), (3, simultaneous_critical(here.correlation, level))):
        ends = np.vstack(
            [*(each.limits(as_student(z, setup.units.df)) for each in (here, across)), value[known]]
        )
        table[row : row + 2, known] = ends.min(0), ends.max(0)
    names = "se", "lower", "upper", "simultaneous_lower", "simultaneous_upper"
    return pd.DataFrame({"s": asked, "value": value} | dict(zip(names, table, strict=True)))
