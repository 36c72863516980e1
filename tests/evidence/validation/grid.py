"""Calibration in every pair of outcome, marker, conduct and size. grid.md describes it."""

import hashlib
import sys
import tempfile
from pathlib import Path

import numpy as np
from grid_trials import CENSORED, OUTCOMES, Cell
from markdown_tables import table

import jaxsurrogate as js

SEED = 20261226
NEW_TRIAL = 200
COVERAGE, TEST_SIZE, MOST_WARNED = (0.92, 0.98), (0.02, 0.08), 0.15
ESTIMANDS = {"delta": "Δ", "pte": "PTE", "pte_predictive": "Predicted share", "rp": "RP"}
# Only a time is cut short by dropout, and a time that is missing has been cut short.
IMPOSSIBLE = {(each, "missing" if each in CENSORED else "dropout") for each in OUTCOMES}
PAIRS = [
    Cell("continuous", "normal", "two-phase", 3000),
    Cell("continuous", "skewed", "missing", 3000),
    Cell("continuous", "graded", "covariates", 3000),
    Cell("continuous", "mostly zero", "2:1", 3000),
    Cell("continuous", "time", "weights", 300),
    Cell("continuous", "several", "clusters", 300),
    Cell("heavy-tailed", "normal", "missing", 300),
    Cell("heavy-tailed", "skewed", "2:1", 3000),
    Cell("heavy-tailed", "graded", "clusters", 3000),
    Cell("heavy-tailed", "mostly zero", "weights", 3000),
    Cell("heavy-tailed", "time", "two-phase", 300),
    Cell("heavy-tailed", "several", "covariates", 3000),
    Cell("binary", "normal", "weights", 300),
    Cell("binary", "skewed", "clusters", 300),
    Cell("binary", "graded", "two-phase", 300),
    Cell("binary", "graded", "2:1", 300),
    Cell("binary", "mostly zero", "missing", 3000),
    Cell("binary", "time", "covariates", 3000),
    Cell("binary", "several", "missing", 300),
    Cell("rare", "normal", "covariates", 300),
    Cell("rare", "skewed", "two-phase", 3000),
    Cell("rare", "graded", "missing", 300),
    Cell("rare", "mostly zero", "clusters", 300),
    Cell("rare", "time", "missing", 300),
    Cell("rare", "several", "weights", 300),
    Cell("rare", "several", "2:1", 300),
    Cell("survival", "normal", "dropout", 3000),
    Cell("survival", "skewed", "dropout", 300),
    Cell("survival", "skewed", "covariates", 300),
    Cell("survival", "graded", "weights", 300),
    Cell("survival", "mostly zero", "dropout", 300),
    Cell("survival", "time", "clusters", 3000),
    Cell("survival", "time", "2:1", 300),
    Cell("survival", "several", "two-phase", 300),
    Cell("restricted mean", "normal", "clusters", 3000),
    Cell("restricted mean", "normal", "2:1", 300),
    Cell("restricted mean", "skewed", "weights", 3000),
    Cell("restricted mean", "graded", "dropout", 3000),
    Cell("restricted mean", "mostly zero", "two-phase", 3000),
    Cell("restricted mean", "mostly zero", "covariates", 300),
    Cell("restricted mean", "time", "dropout", 3000),
    Cell("restricted mean", "several", "dropout", 300),
]
BEYOND_PAIRS = [
    Cell("continuous", "normal", "two-phase", 300),
    Cell("continuous", "skewed", "missing + clusters + covariates", 300),
    Cell("heavy-tailed", "normal", "2:1", 300),
    Cell("binary", "mostly zero", "two-phase + covariates + 2:1", 300),
    Cell("rare", "skewed", "two-phase", 300),
    Cell("survival", "several", "dropout + clusters", 300),
    Cell("survival", "graded", "two-phase + clusters", 300),
    Cell("restricted mean", "skewed", "dropout + weights + covariates", 300),
]
CELLS = PAIRS + BEYOND_PAIRS
# Built-in settings in which some interval cannot be trusted, so that a warning must say why.
UNSOUND = [("2b", 200), ("narrow", 300), ("narrow", 2000), ("shift_2", 2000)]


