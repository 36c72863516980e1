"""A Monte Carlo study's tables."""

import math
from typing import Any

from jaxsurrogate.engine.record import estimand_label
from jaxsurrogate.report.blocks import Block, Heading, Paragraph, Table, Warnings, figure
from jaxsurrogate.simulation.summary import Study


def describe(study: Study) -> list[Block]:
    """A table for each method and SE method."""
    asked = study.settings
    blocks: list[Block] = [
        Heading(f"{asked['replications']:,} simulated trials of n = {asked['n']:,} in each setting")
    ]
    for (method, se), rows in study.to_frame().groupby(["method", "se_method"], sort=False):
        header = ["Setting", "", "Truth", "Mean", "ESE", "ASE", "Coverage"]
        settings = rows.groupby("setting", sort=False)
        table = Table(header, [_line(row) for _, own in settings for _, row in own.iterrows()], 2)
        blocks += [Paragraph(f"Method: {method}. Standard errors: {se}."), table]
    key = (
        "ESE is the SD of the estimates and ASE their mean standard error. Brackets hold Monte "
        "Carlo standard errors."
    )
    return [*blocks, Paragraph(key), Warnings(study.warnings)]


def _line(row: Any) -> list[str]:
    scale = max(abs(row["mean"]), row["ese"], 0.1 * (row["estimand"] != "delta"))

    def with_error(name: str, scale: float) -> str:
        if math.isnan(row[name]):
            return "-"
        return f"{figure(row[name], scale)} ({figure(row[f'{name}_error'], scale)})"

    return [
        row["setting"],
        estimand_label(row["estimand"]),
        figure(row["truth"], scale),
        *(with_error(name, scale) for name in ("mean", "ese", "ase")),
        with_error("coverage", 1),
    ]
