"""The result of a Monte Carlo study."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.comparison.comparators import estimator_label
from jaxsurrogate.render.blocks import Block, Heading, Paragraph, Table, Warnings, figure
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, jsonable
from jaxsurrogate.support.problems import Notice
from jaxsurrogate.support.warning_table import SEVERITIES

ANALYSIS = ["setting", "method", "se_method"]
KEYS = [*ANALYSIS, "estimand"]
ANY = "any"
# A warning that is rarer than this is in `warning_rates`, but is not printed.
_RARE = 0.01
_COUNTED = {"share": SEVERITIES, "caution": SEVERITIES[:2], "serious": SEVERITIES[:1]}


@dataclass(frozen=True, eq=False, repr=False)
class Study(Displayable):
    """What `study` returns.

    Attributes:
        replicates: A row for each setting, method, SE method, estimand and replication, with
            `truth`, `value`, `se`, `lower` and `upper`. They are NaN where the analysis failed.
            `truth_error` is the standard error of a truth that came from a large draw.
        settings: What was asked for.
        warnings: Failed replications, and the like.
        trials: A row for each setting, method, SE method and replication, with its `error`, or
            its `warnings` as a dict from code to severity. With a generator, `evaluate` repeats
            a row on `generator(n, trial_seed)` with `seed`.
    """

    replicates: pd.DataFrame
    settings: dict[str, Any]
    warnings: list[Notice]
    trials: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=[*ANALYSIS, "warnings"])
    )

    def to_frame(self) -> pd.DataFrame:
        """A row for each setting, method, SE method and estimand.

        The columns are `truth`, `mean`, `bias`, `rmse`, `ese` (the SD of the estimates), `ase`
        (the mean SE), `coverage`, `unbounded` (the share of such intervals) and `failed` (a
        count). `mean_error`, `ese_error`, `ase_error` and `coverage_error` are Monte Carlo
        standard errors, as is `truth_error` if the truth came from a large draw. A failed
        replication counts as not covering. A comparator has no truth unless one is given.
        """
        groups = self.replicates.groupby(KEYS, sort=False)
        rows = [dict(zip(KEYS, key, strict=True)) | _summarise(each) for key, each in groups]
        return pd.DataFrame(rows)

    def warning_rates(self) -> pd.DataFrame:
        """How often each warning fired, by setting, method, SE method and `code`.

        The code `"any"` counts trials with any warning. `share` is at any severity, `caution` at a
        caution or worse, and `serious` at that. Each has a Monte Carlo `_error`. They are shares
        of `trials`, which leaves out those that failed or were saved without their warnings.
        """
        rows = [
            dict(zip(ANALYSIS, key, strict=True)) | row
            for key, each in self.trials.dropna(subset="warnings").groupby(ANALYSIS, sort=False)
            for row in _rates(list(each.warnings))
        ]
        shares = [f"{name}{end}" for name in _COUNTED for end in ("", "_error")]
        return pd.DataFrame(rows, columns=[*ANALYSIS, "code", *shares, "trials"])

    def to_dict(self) -> dict[str, Any]:
        """The summary in the types of strict JSON."""
        rows = self.to_frame().to_dict("records")
        return jsonable(
            {
                "format": RESULT_FORMAT,
                "rows": rows,
                "warnings": self.warnings,
                "settings": self.settings,
                "warning_rates": self.warning_rates().to_dict("records"),
            }
        )

    def _blocks(self) -> list[Block]:
        """A table for each method and SE method."""
        asked = self.settings
        blocks: list[Block] = [
            Heading(
                f"{asked['replications']:,} simulated trials of n = {asked['n']:,} in each setting"
            )
        ]
        rates = self.warning_rates()
        for (method, se), rows in self.to_frame().groupby(["method", "se_method"], sort=False):
            header = ["Setting", "", "Truth", "Mean", "ESE", "ASE", "Coverage"]
            leading = rows.sort_values(
                "estimand", key=lambda x: x != "pte_predictive", kind="stable"
            )
            settings = leading.groupby("setting", sort=False)
            table = Table(
                header, [_line(row) for _, own in settings for _, row in own.iterrows()], 2
            )
            blocks += [Paragraph(f"Method: {method}. Standard errors: {se}."), table]
            blocks += _rates_table(rates[(rates.method == method) & (rates.se_method == se)])
        key = (
            "ESE is the SD of the estimates and ASE their mean standard error. Brackets hold Monte "
            "Carlo standard errors."
        )
        return [*blocks, Paragraph(key), Warnings(self.warnings)]


def _summarise(rows: pd.DataFrame) -> dict[str, float]:
    truth, done = rows.truth.iloc[0], rows.dropna(subset="value")
    root = np.sqrt(len(done) or np.nan)
    covers = (rows.lower <= truth) & (truth <= rows.upper)
    coverage = np.nan if np.isnan(truth) else covers.mean()
    with np.errstate(all="ignore"):
        mean, ese = done.value.mean(), done.value.std()
        return {
            "truth": truth,
            "mean": mean,
            "mean_error": ese / root,
            "bias": mean - truth,
            "rmse": np.sqrt(((done.value - truth) ** 2).mean()),
            "ese": ese,
            "ese_error": np.divide(((done.value - mean) ** 2).std(), 2 * ese * root),
            "ase": done.se.mean(),
            "ase_error": done.se.std() / root,
            "coverage": coverage,
            "coverage_error": np.sqrt(coverage * (1 - coverage) / len(rows)),
            "unbounded": np.isinf(rows.upper - rows.lower).mean(),
            "failed": len(rows) - len(done),
            "truth_error": rows.truth_error.iloc[0],
        }


def _rates(trials: list[dict[str, str]]) -> Iterator[dict[str, object]]:
    codes = Counter(code for fired in trials for code in fired)
    for code in [ANY, *(code for code, _ in codes.most_common())]:
        given = [{fired[x] for x in fired if code in (x, ANY)} for fired in trials]
        row: dict[str, object] = {"code": code, "trials": len(trials)}
        for name, severities in _COUNTED.items():
            share = np.mean([not each.isdisjoint(severities) for each in given])
            row |= {name: share, f"{name}_error": np.sqrt(share * (1 - share) / len(trials))}
        yield row


def _rates_table(rates: pd.DataFrame) -> Iterator[Table]:
    lines = [
        [row["setting"], row["code"], *(_with_error(row, name, 1) for name in ("share", "caution"))]
        for _, row in rates[(rates.share >= _RARE) | (rates.code == ANY)].iterrows()
    ]
    if lines:
        yield Table(["Setting", "Warning", "Share of trials", "As a caution or worse"], lines, 2)


def _with_error(row: Any, name: str, scale: float) -> str:
    error = row[f"{name}_error"]
    shown = figure(row[name], scale)
    return shown if math.isnan(error) else f"{shown} ({figure(error, scale)})"


def _line(row: Any) -> list[str]:
    scale = max(abs(row["mean"]), row["ese"], 0.1 * (row["estimand"] != "delta"))
    return [
        row["setting"],
        estimator_label(row["estimand"]),
        *(_with_error(row, name, scale) for name in ("truth", "mean", "ese", "ase")),
        _with_error(row, "coverage", 1),
    ]
