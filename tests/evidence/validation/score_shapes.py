"""The additive score where markers are skewed, graded, mostly zero, a time, or noise.

The outcome is h(markers) + 0.1 A + N(0, 1). The treated patients' mean outcome at each value of h
is then h + 0.1, so the true predictive PTE is d / (d + 0.1), where d is the effect on h.
"""

import numpy as np
from markdown_tables import table
from studies import SEED

import jaxsurrogate as js

DIRECT = 0.1
GRADES = np.array([0, 1, 1.2, 1.3, 2.5])


def cases(n, generator):
    """The arms, and for each case its markers and h."""
    arm = np.arange(n) % 2
    u, v = generator.normal(0.5 * arm), generator.normal(0.4 * arm)
    noise, size = generator.normal(size=(8, n)), np.exp(0.7 * generator.normal(size=n))
    skewed, both = np.exp(1.2 * u), 0.8 * u + 0.4 * v
    seldom, grade = (u > 2.06) * size, np.digitize(u, [0, 0.7, 1.4, 2])
    time = np.where(u > 0, 2, np.exp(u))
    return arm, {
        "Normal U and V": ([u, v], both),
        "exp(1.2 U) and V, h linear in U": ([skewed, v], both),
        "exp(1.2 U) and V, h linear in the first": ([skewed, v], 0.3 * skewed + 0.4 * v),
        "The same, given its logarithm": ([u, v], 0.3 * skewed + 0.4 * v),
        "exp(1.2 U) alone": ([skewed], 0.8 * u),
        "The same and noise": ([skewed, noise[0]], 0.8 * u),
        "96% zero, alone": ([seldom], 5 * seldom),
        "The same and normal noise": ([seldom, noise[0]], 5 * seldom),
        "96% zero, h a step, and skewed noise": ([seldom, np.exp(noise[0])], 6.0 * (seldom > 0)),
        "Five grades and a flag": ([grade, 1 * (v > 0)], GRADES[grade] + (v > 0)),
        "A time cut at 1, and V": ([time, v], np.minimum(u, 0) + (u > 0) + 0.4 * v),
        "exp(1.2 U), V and 8 of skewed noise": ([skewed, v, *np.exp(noise)], both),
    }


def analysed(markers, h, arm, generator, score=None):
    data = {f"s{k}": each for k, each in enumerate(markers)}
    outcome = h + DIRECT * arm + generator.normal(size=len(arm))
    options = {"score": score} if len(markers) > 1 else {}
    columns = {"outcome": "y", "surrogate": list(data), "arm": "a"}
    return js.evaluate(data | {"y": outcome, "a": arm}, **columns, **options)


def rows(n, replications, scores):
    arm, population = cases(2_000_000, np.random.default_rng(SEED))
    for name, (_, h) in population.items():
        effect = h[arm == 1].mean() - h[arm == 0].mean()
        truth = effect / (effect + DIRECT)
        row = [name, n, float(truth)]
        for score in scores:
            found = []
            for k in range(replications):
                generator = np.random.default_rng([SEED, k])
                arms, drawn = cases(n, generator)
                fit = analysed(*drawn[name], arms, generator, score)
                low, high = fit.pte_predictive.ci
                warned = any(each.severity != "note" for each in fit.warnings)
                found.append([fit.pte_predictive.value, low <= truth <= high, warned])
            row += [float(np.median(found, 0)[0]), *np.mean(found, 0)[1:].tolist()]
        yield row


def run(replications: int) -> str:
    header = ["Markers", "n", "True predictive PTE", "Median", "Covers", "A caution or worse"]
    found = [row for n in (2000, 300) for row in rows(n, replications, [None])]
    return f"The default score, in {replications:,} trials a row:\n\n{table(header, found)}"
