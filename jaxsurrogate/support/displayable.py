"""How a result shows itself without its layer importing the one that renders it."""

import math
from importlib import import_module
from typing import Any, ClassVar

import numpy as np


def report_module(name: str) -> Any:
    """A module of `jaxsurrogate.report`, loaded on first use."""
    return import_module(f"jaxsurrogate.report.{name}")


class Displayable:
    """Prints as text, and shows as HTML in a notebook. Declare dataclasses with `repr=False`."""

    _view: ClassVar[str]
    """The module of `report.views` whose `describe(result)` lists the blocks to show."""

    def __repr__(self) -> str:
        return report_module("text").render(blocks_of(self))

    def _repr_html_(self) -> str:
        return str(report_module("html").render(blocks_of(self)))


def blocks_of(result: Displayable) -> Any:
    """The blocks that show a result."""
    return report_module(f"views.{result._view}").describe(result)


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
