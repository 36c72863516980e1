"""Monte Carlo studies of the estimators against true values."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd

from jaxsurrogate.comparison.comparators import NAMES
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import MISSING_METHODS, Columns
from jaxsurrogate.engine.options import Options
from jaxsurrogate.inference.options import INTERVAL_NEEDS
from jaxsurrogate.simulation.checkpoint import Checkpoint, recorded_options
from jaxsurrogate.simulation.exact import ExactValues
from jaxsurrogate.simulation.model import Setting
from jaxsurrogate.simulation.replicate import COMPARATORS, Record, replicate
from jaxsurrogate.simulation.sources import Generator, Source, Truth, find_source
from jaxsurrogate.simulation.summary import ANALYSIS, KEYS, Study
from jaxsurrogate.support.keywords import choice, number, several, takes, whole_number
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.progress import progress_bar
from jaxsurrogate.support.text import option, quote

MAX_REPLICATIONS = 1_000_000
_ROWS_A_BLOCK = 1 << 16
# A truth that is off by this many SDs of the estimates takes a point off a 95% coverage.
_NOTABLE_ERROR = 0.3

Studied = str | int | Setting | Generator


@dataclass(frozen=True, eq=False)
class _StudyArguments(Options, Reading, Columns):
    setting: Annotated[
        Studied | Sequence[Studied],
        "A name, a `Setting`, a function `generator(n, seed)` that gives a trial, or several.",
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
    truth: Annotated[
        Mapping[str, float] | ExactValues | None,
        "True values by estimand, such as `{'pte': 0.77, 'rp_50': 2.1}`. By default they are a "
        "setting's exact values, or those of one very large draw from a generator.",
    ] = None
    surrogate: Annotated[Any, "A generator's marker column, or several."] = None
    arm: Annotated[Any, "A generator's column of randomised arms."] = None


@dataclass(frozen=True, eq=False)
class _Cell:
    """One source's trials analysed by one method, with each of the SE methods in `variants`."""

    source: Source
    method: str
    variants: list[Options]
    records: list[Record]

    @property
    def estimands(self) -> list[str]:
        if self.method == COMPARATORS:
            return list(NAMES)
        return ["delta", "pte", *self.variants[0].rp_sizes, "pte_predictive"]

    @property
    def se_methods(self) -> list[str]:
        return list(dict.fromkeys(str(each.se) for each in self.variants))


@takes(_StudyArguments)
def study(
    setting: Studied | Sequence[Studied],
    n: int,
    replications: int,
    method: str | Sequence[str],
    se: str | Sequence[str] | None,
    comparators: bool,
    checkpoint: str | os.PathLike[str] | None,
    truth: Mapping[str, float] | ExactValues | None,
    **keywords: Any,
) -> Study:
    """Analyse many simulated trials, and measure bias, standard errors, coverage and warnings.

    A setting names its own columns, and leaves `missing` and `censoring` to you. A generator's
    trials are read with any of `evaluate`'s keywords. `seed` fixes the trials.
    """
    replications = whole_number("replications", replications, 2, MAX_REPLICATIONS)
    options = {x.name: keywords.pop(x.name) for x in fields(Options) if x.name in keywords}
    choice("missing", keywords.get("missing", Columns.missing), MISSING_METHODS)
    choice("censoring", keywords.get("censoring", Columns.censoring), ("independent", "marker"))
    methods = _methods(method, se, choice("comparators", comparators, (True, False)), options)
    first = next(iter(methods.values()))[0]
    sources = [find_source(each, n, first.seed, keywords) for each in _studied(setting)]
    if len({each.name for each in sources}) < len(sources):
        raise InputError("Each setting or generator of a study needs a name of its own.")
    if truth is not None and len(sources) > 1:
        raise InputError(f"{option('truth')} is of one design. Run a study for each.")

    store, cells = Checkpoint(checkpoint), []
    for source in sources:
        for name, variants in methods.items():
            label = _cell_name(source.name, name, variants)
            request = source.request | recorded_options(variants)
            if source.several_markers:
                request["score"] = request["score"] or variants[0].score_model
                agrees = variants[0].score in (None, "linear") or name == COMPARATORS
                if store.predates_scores(label) and agrees:
                    variants = [replace(each, score="linear") for each in variants]
                    request["score"] = None
            marks = {} if checkpoint is None else source.fingerprints(variants[0])
            records = store.records(label, request, marks, source.mark)
            cells.append(_Cell(source, name, variants, records))
    truths = {
        each.name: each.truth(first) if truth is None else _given_truth(truth, cells)
        for each in sources
    }
    _run(cells, replications, store)

    asked = sources[0].request | {"setting": list(truths), "replications": replications}
    asked["truth"] = None if truth is None else truths[sources[0].name].values
    asked |= {"method": {name: recorded_options(variants) for name, variants in methods.items()}}
    return _summarised(cells, truths, asked, store.notices)


