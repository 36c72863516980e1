"""The summary of a search for the bandwidth."""

from typing import Any

import numpy as np

from jaxsurrogate.analysis.bandwidth.selection import BandwidthSelection
from jaxsurrogate.report.blocks import Block, Facts, Heading, Warnings


def describe(selection: BandwidthSelection) -> list[Block]:
    """The choice, how the search ended, and its warnings."""
    stages = selection.trace["stage"].value_counts()
    ending = "converged" if selection.converged else "did not converge"
    ending += " on a bound" if selection.on_bound else ""
    low, high = selection.bounds
    search = (
        f"{stages['scan']} points scanned from {low:.3g} to {high:.3g}, then "
        f"{stages['optimizer']} by gradient; {ending}"
    )
    facts = [
        ("Least loss at", widths(selection.optimum)),
        (
            "In use",
            f"{widths(selection.bandwidth)}, undersmoothed × {selection.undersmoothing:.3g}",
        ),
        ("Rule of thumb", widths(selection.rule_of_thumb)),
        ("Search", search),
    ]
    return [Heading("The cross-validated bandwidth"), Facts(facts), Warnings(selection.warnings)]


def widths(bandwidth: Any) -> str:
    """One bandwidth, or each arm's."""
    if np.ndim(bandwidth) == 0:
        return f"{bandwidth:.3g}"
    return f"{bandwidth[0]:.3g} (control) and {bandwidth[1]:.3g} (treated)"
