"""Estimates as tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsurrogate.inference.intervals import Estimate


def estimates_frame(rows: Mapping[Any, Estimate], index: Any = None) -> pd.DataFrame:
    """Estimates as a table with columns `value`, `se`, `lower` and `upper`, by default by key."""
    table = [(each.value, each.se, *each.ci) for each in rows.values()]
    return pd.DataFrame(
        table, list(rows) if index is None else index, ["value", "se", "lower", "upper"]
    )
