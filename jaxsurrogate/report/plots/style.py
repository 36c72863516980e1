"""What the plots share: colours, safe labels and axes."""

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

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
    role, label = ("Treated", trial.treated_label) if treated else ("Control", trial.control_label)
    return literal(f"{role} ({trial.columns.arm} = {label})", 36)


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
