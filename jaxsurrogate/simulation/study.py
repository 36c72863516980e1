"""Monte Carlo studies of the estimators against exact values."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from jaxsurrogate.comparison.comparators import NAMES
from jaxsurrogate.data.request import MISSING_METHODS, Columns
from jaxsurrogate.engine.options import Options
from jaxsurrogate.inference.options import INTERVAL_NEEDS
from jaxsurrogate.simulation.checkpoint import (
    Checkpoint,
    fingerprints,
    recorded_options,
    setting_mark,
)
from jaxsurrogate.simulation.exact import ExactValues, exact_values
from jaxsurrogate.simulation.model import Setting
from jaxsurrogate.simulation.replicate import COMPARATORS, Record, draw_replication, replicate
from jaxsurrogate.simulation.settings import find_setting
from jaxsurrogate.simulation.summary import KEYS, Study
from jaxsurrogate.support.keywords import MAX_ROWS, choice, several, takes, whole_number
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.progress import progress_bar
from jaxsurrogate.support.text import quote

MAX_REPLICATIONS = 1_000_000
_ROWS_A_BLOCK = 1 << 16


@dataclass(frozen=True, eq=False)
class _StudyArguments(Options):
    setting: Annotated[
        str | int | Setting | Sequence[str | int | Setting], "A name, a `Setting`, or several."
    ] = "1"
    n: Annotated[int, "The patients in each trial."] = 2000
    replications: Annotated[int, "The trials in each setting. Every method sees the same."] = 500
    _: KW_ONLY
    method: Annotated[str | Sequence[str], "`robust`, `paper` or both."] = "robust"  # type: ignore[assignment]
    se: Annotated[
        str | Sequence[str] | None, "One SE method or several; by default each method's own."
    ] = None  # type: ignore[assignment]
    comparators: Annotated[bool, "Whether to add the four comparators."] = False
    checkpoint: Annotated[
        str | os.PathLike[str] | None,
        "A file that keeps finished replications. Run the same call again to resume, or with more "
        "replications or settings to extend.",
    ] = None
    missing: Annotated[
        str, "`drop`, `weight` or `two_phase`, for a setting with missing values."
    ] = "drop"
    censoring: Annotated[str, "`independent` or `marker`, for a censored outcome."] = "independent"


@dataclass(frozen=True, eq=False)
class _Cell:
    """One setting analysed by one method, with each of the SE methods in `variants`."""

    setting: Setting
    columns: Columns
    method: str
    variants: list[Options]
    truth: dict[str, float]
    records: list[Record]


@takes(_StudyArguments)
def study(
    setting: str | int | Setting | Sequence[str | int | Setting],
    n: int,
    replications: int,
    method: str | Sequence[str],
    se: str | Sequence[str] | None,
    comparators: bool,
    checkpoint: str | os.PathLike[str] | None,
    missing: str,
    censoring: str,
    **options: Any,
) -> Study:
    """Analyse many simulated trials, and measure bias, standard errors and coverage.

    Each analysis is given the setting's covariates, clusters and weights. `seed` fixes the trials.
    """
    n = whole_number("n", n, 20, MAX_ROWS)
    replications = whole_number("replications", replications, 2, MAX_REPLICATIONS)
    settings = [find_setting(each) for each in several("setting", setting)]
    if len({each.name for each in settings}) < len(settings):
        raise InputError("Each setting of a study needs a name of its own.")
    handling = {"missing": choice("missing", missing, MISSING_METHODS)}
    handling["censoring"] = choice("censoring", censoring, ("independent", "marker"))
    methods = {
        name: [Options(**options, method=name, se=each) for each in several("se", se)]
        for name in (choice("method", m, ("robust", "paper")) for m in several("method", method))
    }
    first = next(iter(methods.values()))[0]
    if np.ndim(first.weights):
        raise InputError("A study draws new weights for each trial. Give a law, not a matrix.")
    if choice("comparators", comparators, (True, False)):
        methods[COMPARATORS] = [_for_comparators(first, each) for each in several("se", se)]

    store, cells, notices = Checkpoint(checkpoint), [], list[Notice]()
    for each in settings:
        exact = exact_values(each, allocation=first.allocation, transformation=first.transformation)
        notices += exact.warnings
        columns = Columns(**each.columns, **handling)
        for name, variants in methods.items():
            request = (
                {"n": n, "setting": setting_mark(each)} | recorded_options(variants) | handling
            )
            marks = {} if checkpoint is None else fingerprints(each, n, variants[0])
            records = store.records(_cell_name(each, name, variants), request, marks)
            truth = dict.fromkeys(NAMES, np.nan) if name == COMPARATORS else _truth(exact, first)
            cells.append(_Cell(each, columns, name, variants, truth, records))
    _run(cells, n, replications, store)

    rows = [row for cell in cells for row in _rows(cell, replications)]
    rows.sort(key=lambda row: row[KEYS.index("estimand")] == "pte_predictive")
    frame = pd.DataFrame(
        rows, columns=[*KEYS, "replication", "truth", "value", "se", "lower", "upper"]
    )
    failures = [notice for cell in cells for notice in _failures(cell, replications)]
    gaps = [notice for cell in cells for notice in _gaps(cell)]
    asked = {"setting": [each.name for each in settings], "n": n, "replications": replications}
    asked |= {"method": {name: recorded_options(variants) for name, variants in methods.items()}}
    return Study(frame, asked | handling, failures + store.notices + gaps + notices)


def _for_comparators(options: Options, se: str | None) -> Options:
    """What bears on the comparators. Unless draws are asked for, they use the delta method."""
    names = ["level", "seed", "discrete", "interval", "precision", "chunk_size", "devices"]
    if se is None and (options.weights is not None or options.interval in INTERVAL_NEEDS):
        se = options.se
    if se not in (None, "delta"):
        names += ["resamples", "weights"]
    return Options(se=se, **{name: getattr(options, name) for name in names})


def _cell_name(setting: Setting, method: str, variants: list[Options]) -> str:
    """A checkpoint may hold comparators with the default inference, whatever else was asked."""
    inference = [*(str(each.se) for each in variants), variants[0].interval, variants[0].precision]
    usual = method != COMPARATORS or inference == ["delta", "auto", "float64"]
    return " ".join([setting.name, method, *([] if usual else inference)])


def _truth(exact: ExactValues, options: Options) -> dict[str, float]:
    powers = {
        name: exact.rp(n, alpha=options.alpha, two_sided=options.two_sided)
        for name, n in options.rp_sizes.items()
    }
    last = {"pte_predictive": exact.pte_predictive}
    return {"delta": exact.delta, "pte": exact.pte} | powers | last


def _run(cells: list[_Cell], n: int, replications: int, store: Checkpoint) -> None:
    options = cells[0].variants[0]
    block = min(max(_ROWS_A_BLOCK // n, 1), 32)
    block = max(block, (options.chunk_size or 1) * options.batching.device_count)
    left = sum(max(replications - len(cell.records), 0) for cell in cells)
    if not left:
        return
    store.save(now=True)
    try:
        with progress_bar("Replications", left, options.progress) as advance:
            for cell in cells:
                for start in range(len(cell.records), replications, block):
                    numbers = range(start, min(start + block, replications))
                    trials = [draw_replication(cell.setting, n, options.seed, k) for k in numbers]
                    cell.records.extend(replicate(trials, cell.variants, cell.method, cell.columns))
                    store.save()
                    advance(len(trials))
    finally:
        store.save(now=True)


def _first_replication(cell: _Cell, name: str) -> int:
    """The first replication to count for an estimand: a checkpoint's early records may lack it."""
    se = str(cell.variants[0].se)
    lacking = (k for k, each in enumerate(cell.records) if se in each and name not in each[se])
    return max(lacking, default=-1) + 1


