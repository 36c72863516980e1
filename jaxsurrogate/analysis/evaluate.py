"""The main call."""

from typing import Any

from jaxsurrogate.analysis.fit import Fit
from jaxsurrogate.engine.options import read_request
from jaxsurrogate.engine.results import compute
from jaxsurrogate.engine.setup import set_up


def evaluate(
    data: Any, *, surrogate: str, arm: str, outcome: str | None = None, **options: Any
) -> Fit:
    """Estimate g_opt, the proportion of the treatment effect it explains, and its relative power.

    Args:
        data: A file's path, a pandas or polars frame, or a dict of arrays; a row a patient.
        surrogate: The marker's column.
        arm: The column of randomised arms.
        outcome: The outcome's column, binary or continuous. For a censored outcome give `time`,
            `event`, `horizon` and `landmark` instead.
        **options: docs/options.md lists them all. The usual ones, with their defaults:
            `treated` and `control` (the arms' labels, where they are not plain),
            `method="robust"` or `"paper"`,
            `se="delta"`, `"perturbation"`, `"bootstrap"` or `"jackknife"`, `resamples=500`,
            `bandwidth="scott"`, `"cv"` or a number, `n_bar=(50, 100, 150)`, `level=0.95`, `seed=0`.

    Raises:
        InputError: If the data or an option cannot be used. It names the cause and the remedy.
    """
    keywords = {"surrogate": surrogate, "arm": arm, "outcome": outcome, **options}
    return Fit(compute(set_up(*read_request(data, keywords))))
