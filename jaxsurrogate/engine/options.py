"""The options of an analysis, checked once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from jaxsurrogate.inference.options import InferenceOptions
from jaxsurrogate.learners.grid import FEWEST_KNOTS, KERNEL_KNOTS
from jaxsurrogate.support.keywords import choice, number, set_frozen_fields, several, whole_number
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.sizes import MAX_PLANNED

if TYPE_CHECKING:
    from jaxsurrogate.estimands.power import PowerRule


MAX_FOLDS = 100
MAX_REPEATS = 200
MAX_KNOTS = 1000
MAX_FITTED_NODES = 500_000

_DEFAULTS: dict[str, dict[str, Any]] = {
    "robust": {"folds": 5, "repeats": 10, "knots": 48},
    "paper": {"folds": 2, "repeats": 1, "knots": KERNEL_KNOTS},
}
_BY_METHOD: Any = None
NAMED_TRANSFORMATIONS = ("identity", "treated_mean")
NAMED_SCORES = ("additive", "linear")


class _UsualSizes(tuple[int, ...]):
    """The sizes of `n_bar` when the user gives none."""


def _by_method(name: str) -> str:
    return "By default " + " and ".join(f"{v[name]} for `{k}`" for k, v in _DEFAULTS.items()) + "."


@dataclass(frozen=True, eq=False, kw_only=True)
class Options(InferenceOptions):
    """How a trial is analysed."""

    method: Annotated[str, "`robust`, or `paper` for the estimator as published."] = "robust"
    bandwidth: Annotated[
        str | float | Sequence[float],
        "`scott` for the rule of thumb, `cv` for cross-validation, a number, or a pair (control, "
        "treated). It is in SDs of the marker's normal scores or of an additive score, or for "
        "`paper` in the marker's own units.",
    ] = "scott"
    bandwidth_per_arm: Annotated[bool, "With `cv`, choose a bandwidth for each arm."] = False
    bandwidth_loss: Annotated[
        Callable[..., Any] | None, "With `cv`, a loss of your own to minimise."
    ] = None
    bandwidth_optimizer: Annotated[Any, "With `cv`, an optax optimiser of your own."] = None
    selection_se: Annotated[
        bool, "With `cv`, include the choice of bandwidth in the standard errors."
    ] = False
    n_bar: Annotated[
        Sequence[int],
        "The total sample sizes at which frames and JSON give RP. Unless it is given, the text "
        "shows RP at sizes that give the outcome a useful power.",
    ] = _UsualSizes((50, 100, 150))
    alpha: Annotated[float, "The two-sided significance level of the next trial's test."] = 0.05
    two_sided: Annotated[
        bool, "Count a rejection in the wrong direction as power, as the R package PTERP does."
    ] = False
    allocation: Annotated[float, "The proportion treated in the next trial."] = 0.5
    discrete: Annotated[
        bool | None,
        "Whether the marker is discrete, and so is not smoothed. By default it is if it has up to "
        "5 values, or up to 12 with 20 patients a value.",
    ] = None
    transformation: Annotated[
        str | Callable[..., Any] | None,
        "The g to evaluate in place of the optimal one: `identity` for the raw marker, "
        "`treated_mean` for the treated arm's mean outcome at each value of the marker, a saved "
        "transformation, or in Python a function. It must move the way the outcome does.",
    ] = None
    score: Annotated[
        Any,
        "How several markers are combined: `additive`, the default, for a smooth curve in each, "
        "`linear` for a line in each, or in Python a `ScoreModel` of your own.",
    ] = None
    folds: Annotated[int, f"Cross-fitting folds. {_by_method('folds')}"] = _BY_METHOD
    repeats: Annotated[int, f"Repeats of the split. {_by_method('repeats')}"] = _BY_METHOD
    knots: Annotated[int, f"The most knots that g has. {_by_method('knots')}"] = _BY_METHOD
    refit: Annotated[
        str,
        "How a random draw refits g: `exact`, in every repeat of the split, or `control_variate`, "
        "in one, with a linear correction for the others. `auto` takes the faster control variate "
        "where a pilot run finds its error negligible.",
    ] = "auto"

    def __post_init__(self) -> None:
        defaults = _DEFAULTS[choice("method", self.method, tuple(_DEFAULTS))]
        set_frozen_fields(
            self, **{k: value for k, value in defaults.items() if getattr(self, k) is None}
        )
        super().__post_init__()
        sizes = [whole_number("n_bar", n, 1, MAX_PLANNED) for n in several("n_bar", self.n_bar)]
        set_frozen_fields(
            self,
            bandwidth=_bandwidth(self.bandwidth),
            bandwidth_per_arm=choice("bandwidth_per_arm", self.bandwidth_per_arm, (True, False)),
            selection_se=choice("selection_se", self.selection_se, (True, False)),
            n_bar=tuple(dict.fromkeys(sizes)) if self.n_bar_given else self.n_bar,
            alpha=number("alpha", self.alpha, 0, 1),
            two_sided=choice("two_sided", self.two_sided, (True, False)),
            allocation=number("allocation", self.allocation, 0, 1),
            discrete=choice("discrete", self.discrete, (True, False, None)),
            folds=whole_number("folds", self.folds, 2, MAX_FOLDS),
            repeats=whole_number("repeats", self.repeats, 1, MAX_REPEATS),
            knots=whole_number("knots", self.knots, FEWEST_KNOTS, MAX_KNOTS),
            refit=choice("refit", self.refit, ("auto", "exact", "control_variate")),
        )
        if isinstance(self.score, str):
            choice("score", self.score, NAMED_SCORES)
        self._check_together()

    def _check_together(self) -> None:
        if self.folds * self.repeats * self.knots > MAX_FITTED_NODES:
            raise InputError(
                f"folds × repeats × knots is {self.folds * self.repeats * self.knots:,}, and the "
                f"limit is {MAX_FITTED_NODES:,}. Lower one of them."
            )
        if self.method == "paper" and self.repeats != 1:
            raise InputError("method='paper' splits the trial once. Leave repeats at 1.")
        for name in ("bandwidth_per_arm", "bandwidth_loss", "bandwidth_optimizer", "selection_se"):
            if getattr(self, name) not in (None, False) and self.bandwidth != "cv":
                raise InputError(f"{name} applies only with bandwidth='cv'.")
        if self.refit == "control_variate" and (cause := self.needs_exact_refits(str(self.se))):
            raise InputError(f"refit='control_variate' does not go with {cause}.")
        if self.selection_se and self.interval in ("studentized", "abc"):
            raise InputError(
                f"interval={self.interval!r} does not go with selection_se. Use interval='bca'."
            )
        g = self.transformation
        if not (g is None or callable(g) or (isinstance(g, str) and g in NAMED_TRANSFORMATIONS)):
            raise InputError(
                "transformation must be 'identity', 'treated_mean', or a function of the marker."
            )
        if self.own_g and self.bandwidth != "scott":
            raise InputError("A transformation of your own is not smoothed. Leave out bandwidth.")

    @property
    def _usual_se(self) -> str:
        return "perturbation" if self.method == "paper" else "delta"

    def needs_exact_refits(self, scheme: str) -> str | None:
        """What rules out the control variate for that scheme's draws, if anything does."""
        causes = {
            "se='jackknife'": scheme == "jackknife",
            "weights of your own": scheme == "perturbation" and self.weights is not None,
            "method='paper'": self.method == "paper",
            "repeats=1": self.repeats == 1,
            "selection_se": self.selection_se,
        }
        return next((cause for cause, holds in causes.items() if holds), None)

    @property
    def own_g(self) -> bool:
        """Whether g is given, and not fitted."""
        return callable(self.transformation) or self.transformation == "identity"

    @property
    def score_model(self) -> Any:
        """What combines the markers, if there are several."""
        return "additive" if self.score is None else self.score

    @property
    def rp_sizes(self) -> dict[str, int]:
        """Each size in `n_bar`, under the name that tables give its RP."""
        return {f"rp_{n}": n for n in self.n_bar}

    @property
    def n_bar_given(self) -> bool:
        """Whether the user chose the sizes for RP."""
        return not isinstance(self.n_bar, _UsualSizes)

    def shown_sizes(self, effect_size_y: float, powers: Sequence[float] = (0.8,)) -> list[int]:
        """`n_bar` if it was given; else the sizes, to two digits, with such power on Y."""
        if self.n_bar_given:
            return list(self.n_bar)
        quantile, sizes = NormalDist().inv_cdf, []
        for power in powers:
            shift = max(quantile(power) - quantile(self.alpha / 2), 1)
            root = shift / max(abs(effect_size_y), shift / math.sqrt(MAX_PLANNED))
            sizes.append(max(round(float(f"{root**2:.2g}")), 4))
        return list(dict.fromkeys(sizes))

    @property
    def rule(self) -> "PowerRule":
        """The test of the trial being planned."""
        from jaxsurrogate.estimands.power import PowerRule
        from jaxsurrogate.inference.intervals import critical_value

        return PowerRule(critical_value(1 - self.alpha), float(self.two_sided))


def _bandwidth(value: Any) -> str | float | tuple[float, ...]:
    if isinstance(value, str):
        if value not in ("scott", "cv"):
            raise InputError(f"bandwidth must be 'scott', 'cv' or a number, not {value[:60]!r}.")
        return value
    if np.shape(value) == (2,):
        return tuple(number("bandwidth", each) for each in value)
    return number("bandwidth", value)
