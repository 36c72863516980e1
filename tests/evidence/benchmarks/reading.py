"""Time `load_trial` against pandas: on a clean CSV file, and on a long one that needs a pivot."""

import json
import sys
import tempfile
import time
import timeit
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.request import Columns

VISITS = ["Baseline", "Week 4", "Week 8", "Week 26", "Week 52"]


def _best(frame, theirs, columns, repeats):
    """The best seconds of pandas and of `load_trial`, and the latter's peak of traced memory."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trial.csv"
        frame.to_csv(path, index=False)
        readers = (lambda: theirs(path), lambda: load_trial(path, columns))
        for _ in range(repeats):  # In turns, so that a busy spell slows both.
            times.append([timeit.timeit(reader, number=1) for reader in readers])
        tracemalloc.start()
        load_trial(path, columns)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return *np.min(times, axis=0).tolist(), peak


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
    theirs, ours, _ = _best(frame, pd.read_csv, columns, repeats)
    return {"read_csv_seconds": theirs, "load_trial_seconds": ours} | measure_window(rows)


def measure_long(rows: int = 10_000_000, repeats: int = 2) -> dict:
    """The same for a file with a row for each visit, and our peak memory in megabytes."""
    patient = np.arange(rows) // len(VISITS)
    frame = pd.DataFrame(
        {
            "id": pd.Categorical.from_codes(patient, [f"P{i:08}" for i in range(patient[-1] + 1)]),
            "a": patient % 2,
            "visit": pd.Categorical.from_codes(np.arange(rows) % len(VISITS), VISITS),
            "x": np.random.default_rng(0).gamma(2.0, 2.0, size=rows).round(5),
        }
    )

    def pivot(path):
        return pd.read_csv(path).pivot(index=["id", "a"], columns="visit", values="x")

    columns = Columns(surrogate="x[visit=Week 8]", outcome="x[visit=Week 52]", arm="a", id="id")
    theirs, ours, peak = _best(frame, pivot, columns, repeats)
    return {"pivot_seconds": theirs, "load_trial_seconds": ours, "peak_megabytes": peak / 1e6}


def measure_window(rows: int = 1_000_000, repeats: int = 3) -> dict:
    """CPU seconds for a long file: by a plain selector, and by a window and a difference."""
    rng, patient, visit = np.random.default_rng(0), *np.divmod(np.arange(rows), len(VISITS))
    frame = pd.DataFrame(
        {
            "id": pd.Categorical.from_codes(patient, [f"P{i:08}" for i in range(patient[-1] + 1)]),
            "a": patient % 2,
            "visit": pd.Categorical.from_codes(visit, VISITS),
            "day": np.array([0, 28, 56, 182, 364])[visit] + rng.integers(-5, 6, rows),
            "x": rng.gamma(2.0, 2.0, size=rows).round(5),
        }
    )
    markers = {
        "selector_seconds": "x[visit=Week 8]",
        "window_seconds": "x[day>=20, day<=90, last:day] - x[visit=Baseline]",
    }
    times = {name: [] for name in markers}
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "trial.csv", index=False)
        for name, marker in [*markers.items()] * repeats:
            columns = Columns(surrogate=marker, outcome="x[visit=Week 52]", arm="a", id="id")
            start = time.process_time()
            load_trial(path, columns)
            times[name].append(time.process_time() - start)
    return {name: min(each) for name, each in times.items()}


if __name__ == "__main__":
    print(json.dumps(measure_window()), flush=True)
    for size in map(int, sys.argv[1:] or (1_000_000, 10_000_000)):
        print(json.dumps({"rows": size} | measure_long(size)), flush=True)
