"""The additive score where markers are skewed, graded, mostly zero, a time, or noise."""

import numpy as np
from markdown_tables import table
from scipy.special import expit
from studies import SEED

import jaxsurrogate as js

DIRECT = 0.1
GRADES = np.array([0, 1, 1.2, 1.3, 2.5])
NORMAL, SKEWED = "Normal U and V", "exp(1.2 U) and V, h linear in U"
# The mean outcome at h plus the direct effect.
MEANS = {"Normal": lambda x: x, "Binary": expit, "Rare": lambda x: expit(x - 3.8)}


def cases(n, generator):
    """The arms, and for each case its markers and h."""
    arm = np.arange(n) % 2
    u, v = generator.normal(0.5 * arm), generator.normal(0.4 * arm)
    noise, size = generator.normal(size=(8, n)), np.exp(0.7 * generator.normal(size=n))
    skewed, both = np.exp(1.2 * u), 0.8 * u + 0.4 * v
    seldom, grade = (u > 2.06) * size, np.digitize(u, [0, 0.7, 1.4, 2])
    time = np.where(u > 0, 2, np.exp(u))
    return arm, {
        NORMAL: ([u, v], both),
        SKEWED: ([skewed, v], both),
        "exp(1.2 U) and V, h linear in the first": ([skewed, v], 0.3 * skewed + 0.4 * v),
        "The same, given its logarithm": ([u, v], 0.3 * skewed + 0.4 * v),
        "exp(1.2 U) alone": ([skewed], 0.8 * u),
        "exp(1.2 U) and noise": ([skewed, noise[0]], 0.8 * u),
        "96% zero, alone": ([seldom], 5 * seldom),
        "96% zero, and normal noise": ([seldom, noise[0]], 5 * seldom),
        "96% zero, h a step, and skewed noise": ([seldom, np.exp(noise[0])], 6.0 * (seldom > 0)),
        "Five grades and a flag": ([grade, 1 * (v > 0)], GRADES[grade] + (v > 0)),
        "A time cut at 1, and V": ([time, v], np.minimum(u, 0) + (u > 0) + 0.4 * v),
        "exp(1.2 U), V and 8 of skewed noise": ([skewed, v, *np.exp(noise)], both),
    }


def analysed(name, n, outcome, score, generator):
    arm, drawn = cases(n, generator)
    markers, h = drawn[name]
    mean = MEANS[outcome](h + DIRECT * arm)
    y = generator.normal(mean) if outcome == "Normal" else generator.binomial(1, mean)
    data = {f"s{k}": each for k, each in enumerate(markers)}
    columns = {"outcome": "y", "surrogate": list(data), "arm": "a"}
    return js.evaluate(data | {"y": y, "a": arm}, **columns, score=score)


def true_share(arm, h, outcome):
    mean, treated, control = MEANS[outcome], h[arm == 1], h[arm == 0]
    top = mean(treated + DIRECT).mean()
    return float((top - mean(control + DIRECT).mean()) / (top - mean(control).mean()))


def run(replications: int) -> str:
    arm, population = cases(2_000_000, np.random.default_rng(SEED))
    cells = [(name, 2000, "Normal", None) for name in population]
    cells += [(name, 2000, "Normal", "linear") for name in (NORMAL, SKEWED)]
    cells += [(name, 2000, kind, None) for kind in ("Binary", "Rare") for name in (NORMAL, SKEWED)]
    cells += [(name, 300, "Normal", None) for name in population if "alone" not in name]
    rows = []
    for name, n, outcome, score in cells:
        truth, found = true_share(arm, population[name][1], outcome), []
        for k in range(replications):
            share = analysed(
                name, n, outcome, score, np.random.default_rng([SEED, k])
            ).pte_predictive
            found.append([share.value, share.ci[0] <= truth <= share.ci[1]])
        values, covers = np.transpose(found)
        summary = [truth, values.mean(), np.median(values), covers.mean()]
        rows.append([name, f"{n}", outcome, score or "default", *map(float, summary)])
    return table(["Markers", "n", "Outcome", "Score", "True", "Mean", "Median", "Covers"], rows)
