"""Coverage, standard errors and RMSE of the defaults in the paper's settings."""

from markdown_tables import table

import jaxsurrogate as js
from jaxsurrogate.render.blocks import estimand_label

# No default was tuned on this seed's trials.
SEED = 20261221


def run(replications):
    settings = ["1", "2b", "3", "3b", "4", "5"]
    study = js.study(
        settings, 2000, replications, method=["robust", "paper"], se="delta", seed=SEED
    )
    found = (
        study.to_frame()
        .query("estimand not in ['delta', 'pte_predictive']")
        .set_index(["method", "setting", "estimand"])
    )
    robust = found.loc["robust"].assign(relative=lambda rows: rows.rmse / found.loc["paper"].rmse)
    rows = [
        [
            setting,
            estimand_label(name),
            x.truth,
            x.bias,
            x.ese,
            x.ase / x.ese,
            x.coverage,
            x.relative,
        ]
        for (setting, name), x in robust.iterrows()
    ]
    header = ["Setting", "", "Exact", "Bias", "ESE", "ASE / ESE", "Coverage", "RMSE / paper's"]
    mean = f"The mean RMSE ratio is {robust.relative.mean():.2f}."
    return f"{table(header, rows)}\n{mean} Failed replications: {found.failed.sum()}.\n"
