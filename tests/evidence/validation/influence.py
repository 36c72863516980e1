"""How often `influential_patient`, `effect_overstated` and `weak_effect_in_fold` fire."""

import illness_death
import numpy as np
from markdown_tables import table
from studies import SEED

import jaxsurrogate as js

COLUMNS = {"outcome": "y", "surrogate": "s", "arm": "a"}
ERRORS = {
    "normal": lambda generator, n: generator.normal(size=n),
    "t3": lambda generator, n: generator.standard_t(3, n),
    "lognormal": lambda generator, n: generator.lognormal(size=n),
}


def draw(generator, n, errors="normal", direct=0.3, shift=0.5, slipped=0):
    """The outcome's mean is near 5, and the first few outcomes are ten times too large."""
    a = np.arange(n) % 2
    s = generator.normal(shift * a)
    y = 5 + 0.8 * s + direct * a + ERRORS[errors](generator, n)
    y[:slipped] *= 10
    return {"a": a, "s": s, "y": y}


def share_warned(code, draw_trial, replications, columns=COLUMNS):
    trials = (draw_trial(np.random.default_rng([SEED, k])) for k in range(replications))
    fits = (js.evaluate(trial, **columns) for trial in trials)
    return float(np.mean([any(each.code == code for each in fit.warnings) for fit in fits]))


def run(replications: int) -> str:
    cases = [
        *(("influential_patient", name, "no", {"errors": name}) for name in ERRORS),
        ("influential_patient", "one slipped point", "yes", {"slipped": 1}),
        ("influential_patient", "three of them", "yes", {"slipped": 3}),
        ("effect_overstated", "a true share of 1", "no", {"direct": 0}),
        ("effect_overstated", "a true share of 3", "yes", {"direct": -0.53, "shift": 1}),
    ]
    rows = []
    for code, label, due, parts in cases:
        count = replications if due == "no" else replications // 4
        draws = (lambda generator, n=n, x=parts: draw(generator, n, **x) for n in (200, 2000))
        rows.append([f"`{code}`", label, due, *(share_warned(code, x, count) for x in draws)])
    paper = illness_death.COLUMNS | {"method": "paper"}
    found, wild = [], []
    for k in range(replications // 2):
        fit = js.evaluate(illness_death.draw(2000, np.random.default_rng([SEED, k])), **paper)
        found.append(any(each.code == "weak_effect_in_fold" for each in fit.warnings))
        wild.append(fit.pte.se > 0.3)
    for label, due in (("PTE's SE over 0.3", True), ("PTE's SE under 0.3", False)):
        among = np.array(found)[np.array(wild) == due]
        label = f"{label} ({len(among)} trials)"
        rows.append(["`weak_effect_in_fold`", label, "yes" if due else "no", "", among.mean()])
    title = f"The share warned ({replications} trials, or a quarter as many where it is due)"
    return f"{title}:\n\n{table(['Warning', 'Trial', 'Due', 'n = 200', 'n = 2000'], rows)}"
