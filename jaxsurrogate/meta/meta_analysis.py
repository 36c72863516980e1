"""The result of a meta-analysis, and the call that takes a table of effects."""

import os
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

from jaxsurrogate.data.reading import Reading
from jaxsurrogate.meta.model import TrialLevelModel
from jaxsurrogate.meta.options import EffectColumns, MetaOptions
from jaxsurrogate.meta.prediction import MetaPrediction
from jaxsurrogate.meta.published import read_effects
from jaxsurrogate.meta.view import conclusion, describe, methods
from jaxsurrogate.render.blocks import Block
from jaxsurrogate.render.displayable import Displayable, jsonable
from jaxsurrogate.support.keywords import build, takes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


FORMAT = 1


@dataclass(frozen=True, eq=False)
class EffectsArguments(Reading, MetaOptions, EffectColumns):
    """The arguments of `MetaAnalysis.from_effects`."""

    table: Annotated[
        object, "A file's path, a frame or a dict, with a row for each trial or for each endpoint."
    ]


class MetaAnalysis(TrialLevelModel, Displayable):
    """Whether effects on a marker predict effects on the outcome, across trials.

    Estimates are posterior medians of a bivariate random-effects model, with equal-tailed
    intervals. An `se` is half the width of the central 68% interval. Where the correlation of
    the estimation errors is unknown, each interval spans those in `sensitivity`, and each estimate
    is that at the middle of the range. The line between two ratios is one between their logarithms.

    Attributes:
        correlation: The correlation of the trials' true effects on the marker and the outcome.
        threshold: The surrogate threshold effect: the true effect on the marker beyond which the
            prediction interval shows a benefit. It is a ratio if the marker's effects are. None
            unless the marker is `correlated` and `benefit` is known.
        identified: False if the trials are too few to estimate the correlation.
        correlated: True if the correlation is identified and its interval excludes 0. With early
            failures, the marker must also add to early survival.
        early_survival: With failures before the landmark, the correlation that survival to it has
            `alone`, and the partial correlation that is `added` by the marker. Otherwise None.
        benefit: `"higher"` or `"lower"`: which effects on the outcome are taken to be good. None
            if that is unclear.
        prior_scales: The scales of the half-normal priors of the between-trial SDs, for the
            marker and for the outcome.
        transformation: g, learned within all the trials. Its test of a new trial gives
            `predicted.across_trials`. None for a table, and for conventional effects.
        left_out: Why each trial that is not analysed was left out, by its name.
        warnings: What to know before relying on the results.
        settings: The keywords that repeat the analysis, and the versions that ran it.
    """

    def _blocks(self) -> list[Block]:
        return describe(self)

    @staticmethod
    @takes(EffectsArguments)
    def from_effects(table: object, **keywords: object) -> "MetaAnalysis":
        """Analyse a table of published effects, such as hazard ratios with their intervals."""
        columns, reading, options = build(keywords, EffectColumns, Reading, MetaOptions)
        trials, notices, left_out = read_effects(table, columns, reading)
        settings = asdict(columns) | asdict(reading)
        return MetaAnalysis(trials, options, settings=settings, warnings=notices, left_out=left_out)

    @property
    def conclusion(self) -> str:
        """The finding in a few sentences."""
        return conclusion(self)

    def methods(self) -> str:
        """A paragraph for a paper or a submission, which says what this analysis did."""
        return methods(self)

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON."""
        frames = {
            "effects": self.effects,
            "leave_one_out": self.leave_one_out,
            "sensitivity": self.sensitivity,
        }
        records = {
            name: None if frame is None else frame.reset_index().to_dict("records")
            for name, frame in frames.items()
        }
        return jsonable(
            {
                "format": FORMAT,
                "conclusion": self.conclusion,
                "identified": self.identified,
                "correlated": self.correlated,
                **self.estimates,
                "threshold": self.threshold,
                "benefit": self.benefit,
                **records,
                "left_out": self.left_out,
                "prior_scales": self.prior_scales,
                "warnings": self.warnings,
                "settings": self.settings,
                "regression": self.regression._asdict(),
                "marker_scale": self.trials.marker_scale._asdict(),
                "outcome_scale": self.trials.outcome_scale._asdict(),
                "threshold_sensitivity": self.threshold_sensitivity,
            }
        )

    def plot(self, kind: str = "effects", ax: "Axes | None" = None) -> "Axes":
        """Draw a plot, and return its axes.

        Args:
            kind: `"effects"` for the trials' effects with the prediction band and the threshold,
                or `"forest"` for the leave-one-trial-out predictions.
            ax: The axes to draw on; by default new ones.
        """
        from jaxsurrogate.meta.plots import plot_meta

        return plot_meta(self, kind, ax)

    def report(
        self, path: str | os.PathLike[str], predict: MetaPrediction | str | None = None
    ) -> None:
        """Write a self-contained HTML report.

        Args:
            path: Where to write it.
            predict: A new trial to include: what `predict` returned, or text that it takes.
        """
        from jaxsurrogate.meta.report import write_report

        if not isinstance(predict, MetaPrediction | None):
            predict = self.predict(predict)
        write_report(self, path, predict)
