"""What users see of the choice of bandwidth."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurrogate.engine.search import losses
from jaxsurrogate.engine.selection import Selection
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.render.blocks import Block, Facts, Heading, Warnings
from jaxsurrogate.render.displayable import Displayable, jsonable
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError, Notice


class BandwidthSelection(Displayable):
    """How cross-validation chose a fit's bandwidth. Print it for a summary.

    Each bandwidth is one number, or (control, treated) with `bandwidth_per_arm=True`.

    Attributes:
        bandwidth: The one in use: `optimum` × `undersmoothing`.
        optimum: The one with the least loss.
        undersmoothing: n^(−0.06), for the n patients with a marker in a training set.
        rule_of_thumb: The one that `bandwidth="scott"` would use.
        bounds: The least and the greatest `optimum` allowed.
        converged: Whether the search ended at a minimum within the bounds.
        on_bound: Whether it ended on a bound.
        trace: Each point tried, in order, with columns `stage` (`"scan"` or `"optimizer"`),
            `control` and `treated` (the bandwidths), `loss`, and `gradient` (its norm, in log h).
        warnings: Each has a `code` and a `message`.
    """

    def __init__(self, setup: Setup, selection: Selection) -> None:
        self._setup, self._search = setup, selection.search
        scott, minimum = float(selection.search.scott), selection.minimum

        def shown(widths: Any) -> Any:
            return tuple(map(float, widths)) if selection.search.size == 2 else float(widths[0])

        self.bandwidth: float | tuple[float, float] = shown(setup.bandwidth)
        self.optimum: float | tuple[float, float] = shown(scott * np.exp(minimum.point))
        self.undersmoothing = float(selection.search.undersmoothing)
        self.rule_of_thumb = float(setup.rule_of_thumb)
        low, *_, high = scott * np.exp(selection.search.line)
        self.bounds = float(low), float(high)
        self.converged = bool(minimum.converged)
        self.on_bound = any(selection.on_bounds)
        self.trace: pd.DataFrame = _trace(selection)
        self.warnings: list[Notice] = list(selection.notices)

    def loss(self, bandwidths: Any) -> Floats:
        """The loss at each of k bandwidths, of shape (k,), or (k, 2) for (control, treated)."""
        usage = "Give a list of bandwidths above 0, or a list of (control, treated) pairs."
        try:
            widths = np.asarray(bandwidths, self._setup.bandwidth.dtype)
        except (TypeError, ValueError):
            raise InputError(usage) from None
        shaped = widths.ndim and widths.size and widths.shape[1:] in ((), (2,))
        if not (shaped and np.all(np.isfinite(widths) & (widths > 0))):
            raise InputError(usage)
        points = np.log(widths / self._search.scott).reshape(len(widths), -1)
        setup = self._setup
        return np.asarray(compiled(losses)(setup.plan, self._search, setup.ones, points))

    def to_dict(self) -> dict[str, Any]:
        """The attributes in the types of strict JSON."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return jsonable(public | {"trace": self.trace.to_dict("records")})

    def _blocks(self) -> list[Block]:
        """The choice, how the search ended, and its warnings."""
        stages = self.trace["stage"].value_counts()
        ending = "converged" if self.converged else "did not converge"
        ending += " on a bound" if self.on_bound else ""
        low, high = self.bounds
        search = (
            f"{stages['scan']} points scanned from {low:.3g} to {high:.3g}, then "
            f"{stages['optimizer']} by gradient; {ending}"
        )
        facts = [
            ("Least loss at", widths(self.optimum)),
            (
                "In use",
                f"{widths(self.bandwidth)}, undersmoothed × {self.undersmoothing:.3g}",
            ),
            ("Rule of thumb", widths(self.rule_of_thumb)),
            ("Search", search),
        ]
        return [Heading("The cross-validated bandwidth"), Facts(facts), Warnings(self.warnings)]


def _trace(selection: Selection) -> pd.DataFrame:
    minimum = selection.minimum
    used = np.isfinite(minimum.visited[0]).all(1)
    points, values, gradients = (each[used] for each in minimum.visited)
    scanned = len(minimum.scanned[1])
    widths = float(selection.search.scott) * np.exp(np.concatenate([minimum.scanned[0], points]))
    columns = {
        "stage": ["scan"] * scanned + ["optimizer"] * len(values),
        "control": widths[:, 0],
        "treated": widths[:, -1],
        "loss": np.concatenate([minimum.scanned[1], values]),
        "gradient": np.concatenate([np.full(scanned, np.nan), np.linalg.norm(gradients, axis=1)]),
    }
    return pd.DataFrame(columns)


def widths(bandwidth: Any) -> str:
    """One bandwidth, or each arm's."""
    if np.ndim(bandwidth) == 0:
        return f"{bandwidth:.3g}"
    return f"{bandwidth[0]:.3g} (control) and {bandwidth[1]:.3g} (treated)"
