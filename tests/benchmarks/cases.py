"""One benchmark case, in a process of its own so that compile time and peak memory are its own."""

import json
import resource
import statistics
import sys
import time

import numpy as np

YSA = {"outcome": "y", "surrogate": "s", "arm": "a"}

# Rows, options, and the number of warm rounds.
ANALYSES = {
    "paper": (2000, {"method": "paper"}, 15),
    "default": (2000, {}, 15),
    "default, 500 perturbations": (2000, {"se": "perturbation"}, 3),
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
    times = [seconds(lambda: generator.exponential(size=(500, 2000)) @ matrix) for _ in range(5)]
    # BLAS threads go on spinning for a while, and would slow whatever is timed next.
    time.sleep(0.3)
    return statistics.median(times)


def analysis(name):
    import jaxsurrogate as js

    n, options, repeats = ANALYSES[name]
    trial, evaluate = js.simulate("1", n=n), js.evaluate

    def run(data=trial):
        return evaluate(data, **YSA, **options).to_dict()

    result = {"first": seconds(run)}
    if repeats:
        # In turns with the floor, so that a busy spell slows both.
        runs = 5 if n * options.get("resamples", 500) <= 10**6 else 1
        rounds = [
            (statistics.median(seconds(run) for _ in range(runs)), floor_seconds())
            for _ in range(repeats)
        ]
        result["warm"], result["floor"] = map(statistics.median, zip(*rounds, strict=True))
    if name == "default":
        nearby = js.simulate("1", n=n - 37)
        result["nearby"] = seconds(lambda: run(nearby))
    # Linux counts in kilobytes and macOS in bytes.
    unit = 1 if sys.platform == "darwin" else 1024
    result["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return result


def measure(name):
    if name in ("reading", "selection"):
        return __import__(name).measure()
    return analysis(name)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
