"""Time `load_trial` on a clean CSV file against `pandas.read_csv`."""

import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.trial import Columns


def measure(rows: int = 1_000_000, repeats: int = 5) -> dict:
    """The best time of each reader, in seconds."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "y": rng.integers(2, size=rows),
            "s": rng.gamma(2.0, 2.0, size=rows).round(5),
            "a": rng.integers(2, size=rows),
        }
    )
    columns = Columns(surrogate="s", arm="a", outcome="y")
    theirs, ours = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.csv"
        frame.to_csv(path, index=False)
        for _ in range(repeats):  # In turns, so that a busy spell slows both.
            theirs.append(timeit.timeit(lambda: pd.read_csv(path), number=1))
            ours.append(timeit.timeit(lambda: load_trial(path, columns), number=1))
    return {"read_csv_seconds": min(theirs), "load_trial_seconds": min(ours)}
