"""Several markers and horizons, analysed on the same patients."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Annotated, Any, NamedTuple

import pandas as pd

from jaxsurrogate.analysis.comparing.comparison import Comparison
from jaxsurrogate.analysis.comparing.differences import differences
from jaxsurrogate.analysis.evaluate import Arguments
from jaxsurrogate.analysis.fit import Fit
from jaxsurrogate.analysis.frames import estimates_frame
from jaxsurrogate.data.load import load_trials
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.trial import Columns, Trial
from jaxsurrogate.engine import record
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import Results, compute
from jaxsurrogate.engine.setup import set_up
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.displayable import Displayable, jsonable
from jaxsurrogate.support.keywords import build, several, takes
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.progress import progress_bar
from jaxsurrogate.support.text import quote

MAX_ANALYSES = 200

Cell = tuple[str, float | None]
"""A marker and a horizon, which is None for an uncensored outcome."""


class _Analysis(NamedTuple):
    results: Results
    fit: Fit
    comparison: Comparison

    def estimates(self) -> dict[str, Estimate]:
        powers = {name: self.fit.rp(n) for name, n in self.fit.about.options.rp_sizes.items()}
        return {"delta": self.fit.delta} | self.comparison.estimates | powers


class Screen(Displayable):
    """What `screen` returns. Print it for tables by marker and horizon.

    With an uncensored outcome, the tables and `fit` have no horizon.

    Attributes:
        markers: The markers' names.
        horizons: The horizons; `[None]` for an uncensored outcome.
        differences: The first marker's PTE and RPs less the second's, for each pair. Indexed by
            `first`, `second`, `horizon` and `estimand`, with columns as in `to_frame`.
        estimates: The rows of `to_frame` as `Estimate`s, by (marker, horizon) and then by name.
        pairs: Those of `differences`, by (first, second, horizon) and then by name.
        warnings: Every analysis's, each message led by the markers and horizons it is about.
    """

    _view = "screen"

    def __init__(self, analyses: dict[Cell, _Analysis]) -> None:
        self._analyses = analyses
        self.markers = list(dict.fromkeys(marker for marker, _ in analyses))
        self.horizons = list(dict.fromkeys(horizon for _, horizon in analyses))
        self.estimates = {cell: each.estimates() for cell, each in analyses.items()}
        self.pairs = {
            (*pair, horizon): differences(*(analyses[name, horizon].results for name in pair))
            for pair in combinations(self.markers, 2)
            for horizon in self.horizons
        }
        self.differences: pd.DataFrame = self._frame(self.pairs, "first", "second")
        self.warnings: list[Notice] = self._merged_warnings()

    def fit(self, surrogate: str, horizon: float | None = None) -> Fit:
        """One analysis in full, as `evaluate` gives it. A lone horizon need not be named."""
        if horizon is None and len(self.horizons) == 1:
            horizon = self.horizons[0]
        for cell, analysis in self._analyses.items():
            if cell == (surrogate, horizon):
                return analysis.fit
        raise InputError(
            f"This screen has no analysis of {_describe([(surrogate, horizon)])}. It has "
            f"{_describe(self._analyses)}."
        )

    def to_frame(self) -> pd.DataFrame:
        """Δ, PTE, the comparators and each RP, with columns `value`, `se`, `lower` and `upper`.

        It is indexed by `surrogate`, `horizon` and `estimand`.
        """
        return self._frame(self.estimates, "surrogate")

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON, with None for an unbounded end."""
        analyses = [
            {"surrogate": marker, "horizon": horizon}
            | each.fit.to_dict()
            | each.comparison.to_dict()
            for (marker, horizon), each in self._analyses.items()
        ]
        pairs = [
            {"first": first, "second": second, "horizon": horizon, "pte": found["pte"]}
            | {"rp": {name[3:]: each for name, each in found.items() if name != "pte"}}
            for (first, second, horizon), found in self.pairs.items()
        ]
        return jsonable(
            {"format": record.FORMAT, "analyses": analyses}
            | {"differences": pairs, "warnings": self.warnings}
        )

    def _frame(self, groups: dict[Any, dict[str, Estimate]], *markers: str) -> pd.DataFrame:
        rows: dict[Any, Estimate] = {
            (*key, name): each for key, group in groups.items() for name, each in group.items()
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=[*markers, "horizon", "estimand"])
        frame = estimates_frame(rows).set_axis(index)
        return frame.droplevel("horizon") if self.horizons == [None] else frame

    def _merged_warnings(self) -> list[Notice]:
        about: dict[Notice, list[Cell]] = defaultdict(list)
        for cell, analysis in self._analyses.items():
            for notice in analysis.comparison.warnings:
                about[notice].append(cell)
        return [
            notice
            if len(cells) == len(self._analyses)
            else Notice(notice.code, f"{_describe(cells)}: {notice.message}")
            for notice, cells in about.items()
        ]


def _describe(cells: Iterable[Cell]) -> str:
    horizons: dict[str, list[str]] = defaultdict(list)
    for marker, horizon in cells:
        shown = f"{horizon:g}" if isinstance(horizon, float) else str(horizon)
        horizons[quote(marker)] += [] if horizon is None else [shown]
    return " and ".join(
        f"{name} at {', '.join(times)}" if times else name for name, times in horizons.items()
    )


def _analyse(trial: Trial, options: Options) -> _Analysis:
    try:
        results = compute(set_up(trial, options))
        fit = Fit(results)
        return _Analysis(results, fit, fit.compare())
    except InputError as error:
        where = _describe([(trial.marker_label, trial.columns.horizon)])
        raise InputError(f"{where}: {error}") from None


@dataclass(frozen=True, eq=False, kw_only=True)
class _Arguments(Arguments):
    surrogate: Annotated[str | Sequence[str], "The markers' columns. Each is analysed on its own."]
    horizon: Annotated[
        float | Sequence[float] | None, "For a censored outcome, the times to be event-free at."
    ] = None  # type: ignore[assignment]


@takes(_Arguments)
def screen(data: Any, surrogate: Any, horizon: Any, **options: Any) -> Screen:
    """PTE, RP and the comparators for several markers and horizons, and the markers' differences.

    A row that one analysis cannot use is dropped from all, so that they share their patients.
    The options apply to every analysis.
    """
    markers, horizons = several("surrogate", surrogate), several("horizon", horizon)
    if len(markers) * len(horizons) > MAX_ANALYSES:
        raise InputError(
            f"markers × horizons is {len(markers) * len(horizons):,}, and the limit is "
            f"{MAX_ANALYSES}. Screen them in groups."
        )
    keywords = {"surrogate": markers[0], **options}
    columns, reading, chosen = build(keywords, Columns, Reading, Options)
    requests = [replace(columns, surrogate=s, horizon=t) for s in markers for t in horizons]
    trials = {
        (trial.marker_label, trial.columns.horizon): trial
        for trial in load_trials(data, requests, reading=reading)
    }
    analyses = {}
    with progress_bar("Analysing", len(trials), chosen.progress) as advance:
        for cell, trial in trials.items():
            analyses[cell] = _analyse(trial, replace(chosen, progress=False))
            advance(1)
    return Screen(analyses)
