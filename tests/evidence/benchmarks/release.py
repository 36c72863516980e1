"""This code against the last release, in one run.

Each copy of the package has one process, which stays warm. The two take turns at each analysis.
"""

import json
import statistics
import sys
import time
from functools import partial

from cases import YSA, floor_seconds, in_turns, peak_bytes, seconds

CENSORED = {"surrogate": "s", "arm": "a", "time": "time", "event": "event", "horizon": 1.0}
DRAWS = YSA | {"se": "perturbation"}
DESIGNS = {
    "`cluster` and `covariates`": YSA | {"cluster": "site", "covariates": ["x0", "x1", "x2"]},
    '`missing="weight"`': YSA | {"outcome": "y_with_gaps", "missing": "weight"},
    '`censoring="marker"`': CENSORED | {"censoring": "marker"},
    "Three markers": YSA | {"surrogate": ["m0", "m1", "m2"]},
}
MANY_DRAWS = (5000, 50_000)


def serve():
    """Answer each line of keywords with the median seconds and the peak memory so far."""
    import pandas as pd
    from designs import make_trial
    from processes import TRIAL

    import jaxsurrogate as js

    trials = {False: pd.read_csv(TRIAL), True: make_trial(2000, covariates=3, markers=3)}

    def run(design, keywords):
        js.evaluate(trials[design], **keywords, progress=False).to_dict()

    for line in sys.stdin:
        design, keywords, runs = json.loads(line)
        times = [seconds(partial(run, design, keywords)) for _ in range(runs)]
        print(json.dumps({"seconds": statistics.median(times), "peak": peak_bytes()}), flush=True)


def _ask(process, keywords, runs=1, design=False):
    from waiting import ask

    return ask(process, [design, keywords, runs])


def _warm(processes, keywords, rounds, runs, design=False, **others):
    def timer(process):
        time.sleep(0.05)  # The other process's threads go on spinning for a moment.
        return _ask(process, keywords, runs, design)["seconds"]

    for process in processes:
        _ask(process, keywords | ({"resamples": 200} if "resamples" in keywords else {}), 1, design)
    timers = {k: partial(timer, process) for k, process in enumerate(processes)}
    return list(in_turns(timers | others, rounds).values())


def _first_calls(codes):
    from waiting import EVALUATE

    empty = {k: lambda x=x: x.with_empty_cache().seconds("-c", EVALUATE) for k, x in codes.items()}
    kept = {k: partial(x.seconds, "-c", EVALUATE) for k, x in codes.items()}
    return list(in_turns(empty, 5).values()), list(in_turns(kept, 11).values())


def release():
    """Time and memory against the last release."""
    from markdown_tables import table
    from processes import HERE, RELEASE, current, released
    from waiting import shown

    def row(what, pair, show=shown):
        return [what, *map(show, pair), f"{pair[1] / pair[0]:.2f}"]

    def peak_row(what, keywords):
        peaks = [_ask(process, keywords)["peak"] for process in both]
        return row(f"Peak memory, {what}", peaks, lambda size: f"{size / 1e6:.0f} MB")

    codes = {"old": released().with_empty_cache(), "new": current().with_empty_cache()}
    serving = "-c", f"import sys; sys.path.append({str(HERE)!r}); import release; release.serve()"
    with codes["old"].start(*serving) as old, codes["new"].start(*serving) as new:
        both = old, new
        rows = [peak_row("a plain analysis", YSA)]
        rows.append(row("A plain analysis, warm", _warm(both, YSA, 9, 7)))
        rows.append(row("5,000 default draws", _warm(both, DRAWS | {"resamples": 5000}, 3, 1)))
        *papers, floor = _warm(both, YSA | {"method": "paper"}, 7, 5, floor=floor_seconds)
        over = [each / floor for each in papers]
        rows.append(row("The paper's method, over the floor", over, "{:.2f}".format))
        rows += [row(f"{k}, warm", _warm(both, x, 5, 5, True)) for k, x in DESIGNS.items()]
    empty, kept = _first_calls(codes)
    rows += [row("First call, empty cache", empty), row("First call, programs cached", kept)]
    # The second process loads its programs, so that the compiler's memory is not counted.
    for _ in range(2):
        with codes["new"].start(*serving) as new:
            peaks = [_ask(new, DRAWS | {"resamples": count})["peak"] for count in MANY_DRAWS]
    growth = (peaks[1] - peaks[0]) / (MANY_DRAWS[1] - MANY_DRAWS[0])
    return table(["What", RELEASE, "Now", "Ratio"], rows) + (
        f"\nPeak memory is {peaks[0] / 1e6:.0f} MB with {MANY_DRAWS[0]:,} default draws and "
        f"{peaks[1] / 1e6:.0f} MB with {MANY_DRAWS[1]:,}: {growth:.0f} bytes a draw. A draw's "
        "weights take 8,000 bytes, and its estimands 80.\n"
    )
