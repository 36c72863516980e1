"""A plot as the bytes of an image, drawn without a window."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from jaxsurrogate.report.plots.style import panel


def picture(draw: Callable[..., Any], kind: str = "svg", rows: int = 0) -> bytes:
    """What `draw(ax=...)` draws, with room for so many rows. An SVG's text is set by its viewer."""
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxsurrogate", "text.usetex": False}
    undated = {"Date": None, "Creator": None} if kind == "svg" else None
    image = io.BytesIO()
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = Figure(panel(rows), layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(image, format=kind, dpi=150, metadata=undated)
    return image.getvalue()
