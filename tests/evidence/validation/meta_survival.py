"""Whether a marker is credited with what survival to the landmark gives by itself."""

import numpy as np
import pandas as pd
from markdown_tables import table

import jaxsurrogate as js

COLUMNS = {"trial": "k", "surrogate": "s", "arm": "a", "time": "t", "event": "died"}
COLUMNS |= {"landmark": 1, "horizon": 3}
MARKERS = ("noise", "prognostic", "moved in vain", "adds", "adds, few early", "acts from the start")


def programme(rng, count, n, marker):
    """Treatments change the hazard of death directly, or through the marker, or in both ways."""
    k, a = np.repeat(np.arange(count), n), np.arange(count * n) % 2
    direct, shift = rng.normal(-0.3, 0.35, count)[k] * a, rng.normal(0.5, 0.5, count)[k] * a
    own, base = rng.normal(size=len(k)), 0.45 * np.exp(rng.normal(0, 0.2, count))[k]
    s = own if marker in ("noise", "prognostic") else own + shift
    early, late = {
        "noise": (direct, direct),
        "prognostic": (direct - 0.7 * s, direct - 0.7 * s),
        "moved in vain": (direct, direct - 0.7 * own),
        "adds": (direct / 2, direct / 2 - 0.7 * s),
        "adds, few early": (direct / 2 - 3, direct / 2 - 0.7 * s),
        "acts from the start": (-0.7 * s, -0.7 * s),
    }[marker]
    first, second = rng.exponential(size=(2, len(k))) / (base * np.exp([early, late]))
    death, leaves = np.where(first <= 1, first, 1 + second), rng.uniform(2, 8, len(k))
    t = np.minimum(death, leaves)
    columns = {"k": k, "a": a, "s": np.where(t > 1, s, np.nan), "t": t, "died": 1 * (t == death)}
    return pd.DataFrame(columns)


def cell(marker, count, n, replications):
    found = []
    for replication in range(replications):
        rng = np.random.default_rng([MARKERS.index(marker), count, replication])
        meta = js.meta_analysis(programme(rng, count, n, marker), **COLUMNS)
        early, overall = meta.early_survival, meta.identified and meta.correlation.ci[0] > 0
        medians = meta.correlation.value, early.alone.value, early.added.value
        found.append([*medians, overall, meta.correlated])
    return [marker, count, n, *np.median(found, 0)[:3], *np.mean(found, 0)[3:]]


def run(replications):
    header = ["Marker", "Trials", "Patients each", "Correlation", "Early survival alone"]
    header += ["Marker beyond it", "Correlation above 0", "Called correlated"]
    sizes = (10, 1000), (20, 500)
    return table(header, [cell(x, *size, replications) for x in MARKERS for size in sizes])
