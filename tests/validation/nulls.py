"""A weak treatment effect, a marker that is pure noise, and a curve that the default flattens."""

import pandas as pd
from intervals import SEED
from markdown_tables import table

import jaxsurrogate as js


def trials(setting, replications):
    exact = js.exact_values(setting)
    for k in range(replications):
        data = js.simulate(setting, 2000, SEED + k)
        fit = js.evaluate(data, outcome="y", surrogate="s", arm="a", seed=k)
        (low, high), rp = fit.pte.ci, fit.rp(50).ci
        yield {
            "covered": low <= exact.pte <= high,
            "rp_covered": rp[0] <= exact.rp(50) <= rp[1],
            "unbounded": high == float("inf"),
            "insignificant": fit.delta.ci[0] <= 0 <= fit.delta.ci[1],
            "useful": low > 0 or rp[0] > 1,
            "codes": " ".join(warning.code for warning in fit.warnings),
        }


def run(replications):
    weak, noise, wiggly = (pd.DataFrame(trials(s, replications)) for s in ("2", "noise", "wiggly"))
    warned = weak.codes.str.contains("weak_effect")
    rows = [
        ["2", "Δ's interval includes 0", weak.insignificant.mean()],
        ["2", "PTE's interval is unbounded, with a warning", (weak.unbounded & warned).mean()],
        ["2", "PTE's interval covers", weak.covered.mean()],
        ["2", "RP(50)'s interval covers", weak.rp_covered.mean()],
        ["noise", "PTE's interval is above 0, or RP(50)'s above 1", noise.useful.mean()],
        ["wiggly", "PTE's interval covers", wiggly.covered.mean()],
        ["wiggly", "RP(50)'s interval covers", wiggly.rp_covered.mean()],
        ["wiggly", "The `lack_of_fit` warning", wiggly.codes.str.contains("lack_of_fit").mean()],
    ]
    return table(["Setting", "Event", "Share of trials"], rows)
