"""A weak treatment effect, a marker that is pure noise, and curves that the default flattens."""

import pandas as pd
from intervals import SEED
from markdown_tables import table

import jaxsurrogate as js


def trials(setting, replications, **options):
    exact = js.exact_values(setting)
    for k in range(replications):
        data = js.simulate(setting, 2000, SEED + k)
        fit = js.evaluate(data, outcome="y", surrogate="s", arm="a", seed=k, **options)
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
        ["noise", "PTE's interval is above 0, or RP(50)'s above 1", noise.useful.mean()],
    ]
    rough = []
    for name, default in (("2", weak), ("wiggly", wiggly)):
        cv = pd.DataFrame(trials(name, replications, bandwidth="cv"))
        for rule, x in (("scott", default), ("cv", cv)):
            flagged = x.codes.str.contains("lack_of_fit").mean()
            rough.append([name, f"`{rule}`", x.covered.mean(), x.rp_covered.mean(), flagged])
    header = ["Setting", "Bandwidth", "PTE coverage", "RP(50) coverage", "`lack_of_fit` warning"]
    return f"{table(['Setting', 'Event', 'Share of trials'], rows)}\n{table(header, rough)}"
