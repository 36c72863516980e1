"""How often the checks of each trial, and of the trials' units, warn in a meta-analysis."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
from markdown_tables import table

import jaxsurrogate as js

PLAIN = {"trial": "k", "surrogate": "s", "arm": "a", "outcome": "y", "covariates": "x"}
TIMED = {"trial": "k", "surrogate": "s", "arm": "a", "time": "t", "event": "died"}
TIMED |= {"landmark": 0, "horizon": 2}


def programme(rng, count, n, missing=0.0, censoring=0.0, imbalance=0.0, skewed=False):
    """A fault's size is one number, or one for each trial. Trials differ in location and spread."""
    k, a = np.repeat(np.arange(count), n), np.arange(count * n) % 2
    missing, censoring, imbalance = (
        np.broadcast_to(each, count)[k] for each in (missing, censoring, imbalance)
    )
    own = rng.normal(size=len(k))
    z = own + rng.normal(0.5, 0.4, count)[k] * a
    s = 5 + rng.normal(0, 0.5, count)[k] + np.exp(rng.normal(0, 0.2, count))[k] * z
    y = np.exp(rng.normal(0, 0.2, count))[k] * rng.normal(0.8 * z, 0.7)
    lost = rng.logistic(size=len(k)) + missing * own > 1.5
    death = rng.exponential(3 * np.exp(0.5 * z + rng.normal(0, 0.3, count)[k]))
    leaves = rng.exponential(6 * np.exp(censoring * own + rng.normal(0, 0.3, count)[k]))
    columns = {"k": k, "a": a, "s": np.exp(s - 5) if skewed else s, "x": rng.normal(imbalance * a)}
    columns |= {"y": np.where(lost, np.nan, y), "t": np.minimum(death, leaves)}
    return pd.DataFrame(columns | {"died": 1 * (death <= leaves)})


@contextmanager
def without_the_model():
    """`meta_analysis` then gives the warnings about the trials, and fits no trial-level model."""
    with mock.patch("jaxsurrogate.meta.patients.MetaAnalysis", lambda *_, warnings, **__: warnings):
        yield


def _first(count, size):
    return size * (np.arange(count) == 0)


def _rescaled(data, column, factor):
    return data.assign(**{column: data[column] * np.where(data.k == 0, factor, 1)})


# The keywords, the warning that is due, and the data.
CASES = {
    "Sound, outcomes missing at random": (PLAIN, None, programme),
    "Sound, skewed marker": (PLAIN, None, lambda *size: programme(*size, skewed=True)),
    "Sound, censored": (TIMED, None, programme),
    "Missing by the marker in one, log odds 1 an SD": (
        PLAIN,
        "informative_missing",
        lambda rng, count, n: programme(rng, count, n, missing=_first(count, 1)),
    ),
    "In all, log odds 0.25": (
        PLAIN,
        "informative_missing",
        lambda *size: programme(*size, missing=0.25),
    ),
    "Dropout by the marker in all, log hazard 0.25": (
        TIMED,
        "informative_censoring",
        lambda *size: programme(*size, censoring=0.25),
    ),
    "Arms 0.2 SD apart in all": (
        PLAIN,
        "covariate_imbalance",
        lambda *size: programme(*size, imbalance=0.2),
    ),
    "One marker times 18": (PLAIN, "other_units", lambda *x: _rescaled(programme(*x), "s", 18)),
    "One outcome times 4": (PLAIN, "other_units", lambda *x: _rescaled(programme(*x), "y", 4)),
    "One trial in months": (TIMED, "other_units", lambda *x: _rescaled(programme(*x), "t", 12)),
}
SIZES = (6, 300), (30, 100)


def rate(case, count, n, replications):
    """Of the warning that is due or, if none is, of any caution but for the rows dropped."""
    (keywords, code, draw), found = CASES[case], []
    for replication in range(replications):
        rng = np.random.default_rng([list(CASES).index(case), count, replication])
        with without_the_model():
            notices = js.meta_analysis(draw(rng, count, n), **keywords)
        codes = {each.code for each in notices if each.severity != "note"} - {"rows_dropped"}
        found.append(code in codes if code else bool(codes))
    return np.mean(found)


def run(replications):
    header = ["Programme", "Warning", *(f"{count} trials of {n}" for count, n in SIZES)]
    rows = [
        [case, code or "any", *(rate(case, *size, replications) for size in SIZES)]
        for case, (_, code, _) in CASES.items()
    ]
    return table(header, rows)
