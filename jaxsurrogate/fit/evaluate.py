"""The calls that analyse one marker, and their result."""

import os
from dataclasses import dataclass
from typing import Annotated, Any

import pandas as pd

from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.curve_variance import compile_curve_variance_ahead
from jaxsurrogate.engine.estimator import Estimator
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import compute, final_bandwidth
from jaxsurrogate.engine.setup import set_up
from jaxsurrogate.fit.evaluation import Evaluation, announced
from jaxsurrogate.fit.methods import methods_text
from jaxsurrogate.fit.view import describe
from jaxsurrogate.render import text
from jaxsurrogate.render.blocks import Block
from jaxsurrogate.render.displayable import Displayable
from jaxsurrogate.support.keywords import build, takes
from jaxsurrogate.support.problems import InputError


class Fit(Evaluation, Displayable):
    """What `evaluate` returns. Print it for a summary.

    Attributes:
        delta: Δ, the treated mean of the outcome less the control mean.
        delta_g: Δ_g, the same for g(S).
        pte: Δ_g / Δ, the proportion of the treatment effect that g(S) explains.
        pte_predictive: The part of Δ that the treated arm's relation of outcome to marker predicts.
            Unlike PTE, it is 0 for a marker that is unrelated to the outcome within arms.
        sigma: σ, so that a planned trial of n patients estimates Δ with SE σ / √n.
        sigma_g: σ_g, the same for Δ_g.
        effect_size_y: The standardised effect Δ / σ, positive in the observed direction.
        effect_size_g: Δ_g / σ_g, signed likewise.
        score: With several markers, their coefficients and what each adds; otherwise None.
        warnings: Each has a `code`, a `message` and a `severity`. The most severe come first.
    """

    @announced("Summing up")
    def _blocks(self) -> list[Block]:
        return describe(self)

    @announced("Summing up")
    def summary(self, detail: bool = False) -> str:
        """The text that `print` shows or, with `detail`, the long one."""
        return text.render(describe(self, detail))

    @announced("Drawing")
    def plot(self, kind: str = "overview", *, ax: Any = None, **options: Any) -> Any:
        """Draw the overview and return its figure, or draw one plot and return its axes.

        Args:
            kind: `"overview"`, `"transformation"`, `"power"`, `"comparators"`, `"c1"`, `"c2"`,
                `"bandwidth"`, `"draws"`, `"influence"`, `"tipping"`, `"score"` or `"parts"`.
            ax: The matplotlib axes to draw one plot on; by default new ones.
            **options: As docs/how-to/plots.md lists for each kind.
        """
        if kind in ("overview", "transformation") and not self.about.own_g:
            compile_curve_variance_ahead(self._results.setup)  # Importing matplotlib takes as long.
        from jaxsurrogate.fit.plots import plot_fit

        return plot_fit(self, kind, ax, **options)

    def methods(self) -> str:
        """A paragraph for a paper or an analysis plan, followed by its references.

        It gives this analysis's patients, estimands, options, assumptions and version.
        """
        return methods_text(self.about)

    @announced("Writing the report")
    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the findings, plots, settings and methods as one self-contained HTML page."""
        from jaxsurrogate.fit.report import write_report

        write_report(self, path)


@dataclass(frozen=True, eq=False)
class Arguments(Options, Reading, Columns):
    """The signature of the calls below."""

    data: Annotated[
        Any, "A file's path, a pandas or polars frame, a dict of arrays, or a list of them to join."
    ]


def read_request(data: Any, keywords: dict[str, Any]) -> tuple[TrialData, Options]:
    """Check a call's keywords, then read its data."""
    columns, reading, options = build(keywords, Columns, Reading, Options)
    return load_trial(data, columns, reading=reading), options


@takes(Arguments)
def evaluate(data: Any, **options: Any) -> Fit:
    """Estimate g_opt, the proportion of the treatment effect it explains, and its relative power.

    Most analyses need only `outcome`, `surrogate` and `arm`. For a censored outcome give `time`,
    `event`, `horizon` and `landmark` in place of `outcome`. Every other keyword has a default.

    Raises:
        InputError: If the data or an option cannot be used. It names the cause and the remedy.
    """
    return Fit(compute(set_up(*read_request(data, options))))


@takes(Arguments)
def estimator(data: Any, **options: Any) -> Estimator:
    """Prepare a trial as `evaluate` would, and return θ(weights, bandwidth).

    The result is a pytree, and `Estimator.stack` joins those of several trials for `jax.vmap`.
    """
    setup = set_up(*read_request(data, options))
    return Estimator(final_bandwidth(setup)[0] if setup.provisional else setup)


@takes(Arguments)
def compare(data: Any, **options: Any) -> pd.DataFrame:
    """PTE beside the estimators of Wang et al. 2020, Parast, Wang and Taylor, and Freedman.

    This is `evaluate(...).compare()` as a frame, and `se` applies to every row. To compare markers,
    horizons or subgroups, use `screen`.

    Returns:
        Rows `pte`, `pte_wang2020`, `pte_parast`, `pte_wang_taylor` and `pte_freedman`, and columns
        `value`, `se`, `lower` and `upper`. `attrs["warnings"]` lists the warnings, each with a
        `code` and a `message`.
    """
    if any(isinstance(options.get(name), list | tuple) for name in ("surrogate", "horizon")):
        raise InputError("compare takes one marker and one horizon. For several, use js.screen.")
    return evaluate(data, **options).compare().to_frame()
