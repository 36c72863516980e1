"""The waits of one analyst's session, in a process of its own with an empty cache."""

import statistics
from functools import partial
from itertools import islice, product
from pathlib import Path

from cases import YSA, peak_bytes, seconds

CENSORED = {"outcome": None, "time": "time", "event": "event", "landmark": 1, "horizon": 3}
KINDS = {
    "continuous": {},
    "survival": CENSORED,
    "clusters": {"cluster": "cluster"},
}


def _analysis(setting, n, **options):
    import jaxsurrogate as js

    trial, evaluate = js.simulate(setting, n=n), js.evaluate
    return lambda: str(evaluate(trial, **YSA | KINDS[setting] | options))


def _warm(work, runs):
    work()
    return statistics.median(seconds(work) for _ in range(runs))


def session():
    """Seconds for each step, in the order taken."""
    plain, drawn = (
        _analysis("continuous", 2000),
        partial(_analysis, "continuous", 2000, resamples=5000),
    )
    return {
        "The first analysis, printed": seconds(plain),
        "Three further sizes (300, 5,000 and 30,000)": sum(
            seconds(_analysis("continuous", n)) for n in (300, 5000, 30_000)
        ),
        "Clusters, then a survival outcome": sum(
            seconds(_analysis(setting, 2000)) for setting in ("clusters", "survival")
        ),
        "A warm analysis, printed": _warm(plain, 41),
        "5,000 warm draws, default method": _warm(drawn(se="perturbation"), 3),
        "5,000 warm draws, the paper's method": _warm(drawn(method="paper"), 5),
    }


def million():
    """The warm time and the peak memory for a million rows."""
    return {"seconds": _warm(_analysis("continuous", 10**6), 3), "peak": peak_bytes()}


def _mappings():
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def many(count=300):
    """The peak number of memory mappings, on Linux, over analyses that each need new programs."""
    sizes = [size << k for k in range(5) for size in (300, 425)]
    shapes = product((2, 3, 4, 5, 6), (3, 5), sizes, KINDS)
    peak = 0
    for repeats, folds, n, setting in islice(shapes, count):
        _analysis(setting, n, repeats=repeats, folds=folds)()
        peak = max(peak, _mappings())
    return {"analyses": count, "mappings": peak, "peak": peak_bytes()}