def _studied(given: Studied | Sequence[Studied]) -> list[Studied]:
    if isinstance(given, Mapping | pd.DataFrame):
        raise InputError("A study draws many trials. Give a function (n, seed), and not one trial.")
    return several("setting", given)


def _methods(
    method: str | Sequence[str],
    se: str | Sequence[str] | None,
    comparators: bool,
    options: dict[str, Any],
) -> dict[str, list[Options]]:
    """Each method's options, once for each kind of standard error."""
    methods = {
        name: [Options(**options, method=name, se=each) for each in several("se", se)]
        for name in (choice("method", m, ("robust", "paper")) for m in several("method", method))
    }
    first = next(iter(methods.values()))[0]
    if np.ndim(first.weights):
        raise InputError("A study draws new weights for each trial. Give a law, not a matrix.")
    if comparators:
        methods[COMPARATORS] = [_for_comparators(first, each) for each in several("se", se)]
    return methods


def _for_comparators(options: Options, se: str | None) -> Options:
    """What bears on the comparators. Unless draws are asked for, they use the delta method."""
    names = ["level", "seed", "discrete", "score", "interval", "precision", "chunk_size", "devices"]
    if se is None and (options.weights is not None or options.interval in INTERVAL_NEEDS):
        se = options.se
    if se not in (None, "delta"):
        names += ["resamples", "weights"]
    return Options(se=se, **{name: getattr(options, name) for name in names})


def _cell_name(source: str, method: str, variants: list[Options]) -> str:
    """A checkpoint may hold comparators with the default inference, whatever else was asked."""
    inference = [*(str(each.se) for each in variants), variants[0].interval, variants[0].precision]
    usual = method != COMPARATORS or inference == ["delta", "auto", "float64"]
    return " ".join([source, method, *([] if usual else inference)])


def _given_truth(truth: Mapping[str, float] | ExactValues, cells: list[_Cell]) -> Truth:
    if isinstance(truth, ExactValues):
        return Truth.of_exact(truth, cells[0].variants[0])
    known = [name for cell in cells for name in cell.estimands]
    if not isinstance(truth, Mapping | pd.Series):
        raise InputError(f"{option('truth')} must map estimands to values, as in {{'pte': 0.77}}.")
    for name in truth.keys():  # noqa: SIM118 (a series iterates over its values)
        if name not in known:
            raise InputError(
                f"{option('truth')} names {quote(name)}, and this study has "
                f"{', '.join(dict.fromkeys(known))}. {option('n_bar')} sets the sizes for RP, and "
                f"{option('comparators')} adds the other estimators."
            )
    return Truth({k: number(f"The true {k}", x, -math.inf) for k, x in truth.items()}, {})


def _run(cells: list[_Cell], replications: int, store: Checkpoint) -> None:
    options, n = cells[0].variants[0], cells[0].source.n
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
                    trials = [cell.source.replication(k) for k in numbers]
                    cell.records.extend(replicate(trials, cell.variants, cell.method))
                    store.save()
                    advance(len(trials))
    finally:
        store.save(now=True)


