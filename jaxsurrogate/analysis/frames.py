"""Estimates as tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsurrogate.inference.intervals import Estimate


def estimates_frame(rows: Mapping[Any, Estimate]) -> pd.DataFrame:
    """Estimates as a table with columns `value`, `se`, `lower` and `upper`."""
    table = [(each.value, each.se, *each.ci) for each in rows.values()]
    return pd.DataFrame(table, index=list(rows), columns=["value", "se", "lower", "upper"])
