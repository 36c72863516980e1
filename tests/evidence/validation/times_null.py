"""With a time marker: the size of the new trial's test, and the gain over the early outcome."""

from dataclasses import replace

import numpy as np
from markdown_tables import table
from scipy.special import expit
from studies import SEED, fits, variant

import jaxsurrogate as js
from jaxsurrogate.comparison.differences import differences
from jaxsurrogate.next_trial.candidates import early_outcome
from jaxsurrogate.simulation import Clusters, Progression, Survival
from jaxsurrogate.simulation.settings import Line, find_setting


def size_table(replications):
    start = find_setting("progression")
    g = js.evaluate(js.simulate(start), **start.columns).transformation
    null = replace(start, treated_marker=start.control_marker, treated_mean=start.control_mean)
    designs = {
        "for both events": (400, (0.05, 0.6), 0, None),
        "for the marker alone": (400, 0.05, (0.05, 0.6), None),
        "in opposite arms": (400, (0.05, 0.6), (0.6, 0.05), None),
        "in opposite arms, small": (100, (0.05, 0.6), (0.6, 0.05), None),
        "in opposite arms, 40 clusters": (800, (0.05, 0.6), (0.6, 0.05), Clusters(20)),
    }
    rows = []
    for number, (name, (n, dropout, own, clusters)) in enumerate(designs.items()):
        survival = Survival(early=0.15, dropout=dropout)
        setting = replace(null, survival=survival, progression=Progression(own), clusters=clusters)
        columns = {key: x for key, x in setting.columns.items() if key != "horizon"}
        trials = (
            setting.draw(n, np.random.default_rng([SEED, number, k])) for k in range(replications)
        )
        rows.append([name, n, np.mean([g.test(each, **columns).significant for each in trials])])
    return table(["Unequal dropout", "n", "Size at 0.05"], rows)


def gain_table(replications):
    survival = Survival(early=(0.2, 0.1), dropout=(0.1, 0.2))
    flat = {"treated_mean": Line(0.7, 0, expit), "control_mean": Line(0.3, 0, expit)}
    rows = []
    for setting in (
        variant("progression", "prognostic", survival=survival),
        variant("progression", "useless", survival=survival, **flat),
    ):
        exact, time = js.exact_values(setting), np.linspace(0, 1, 100_001)
        law = setting.treated_marker
        survives = np.trapezoid(setting.treated_mean(time) * law.pdf(time), time)
        survives += law.sf(1) * setting.treated_mean(2.0)
        truth = {
            "pte_predictive": exact.pte_predictive - 0.1 * survives / exact.delta,
            "effect_size": exact.effect_size_g - 0.1 / np.sqrt(2 * (0.2 * 0.8 + 0.1 * 0.9)),
        }
        found = [
            differences(fit._results, early_outcome(fit._results), list(truth))
            for fit in fits(setting, replications)
        ]
        for name, true in truth.items():
            lower, upper = np.array([each[name].ci for each in found]).T
            covered = np.mean((lower <= true) & (true <= upper))
            rows.append([setting.name, name, true, covered, np.mean(lower > 0)])
    return table(["Marker", "Gain in", "Exact", "Coverage", "Interval above 0"], rows)


def run(replications: int) -> str:
    return f"{size_table(4 * replications)}\n\n{gain_table(replications)}"