def _summarised(
    cells: list[_Cell], truths: dict[str, Truth], asked: dict[str, Any], notices: list[Notice]
) -> Study:
    count = asked["replications"]
    rows = [row for cell in cells for row in _estimates(cell, truths[cell.source.name], count)]
    rows.sort(key=lambda row: row[KEYS.index("estimand")] == "pte_predictive")
    numbers = ["truth", "value", "se", "lower", "upper", "truth_error"]
    replicates = pd.DataFrame(rows, columns=[*KEYS, "replication", *numbers])
    trials = pd.DataFrame(
        [row for cell in cells for row in _trials(cell, count)],
        columns=[*ANALYSIS, "replication", "error", "warnings", "trial_seed", "seed"],
        dtype=object,
    ).astype({"replication": int})
    failures = [notice for cell in cells for notice in _failures(cell, count)]
    gaps = [notice for cell in cells for notice in _gaps(cell)]
    of_truths = [notice for truth in truths.values() for notice in truth.notices]
    doubts = list(_imprecise_truths(replicates))
    return Study(replicates, asked, failures + notices + gaps + of_truths + doubts, trials)


def _first_replication(cell: _Cell, name: str) -> int:
    """The first replication to count for an estimand: a checkpoint's early records may lack it."""
    se = str(cell.variants[0].se)
    lacking = (k for k, each in enumerate(cell.records) if se in each and name not in each[se])
    return max(lacking, default=-1) + 1


def _estimates(cell: _Cell, truth: Truth, replications: int) -> Iterator[tuple[object, ...]]:
    for se in cell.se_methods:
        for name in cell.estimands:
            value, error = truth.values.get(name, np.nan), truth.errors.get(name, np.nan)
            for k in range(_first_replication(cell, name), replications):
                numbers = cell.records[k].get(se, {}).get(name, [np.nan] * 4)
                yield cell.source.name, cell.method, se, name, k, value, *numbers, error


def _trials(cell: _Cell, replications: int) -> Iterator[tuple[object, ...]]:
    for se in cell.se_methods:
        for k, record in enumerate(cell.records[:replications]):
            found = record.get("error"), record.get("warnings", {}).get(se)
            yield cell.source.name, cell.method, se, k, *found, *cell.source.seeds(k)


def _imprecise_truths(replicates: pd.DataFrame) -> Iterator[Notice]:
    estimated = replicates.dropna(subset="truth_error")
    for source, rows in estimated.groupby("setting", sort=False):
        relative = (rows.truth_error / rows.se).groupby(rows.estimand).median()
        if relative.max() > _NOTABLE_ERROR:
            message = (
                f"The true {relative.idxmax()} of {quote(source)} is itself uncertain by "
                f"{relative.max():.0%} of one trial's standard error, so its bias and coverage may "
                f"be wrong. Give the true values as {option('truth')}."
            )
            yield Notice("estimated_truth", message, "caution")


def _gaps(cell: _Cell) -> Iterator[Notice]:
    for name in cell.estimands:
        if start := _first_replication(cell, name):
            message = (
                f"The checkpoint's first {start:,} replications in setting "
                f"{quote(cell.source.name)} ({cell.method}) have no {name}, so its figures leave "
                "them out."
            )
            yield Notice("partial_checkpoint", message)


def _failures(cell: _Cell, replications: int) -> Iterator[Notice]:
    errors = [record["error"] for record in cell.records[:replications] if "error" in record]
    where = f"in setting {quote(cell.source.name)} ({cell.method})"
    if len(errors) == replications:
        raise InputError(f"Every replication {where} failed. The first: {errors[0]}")
    if errors:
        message = (
            f"{len(errors):,} of {replications:,} replications {where} gave no result, and count "
            f"as not covering. The first: {errors[0]}"
        )
        yield Notice("failed_replications", message)
