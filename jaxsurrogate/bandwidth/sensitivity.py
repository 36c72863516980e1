"""How much the estimates owe to the bandwidth.

A "pair" is (θ, ∂θ/∂log h), where both arms' bandwidths move together. Its distribution gives the
slope's SE and the slope of θ's SE.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxsurrogate.checks.estimates import SENSITIVE
from jaxsurrogate.engine.metadata import analysis_facts, as_given
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import Results, compute, linear_at
from jaxsurrogate.engine.setup import Setup, require_smoothed
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.power import relative_power
from jaxsurrogate.estimands.theta import in_log_bandwidth, theta
from jaxsurrogate.inference.distribution import SamplingDistribution, draw_notices
from jaxsurrogate.inference.intervals import SECOND_ORDER
from jaxsurrogate.inference.relative_power import PowerQuery
from jaxsurrogate.render.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    Warnings,
    estimand_label,
    figure,
    interval,
)
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, jsonable
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import number
from jaxsurrogate.support.marker_values import as_marker
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.text import option


def pairs(plan: Plan, bandwidths: Float[Array, "points 2"], weights: Array) -> PyTree:
    """The pair at each bandwidth, stacked along a first axis."""
    return jax.lax.map(lambda h: in_log_bandwidth(lambda h: theta(plan, weights, h), h), bandwidths)


def _power_pair(sizes: PyTree, query: PowerQuery) -> Array:
    return jnp.stack(jax.jvp(lambda e: relative_power(e, *query), sizes[:1], sizes[1:]), -1)


def _power_pair_and_jacobian(sizes: PyTree, query: PowerQuery) -> PyTree:
    return _power_pair(sizes, query), jax.jacfwd(_power_pair)(sizes, query)


def power_pair(pair: SamplingDistribution, query: PowerQuery) -> SamplingDistribution:
    """From the distribution of one pair, that of [RP, its slope]."""
    sizes = pair.select(lambda both: tuple(each.effect_sizes for each in both))
    value, jacobian = compiled(_power_pair_and_jacobian, quick_compile=True)(sizes.value, query)
    if sizes.draws is not None:
        return sizes.redrawn(value, compiled(_power_pair)(sizes.draws, query))
    terms = zip(sizes.influence, jacobian, strict=True)
    return SamplingDistribution(
        pair.method, value, sum(np.einsum("ise,kse->ik", *term) for term in terms)
    )


MAX_FACTORS = 200
_FACTORS = 2 ** np.linspace(-2, 2, 9)
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def linear_pair(results: Results) -> SamplingDistribution:
    """The delta method's distribution of (θ, ∂θ/∂log h), where both arms' bandwidths move together.

    The slope is exact. Its derivative in the weights is a central difference of θ's, which is good
    to two thirds of the digits and needs no second-order program to be compiled.
    """
    setup = results.setup
    step = float(np.finfo(setup.bandwidth.dtype).eps) ** (1 / 3)
    here, up, down = (linear_at(setup, np.exp(x)) for x in (0, step, -step))
    mixed = jax.tree.map(lambda a, b: (a - b) / (2 * step), up.influence, down.influence)
    slope = jax.tree.map(lambda each: each.sum(-1, dtype=float), results.slope)
    return replace(here, value=(here.value, slope), influence=(here.influence, mixed))


class BandwidthSensitivity(Displayable):
    """What `Fit.bandwidth_sensitivity` returns. Print it for a summary.

    Attributes:
        bandwidth: The fit's bandwidth; (control, treated) if they differ.
        path: The estimates over a range of bandwidths, with columns `bandwidth` (the treated
            arm's), `factor` (its ratio to the fit's), `estimand`, `value`, `se`, `lower`, `upper`.
        warnings: Each has a `code` and a `message`.
        about: What was analysed, and how.
    """

    def __init__(
        self,
        results: Results,
        pair: SamplingDistribution,
        points: Iterable[tuple[float, SamplingDistribution]],
    ) -> None:
        self._results = results
        self.about = results.about
        self.bandwidth = as_given(results.setup.bandwidth)
        every = results.with_shown_size
        self._slopes, self._path = _slopes(every.setup.options, pair), _path(every, points)
        self._listed = ["pte", *results.rp_sizes]
        given = self.about.options.n_bar_given
        self._shown = self._listed if given else ["pte", f"rp_{results.shown_size}"]
        listed = self._path[self._path.estimand.isin(self._listed)]
        self.path: pd.DataFrame = listed.reset_index(drop=True)
        self.warnings: list[Notice] = list(_cautions(self._slopes.loc[self._shown]))
        if pair.failed:
            self.warnings += draw_notices(pair, results.setup.sampling.scheme(), custom=False)

    def to_frame(self) -> pd.DataFrame:
        """A row for PTE and for each RP.

        The columns are `value`, `se`, `slope` (the derivative of `value` in log h), `slope_se`
        (its standard error), `se_slope` (the derivative of `se` in log h) and `doubling` (how many
        standard errors `value` moves when h doubles, to first order).
        """
        return self._slopes.loc[self._listed]

    def transformation_slope(self, s: Any) -> Floats:
        """∂ĝ(s)/∂log h for `Fit.transformation`, in the outcome's units, with the shape of `s`.

        With several markers `s` is their score. NaN gives NaN, unless the trial has early failures:
        then it stands for one.
        """
        marker, setup, trial = as_marker(s), self._results.setup, self.about.trial
        cell, offset = setup.layout.grid.locate(trial.at_landmark(marker))
        left, right, *_ = setup.whole_sample_pair[1]
        slope = left[cell] * (1 - offset) + right[cell] * offset
        return np.where(np.isnan(marker) & ~trial.early.any(), np.nan, slope)

    def slope_at_quantiles(self) -> dict[str, Floats]:
        """`transformation_slope` at five quantiles: `quantile`, `marker`, `slope`."""
        trial = self.about.trial
        marker = np.nanquantile(trial.marker[trial.observed], _QUANTILES)
        slope = self.transformation_slope(marker)
        return {"quantile": np.array(_QUANTILES), "marker": marker, "slope": slope}

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON, with None for an unbounded end."""
        return jsonable(
            {
                "format": RESULT_FORMAT,
                "bandwidth": self.bandwidth,
                "slopes": self.to_frame().to_dict("index"),
                "transformation_slope": self.slope_at_quantiles(),
                "path": self.path.to_dict("records"),
                "warnings": self.warnings,
                "settings": self.about.settings,
            }
        )

    def _blocks(self) -> list[Block]:
        """The slopes, the path, and the warnings."""
        about = self.about
        key = (
            "A slope is a derivative in log h. The last column is how many standard errors the "
            "estimate moves when h doubles, to first order; beyond ±1 the bandwidth matters."
        )
        if about.options.selection_se:
            key += " The standard errors here hold the bandwidth fixed."
        shown = self._slopes.loc[self._shown]
        return [
            Heading(f"Sensitivity to the bandwidth h: {about.marker}"),
            Facts(analysis_facts(about)),
            _slopes_table(shown),
            Paragraph(key),
            _path_table(self._path, shown, about.options.level),
            _transformation_table(self),
            Warnings(self.warnings),
        ]


