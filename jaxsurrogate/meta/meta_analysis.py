"""The result of a meta-analysis, and the call that takes a table of effects."""

import os
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

from jaxsurrogate.data.reading import Reading
from jaxsurrogate.meta.model import TrialLevelModel
from jaxsurrogate.meta.options import EffectColumns, MetaOptions
from jaxsurrogate.meta.published import read_effects
from jaxsurrogate.meta.view import conclusion, describe
from jaxsurrogate.render.blocks import Block
from jaxsurrogate.render.displayable import Displayable, jsonable
from jaxsurrogate.support.keywords import build, takes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


FORMAT = 1


@dataclass(frozen=True, eq=False)
class EffectsArguments(Reading, MetaOptions, EffectColumns):
    """The arguments of `MetaAnalysis.from_effects`."""

    table: Annotated[object, "A file's path, a frame or a dict, with a row for each trial."]


class MetaAnalysis(TrialLevelModel, Displayable):
    """Whether effects on a marker predict effects on the outcome, across trials.

    Estimates are posterior medians of a bivariate random-effects model, with equal-tailed
    intervals. An `se` is half the width of the central 68% interval. Where the correlation of
    the estimation errors is unknown, each interval spans those in `sensitivity`.

    Attributes:
        correlation: The correlation of the trials' true effects on the marker and the outcome.
        r2: Its square, the trial-level R².
        slope: The change in the true effect on the outcome for a unit of that on the marker.
        threshold: The surrogate threshold effect: the true effect on the marker beyond which the
            prediction interval shows a benefit. None unless the marker is `correlated`.
        identified: False if the trials are too few, or their effects too alike, to estimate the
            correlation.
        correlated: True if the correlation is identified and its interval excludes 0.
        benefit: `"higher"` or `"lower"`: which effects on the outcome are taken to be good.
        prior_scales: The scales of the half-normal priors of the between-trial SDs, for the
            marker and for the outcome.
        transformation: g, learned within all the trials. Its test of a new trial gives
            `predicted.across_trials`. None for a table of effects.
        left_out: Why each trial that is not analysed was left out, by its name.
        warnings: What to know before relying on the results.
        settings: The keywords that repeat the analysis, and the versions that ran it.
    """

    def _blocks(self) -> list[Block]:
        return describe(self)

    @staticmethod
    @takes(EffectsArguments)
    def from_effects(table: object, **keywords: object) -> "MetaAnalysis":
        """Analyse published effects on any scale, such as log hazard ratios."""
        columns, reading, options = build(keywords, EffectColumns, Reading, MetaOptions)
        trials, notices, left_out = read_effects(table, columns, reading)
        settings = asdict(columns) | asdict(reading)
        return MetaAnalysis(trials, options, settings=settings, warnings=notices, left_out=left_out)

    @property
    def conclusion(self) -> str:
        """The finding in a few sentences."""
        return conclusion(self)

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

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML report."""
        from jaxsurrogate.meta.report import write_report

        write_report(self, path)
