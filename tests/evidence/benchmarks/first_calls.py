"""The waits of one analyst's session, in a process of its own with an empty cache."""

import json
import statistics
import sys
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


def session():
    """Seconds for each step, in the order taken."""
    return {
        "The first analysis, printed": seconds(_analysis("continuous", 2000)),
        "Three further sizes (300, 5,000 and 30,000)": sum(
            seconds(_analysis("continuous", n)) for n in (300, 5000, 30_000)
        ),
        "Clusters, then a survival outcome": sum(
            seconds(_analysis(setting, 2000)) for setting in ("clusters", "survival")
        ),
    }


def serve():
    """Answer each line of size, options and runs with the median seconds and the peak memory."""
    for line in sys.stdin:
        n, options, runs = json.loads(line)
        work = _analysis("continuous", n, **options)
        times = [seconds(work) for _ in range(runs)]
        print(json.dumps({"seconds": statistics.median(times), "peak": peak_bytes()}), flush=True)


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
