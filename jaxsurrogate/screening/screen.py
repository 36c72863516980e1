"""The call that analyses several markers, horizons and subgroups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

from jaxsurrogate.data.load import load_subgroups, load_trials
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.data.roles import for_marker
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import compute
from jaxsurrogate.engine.setup import set_up
from jaxsurrogate.fit.evaluate import Arguments, Fit
from jaxsurrogate.render.blocks import Block
from jaxsurrogate.render.displayable import Displayable
from jaxsurrogate.screening.tables import (
    Analysis,
    AnyCell,
    Cell,
    LandmarkCell,
    ScreenTables,
    Split,
    describe_cells,
)
from jaxsurrogate.screening.view import describe
from jaxsurrogate.support.keywords import build, several, takes
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.progress import progress_bar
from jaxsurrogate.support.text import listing, option


class Screen(ScreenTables, Displayable):
    """What `screen` returns. Print it for tables by marker, horizon and subgroup.

    The tables have no `horizon` with an uncensored outcome, and no `subgroup` without `by`. With
    several landmarks, `landmark` follows `horizon` in each table, and ends each key.

    Attributes:
        by: The column of subgroups, or None.
        differences: The first marker's PTE and RPs less the second's, for each pair. Indexed by
            `first`, `second`, `horizon` and `estimand`, with columns as in `to_frame`. With `by`
            the pairs are of subgroups, and `surrogate` comes before `horizon`.
        tests: The Wald tests that each estimand is the same in all subgroups, with columns
            `statistic` (χ²), `df` and `p_value`; empty without `by`.
        estimates: The rows of `to_frame`, by (marker, horizon, subgroup) and then by name.
        pairs: Those of `differences`, by (first, second, marker, horizon) and then by name.
        warnings: Every analysis's, each message led by the analyses it is about.
    """

    def _blocks(self) -> list[Block]:
        return describe(self)

    def plot(self, estimand: str = "pte", *, ax: Any = None) -> Any:
        """Draw one estimand of `to_frame` as a forest plot, and return the matplotlib axes.

        With several landmarks, PTE is drawn against the landmark, above the size for 80% power.
        """
        from jaxsurrogate.screening.plots import plot_landmarks, plot_screen

        if estimand == "pte" and len(self._levels("landmark")) > 1:
            return plot_landmarks(self, ax)
        return plot_screen(self, estimand, ax)


MAX_ANALYSES = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class _Arguments(Arguments):
    surrogate: Annotated[str | Sequence[str], "The markers' columns. Each is analysed on its own."]
    horizon: Annotated[
        float | Sequence[float] | None, "For a censored outcome, the times to be event-free at."
    ] = None  # type: ignore[assignment]
    landmark: Annotated[
        float | Sequence[float] | None,
        "When the markers were measured. Markers that are censored times can be read at several.",
    ] = None  # type: ignore[assignment]
    by: Annotated[str | None, "A baseline column. Each of its levels is a subgroup."] = None


@takes(_Arguments)
def screen(
    data: Any, surrogate: Any, horizon: Any, landmark: Any, by: str | None, **options: Any
) -> Screen:
    """PTE, RP and the comparators for several markers, horizons, landmarks and subgroups.

    It gives the differences between the markers or, with `by`, between the subgroups. Each subgroup
    has its own g, and its power is for the whole trial's direction of effect. A row that one
    analysis cannot use is dropped from all, and the options apply to every analysis.
    """
    markers, horizons = several("surrogate", surrogate), several("horizon", horizon)
    landmarks = several("landmark", landmark)
    crossed = "markers × horizons" + (" × landmarks" if len(landmarks) > 1 else "")
    _limit(len(markers) * len(horizons) * len(landmarks), crossed)
    columns, reading, chosen = build(options | {"surrogate": markers[0]}, Columns, Reading, Options)
    each = [for_marker(columns, markers, name) for name in markers]
    if len(landmarks) > 1:
        _check_landmarks(each)
    requests = [
        replace(x, horizon=t, landmark=u) for x in each for t in horizons for u in landmarks
    ]

    def cell_of(trial: TrialData, subgroup: str | None = None) -> AnyCell:
        cell = Cell(trial.marker_name, trial.columns.horizon, subgroup)
        return cell if len(landmarks) == 1 else LandmarkCell(*cell, trial.columns.landmark)

    whole = {cell_of(trial): trial for trial in load_trials(data, requests, reading=reading)}
    if by is None:
        return Screen(_analyse_all(whole, chosen, {}))

    if not (chosen.weights is None or callable(chosen.weights) or hasattr(chosen.weights, "rvs")):
        raise InputError(f"A matrix of weights fits one set of rows. Leave out {option('by')}.")
    subgroups, notices = load_subgroups(data, requests, by, reading=reading)
    trials = {cell_of(trial, label): trial for label, own in subgroups.items() for trial in own}
    _limit(len(trials), f"{crossed} × subgroups")
    plain = Options(folds=chosen.folds, repeats=1)
    directions = {
        cell.horizon: set_up(trial, plain).direction
        for cell, trial in whole.items()
        if cell.surrogate == next(iter(whole)).surrogate
    }
    return Screen(_analyse_all(trials, chosen, directions), Split(str(by), whole, notices))


def _limit(count: int, what: str) -> None:
    if count > MAX_ANALYSES:
        raise InputError(
            f"{what} is {count:,}, and the limit is {MAX_ANALYSES}. Screen them in groups."
        )


def _check_landmarks(requests: Sequence[Columns]) -> None:
    if measured := [each.surrogate for each in requests if not each.time_markers]:
        raise InputError(
            f"Several values of {option('landmark')} are for markers that are censored times, and "
            f"{listing(measured)} has no {option('surrogate_event')}. A measured marker has one "
            "landmark, the time of its measurement."
        )
    if requests[0].early_failures == "exclude":
        raise InputError(
            f"Several values of {option('landmark')} cannot be combined with "
            f"{option('early_failures')} 'exclude', which would leave each with other patients."
        )


def _analyse_all(
    trials: dict[AnyCell, TrialData], options: Options, directions: dict[float | None, int]
) -> dict[AnyCell, Analysis]:
    analyses, quiet = {}, replace(options, progress=False)
    if options.refit == "auto" and len({cell.surrogate for cell in trials}) > 1:
        quiet = replace(quiet, refit="exact")  # Paired differences are taken of these draws.
    with progress_bar("Analysing", len(trials), options.progress) as advance:
        for cell, trial in trials.items():
            try:
                results = compute(set_up(trial, quiet, direction=directions.get(cell.horizon)))
                fit = Fit(results)
                analyses[cell] = Analysis(results, fit, fit.compare())
            except InputError as error:
                raise InputError(f"{describe_cells([cell])}: {error}") from None
            advance(1)
    return analyses
