"""Every kind of interval for PTE and RP(50) on the same trials: coverage, each tail and width.

python tests/evidence/validation/interval_kinds.py FILE TRIALS adds to FILE as each trial ends, so
it can be stopped and resumed, and prints the tables of what FILE holds.
"""

import json
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from jax.tree_util import Partial
from markdown_tables import table

import jaxsurrogate as js
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.request import Columns
from jaxsurrogate.engine.draws import theta_of_weights
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.results import compute
from jaxsurrogate.engine.setup import set_up
from jaxsurrogate.inference.bootstrap import extreme_ends

SETTINGS, SIZES, SEED = ("1", "2b"), (100, 200, 500, 2000), 20261224


def _with(results, **changes):
    options = replace(results.setup.options, **changes)
    return replace(results, setup=replace(results.setup, options=options))


def _trial(setting, n, number):
    """One fit and one set of draws serve all. The studentized interval takes the first 199."""
    frame = js.simulate(setting, n=n, seed=SEED + 10_000 * number + n)
    trial = load_trial(frame, Columns(outcome="y", surrogate="s", arm="a"))
    delta = compute(set_up(trial, Options(seed=number, n_bar=[50], progress=False)))
    drawn = _with(delta, se="bootstrap", interval="bca").resampled()
    costly = {"se": "bootstrap", "interval": "studentized", "refit": "control_variate"}
    abc = _with(delta, interval="abc")
    statistic = Partial(theta_of_weights, abc.setup.plan, abc.setup.bandwidth)
    kinds = {"auto": delta, "normal": _with(delta, interval="normal")}
    kinds |= {kind: _with(drawn, interval=kind) for kind in ("percentile", "basic", "bca")}
    kinds["studentized"] = _with(delta, **costly, resamples=199).resampled()
    kinds["abc"] = abc.with_distribution(abc.setup.sampling.expanded(statistic, delta.linear))
    ends = {kind: [*x.estimate("pte").ci, *x.rp(50, 50).ci] for kind, x in kinds.items()}
    warned = any(extreme_ends({"RP": drawn.rp_distribution(50, 50)[0]}, 0.95))
    return {"ends": ends, "warned": warned}


def _records(replications, done=0):
    for number, setting, n in list(product(range(replications), SETTINGS, SIZES))[done:]:
        try:
            yield {"setting": setting, "n": n} | _trial(setting, n, number)
        except js.InputError as error:
            yield {"setting": setting, "n": n, "ends": {}, "error": str(error)}


def _frame(records):
    exact = {name: js.exact_values(name) for name in SETTINGS}
    truths = {name: {"PTE": x.pte, "RP(50)": x.rp(50)} for name, x in exact.items()}
    rows = [
        (each["setting"], each["n"], kind, name, truth, *ends[2 * k : 2 * k + 2])
        for each in records
        for kind, ends in each["ends"].items()
        for k, (name, truth) in enumerate(truths[each["setting"]].items())
    ]
    x = pd.DataFrame(rows, columns=["setting", "n", "kind", "name", "truth", "lower", "upper"])
    return x.assign(high=x.lower > x.truth, low=x.upper < x.truth, width=x.upper - x.lower)


def _cell(x):
    width = np.quantile(x.width, 0.5, method="lower")
    shown = f"{width:.2f}" if np.isfinite(width) else "∞"
    covers = (x.lower <= x.truth) & (x.truth <= x.upper)
    return (
        f"{100 * covers.mean():.0f} ({100 * x.low.mean():.0f}, {100 * x.high.mean():.0f}) {shown}"
    )


def report(records):
    def cells(x):
        hardest = x[(x.setting == "2b") & (x.n == 200)]
        return [*(_cell(each) for _, each in x.groupby("n")), _cell(hardest)]

    tables = [
        table(
            [name, *(f"n = {n:,}" for n in SIZES), "2b alone, n = 200"],
            [[f"`{kind}`", *cells(own)] for kind, own in part.groupby("kind", sort=False)],
        )
        for name, part in _frame(records).groupby("name")
    ]
    trials = len(records) // (len(SETTINGS) * len(SIZES))
    error = 100 * (0.95 * 0.05 / trials) ** 0.5
    return "\n".join(tables) + (
        f"\nThere are {trials} trials of each setting and size, so a coverage of 95% has a "
        f"Monte Carlo error of\n{error / 2**0.5:.1f} points, and {error:.1f} in the last column. "
        f"Trials with no estimate, which are left out: {sum('error' in x for x in records)}.\n"
    )


def run(replications):
    return report(list(_records(replications)))


if __name__ == "__main__":
    path = Path(sys.argv[1])
    with path.open("a") as file:
        for record in _records(int(sys.argv[2]), len(path.read_text().splitlines())):
            print(json.dumps(record), file=file, flush=True)
    print(report(list(map(json.loads, path.read_text().splitlines()))))
