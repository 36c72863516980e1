"""Coverage and false warnings where the marker is assayed in the cases and a sample of the rest."""

from collections import Counter

import illness_death
import numpy as np
from markdown_tables import table
from scipy.special import expit
from scipy.stats import norm
from studies import SEED

import jaxsurrogate as js

BINARY = {"outcome": "y", "surrogate": "s", "arm": "a", "missing": "two_phase"}
WATCHED = "not_predictive", "c2_violated", "bandwidth_sensitive", "influential_patient"


def _risk(arm, log_titre, slope):
    return expit(-3.2 - slope * log_titre - 0.3 * arm)


def vaccine(generator, n=6000, slope=1.2, assayed=0.1, shift=0.6):
    """A lognormal titre, which is assayed in every case and in a share of the others."""
    a = np.arange(n) % 2
    log_titre = generator.normal(shift * a)
    y = 1 * (generator.random(n) < _risk(a, log_titre, slope))
    sampled = (y == 1) | (generator.random(n) < assayed)
    return {"a": a, "y": y, "s": np.where(sampled, np.exp(log_titre), np.nan)}


def vaccine_exact(slope=1.2, shift=0.6):
    u = np.linspace(-9, 9, 4001)
    f0, f1 = (norm.pdf(u, shift * arm) * (u[1] - u[0]) for arm in (0, 1))
    m0, m1 = (_risk(arm, u, slope) for arm in (0, 1))
    delta, ratio = f1 @ m1 - f0 @ m0, f0 / f1
    g = m1 - ratio * (f0 @ (m1 - m0)) / (f0 @ ratio)
    on_g = (f0 - f1) @ g / np.sqrt(2 * sum(f @ g**2 - (f @ g) ** 2 for f in (f0, f1)))
    on_y = -delta / np.sqrt(2 * sum(p * (1 - p) for p in (f0 @ m0, f1 @ m1)))
    power = norm.cdf(50**0.5 * np.array([on_g, on_y]) - norm.isf(0.025))
    shares = {"pte": (f1 - f0) @ g / delta, "pte_predictive": (f1 - f0) @ m1 / delta}
    return {"delta": delta, "rp_50": power[0] / power[1]} | shares


def case_cohort(generator, assayed=0.15):
    """The illness-death trial, with progression reviewed in the deaths and some of the others."""
    trial = illness_death.draw(2000, generator)
    sampled = (trial["died"] == 1) | (generator.random(2000) < assayed)
    return trial | {name: np.where(sampled, trial[name], np.nan) for name in ("pfs", "progressed")}


def _row(label, trials, columns, exact):
    names, found, warned = ("pte", "pte_predictive", "rp_50"), [], Counter()
    for trial in trials:
        fit = js.evaluate(trial, **columns)
        each = fit.pte, fit.pte_predictive, fit.rp(50)
        found.append([(x.value, x.se, *x.ci) for x in each])
        codes = {x.code for x in fit.warnings if x.severity != "note" or x.code in WATCHED[:2]}
        warned.update([*codes, *{"any" for x in fit.warnings if x.severity != "note"}])
    value, se, lower, upper = np.moveaxis(found, -1, 0)
    true = np.array([exact[name] for name in names])
    covered = np.mean((lower <= true) & (true <= upper), 0)
    shares = [warned[code] / len(found) for code in (*WATCHED, "any")]
    return [label, *covered, se[:, 0].mean() / value[:, 0].std(ddof=1), *shares]


def run(replications: int) -> str:
    def trials(draw, **parts):
        return (draw(np.random.default_rng([SEED, k]), **parts) for k in range(replications))

    def continuous(generator):
        return js.simulate("two_phase_continuous", 2000, seed=int(generator.integers(2**31)))

    exact = js.exact_values("two_phase_continuous")
    of_continuous = {
        "pte": exact.pte,
        "pte_predictive": exact.pte_predictive,
        "rp_50": exact.rp(50),
    }
    timed = illness_death.COLUMNS | {"missing": "two_phase"}
    steep = {"slope": 2, "shift": 1}
    rows = [
        _row("Vaccine", trials(vaccine), BINARY, vaccine_exact()),
        _row("Steep", trials(vaccine, **steep, assayed=0.05), BINARY, vaccine_exact(**steep)),
        _row("Time marker", trials(case_cohort), timed, illness_death.exact()),
        _row("Continuous", trials(continuous), BINARY, of_continuous),
    ]
    header = [
        "Trial",
        "PTE",
        "Predicted share",
        "RP(50)",
        "ASE / ESE",
        *WATCHED,
        "Any caution",
    ]
    title = f"Coverage, and the share warned ({replications} trials each)"
    return f"{title}:\n\n{table(header, rows)}"
