"""The paper's Tables 1 and 2, each cell followed by the published figure in brackets."""

import time
from pathlib import Path

import pandas as pd
from markdown_tables import table

import jaxsurrogate as js
from jaxsurrogate.comparison.comparators import NAMES
from jaxsurrogate.render.blocks import estimand_label

SETTINGS = ["1", "2", "2b", "3", "3b", "4", "5"]
PUBLISHED = Path(__file__).parents[2] / "fixtures" / "published_tables.csv"


def run(replications):
    start, keys = time.perf_counter(), ["setting", "estimand"]
    study = js.study(SETTINGS, 2000, replications, method="paper", comparators=True)
    ours, minutes = study.to_frame().set_index(keys), (time.perf_counter() - start) / 60
    theirs = pd.read_csv(PUBLISHED, dtype={"setting": str}).set_index(keys)

    def cell(setting, name, column):
        return f"{ours[column][setting, name]:.3f} ({theirs[column][setting[0], name]:.3f})"

    def main_table(names):
        columns = ["truth", "mean", "ese", "ase", "coverage"]
        rows = [
            [setting, estimand_label(name), *(cell(setting, name, column) for column in columns)]
            for setting in SETTINGS
            for name in names
        ]
        return table(["Setting", "", "True", "Mean", "ESE", "ASE", "Coverage"], rows)

    others = [
        [setting, label, *(cell(setting, name, column) for name in NAMES)]
        for setting in SETTINGS
        for label, column in (("Mean", "mean"), ("ESE", "ese"))
    ]
    return "\n".join(
        [
            f"### Table 1: PTE\n\n{main_table(['pte'])}",
            table(["Setting", "", *map(estimand_label, NAMES)], others),
            f"### Table 2: RP\n\n{main_table(['rp_50', 'rp_100', 'rp_150'])}",
            f"The run took {minutes:.1f} minutes. Failed replications: {ours.failed.sum()}.\n",
        ]
    )
