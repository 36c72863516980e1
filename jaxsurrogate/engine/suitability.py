"""The options that depend on the trial: how many folds it bears, and whether it is discrete."""

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.methods import Method
from jaxsurrogate.engine.options import MAX_KNOTS, Options
from jaxsurrogate.support.arrays import Integers
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import option, quote

DISCRETE_LEVELS = 12
MAX_FOLD_LABELS = 200_000_000


def check_request(trial: TrialData, options: Options) -> None:
    """Refuse, by name, options that this trial cannot use."""
    if len(trial) * options.repeats > MAX_FOLD_LABELS:
        raise InputError(
            f"rows × repeats is {len(trial) * options.repeats:,}, and the limit is "
            f"{MAX_FOLD_LABELS:,}. A trial this large needs few repeats."
        )
    if trial.markers is None:
        if options.score is not None:
            raise InputError(f"score combines markers. Give several in {option('surrogate')}.")
        return
    refused = {
        "discrete=True": options.discrete,
        "bandwidth_loss": options.bandwidth_loss is not None,
        "transformation='identity'": options.transformation == "identity",
        "score together with a transformation of your own": options.score and options.own_g,
    }
    for name, given in refused.items():
        if given:
            raise InputError(f"{name} cannot be used with several markers. Leave it out.")


def check_folds(trial: TrialData, fold: Integers, options: Options, method: Method) -> None:
    """Refuse more folds than the trial can take."""
    known = trial.complete_case if method.pooled else trial.has_marker_and_outcome
    smallest = np.bincount(trial.treated[known], minlength=2).min()
    if options.folds > (most := smallest // method.fold_patients):
        raise InputError(
            f"The smaller arm has {smallest} usable patients, too few for {options.folds} folds "
            f"with method={options.method!r}. The most it allows is {most}."
        )
    if trial.cluster is None:
        return
    for labels in fold[:, known]:
        own = np.bincount(2 * labels + trial.treated[known], minlength=2 * options.folds)
        own = own.reshape(-1, 2)
        if (
            method.splitting(options.folds).training_and_held_out(own, own.sum(0) - own)[0].min()
            < method.fold_patients
        ):
            raise InputError(
                f"With whole clusters in {options.folds} folds, a training set has too few "
                f"patients of one arm. Each arm needs more clusters with known outcomes, or "
                f"{option('folds')} another value."
            )


def is_discrete(trial: TrialData, name: str, options: Options) -> bool:
    """Whether the marker is to be analysed by its levels."""
    marker = trial.marker[trial.has_analysed_marker]
    if not options.discrete and len(np.unique(marker[:1000])) > DISCRETE_LEVELS:
        return False
    levels, name = len(np.unique(marker)), quote(name)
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