def summarise(study):
    """Coverage and bias by estimand, and the share of trials that get each caution."""
    rows = study.to_frame().set_index("estimand").rename(lambda x: "rp" if "rp_" in x else x)
    cautions = study.warning_rates().set_index("code").caution
    warned, cautions = cautions["any"], cautions.drop("any").sort_values(ascending=False)
    return {
        "coverage": rows.coverage.to_dict(),
        "bias": (rows.bias / rows.ese).to_dict(),
        "warned": warned,
        "cautions": cautions[cautions > 0].to_dict(),
        "failed": int(rows.failed.max()),
    }


def measure(cell, replications, checkpoint=None):
    """Those figures for a cell, and the size of a new trial's test."""
    truth = cell.truth()
    (n_bar,) = (int(name[3:]) for name in truth if name.startswith("rp_"))
    # Each cell has trials of its own, so that chance does not spoil many cells at once.
    seed = int.from_bytes(hashlib.sha256(f"{SEED} {cell}".encode()).digest()[:4])
    options = {"n_bar": n_bar, "seed": seed, "checkpoint": checkpoint} | cell.keywords
    study = js.study(cell.draw, cell.n, replications, truth=truth, **options)
    return summarise(study) | {"size": size_of_test(cell, replications, seed)}


def size_of_test(cell, replications, seed):
    """How often one fitted g finds an effect in new trials that have none."""
    g = js.evaluate(cell.draw(cell.n, seed), **cell.keywords).transformation
    trials = (cell.draw(NEW_TRIAL, [seed, k], new=True) for k in range(replications))
    return np.mean([g.test(each, **cell.test_keywords).significant for each in trials])


def misses(found):
    """What falls short of the targets."""
    low, high = COVERAGE
    short = [label for x, label in ESTIMANDS.items() if not low <= found["coverage"][x] <= high]
    if not TEST_SIZE[0] <= found["size"] <= TEST_SIZE[1]:
        short.append("test size")
    if found["warned"] > MOST_WARNED:
        short.append("warned")
    return short


def figures(found):
    return [f"{found['coverage'][x]:.3f} ({found['bias'][x]:+z.2f})" for x in ESTIMANDS]


def cautions_over(least, found):
    return ", ".join(f"`{code}` {x:.2f}" for code, x in found["cautions"].items() if x >= least)


def report(measured):
    """The table, from each cell's figures."""
    rows = [
        [
            *(cell.outcome, cell.marker, cell.conduct, cell.size, cell.n),
            *figures(found),
            *(found["size"], found["warned"], cautions_over(0.05, found), ", ".join(misses(found))),
        ]
        for cell, found in measured.items()
    ]
    header = ["Outcome", "Marker", "Conduct", "Size", "n", *ESTIMANDS.values(), "Test size"]
    met = sum(not misses(each) for each in measured.values())
    failed = sum(each["failed"] for each in measured.values())
    means = {x: np.mean([each["coverage"][x] for each in measured.values()]) for x in ESTIMANDS}
    summary = (
        f"{met} of {len(measured)} cells meet every target, and {failed} trials were refused. The "
        f"mean coverages are {', '.join(f'{ESTIMANDS[x]} {means[x]:.3f}' for x in ESTIMANDS)}."
    )
    return f"{summary}\n\n{table([*header, 'Warned', 'Cautions', 'Misses'], rows)}"


def unsound(replications):
    """The table of `UNSOUND`."""
    rows = []
    for name, n in UNSOUND:
        found = summarise(js.study(name, n, replications, n_bar=50, seed=SEED))
        rows.append([f"`{name}`", n, *figures(found), cautions_over(0.5, found)])
    header = ["Setting", "n", *ESTIMANDS.values(), "Cautions in half of the trials or more"]
    return f"Where some interval cannot hold, with RP at 50 patients:\n\n{table(header, rows)}"


def checkpoints():
    """A folder for this state of the code, so that only an unchanged run resumes."""
    files = [
        *sorted(Path(js.__file__).parent.rglob("*.py")),
        Path(__file__).with_name("grid_trials.py"),
    ]
    state = hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()[:12]
    folder = Path(tempfile.gettempdir(), f"jaxsurrogate-grid-{state}")
    folder.mkdir(exist_ok=True)
    return folder


def run(replications):
    measured, folder = {}, checkpoints()
    for cell in CELLS:
        name = "".join(x if x.isalnum() else "_" for x in str(cell))
        measured[cell] = measure(cell, replications, folder / f"{name}.json")
        print(f"{cell}: {', '.join(misses(measured[cell])) or 'met'}", file=sys.stderr)
    return f"{report(measured)}\n{unsound(replications)}"