def bandwidth_sensitivity(results: Results, factors: Any = None) -> BandwidthSensitivity:
    """Slopes at the fit's bandwidth, and the path over multiples of it."""
    setup = results.setup
    require_smoothed(setup)
    factors = _checked_factors(setup, factors)
    distinct, places = np.unique(factors, return_index=True)
    if setup.options.se == "delta":
        points = ((factor, linear_at(setup, factor)) for factor in distinct)
        return BandwidthSensitivity(results, linear_pair(results), _ready(results, points))
    bandwidths = np.outer(factors, setup.bandwidth).astype(setup.bandwidth.dtype)
    value = compiled(pairs)(setup.plan, bandwidths, setup.ones)
    distribution = setup.sampling.resample(Partial(pairs, setup.plan, bandwidths), value)
    at = {factor: _at_point(distribution, k) for factor, k in zip(distinct, places, strict=True)}
    path = [(factor, pair.select(lambda both: both[0])) for factor, pair in at.items()]
    return BandwidthSensitivity(results, at[1.0], _ready(results, path))


def _ready(
    results: Results, points: Iterable[tuple[float, SamplingDistribution]]
) -> Iterable[tuple[float, SamplingDistribution]]:
    """The path's distributions. A second-order interval needs an analysis at each point."""
    if results.interval not in SECOND_ORDER:
        return points
    setup = replace(results.setup, selection=None)
    return (
        (factor, compute(replace(setup, bandwidth=float(factor) * setup.bandwidth)).distribution)
        for factor, _ in points
    )


