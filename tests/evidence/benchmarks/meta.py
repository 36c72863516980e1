"""Time a meta-analysis of patients' data against one plain analysis of all its rows."""

from functools import partial

import numpy as np
import pandas as pd
from cases import YSA, in_turns, peak_bytes, seconds

import jaxsurrogate as js

HAZARD_RATIOS = {"trial": "k", "arm": "a", "surrogate": "pfs", "surrogate_event": "pfs_event"}
HAZARD_RATIOS |= {"time": "os", "event": "os_event", "measure": "conventional"}


def make_programme(sizes):
    rng, k = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    a = np.arange(len(k)) % 2
    s = rng.normal(rng.normal(0.6, 0.4, len(sizes))[k] * a)
    y = rng.normal(0.8 * s + rng.normal(0, 0.1, len(sizes))[k] * a, 0.7)
    return pd.DataFrame({"k": k, "a": a, "s": s, "y": y})


def _meta(data):
    return partial(seconds, partial(js.meta_analysis, data, trial="k", **YSA))


def small():
    """The median warm seconds for 25 trials of 1,000 patients, by g and by hazard ratios."""
    data, rng = make_programme([1000] * 25), np.random.default_rng(1)
    ends = rng.uniform(1, 5, len(data))
    times = data[["k", "a"]].copy()
    for name, time in (("pfs", np.exp(np.minimum(data.s, data.y))), ("os", np.exp(data.y))):
        times[name], times[f"{name}_event"] = np.minimum(time, ends), 1 * (time <= ends)
    timers = {
        "meta": _meta(data),
        "hazards": partial(seconds, partial(js.meta_analysis, times, **HAZARD_RATIOS)),
        "plain": partial(seconds, partial(js.evaluate, data, **YSA)),
    }
    in_turns(timers, 1)
    return in_turns(timers, 7)


def large():
    """Warm seconds for 100 and for 1,000 units of 1,000 patients, and the peak memory."""
    timers = {str(count): _meta(make_programme([1000] * count)) for count in (100, 1000)}
    in_turns(timers, 1)
    return in_turns(timers, 1) | {"peak": peak_bytes()}
