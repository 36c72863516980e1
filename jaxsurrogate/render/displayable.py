"""How a result is given out: as text, as HTML, as a frame and as JSON."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.render import text
from jaxsurrogate.render.blocks import Block


class Displayable:
    """Prints as text, and shows as HTML in a notebook. Declare dataclasses with `repr=False`."""

    def _blocks(self) -> list[Block]:
        """What to show."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return text.render(self._blocks())

    def _repr_html_(self) -> str:
        from jaxsurrogate.render import html  # Jinja is slow to load.

        return str(html.render(self._blocks()))


def jsonable(value: Any) -> Any:
    """`value` in the types of strict JSON. Numbers that are not finite become None."""
    if hasattr(value, "to_dict"):
        return jsonable(value.to_dict())
    if isinstance(value, dict):
        return {str(key): jsonable(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


RESULT_FORMAT = 1


def estimates_frame(rows: Mapping[Any, Estimate], index: Any = None) -> pd.DataFrame:
    """Estimates as a table with columns `value`, `se`, `lower` and `upper`, by default by key."""
    table = [(each.value, each.se, *each.ci) for each in rows.values()]
    return pd.DataFrame(
        table, list(rows) if index is None else index, ["value", "se", "lower", "upper"]
    )


def blocks_of(result: Displayable) -> list[Block]:
    """What a result shows, for a page or another result to take in."""
    return result._blocks()
