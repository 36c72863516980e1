"""Coverage of the intervals for the difference between two markers."""

import numpy as np
from markdown_tables import table
from scipy import stats

import jaxsurrogate as js

SHIFT, DIRECT, NOISE = 0.6, 0.3, 1.5
ERRORS = {"exact": 0.0, "noisy": 1.0, "equally noisy": 1.0}
HEADER = ["Exact", "Mean", "SD", "Mean SE", "Coverage"]


def performance(true, estimates):
    """The figures of `HEADER`, from rows of value, se, lower and upper."""
    value, se, lower, upper = estimates.T
    covered = (lower <= true) & (true <= upper)
    return [true, value.mean(), value.std(ddof=1), se.mean(), covered.mean()]


def measured_with(error):
    """The setting in which a normal marker is seen with a normal error of this SD."""
    sd, kept = np.hypot(1, error), 1 / (1 + error**2)
    return js.Setting(
        stats.norm(SHIFT, sd),
        stats.norm(0, sd),
        lambda s: DIRECT + SHIFT + kept * (s - SHIFT),
        lambda s: kept * s,
        noise=np.sqrt(NOISE**2 + 1 - kept),
    )


def run(replications: int) -> str:
    """A table of bias, standard errors and coverage at n = 2000."""
    tables = []
    for replication in range(replications):
        generator = np.random.default_rng([11, replication])
        trial = measured_with(0).draw(2000, generator)
        trial |= {name: trial["s"] + generator.normal(0, sd, 2000) for name, sd in ERRORS.items()}
        tables.append(js.screen(trial, outcome="y", surrogate=list(ERRORS), arm="a").differences)
    truth = {}
    for name, error in ERRORS.items():
        exact = js.exact_values(measured_with(error))
        truth[name] = {f"rp_{n}": exact.rp(n) for n in (50, 100, 150)}
        truth[name] |= {"pte": exact.pte, "pte_predictive": exact.pte_predictive}
    rows = []
    for k, (first, second, estimand) in enumerate(tables[0].index):
        if (first, second) != ("exact", "equally noisy"):
            true = truth[first][estimand] - truth[second][estimand]
            figures = performance(true, np.array(tables)[:, k])
            rows.append([f"{first} − {second}", estimand, *figures])
    return table(["Markers", "Estimand", *HEADER], rows)
