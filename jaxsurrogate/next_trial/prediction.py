"""A new trial's effect on the outcome, predicted from its effect on m_1(marker).

m_1 is fitted to all of the earlier trial at half the bandwidth of g, so the earlier effect on it
over Δ is close to the cross-fitted predicted share, and not equal to it. Where only controls were
seen it runs parallel to m_0, and beyond the data it is flat.

The new effect on m_1 is estimated as the test's own is, with the new trial's design. It is linear
in the curve's values at the knots. The transformation keeps the covariance of those values, of the
two earlier effects and of any score's coefficients, by the fit's own `se` method. The delta method
gives the earlier trial's part of each variance, which is added to the new trial's, with
Satterthwaite's degrees of freedom.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.inference import intervals
from jaxsurrogate.inference.difference import Difference, difference, welch_df
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.next_trial.fitted import Fitted
from jaxsurrogate.next_trial.predictor import DELTA, FIRST_NODE, PREDICTIVE, Predictor
from jaxsurrogate.next_trial.score import LinearScore
from jaxsurrogate.render.blocks import Block, Paragraph, Table, figure, interval
from jaxsurrogate.render.displayable import Displayable, jsonable
from jaxsurrogate.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurrogate.inference.distribution import SamplingDistribution


# An earlier effect through the marker below this share of Δ's standard error is rounding.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Displayable):
    """The new treatment's effect on the outcome, in its units, under each stated assumption.

    All assume that the outcome follows the marker as it did among the earlier treated patients.
    The intervals include the sampling error of both the earlier data and the new trial.

    Attributes:
        marker_only: If the treatment acts only through the marker, which is Prentice's criterion.
        same_residual: If its effect by other routes is that of the earlier treatment.
        same_proportion: If the marker carries the same share of its effect. The interval is
            Fieller's, and is unbounded if the earlier effect through the marker may be 0.
        across_trials: If the trial is exchangeable with those of the meta-analysis that g came
            from. It is None for a g from one trial.
        tipping_point: The residual effect at which the interval of `marker_only` would just fail to
            show a benefit. It has the sign of harm if `benefit_shown`, and else that of benefit.
        residual: The earlier treatment's residual effect, to set beside it.
        direction: The sign of a benefit, taken to be that of the earlier effect.
        outcome: The outcome in the reader's words.
        level: The level of the intervals.
    """

    marker_only: Estimate
    same_residual: Estimate
    same_proportion: Estimate
    across_trials: Estimate | None
    tipping_point: float
    residual: Estimate
    direction: int
    outcome: str
    level: float

    @property
    def benefit_shown(self) -> bool:
        """Whether the whole interval of `marker_only` lies on the side of benefit."""
        return self.direction * self.tipping_point < 0

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The predictions, by their assumptions' names."""
        return {name: each for name in ASSUMPTIONS if (each := getattr(self, name)) is not None}

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        names = *ASSUMPTIONS, "tipping_point", "benefit_shown", "residual"
        return jsonable({name: getattr(self, name) for name in names})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each prediction with its interval, on `ax` or on new axes, and return them."""
        from jaxsurrogate.render import plots

        ax = ax or plots.new_axes((6.4, 2.8))
        rows = [
            (f"If it {ASSUMPTIONS[name]}", each)
            for name, each in self.estimates.items()
            if math.isfinite(each.value)
        ]
        # Only Fieller's interval may be so long that it would squeeze the others.
        others = [each for name, each in self.estimates.items() if name != "same_proportion"]
        plots.forest(ax, rows, [0], shown=[end for each in others for end in each.ci])
        x = f"Effect on {self.outcome}, {plots.level_label(self.level)} interval"
        return plots.finish(ax, "The new treatment's predicted effect", x, legend=None)

    def _blocks(self) -> list[Block]:
        """Each prediction beside its assumption, and the tipping point."""
        shown = self.marker_only, self.same_residual
        scale = max(max(abs(each.value), each.se) for each in shown)
        rows = [
            [ASSUMPTIONS[name], figure(each.value, scale), interval(each.ci, scale)]
            for name, each in self.estimates.items()
        ]
        header = ["If the new treatment", "Effect", f"{100 * self.level:g}% interval"]
        return [
            Paragraph(
                f"The predicted effect on {self.outcome}, if its regression on the marker is that "
                "of the earlier treated patients:"
            ),
            Table(header, rows),
            Paragraph(_tipping_point(self, scale)),
        ]


def predict(
    g: Fitted, predictor: Predictor, trial: TrialData, score: Floats, level: float
) -> Prediction:
    """The predictions for a trial whose patients have this marker, or this score."""
    new, gradient = _effect_on_treated_mean(g, predictor, trial, score)
    delta, predictive = predictor.delta, predictor.delta_predictive

    def error(of_new: float, of_delta: float, of_predictive: float) -> Floats:
        """The independent parts of a combination's error. The new trial's comes first."""
        weights = of_new * gradient
        weights[[DELTA, PREDICTIVE]] = of_delta, of_predictive
        return np.append(of_new * new.se, predictor.covariance.influence(weights))

    def df(parts: Floats) -> float:
        return welch_df(np.array([parts[0] ** 2, parts[1:] @ parts[1:]]), [new.df, predictor.df])

    def wald(value: float, parts: Floats) -> Estimate:
        found = _distribution(value, parts, df(parts))
        return intervals.estimate(found, intervals.limits(found, level))

    same_proportion = Estimate(math.nan, math.nan, (-math.inf, math.inf))
    if abs(predictive) > _ROUNDING * predictor.covariance.se[DELTA]:
        ratio = new.value * delta / predictive
        parts = error(delta, new.value, -ratio) / predictive
        top = _distribution(new.value * delta, error(delta, new.value, 0), df(parts))
        bottom = _distribution(predictive, error(0, 0, 1), df(parts))
        ends = intervals.fieller(top, bottom, level)
        same_proportion = Estimate(ratio, float(np.linalg.norm(parts)), ends)
    marker_only, model = wald(new.value, error(1, 0, 0)), predictor.across_trials
    # The model takes a standard error as known, so that of a small trial is widened to suit its t.
    widened = new.se * intervals.critical_value(level, new.df) / intervals.critical_value(level)
    return Prediction(
        marker_only=marker_only,
        same_residual=wald(new.value + delta - predictive, error(1, 1, -1)),
        same_proportion=same_proportion,
        across_trials=model.predictive(new.value, widened).estimate(level) if model else None,
        tipping_point=-marker_only.ci[g.direction < 0],
        residual=wald(delta - predictive, error(0, 1, -1)),
        direction=g.direction,
        outcome=g.label(g.origin.outcome),
        level=level,
    )


def _distribution(value: float, parts: Floats, df: float) -> "SamplingDistribution":
    # Here, since applying a saved g needs no JAX.
    from jaxsurrogate.inference.distribution import SamplingDistribution
    from jaxsurrogate.inference.units import SamplingUnits

    return SamplingDistribution("delta", value, parts, units=SamplingUnits(len(parts), df))


def _effect_on_treated_mean(
    g: Fitted, predictor: Predictor, trial: TrialData, score: Floats
) -> tuple[Difference, Floats]:
    """The new trial's effect on m_1, and its derivative in each of the predictor's estimates."""
    grid, m = g.curve.grid, np.append(predictor.treated_mean, 0)
    cell, offset = grid.locate(score)
    rise = m[cell + 1] - m[cell]
    found = difference(m[cell] + offset * rise, trial)
    left, right = found.loadings * (1 - offset), found.loadings * offset
    nodes = np.bincount(cell, left, len(m)) + np.bincount(cell + 1, right, len(m))
    parts = [np.zeros(FIRST_NODE), nodes[:-1]]
    if g.score is not None:
        # A change in the score moves a patient along m_1, which is flat beyond the knots.
        inside = (score > grid.knots[0]) & (score < grid.knots[-1])
        slopes = rise[inside] / np.diff(grid.knots)[cell[inside]]
        markers, weights = trial.raw_markers[inside], found.loadings[inside] * slopes
        if isinstance(g.score, LinearScore):
            assert predictor.centres is not None
            parts.append(weights @ g.score.derivatives(markers, predictor.centres))
        else:
            assert predictor.pullback is not None
            parts.append(predictor.pullback(markers, weights))
    return found, np.concatenate(parts)


ASSUMPTIONS = {
    "marker_only": "acts only through the marker",
    "same_residual": "has the same residual effect",
    "same_proportion": "has the same predicted share",
    "across_trials": "is like those of the earlier trials",
}


def _tipping_point(predicted: Prediction, scale: float) -> str:
    point, residual = figure(predicted.tipping_point, scale), predicted.residual
    effect = f"a residual effect of {point}, by routes other than the marker,"
    finding = (
        f"Tipping point: {effect} would leave no benefit shown."
        if predicted.benefit_shown
        else f"No benefit through the marker is shown: it would take {effect} to show one."
    )
    whose = "trial's" if predicted.across_trials is None else "trials' average"
    return (
        f"{finding} The earlier {whose} residual effect was {figure(residual.value, scale)} "
        f"({interval(residual.ci, scale)})."
    )
