"""Several markers and horizons, analysed on the same patients."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import pandas as pd

from jaxsurrogate.analysis.comparing.comparison import Comparison
from jaxsurrogate.analysis.comparing.differences import differences
from jaxsurrogate.analysis.fit import Fit, estimates_frame
from jaxsurrogate.data.load import Reading, load_trials
from jaxsurrogate.data.trial import Columns, Trial
from jaxsurrogate.engine import record
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import compute
from jaxsurrogate.engine.setup import set_up
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.displayable import Displayable, jsonable
from jaxsurrogate.support.keywords import build, several
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.progress import progress_bar
from jaxsurrogate.support.text import quote

MAX_ANALYSES = 200

Cell = tuple[str, float | None]
"""A marker and a horizon, which is None for an uncensored outcome."""


class Screen(Displayable):
    """What `screen` returns. Print it for tables by marker and horizon.

    With an uncensored outcome, the tables and `fit` have no horizon.

    Attributes:
        differences: The first marker's PTE and RPs less the second's, for each pair. Indexed by
            `first`, `second`, `horizon` and `estimand`, with columns as in `to_frame`.
        warnings: Every analysis's, each message led by the markers and horizons it is about.
    """

    _view = "screen"

    def __init__(self, comparisons: dict[Cell, Comparison]) -> None:
        self._comparisons = comparisons
        self._markers = list(dict.fromkeys(marker for marker, _ in comparisons))
        self._horizons = list(dict.fromkeys(horizon for _, horizon in comparisons))
        self._estimates = {cell: _estimates(each) for cell, each in comparisons.items()}
        self._differences = {
            (*pair, horizon): differences(*(self.fit(name, horizon)._results for name in pair))
            for pair in combinations(self._markers, 2)
            for horizon in self._horizons
        }
        self.differences: pd.DataFrame = self._frame(self._differences, "first", "second")
        self.warnings: list[Notice] = self._merged_warnings()

    def fit(self, surrogate: str, horizon: float | None = None) -> Fit:
        """One analysis in full, as `evaluate` gives it. A lone horizon need not be named."""
        if horizon is None and len(self._horizons) == 1:
            horizon = self._horizons[0]
        for cell, comparison in self._comparisons.items():
            if cell == (surrogate, horizon):
                return comparison._fit
        raise InputError(
            f"This screen has no analysis of {_describe([(surrogate, horizon)])}. It has "
            f"{_describe(self._comparisons)}."
        )

    def to_frame(self) -> pd.DataFrame:
        """Δ, PTE, the comparators and each RP, with columns `value`, `se`, `lower` and `upper`.

        It is indexed by `surrogate`, `horizon` and `estimand`.
        """
        return self._frame(self._estimates, "surrogate")

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON, with None for an unbounded end."""
        analyses = [
            {"surrogate": marker, "horizon": horizon} | each._fit.to_dict() | each.to_dict()
            for (marker, horizon), each in self._comparisons.items()
        ]
        pairs = [
            {"first": first, "second": second, "horizon": horizon, "pte": found["pte"]}
            | {"rp": {name[3:]: each for name, each in found.items() if name != "pte"}}
            for (first, second, horizon), found in self._differences.items()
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
        return frame.droplevel("horizon") if self._horizons == [None] else frame

    def _merged_warnings(self) -> list[Notice]:
        about: dict[Notice, list[Cell]] = defaultdict(list)
        for cell, comparison in self._comparisons.items():
            for notice in comparison.warnings:
                about[notice].append(cell)
        return [
            notice
            if len(cells) == len(self._comparisons)
            else Notice(notice.code, f"{_describe(cells)}: {notice.message}")
            for notice, cells in about.items()
        ]


def _estimates(comparison: Comparison) -> dict[str, Estimate]:
    fit = comparison._fit
    powers = {f"rp_{n}": fit.rp(n) for n in fit._results.setup.options.n_bar}
    return {"delta": fit.delta} | comparison.estimates | powers


def _describe(cells: Iterable[Cell]) -> str:
    horizons: dict[str, list[str]] = defaultdict(list)
    for marker, horizon in cells:
        shown = f"{horizon:g}" if isinstance(horizon, float) else str(horizon)
        horizons[quote(marker)] += [] if horizon is None else [shown]
    return " and ".join(
        f"{name} at {', '.join(times)}" if times else name for name, times in horizons.items()
    )


def _analyse(trial: Trial, options: Options) -> Comparison:
    try:
        return Comparison(Fit(compute(set_up(trial, options))))
    except InputError as error:
        where = _describe([(trial.columns.surrogate, trial.columns.horizon)])
        raise InputError(f"{where}: {error}") from None


def screen(
    data: Any,
    *,
    surrogate: str | Sequence[str],
    arm: str,
    outcome: str | None = None,
    horizon: float | Sequence[float] | None = None,
    **options: Any,
) -> Screen:
    """PTE, RP and the comparators for several markers and horizons, and the markers' differences.

    A row that one analysis cannot use is dropped from all, so that they share their patients.

    Args:
        data: As for `evaluate`.
        surrogate: The markers' columns.
        arm: The column of randomised arms.
        outcome: The outcome's column, if it is not censored.
        horizon: For a censored outcome, the times at which to be event-free.
        **options: As for `evaluate`. They apply to every analysis.
    """
    markers, horizons = several("surrogate", surrogate), several("horizon", horizon)
    if len(markers) * len(horizons) > MAX_ANALYSES:
        raise InputError(
            f"markers × horizons is {len(markers) * len(horizons):,}, and the limit is "
            f"{MAX_ANALYSES}. Screen them in groups."
        )
    keywords = {"surrogate": markers[0], "arm": arm, "outcome": outcome, **options}
    columns, reading, chosen = build(keywords, Columns, Reading, Options)
    requests = [replace(columns, surrogate=s, horizon=t) for s in markers for t in horizons]
    trials = {
        (trial.columns.surrogate, trial.columns.horizon): trial
        for trial in load_trials(data, requests, reading=reading)
    }
    comparisons = {}
    with progress_bar("Analysing", len(trials), chosen.progress) as advance:
        for cell, trial in trials.items():
            comparisons[cell] = _analyse(trial, replace(chosen, progress=False))
            advance(1)
    return Screen(comparisons)
