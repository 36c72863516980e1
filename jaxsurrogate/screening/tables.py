"""Several markers, horizons, landmarks and subgroups of one trial, side by side."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import pandas as pd

from jaxsurrogate.comparison.comparison import Comparison
from jaxsurrogate.comparison.differences import differences
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.results import Results
from jaxsurrogate.fit.evaluate import Fit
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.next_trial.sizing import Goal, Size, Sizes
from jaxsurrogate.render.displayable import RESULT_FORMAT, estimates_frame, jsonable
from jaxsurrogate.screening.subgroups import JointTest, contrast
from jaxsurrogate.support.problems import InputError, Notice, by_severity
from jaxsurrogate.support.text import quote


class Cell(NamedTuple):
    """One analysis. The horizon is None without censoring, and the subgroup None without `by`."""

    surrogate: str
    horizon: float | None
    subgroup: str | None = None

    @property
    def landmark(self) -> None:
        """A lone landmark does not set an analysis apart."""

    def pair(self, first: str, second: str, surrogate: str | None) -> "Pair":
        """The key of a difference at this horizon."""
        return Pair(first, second, surrogate, self.horizon)


class LandmarkCell(NamedTuple):
    """One analysis of a screen with several landmarks."""

    surrogate: str
    horizon: float | None
    subgroup: str | None
    landmark: float | None

    def pair(self, first: str, second: str, surrogate: str | None) -> "LandmarkPair":
        """The key of a difference at this horizon and landmark."""
        return LandmarkPair(first, second, surrogate, self.horizon, self.landmark)


class Pair(NamedTuple):
    """Two markers, with `surrogate` None; or two subgroups."""

    first: str
    second: str
    surrogate: str | None
    horizon: float | None


class LandmarkPair(NamedTuple):
    """The same at one of several landmarks."""

    first: str
    second: str
    surrogate: str | None
    horizon: float | None
    landmark: float | None


AnyCell = Cell | LandmarkCell


class Analysis(NamedTuple):
    """All that is computed for a cell."""

    results: Results
    fit: Fit
    comparison: Comparison

    def estimates(self) -> dict[str, Estimate]:
        """The cell's rows of a screen's table."""
        last = self.results.estimates("rp", "pte_predictive")
        return {"delta": self.fit.delta} | self.comparison.estimates | last


class Split(NamedTuple):
    """The column of subgroups, the undivided trials, and what dividing them had to say."""

    by: str
    whole: dict[AnyCell, TrialData]
    notices: Sequence[Notice]


class ScreenTables:
    """A screen's analyses and their differences. `Screen` shows them, and lists the members."""

    def __init__(self, analyses: dict[AnyCell, Analysis], split: Split | None = None) -> None:
        self._analyses, self._split = analyses, split
        self.by = None if split is None else split.by
        # One reading of the data gave every analysis the labels of all.
        self.label = next(iter(analyses.values())).fit.about.trial.label
        self.estimates = {cell: each.estimates() for cell, each in analyses.items()}
        self.pairs: dict[Pair | LandmarkPair, dict[str, Estimate]] = {}
        self._tests: dict[AnyCell, dict[str, JointTest]] = {}
        if split is None:
            self._compare_markers()
        else:
            self._compare_subgroups(split.whole)
        across = ["first", "second", "surrogate"] if split else ["first", "second"]
        self.differences: pd.DataFrame = estimates_frame(*self._rows(self.pairs, across))
        tests, index = self._rows(self._tests, ["surrogate"])
        self.tests = pd.DataFrame(list(tests.values()), index, JointTest._fields)
        self.warnings: list[Notice] = by_severity(
            [*(split.notices if split else ()), *self._merged_warnings()]
        )

    def at_sizes(self, n_bar: Sequence[int]) -> "ScreenTables":
        """The same analyses, with RP at these sizes."""
        analyses = {
            cell: each._replace(results=each.results.with_options(n_bar=n_bar))
            for cell, each in self._analyses.items()
        }
        return ScreenTables(analyses, self._split)

    def _levels(self, name: str) -> list[Any]:
        return list(dict.fromkeys(getattr(cell, name) for cell in self._analyses))

    def _compare_markers(self) -> None:
        for first, second in combinations(self._levels("surrogate"), 2):
            for cell, one in self._analyses.items():
                if cell.surrogate == first:
                    other = self._analyses[cell._replace(surrogate=second)]
                    found = differences(one.results, other.results)
                    self.pairs[cell.pair(first, second, None)] = found

    def _compare_subgroups(self, whole: dict[AnyCell, TrialData]) -> None:
        for cell, trial in whole.items():
            own = {label: cell._replace(subgroup=label) for label in self._levels("subgroup")}
            found = contrast({k: self._analyses[each].results for k, each in own.items()}, trial)
            self.pairs |= {cell.pair(*k, cell.surrogate): each for k, each in found.pairs.items()}
            self._tests[cell] = found.tests

    @cached_property
    def sizes(self) -> dict[AnyCell, tuple[Size, Size]]:
        """For each analysis, a next trial's size for 80% power on g, and on the outcome."""
        found = {cell: Sizes(each.results, Goal()) for cell, each in self._analyses.items()}
        return {cell: (each.for_power("g"), each.for_power("y")) for cell, each in found.items()}

    def fit(
        self,
        surrogate: str,
        horizon: float | None = None,
        subgroup: Any = None,
        landmark: float | None = None,
    ) -> Fit:
        """One analysis in full, as `evaluate` gives it. A lone horizon need not be named."""
        horizons = self._levels("horizon")
        horizon = horizons[0] if horizon is None and len(horizons) == 1 else horizon
        group = None if subgroup is None else str(subgroup)
        wanted = LandmarkCell(str(surrogate), horizon, group, landmark)
        for cell, analysis in self._analyses.items():
            own = analysis.fit.about.trial.columns.landmark
            if cell[:3] == wanted[:3] and landmark in (cell.landmark, own):
                return analysis.fit
        raise InputError(
            f"This screen has no analysis of {describe_cells([wanted])}. It has "
            f"{describe_cells(self._analyses)}."
        )

    def to_frame(self) -> pd.DataFrame:
        """Δ, PTE, the comparators, each RP and `pte_predictive`: `value`, `se`, `lower`, `upper`.

        It is indexed by `subgroup`, `surrogate`, `horizon` and `estimand`.
        """
        names = ["surrogate"] if self.by is None else ["subgroup", "surrogate"]
        return estimates_frame(*self._rows(self.estimates, names))

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of strict JSON, with None for an unbounded end."""
        analyses = [
            cell._asdict() | each.fit.to_dict() | each.comparison.to_dict() | self._size(cell)
            for cell, each in self._analyses.items()
        ]
        pairs = [pair._asdict() | self._nested(found) for pair, found in self.pairs.items()]
        tests = [
            {name: value for name, value in cell._asdict().items() if name != "subgroup"}
            | self._nested({name: test._asdict() for name, test in found.items()})
            for cell, found in self._tests.items()
        ]
        return jsonable(
            {"format": RESULT_FORMAT, "analyses": analyses}
            | {"differences": pairs, "warnings": self.warnings, "by": self.by, "tests": tests}
        )

    def _size(self, cell: AnyCell) -> dict[str, Any]:
        return {} if cell.landmark is None else {"n_for_power": self.sizes[cell][0]._asdict()}

    def _nested(self, found: Mapping[str, Any]) -> dict[str, Any]:
        """The RPs under one key, as a fit's JSON has them."""
        sizes = next(iter(self._analyses.values())).fit.about.options.rp_sizes
        shares = {name: each for name, each in found.items() if name not in sizes}
        return shares | {"rp": {n: found[name] for name, n in sizes.items()}}

    def _rows(self, groups: Mapping[Any, Any], names: list[str]) -> tuple[dict[Any, Any], Any]:
        """The groups' entries and their index. Those of the first release keep their places."""
        names = names + [name for name in ("horizon", "landmark") if self._levels(name) != [None]]
        rows = [
            ((*(getattr(key, name) for name in names), estimand), each)
            for key, group in groups.items()
            for estimand, each in group.items()
        ]
        if self.by is None:
            rows.sort(key=lambda row: row[0][-1] == "pte_predictive")
        ordered = dict(rows)
        return ordered, pd.MultiIndex.from_tuples(list(ordered), names=[*names, "estimand"])

    def _merged_warnings(self) -> list[Notice]:
        about: dict[Notice, list[AnyCell]] = defaultdict(list)
        for cell, analysis in self._analyses.items():
            for notice in analysis.comparison.warnings:
                about[notice].append(cell)
        return [
            notice
            if len(cells) == len(self._analyses)
            else Notice(
                notice.code,
                f"{describe_cells(cells, self.label)}: {notice.message}",
                notice.severity,
            )
            for notice, cells in about.items()
        ]


def describe_cells(cells: Iterable[AnyCell], label: Callable[[str], str] = str) -> str:
    """Analyses as a message names them."""
    horizons: dict[str, list[str]] = defaultdict(list)
    for cell in cells:
        marker, horizon, subgroup = cell[:3]
        shown = f"{horizon:g}" if isinstance(horizon, float) else str(horizon)
        name = quote(label(marker))
        name += "" if subgroup is None else f" in subgroup {quote(subgroup)}"
        name += (
            ""
            if cell.landmark is None
            else f" with the landmark {cell.landmark}".removesuffix(".0")
        )
        horizons[name] += [] if horizon is None else [shown]
    return " and ".join(
        f"{name} at {', '.join(times)}" if times else name for name, times in horizons.items()
    )
