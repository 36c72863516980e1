"""Log hazard ratios from patients' data, in programmes of illness-death trials."""

import numpy as np
import pandas as pd
from markdown_tables import table
from scipy import optimize, special

import jaxsurrogate as js

COLUMNS = {"trial": "k", "arm": "a", "surrogate": "pfs", "surrogate_event": "progressed"}
COLUMNS |= {"time": "os", "event": "died", "measure": "conventional"}
# The controls' hazards of progression, of death without it, and of death after it.
HAZARDS = np.array([0.9, 0.1, 0.6])
FIRST_EXIT, LAST_EXIT, NEW_TRIALS = 1.5, 5.0, 20


def treatments(rng, count, after_sd):
    """Each treatment's log hazard ratios for the three transitions."""
    on_progression = rng.normal(-0.35, 0.3, count)
    return np.column_stack([on_progression, 0 * on_progression, rng.normal(0, after_sd, count)])


def _observed(rng, k, a, pfs, os):
    leaves = rng.uniform(FIRST_EXIT, LAST_EXIT, len(k))
    columns = {"k": k, "a": a, "pfs": np.minimum(pfs, leaves), "progressed": 1 * (pfs <= leaves)}
    return pd.DataFrame(columns | {"os": np.minimum(os, leaves), "died": 1 * (os <= leaves)})


def illness_death(rng, sizes, effects):
    k = np.repeat(np.arange(len(sizes)), sizes)
    a = np.arange(len(k)) % 2
    rates = HAZARDS * np.exp(effects[k] * a[:, None])
    onset, death, after = (rng.exponential(size=rates.shape) / rates).T
    os = np.where(onset < death, onset + after, death)
    return _observed(rng, k, a, np.minimum(onset, death), os)


def within_patients_only(rng, sizes, sd):
    """Two times with a normal copula of correlation 0.8, and independent effects on them."""
    k = np.repeat(np.arange(len(sizes)), sizes)
    a, (first, second) = np.arange(len(k)) % 2, rng.normal(size=(2, len(k)))
    effects = rng.normal(-0.25, sd, (2, len(sizes)))[:, k] * a
    times = -special.log_ndtr([first, 0.8 * first + 0.6 * second]) / np.exp(effects)
    return _observed(rng, k, a, times[0], times[1] / 0.4)


def true_log_hazard_ratio(effect):
    """For survival: the root of the Cox score in an infinite trial with this censoring."""
    t = (np.arange(400) + 0.5) * LAST_EXIT / 400
    followed = np.clip((LAST_EXIT - t) / (LAST_EXIT - FIRST_EXIT), 0, 1)
    onset, death, after = (HAZARDS * np.exp([0 * effect, effect])).T[:, :, None]
    well = np.exp(-(onset + death) * t)
    ill = onset * (np.exp(-after * t) - well) / (onset + death - after)
    (s0, s1), (f0, f1) = well + ill, death * well + after * ill
    return optimize.brentq(
        lambda b: followed @ ((f1 * s0 - np.exp(b) * f0 * s1) / (s0 + np.exp(b) * s1)), -5, 5
    )


def coverage_cell(count, after_sd, replications):
    found = []
    for replication in range(replications):
        rng = np.random.default_rng([count, int(100 * after_sd), replication])
        sizes = 2 * rng.integers(150, 501, count + NEW_TRIALS)
        effects = treatments(rng, len(sizes), after_sd)
        data = illness_death(rng, sizes, effects)
        meta = js.meta_analysis(data[data.k < count], **COLUMNS)
        new = js.meta_analysis(data[data.k >= count], **COLUMNS).effects
        covered = []
        for row, effect in zip(new.itertuples(), effects[count:], strict=True):
            lower, upper = np.log(meta.predict(np.exp(row.marker_effect), row.marker_se).ci)
            covered.append(lower < true_log_hazard_ratio(effect) < upper)
        found.append([np.mean(covered), meta.correlated])
    covered, correlated = np.transpose(found)
    error = covered.std(ddof=1) / np.sqrt(replications)
    return [count, after_sd, covered.mean(), error, correlated.mean()]


def false_cell(count, sd, replications):
    found = []
    for replication in range(replications):
        rng = np.random.default_rng([9, count, int(100 * sd), replication])
        data = within_patients_only(rng, 2 * rng.integers(150, 501, count), sd)
        meta = js.meta_analysis(data, **COLUMNS)
        found.append([meta.correlated, meta.regression.slope.ci[0] > 0])
    return [count, sd, replications, *np.mean(found, 0)]


def run(replications):
    first = ["Trials", "SD of effects after progression", "Coverage", "Its SE", "Called correlated"]
    second = [
        "Trials",
        "SD of both effects",
        "Programmes",
        "Called correlated",
        "By the weighted regression",
    ]
    covered = [coverage_cell(count, sd, replications) for count in (10, 25) for sd in (0.03, 0.15)]
    # The last cell is the one whose rate is nearest the nominal 5%, so it needs most programmes.
    cells = (10, 0.05, 1), (10, 0.25, 1), (25, 0.05, 1), (25, 0.25, 8)
    false = [false_cell(count, sd, times * replications) for count, sd, times in cells]
    return "\n".join([table(first, covered), table(second, false)])
