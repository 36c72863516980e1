"""Corrections that might mend the intervals of a trial of 200 patients."""

from markdown_tables import table
from studies import SEED

import jaxsurrogate as js

SETTINGS = ["1", "2b", "3b"]
CORRECTIONS = {
    "None": {},
    "Jackknife standard errors": {"se": "jackknife"},
    "Half the bandwidth": {"bandwidth": 1.06 * 160**-0.26 / 2},
}


def run(replications):
    rows = []
    for label, options in CORRECTIONS.items():
        found = js.study(SETTINGS, 200, replications, seed=SEED, **options).to_frame()
        each = [own.set_index("estimand").coverage for _, own in found.groupby("setting")]
        rows.append([label, *(f"{x.pte:.3f}, {x.filter(like='rp_').min():.3f}" for x in each)])
    header = ["Correction", *(f"Setting {name}" for name in SETTINGS)]
    return f"Coverage of PTE, then the least of the RPs:\n\n{table(header, rows)}"