def _rows(cell: _Cell, replications: int) -> Iterator[tuple[object, ...]]:
    for se in dict.fromkeys(each.se for each in cell.variants):
        for name, truth in cell.truth.items():
            for number in range(_first_replication(cell, name), replications):
                numbers = cell.records[number].get(str(se), {}).get(name, [np.nan] * 4)
                yield cell.setting.name, cell.method, se, name, number, truth, *numbers


def _gaps(cell: _Cell) -> Iterator[Notice]:
    for name in cell.truth:
        if start := _first_replication(cell, name):
            message = (
                f"The checkpoint's first {start:,} replications in setting "
                f"{quote(cell.setting.name)} ({cell.method}) have no {name}, so its figures leave "
                "them out."
            )
            yield Notice("partial_checkpoint", message)


def _failures(cell: _Cell, replications: int) -> Iterator[Notice]:
    errors = [record["error"] for record in cell.records[:replications] if "error" in record]
    where = f"in setting {quote(cell.setting.name)} ({cell.method})"
    if len(errors) == replications:
        raise InputError(f"Every replication {where} failed. The first: {errors[0]}")
    if errors:
        message = (
            f"{len(errors):,} of {replications:,} replications {where} gave no result, and count "
            f"as not covering. The first: {errors[0]}"
        )
        yield Notice("failed_replications", message)
