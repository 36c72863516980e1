"""How often the warnings about a marker that holds the outcome, or was assayed by it, fire."""

import numpy as np
import pandas as pd
from markdown_tables import table
from scipy.special import expit
from studies import SEED

from jaxsurrogate.checks.marker import marker_after_landmark, marker_missing_by_outcome
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.request import Columns

CENSORED = {"arm": "a", "time": "os", "event": "died", "landmark": 180, "horizon": 1095}
BINARY = {"arm": "a", "outcome": "y", "surrogate": "s"}
LATE, SAMPLED = "marker_after_landmark", "marker_missing_by_outcome"


def illness_death(n, seed):
    """Progression and death in days, and the markers that a user might take from such a trial."""
    generator, a = np.random.default_rng(seed), np.arange(n) % 2
    frailty = generator.normal(size=n)
    progression = generator.exponential(700 * np.exp(0.4 * a - 1.2 * frailty))
    death = np.minimum(generator.exponential(4000, n), progression + generator.exponential(400, n))
    end = generator.uniform(700, 2000, n)
    os, pfs = np.minimum(death, end).round(), np.minimum(progression, death)
    last_scan = np.minimum(pfs, os) // 56 * 56
    columns = {
        "first": np.minimum(pfs, end).round(),
        "months": (np.minimum(pfs, end) / 30.4).round(1),
        "scan": last_scan,
        "progressed": 1 * (pfs <= end),
        "to_landmark": np.minimum(pfs, 180).round(),
        "early_progression": 1 * (pfs <= 180),
        "lab": frailty,
        "count": (350 * np.exp(-0.4 * frailty)).round(),
        "high_risk": 1 * (frailty > 0),
    }
    return pd.DataFrame({"a": a, "os": os, "died": 1 * (death <= end)} | columns)


def vaccine(n, seed, assayed):
    """A vaccine with no effect. `assayed` gives the chance of having the marker."""
    generator, a = np.random.default_rng(seed), np.arange(n) % 2
    x, noise = generator.normal(size=(2, n))
    s = a + 0.5 * x + noise
    y = 1 * (generator.random(n) < expit(-2 - (s - a) - x))
    trial = pd.DataFrame({"a": a, "x": x, "s": s, "y": y})
    return trial.assign(s=trial.s.where(generator.random(n) < assayed(trial)))


def subsample(n, seed, assayed):
    trial = illness_death(n, seed)
    return trial.assign(
        lab=trial.lab.where(np.random.default_rng([seed, 1]).random(n) < assayed(trial))
    )


def cases_and_some(trial):
    return np.where(trial.get("y", trial.get("died")) == 1, 0.92, 0.3)


def cases():
    """A label, the warning, whether it is due, a trial from (n, seed), and its options."""
    for name in ("first", "months", "scan", "progressed"):
        yield name, LATE, True, illness_death, CENSORED | {"surrogate": name}
    for name in ("to_landmark", "early_progression", "lab", "count", "high_risk"):
        yield name, LATE, False, illness_death, CENSORED | {"surrogate": name}
    lab, adjusted = CENSORED | {"surrogate": "lab"}, BINARY | {"covariates": "x"}
    for label, due, draw, assayed, options in (
        ("cases", True, vaccine, cases_and_some, BINARY),
        ("deaths", True, subsample, cases_and_some, lab),
        ("by arm", False, vaccine, lambda trial: 0.5 + 0.3 * trial.a, BINARY),
        ("by a covariate", False, vaccine, lambda trial: expit(1 + trial.x), adjusted),
        ("at random, censored", False, subsample, lambda trial: 0.7, lab),
    ):
        for missing in ("drop", "weight"):

            def trial(n, seed, draw=draw, assayed=assayed):
                return draw(n, seed, assayed)

            yield f"{label}, {missing}", SAMPLED, due, trial, options | {"missing": missing}


def share_warned(code, draw, options, n, replications):
    check = marker_after_landmark if code == LATE else marker_missing_by_outcome
    trials = (load_trial(draw(n, SEED + k), Columns(**options)) for k in range(replications))
    return np.mean([any(check(trial)) for trial in trials])


def run(replications: int) -> str:
    sizes = 200, 600, 2000
    rows = [
        [f"`{code}`", label, "yes" if due else "no"]
        + [share_warned(code, draw, options, n, replications) for n in sizes]
        for label, code, due, draw, options in cases()
    ]
    header = ["Warning", "Marker", "Due", *(f"n = {n}" for n in sizes)]
    return f"The share warned ({replications} trials each):\n\n{table(header, rows)}"
