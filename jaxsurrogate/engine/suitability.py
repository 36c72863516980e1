"""The options that depend on the trial: how many folds it bears, and whether it is discrete."""

import numpy as np

from jaxsurrogate.data.trial import Trial
from jaxsurrogate.engine.options import MAX_KNOTS, Options
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

DISCRETE_LEVELS = 12
MAX_FOLD_LABELS = 200_000_000


def check_folds(trial: Trial, options: Options) -> None:
    """Refuse more folds or repeats than the trial can take."""
    known = trial.observed if options.robust else trial.observed & ~np.isnan(trial.marker)
    smallest = min(np.sum(known & trial.treated), np.sum(known & ~trial.treated))
    most = smallest if options.robust else smallest // 5
    if options.folds > most:
        raise InputError(
            f"The smaller arm has {smallest} usable patients, too few for {options.folds} folds "
            f"with method={options.method!r}. The most it allows is {most}."
        )
    if len(trial) * options.repeats > MAX_FOLD_LABELS:
        raise InputError(
            f"rows × repeats is {len(trial) * options.repeats:,}, and the limit is "
            f"{MAX_FOLD_LABELS:,}. A trial this large needs few repeats."
        )


def is_discrete(trial: Trial, options: Options) -> bool:
    """Whether the marker is to be analysed by its levels."""
    marker = trial.marker[trial.observed & ~np.isnan(trial.marker)]
    if not options.discrete and len(np.unique(marker[:1000])) > DISCRETE_LEVELS:
        return False
    levels, name = len(np.unique(marker)), quote(trial.columns.surrogate)
    if options.discrete is None:
        # With few patients a level, smoothing across the levels does better than their means.
        return levels <= 2 or levels <= min(DISCRETE_LEVELS, max(len(marker) / 20, 5))
    if options.discrete and levels > min(MAX_KNOTS, len(marker) / 4):
        raise InputError(
            f"{name} has {levels:,} distinct values among {len(marker):,} patients, too many to "
            f"treat as discrete. Leave out {option('discrete')}, or group the values."
        )
    if not options.discrete and levels < 3:
        raise InputError(f"{name} has only {levels} values, which cannot be smoothed over.")
    return options.discrete
