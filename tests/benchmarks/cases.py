"""One benchmark case, in a process of its own so that compile time and peak memory are its own."""

import json
import resource
import statistics
import sys
import time

import numpy as np

YSA = {"outcome": "y", "surrogate": "s", "arm": "a"}

# Rows, options, and the number of warm runs.
ANALYSES = {
    "paper": (2000, {"method": "paper"}, 31),
    "default": (2000, {}, 31),
    "default, 500 perturbations": (2000, {"se": "perturbation"}, 5),
    "default, 100,000 rows": (100_000, {}, 5),
    "default, 1,000,000 rows": (1_000_000, {}, 3),
    "paper, 100,000 draws": (2000, {"method": "paper", "resamples": 100_000}, 1),
    "default, 100,000 draws": (2000, {"se": "perturbation", "resamples": 100_000}, 0),
}


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def floor_seconds():
    """NumPy draws 500 × 2000 Exp(1) weights and multiplies them by a 2000 × 400 matrix."""
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(2000, 400))
    times = [seconds(lambda: generator.exponential(size=(500, 2000)) @ matrix) for _ in range(31)]
    return statistics.median(times)


def analysis(name):
    import jaxsurrogate as js

    n, options, repeats = ANALYSES[name]
    trial, evaluate = js.simulate("1", n=n), js.evaluate

    def run(data=trial):
        return evaluate(data, **YSA, **options).to_dict()

    result = {"first": seconds(run)}
    if repeats:
        result["warm"] = statistics.median(seconds(run) for _ in range(repeats))
    if name == "default":
        nearby = js.simulate("1", n=n - 37)
        result["nearby"] = seconds(lambda: run(nearby))
    # Linux counts in kilobytes and macOS in bytes.
    unit = 1 if sys.platform == "darwin" else 1024
    result["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    # Last, because BLAS threads go on spinning for a while and would slow the analysis.
    return result | {"floor": floor_seconds()}


def measure(name):
    if name in ("reading", "selection"):
        return __import__(name).measure()
    return analysis(name)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