def _checked_factors(setup: Setup, factors: Any) -> Floats:
    """The multiples of the fit's bandwidth, of which one is 1."""
    least, most = setup.bandwidth_limits
    low = min(least / setup.bandwidth.min(), 1.0)
    high = max(most / setup.bandwidth.max(), 1.0)
    if factors is None:
        # Clipped, not dropped, so that every trial shares one compiled shape.
        return np.clip(_FACTORS, low, high)
    if not (np.ndim(np.asarray(factors, object)) == 1 and 1 <= len(factors) <= MAX_FACTORS):
        raise InputError(f"factors must list 1 to {MAX_FACTORS} numbers, such as (0.5, 1, 2).")
    given = np.array([number("Each of factors", each) for each in factors])
    if given.min() < low or given.max() > high:
        raise InputError(
            f"factors must lie between {low:.3g} and {high:.3g} here. A smaller bandwidth needs a "
            f"finer grid: raise {option('knots')}."
        )
    return np.union1d(given, [1.0])


def _at_point(distribution: SamplingDistribution, k: int) -> SamplingDistribution:
    """The pair at the k-th bandwidth."""
    value = jax.tree.map(lambda leaf: np.asarray(leaf[k], float), distribution.value)
    deviations, draws = jax.tree.map(
        lambda leaf: leaf[:, k], (distribution.influence, distribution.draws)
    )
    return replace(distribution, value=value, influence=deviations, draws=draws)


def _slopes(options: Options, pair: SamplingDistribution) -> pd.DataFrame:
    rule = options.rule
    parts = {"pte": pair.select(lambda both: np.stack([each.pte for each in both], -1))}
    for name, n in options.rp_sizes.items():
        parts[name] = power_pair(pair, PowerQuery(float(n), float(n), rule))
    rows = {}
    for name, part in parts.items():
        (value, slope), (se, slope_se) = part.value, part.se
        # Where both powers are 1 to rounding, RP has no spread to measure a move by.
        per_se = 1 / se if se > 1e-6 else 0.0
        se_slope = part.influence.prod(1).sum() * per_se
        rows[name] = value, se, slope, slope_se, se_slope, np.log(2) * slope * per_se
    columns = ["value", "se", "slope", "slope_se", "se_slope", "doubling"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _path(results: Results, points: Iterable[tuple[float, SamplingDistribution]]) -> pd.DataFrame:
    rows = []
    for factor, distribution in points:
        there = results.with_distribution(distribution)
        estimates = there.estimates("pte", "rp")
        width = factor * float(results.setup.bandwidth[1])
        rows += [(width, factor, name, e.value, e.se, *e.ci) for name, e in estimates.items()]
    columns = ["bandwidth", "factor", "estimand", "value", "se", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns)


def _cautions(table: pd.DataFrame) -> Iterator[Notice]:
    name = table["doubling"].abs().idxmax()
    row = table.loc[name]
    if abs(row["doubling"]) > SENSITIVE:
        label = estimand_label(name)
        message = (
            f"Doubling the bandwidth would move {label} by about {abs(row['doubling']):.1f} "
            f"standard errors (give or take {np.log(2) * row['slope_se'] / row['se']:.1f}), so "
            "smoothing bias may rival the sampling error. Report the path beside the estimate."
        )
        yield Notice("bandwidth_sensitive", message)


def _slopes_table(table: pd.DataFrame) -> Table:
    rows = []
    for name, (value, se, *slopes, doubling) in table.iterrows():
        numbers = [figure(each, max(abs(value), se)) for each in (value, se, *slopes)]
        rows.append([estimand_label(name), *numbers, f"{doubling:+z.2f} SE"])
    header = ["", "Estimate", "SE", "Slope", "SE of slope", "Slope of SE", "Doubling h"]
    return Table(header, rows)


def _path_table(path: pd.DataFrame, slopes: pd.DataFrame, level: float) -> Table:
    """PTE and the first RP, which is as much as a line holds."""
    names = list(slopes.index[:2])
    rows = []
    for (factor, bandwidth), point in path.groupby(["factor", "bandwidth"]):
        row = ["this fit" if factor == 1 else f"× {factor:.3g}", f"{bandwidth:.3g}"]
        for name in names:
            scale = slopes.loc[name, ["value", "se"]].abs().max()
            each = point.set_index("estimand").loc[name]
            row += [figure(each["value"], scale), interval([each["lower"], each["upper"]], scale)]
        rows.append(row)
    columns = [text for n in names for text in (estimand_label(n), f"{100 * level:g}% interval")]
    return Table(["Path", "h", *columns], rows)


def _transformation_table(sensitivity: BandwidthSensitivity) -> Table:
    at = sensitivity.slope_at_quantiles()
    rows = [
        [label, *(figure(each, abs(at[key]).max()) for each in at[key])]
        for key, label in (("marker", "Marker"), ("slope", "Slope of ĝ"))
    ]
    return Table(["Quantile", *(f"{q:.0%}" for q in at["quantile"])], rows)
