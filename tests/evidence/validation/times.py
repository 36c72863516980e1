"""Coverage with a time marker, the restricted mean and two-phase sampling, at n = 2000."""

import illness_death
import numpy as np
from markdown_tables import table
from studies import HEADER, coverage_rows, variant

from jaxsurrogate.simulation import Missing

TWO_PHASE = {"missing": "two_phase"}


def illness_death_trial(n, seed):
    return illness_death.draw(n, np.random.default_rng(seed))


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
    rows = coverage_rows(
        illness_death_trial, replications, truth=illness_death.exact(), **illness_death.COLUMNS
    )
    for setting, options in cases():
        rows += coverage_rows(setting, replications, **options)
    return table(HEADER, rows)
