"""The methods of estimation. Each is one entry of `METHODS`, made of its parts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.estimands.splitting import AveragedFolds, PooledFolds, Splitting
from jaxsurrogate.learners.grid import rule_of_thumb
from jaxsurrogate.learners.kernel import kernel_layout, trimmed_support
from jaxsurrogate.learners.layouts import Layout, score_layout, spline_layout
from jaxsurrogate.support.arrays import Floats, Integers

Smoothing = Callable[[TrialData, Integers, float, Options], tuple[Layout, Floats | None]]
"""From (trial, fold labels, a training set's share, options) to the layout, and each training
set's supports if they are not the whole sample's."""


def _splines(
    trial: TrialData, fold: Integers, share: float, options: Options
) -> tuple[Layout, None]:
    marker, treated = (
        trial.marker[trial.has_analysed_marker],
        trial.treated[trial.has_analysed_marker],
    )
    patient = 1 / (share * np.sum(trial.treated & trial.in_marker_means))
    fixed = trial.markers is None
    if not fixed and options.score_model == "additive":
        return score_layout(marker, patient, options.knots), None
    return spline_layout(marker, treated, patient, options.knots, fixed, trial.event_free), None


def _kernels(
    trial: TrialData, fold: Integers, share: float, options: Options
) -> tuple[Layout, Floats]:
    marker, treated = (
        trial.marker[trial.has_analysed_marker],
        trial.treated[trial.has_analysed_marker],
    )
    subsets = [
        slice(None),
        *(fold[0, trial.has_analysed_marker] == k for k in range(fold.max() + 1)),
    ]
    edges = np.array([trimmed_support(marker[i], treated[i]) for i in subsets])
    rule = rule_of_thumb(marker.std(ddof=1), share * len(marker))
    return kernel_layout(marker, edges, rule, options.knots), edges[1:]


class Method(NamedTuple):
    """A method of estimation.

    Attributes:
        smoothing: Lays its smoother out.
        units: What its bandwidth is measured in.
        finest: The least bandwidth that its grid resolves, in spacings of the knots.
        adapts: Whether it narrows the rule of thumb where that flattens the outcome.
        pseudo_patients: How many are added to a level's count of the treated.
        splitting: Its way of cross-fitting, from the number of folds.
        fold_patients: The fewest patients of each arm that a fold needs.
        interval: Its kind of interval.
        remedy: What to try if it gives no finite estimate.
    """

    smoothing: Smoothing
    units: str
    finest: float
    adapts: bool
    pseudo_patients: float
    splitting: Callable[[int], Splitting]
    fold_patients: int
    interval: str
    remedy: str

    @property
    def pooled(self) -> bool:
        """Whether it pools the held-out patients of all folds."""
        return self.splitting is PooledFolds

    def training_share(self, folds: int) -> float:
        """The share of the patients in a training set."""
        return self.splitting(folds).training_and_held_out(1, folds - 1)[0] / folds


METHODS = {
    "robust": Method(
        smoothing=_splines,
        units="normal scores",
        finest=0.25,
        adapts=True,
        pseudo_patients=1.0,
        splitting=PooledFolds,
        fold_patients=1,
        interval="fieller",
        remedy="precision='float64'",
    ),
    "paper": Method(
        smoothing=_kernels,
        units="the marker's units",
        finest=1.0,
        adapts=False,
        pseudo_patients=0.0,
        splitting=AveragedFolds,
        fold_patients=5,
        interval="normal",
        remedy="method='robust' or another seed",
    ),
}
