"""The trials on which the R packages' values were recorded."""

from pathlib import Path

import pandas as pd
from conftest import public_trial

DATA = Path(__file__).parent / "fixtures"
PEERS = pd.read_csv(DATA / "peer_values.csv").set_index(["data", "quantity"]).sort_index()


def reference_trial(name):
    """Columns y, s and a. The test is skipped if the data are public ones that are absent."""
    if name == "pterp_example":
        frame = pd.read_csv(public_trial("pterp_example.csv"))[["yob", "sob", "aob"]]
    elif name == "actg175_cd4":
        frame = pd.read_csv(public_trial("actg175.csv")).query("arms < 2")
        frame = frame[["cd4_change_96", "cd4_change_20", "arms"]].dropna()
    else:
        frame = pd.read_csv(DATA / f"{name}.csv")[["y", "s", "a"]]
    return frame.set_axis(["y", "s", "a"], axis=1)
