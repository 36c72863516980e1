"""The result of a Monte Carlo study."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.comparison.comparators import estimator_label
from jaxsurrogate.render.blocks import Block, Heading, Paragraph, Table, Warnings, figure
from jaxsurrogate.render.displayable import RESULT_FORMAT, Displayable, jsonable
from jaxsurrogate.support.problems import Notice

KEYS = ["setting", "method", "se_method", "estimand"]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Displayable):
    """What `study` returns.

    Attributes:
        replicates: A row for each setting, method, SE method, estimand and replication, with
            `truth`, `value`, `se`, `lower` and `upper`. They are NaN where the analysis failed.
        settings: What was asked for.
        warnings: Failed replications, and the like.
    """

    replicates: pd.DataFrame
    settings: dict[str, Any]
    warnings: list[Notice]

    def to_frame(self) -> pd.DataFrame:
        """A row for each setting, method, SE method and estimand.

        The columns are `truth`, `mean`, `bias`, `rmse`, `ese` (the SD of the estimates), `ase`
        (the mean SE), `coverage`, `unbounded` (the share of such intervals) and `failed` (a
        count). `mean_error`, `ese_error`, `ase_error` and `coverage_error` are Monte Carlo
        standard errors. A failed replication counts as not covering. A comparator has no truth.
        """
        groups = self.replicates.groupby(KEYS, sort=False)
        rows = [dict(zip(KEYS, key, strict=True)) | _summarise(each) for key, each in groups]
        return pd.DataFrame(rows)

    def to_dict(self) -> dict[str, Any]:
        """The summary in the types of strict JSON."""
        rows = self.to_frame().to_dict("records")
        return jsonable(
            {
                "format": RESULT_FORMAT,
                "rows": rows,
                "warnings": self.warnings,
                "settings": self.settings,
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
        }


def _line(row: Any) -> list[str]:
    scale = max(abs(row["mean"]), row["ese"], 0.1 * (row["estimand"] != "delta"))

    def with_error(name: str, scale: float) -> str:
        if math.isnan(row[name]):
            return "-"
        return f"{figure(row[name], scale)} ({figure(row[f'{name}_error'], scale)})"

    return [
        row["setting"],
        estimator_label(row["estimand"]),
        figure(row["truth"], scale),
        *(with_error(name, scale) for name in ("mean", "ese", "ase")),
        with_error("coverage", 1),
    ]
