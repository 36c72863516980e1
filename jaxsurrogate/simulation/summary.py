"""The result of a Monte Carlo study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.engine.record import FORMAT
from jaxsurrogate.support.displayable import Displayable, jsonable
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

    _view = "study"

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
            {"format": FORMAT, "rows": rows, "warnings": self.warnings, "settings": self.settings}
        )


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
