"""Coverage with a time marker, the restricted mean and two-phase sampling, at n = 2000."""

import illness_death
import numpy as np
from markdown_tables import table
from studies import HEADER, SEED, coverage_rows, variant

from jaxsurrogate.data.request import Columns
from jaxsurrogate.engine.options import Options
from jaxsurrogate.render.blocks import estimand_label
from jaxsurrogate.simulation import Missing
from jaxsurrogate.simulation.replicate import replicate

TWO_PHASE = {"missing": "two_phase"}


def illness_death_rows(replications):
    records = []
    for start in range(0, replications, 32):
        numbers = range(start, min(start + 32, replications))
        trials = [(illness_death.draw(2000, np.random.default_rng([SEED, k])), k) for k in numbers]
        records += replicate(trials, [Options()], "robust", Columns(**illness_death.COLUMNS))
    rows, failed = [], sum("error" in each for each in records)
    for name, true in illness_death.exact().items():
        value, se, lower, upper = np.array([x["delta"][name] for x in records if "delta" in x]).T
        covered, spread = np.sum((lower <= true) & (true <= upper)), value.std(ddof=1)
        figures = [true, value.mean() - true, spread, se.mean() / spread, covered / replications]
        rows.append(["" if rows else "illness-death", estimand_label(name), *figures, failed])
    return rows


def _unassayed_in_the_middle(patients):
    return np.where(np.abs(patients["y"] - 0.35) > 1.6, 0.1, 0.8)


def cases():
    """Each setting, with the keywords of its analysis."""
    extremes = variant("base", "extremes", missing=Missing(marker=_unassayed_in_the_middle))
    return [
        ("progression", {}),
        ("rmst", {}),
        ("two_phase", TWO_PHASE),
        ("two_phase_continuous", TWO_PHASE),
        ("two_phase_survival", TWO_PHASE),
        (extremes, TWO_PHASE),
    ]


def run(replications: int) -> str:
    rows = illness_death_rows(replications)
    for setting, options in cases():
        rows += coverage_rows(setting, replications, **options)
    return table(HEADER, rows)
