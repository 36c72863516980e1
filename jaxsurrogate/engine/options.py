"""The options of an analysis, checked once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurrogate.core.power import PowerRule
from jaxsurrogate.data.load import Reading, load_trial
from jaxsurrogate.data.trial import Columns, Trial
from jaxsurrogate.inference.intervals import critical_value
from jaxsurrogate.inference.options import InferenceOptions
from jaxsurrogate.support.keywords import build, choice, number, settle, several, whole_number
from jaxsurrogate.support.problems import InputError

MAX_FOLDS = 100
MAX_REPEATS = 200
MAX_KNOTS = 1000
MAX_FITTED_NODES = 500_000
MAX_PLANNED = 10**9

_DEFAULTS: dict[str, dict[str, Any]] = {
    "robust": {"folds": 5, "repeats": 10, "knots": 48},
    "paper": {"folds": 2, "repeats": 1, "knots": 158, "se": "perturbation"},
}


@dataclass(frozen=True, eq=False)
class Options(InferenceOptions):
    """How a trial is analysed. docs/options.md explains each field; None is "by method"."""

    method: str = "robust"
    bandwidth: Any = "scott"
    bandwidth_per_arm: bool = False
    bandwidth_loss: Any = None
    bandwidth_optimizer: Any = None
    selection_se: bool = False
    n_bar: tuple[int, ...] = (50, 100, 150)
    alpha: float = 0.05
    two_sided: bool = False
    allocation: float = 0.5
    discrete: bool | None = None
    transformation: Any = None
    folds: Any = None
    repeats: Any = None
    knots: Any = None

    def __post_init__(self) -> None:
        defaults = _DEFAULTS[choice("method", self.method, tuple(_DEFAULTS))]
        settle(self, **{k: value for k, value in defaults.items() if getattr(self, k) is None})
        super().__post_init__()
        sizes = [whole_number("n_bar", n, 1, MAX_PLANNED) for n in several("n_bar", self.n_bar)]
        settle(
            self,
            bandwidth=_bandwidth(self.bandwidth),
            bandwidth_per_arm=choice("bandwidth_per_arm", self.bandwidth_per_arm, (True, False)),
            selection_se=choice("selection_se", self.selection_se, (True, False)),
            n_bar=tuple(dict.fromkeys(sizes)),
            alpha=number("alpha", self.alpha, 0, 1),
            two_sided=choice("two_sided", self.two_sided, (True, False)),
            allocation=number("allocation", self.allocation, 0, 1),
            discrete=choice("discrete", self.discrete, (True, False, None)),
            folds=whole_number("folds", self.folds, 2, MAX_FOLDS),
            repeats=whole_number("repeats", self.repeats, 1, MAX_REPEATS),
            knots=whole_number("knots", self.knots, 16, MAX_KNOTS),
        )
        self._check_together()

    def _check_together(self) -> None:
        if self.folds * self.repeats * self.knots > MAX_FITTED_NODES:
            raise InputError(
                f"folds × repeats × knots is {self.folds * self.repeats * self.knots:,}, and the "
                f"limit is {MAX_FITTED_NODES:,}. Lower one of them."
            )
        if not self.robust and self.repeats != 1:
            raise InputError("method='paper' splits the trial once. Leave repeats at 1.")
        for name in ("bandwidth_per_arm", "bandwidth_loss", "bandwidth_optimizer", "selection_se"):
            if getattr(self, name) not in (None, False) and self.bandwidth != "cv":
                raise InputError(f"{name} applies only with bandwidth='cv'.")
        g = self.transformation
        if g is not None and not (callable(g) or (isinstance(g, str) and g == "identity")):
            raise InputError("transformation must be 'identity', or a function of the marker.")
        if g is not None and self.bandwidth != "scott":
            raise InputError("A transformation of your own is not smoothed. Leave out bandwidth.")

    @property
    def robust(self) -> bool:
        """False for the paper's method."""
        return self.method == "robust"

    @property
    def rule(self) -> PowerRule:
        """The test of the trial being planned."""
        return PowerRule(critical_value(1 - self.alpha), float(self.two_sided))


def _bandwidth(value: Any) -> str | float | tuple[float, ...]:
    if isinstance(value, str):
        if value not in ("scott", "cv"):
            raise InputError(f"bandwidth must be 'scott', 'cv' or a number, not {value[:60]!r}.")
        return value
    if np.shape(value) == (2,):
        return tuple(number("bandwidth", each) for each in value)
    return number("bandwidth", value)


def read_request(data: Any, keywords: dict[str, Any]) -> tuple[Trial, Options]:
    """Check a call's keywords, then read its data."""
    columns, reading, options = build(keywords, Columns, Reading, Options)
    return load_trial(data, columns, reading=reading), options
