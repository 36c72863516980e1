"""What the plots share: colours, safe labels, axes, the forest plot, and saving as an image."""

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.text import printable

# From Okabe and Ito's palette for colour-blind readers. Line styles differ as well.
TREATED, CONTROL, MARKER, OUTCOME, INK, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#222222",
    "#777777",
)


def panel(rows: int = 0) -> tuple[float, float]:
    """One plot's width and height in inches, with room for so many labelled rows."""
    return 5.6, max(4.0, 1 + 0.3 * rows)


def literal(text: str, width: int = 56) -> str:
    """Text that matplotlib will not read as a formula, wrapped to fit an axis."""
    return textwrap.fill(printable(text), width, max_lines=3).replace("$", r"\$")


def arm_label(trial: Any, treated: bool) -> str:
    """An arm's role, with the user's own name for it."""
    return literal(f"{'Treated' if treated else 'Control'} ({trial.arm_in_words(treated)})", 36)


def level_label(level: float) -> str:
    """A confidence level as a percentage."""
    return f"{100 * level:g}%"


def log_x(ax: Axes, decades: float) -> None:
    """A logarithmic x axis with plain numbers."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def finish(ax: Axes, title: str, x: str, y: str = "", legend: str | None = "best") -> Axes:
    """Label the axes, and add the legend at the given place."""
    ax.set_title(literal(title), loc="left", fontsize=11)
    ax.set_xlabel(literal(x))
    ax.set_ylabel(literal(y, 40))
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        ax.legend(loc=legend, fontsize=8, framealpha=0.85, edgecolor="none")  # type: ignore[call-overload]
    return ax


def forest(
    ax: Axes,
    rows: Sequence[tuple[str, Estimate]],
    references: Sequence[float],
    leading: int = 0,
    shown: Sequence[float] = (),
) -> None:
    """The rows, of which the `leading` stand out. An arrow marks an interval that runs on.

    The axis reaches the estimates, the `references` and the values that must be `shown`.
    """
    values = [*references, *shown, *(each.value for _, each in rows)]
    width = max(np.ptp(values), 4 * np.median([each.se for _, each in rows])) or 1
    ends = np.array([each.ci for _, each in rows])
    low = max(min(values) - width / 2, min(*values, ends.min()))
    high = min(max(values) + width / 2, max(*values, ends.max()))
    for place, (_, each) in enumerate(rows):
        colour, dot = (TREATED, "D") if place < leading else (INK, "o")
        ax.plot(np.clip(each.ci, low, high), [place] * 2, color=colour)
        ax.plot(each.value, place, dot, color=colour)
        for runs_on, end, arrow in ((each.ci[0] < low, low, "<"), (each.ci[1] > high, high, ">")):
            if runs_on:
                ax.plot(end, place, arrow, color=colour)
    for reference in references:
        ax.axvline(reference, color=GREY, lw=0.8)
    ax.set_yticks(range(len(rows)), [literal(label, 32) for label, _ in rows])
    ax.set_ylim(len(rows) - 0.5, -0.5)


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


def new_axes(size: tuple[float, float]) -> Axes:
    """Axes in a new figure of pyplot's, of this width and height in inches."""
    import matplotlib.pyplot as plt  # It chooses a backend, which drawing to a file must not.

    return plt.subplots(figsize=size, layout="constrained")[1]
