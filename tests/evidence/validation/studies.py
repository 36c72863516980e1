"""What the topics share: a study's table, and the fits of many simulated trials."""

from dataclasses import replace

from markdown_tables import table

import jaxsurrogate as js
from jaxsurrogate.render.blocks import estimand_label
from jaxsurrogate.simulation.replicate import draw_replication
from jaxsurrogate.simulation.settings import find_setting

# No default was tuned on this seed's trials.
SEED = 20261223
ESTIMANDS = ("delta", "pte", "rp_50", "rp_150", "pte_predictive")
HEADER = ["Setting", "", "Exact", "Bias", "ESE", "ASE / ESE", "Coverage", "Failed"]


def variant(start, name, **parts):
    """A built-in setting with other parts."""
    return replace(find_setting(start), name=name, **parts)


def coverage_rows(setting, replications, n=2000, estimands=ESTIMANDS, **options):
    """A row of `HEADER` for each estimand."""
    found = js.study(setting, n, replications, seed=SEED, **options).to_frame()
    rows = [
        [
            "",
            estimand_label(x.estimand),
            x.truth,
            x.bias,
            x.ese,
            x.ase / x.ese,
            x.coverage,
            x.failed,
        ]
        for x in found.itertuples()
        if x.estimand in estimands
    ]
    asked = [f"{key}={value!r}" for key, value in options.items()] + [f"n = {n}"] * (n != 2000)
    rows[0][0] = ", ".join([found.setting[0], *asked])
    return rows


def coverage_table(title, cases, replications):
    """A titled table. Each case is a setting and the keywords of `coverage_rows`."""
    rows = [row for each, more in cases for row in coverage_rows(each, replications, **more)]
    return f"{title} ({replications:,} trials each):\n\n{table(HEADER, rows)}"


def fits(setting, replications, n=2000, **options):
    """The fit of each trial that a study would draw."""
    setting = find_setting(setting)
    for number in range(replications):
        trial, seed = draw_replication(setting, n, SEED, number)
        yield js.evaluate(trial, **setting.columns, seed=seed, **options)
