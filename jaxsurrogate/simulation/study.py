"""Monte Carlo studies of the estimators against exact values."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.core.comparators import NAMES
from jaxsurrogate.engine.options import Options
from jaxsurrogate.simulation.checkpoint import Checkpoint
from jaxsurrogate.simulation.exact import exact_values
from jaxsurrogate.simulation.replicate import COMPARATORS, Record, draw_replication, replicate
from jaxsurrogate.simulation.settings import Setting, find_setting
from jaxsurrogate.simulation.summary import KEYS, Study
from jaxsurrogate.support.displayable import jsonable
from jaxsurrogate.support.keywords import MAX_ROWS, build, choice, several, whole_number
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.progress import progress_bar
from jaxsurrogate.support.text import quote

MAX_REPLICATIONS = 1_000_000
_ROWS_A_BLOCK = 1 << 16


@dataclass(frozen=True, eq=False)
class _Cell:
    """One setting analysed by one method, with each of the SE methods in `variants`."""

    setting: Setting
    method: str
    variants: list[Options]
    truth: dict[str, float]
    records: list[Record]


def study(
    setting: str | int | Setting | Sequence[str | int | Setting] = "1",
    n: int = 2000,
    replications: int = 500,
    *,
    method: str | Sequence[str] = "robust",
    se: str | Sequence[str] | None = None,
    comparators: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Study:
    """Analyse many simulated trials, and measure bias, standard errors and coverage.

    Args:
        setting: A name, a `Setting`, or several.
        n: The patients in each trial.
        replications: The trials in each setting. Every method sees the same ones.
        method: `"robust"`, `"paper"` or both.
        se: One SE method or several; by default each method's own.
        comparators: Whether to add the four comparators, with delta-method SEs.
        checkpoint: A file that keeps finished replications. Run the same call again to resume,
            or with more replications or settings to extend.
        **options: Any other option of `evaluate`. `seed` fixes the trials too.
    """
    n = whole_number("n", n, 20, MAX_ROWS)
    replications = whole_number("replications", replications, 2, MAX_REPLICATIONS)
    settings = [find_setting(each) for each in several("setting", setting)]
    if len({each.name for each in settings}) < len(settings):
        raise InputError("Each setting of a study needs a name of its own.")
    methods = {
        name: [build(options | {"method": name, "se": s}, Options)[0] for s in several("se", se)]
        for name in (choice("method", m, ("robust", "paper")) for m in several("method", method))
    }
    first = next(iter(methods.values()))[0]
    if np.ndim(first.weights):
        raise InputError("A study draws new weights for each trial. Give a law, not a matrix.")
    if choice("comparators", comparators, (True, False)):
        shared = {key: getattr(first, key) for key in ("level", "seed", "discrete", "devices")}
        methods[COMPARATORS] = [Options(**shared)]

    store, cells = Checkpoint(checkpoint), []
    for each in settings:
        truth = _truth(each, first)
        for name, variants in methods.items():
            records = store.records(f"{each.name} {name}", _request(each, n, variants))
            known = dict.fromkeys(NAMES, np.nan) if name == COMPARATORS else truth
            cells.append(_Cell(each, name, variants, known, records))
    _run(cells, n, replications, store)

    rows = [row for cell in cells for row in _rows(cell, replications)]
    columns = [*KEYS, "replication", "truth", "value", "se", "lower", "upper"]
    failures = [notice for cell in cells for notice in _failures(cell, replications)]
    asked = {"setting": [each.name for each in settings], "n": n, "replications": replications}
    asked |= {"method": {name: _described(variants) for name, variants in methods.items()}}
    return Study(pd.DataFrame(rows, columns=columns), asked, failures + store.notices)


def _truth(setting: Setting, options: Options) -> dict[str, float]:
    g = np.asarray if options.transformation == "identity" else options.transformation
    exact = exact_values(setting, allocation=options.allocation, transformation=g)
    test: dict[str, Any] = {"alpha": options.alpha, "two_sided": options.two_sided}
    powers = {f"rp_{n}": exact.rp(n, **test) for n in options.n_bar}
    return {"delta": exact.delta, "pte": exact.pte} | powers


def _described(variants: list[Options]) -> dict[str, Any]:
    """The options that bear on the results, as JSON. A function appears by its name."""
    described = {}
    for field in fields(Options):
        value = getattr(variants[0], field.name)
        if not isinstance(value, str | int | float | tuple | None) or hasattr(value, "_fields"):
            value = getattr(value, "__qualname__", type(value).__name__)
        if field.name not in ("chunk_size", "devices", "progress"):
            described[field.name] = value
    return jsonable(described | {"se": [each.se for each in variants]})


def _request(setting: Setting, n: int, variants: list[Options]) -> dict[str, Any]:
    """All that a cell's records depend on. A setting is known by some of its own values."""
    laws = setting.control_marker, setting.treated_marker
    points = [law.ppf(np.linspace(0.05, 0.95, 7)) for law in laws]
    values = [*points, *(setting.mean(arm, s) for arm, s in enumerate(points))]
    digest = sum(np.arange(1, 29) ** 0.5 * np.concatenate(values))
    mark = f"{digest:.8g}, noise {setting.noise}, share {setting.treated_share}"
    return {"n": n, "setting": mark} | _described(variants)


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
                    cell.records.extend(replicate(trials, cell.variants, cell.method))
                    store.save()
                    advance(len(trials))
    finally:
        store.save(now=True)


def _rows(cell: _Cell, replications: int) -> Iterator[tuple[Any, ...]]:
    for se in dict.fromkeys(each.se for each in cell.variants):
        for name, truth in cell.truth.items():
            for number, record in enumerate(cell.records[:replications]):
                numbers = record.get(str(se), {}).get(name, [np.nan] * 4)
                yield cell.setting.name, cell.method, se, name, number, truth, *numbers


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
