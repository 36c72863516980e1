"""How often a new trial is told that its times may be in other units."""

import illness_death
import numpy as np
import pandas as pd
from markdown_tables import table

import jaxsurrogate as js

NEW = {"arm": "a", "time": "os", "event": "died"}
FACTORS = 1, 1.5, 1 / 1.5, 4.35, 12, 365.25, 1 / 4.35


def rescaled(trial, factor):
    trial = pd.DataFrame(trial)
    return trial.assign(os=factor * trial.os, pfs=factor * trial.pfs)


def outcome(g, trial):
    """Whether the test warns, and whether it is refused with a word on units."""
    try:
        return "other_time_units" in {each.code for each in g.test(trial, **NEW).warnings}, False
    except js.InputError as error:
        return False, "units" in str(error)


def run(replications):
    rng, rows = np.random.default_rng(0), []
    sources = [
        js.evaluate(illness_death.draw(1000, rng), **illness_death.COLUMNS).transformation
        for _ in range(10)
    ]
    for factor in FACTORS:
        rows.append([f"{factor:.3g}"])
        for n in (60, 1000):
            trials = (rescaled(illness_death.draw(n, rng), factor) for _ in range(replications))
            rows[-1] += [*np.mean([outcome(sources[k % 10], x) for k, x in enumerate(trials)], 0)]
    return table(
        ["Times multiplied by", "Warned, n = 60", "Refused", "Warned, 1,000", "Refused"], rows
    )
