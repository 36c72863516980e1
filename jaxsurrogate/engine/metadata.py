"""What was analysed and how: what a result shows of itself, and what repeats it."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from jaxsurrogate._version import __version__
from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.options import Options
from jaxsurrogate.render.displayable import jsonable
from jaxsurrogate.support.arrays import Floats

_HOW_IT_RAN = {"chunk_size", "devices", "progress"}
_USERS_OWN = ("weights", "transformation", "bandwidth_loss", "bandwidth_optimizer", "score")


@dataclass(frozen=True, eq=False, repr=False)
class Metadata:
    """What was analysed, and how.

    Attributes:
        trial: The analysed patients, with their markers and arms.
        options: The options, with their defaults filled in.
        direction: The sign of the treatment effect that power is for.
        discrete: Whether the marker is treated as discrete.
        levels: The marker's values that have a value of g of their own.
        smoothed: Whether the bandwidth plays a part.
        bandwidth: The control and the treated arm's.
        bandwidth_units: What it is measured in.
        df: The degrees of freedom of the intervals; infinite without clusters.
        interval: The kind of interval, which is `"fieller"` for Fieller's and the ellipse's.
        draws: The number of resamples; None for the delta method.
        refit: How they refitted g, `"exact"` or `"control_variate"`.
        narrowed: Whether the rule-of-thumb bandwidth was narrowed for lack of fit.
    """

    trial: TrialData
    options: Options
    direction: int
    discrete: bool
    levels: Floats
    smoothed: bool
    bandwidth: tuple[float, ...]
    bandwidth_units: str
    df: float
    interval: str
    draws: int | None
    refit: str | None
    narrowed: bool

    @property
    def marker(self) -> str:
        """The marker's name."""
        return self.trial.marker_label

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self.trial.outcome_label

    @property
    def counts(self) -> dict[str, int]:
        """Rows analysed in each arm, and rows left out by cause."""
        return self.trial.counts()

    @property
    def own_g(self) -> bool:
        """Whether g was given, and not fitted."""
        return self.options.own_g

    def __repr__(self) -> str:
        return f"About({self.marker!r} for {self.outcome!r}, n={len(self.trial)})"

    @property
    def settings(self) -> dict[str, Any]:
        """The columns and options, under their keywords, then what they came to."""
        import jax  # Here, since a new trial's test prints its patients without it.

        trial, options = self.trial, self.options
        chosen = {field.name: getattr(options, field.name) for field in fields(options)}
        for name in _USERS_OWN:
            if not isinstance(chosen[name], str | None):
                chosen[name] = "custom"
        rule = options.bandwidth if isinstance(options.bandwidth, str) else "given"
        versions = {"jaxsurrogate": __version__, "jax": jax.__version__, "numpy": np.__version__}
        return jsonable(
            asdict(trial.columns)
            | trial.columns.arm_settings(trial.treated_label, trial.control_label)
            | {name: value for name, value in chosen.items() if name not in _HOW_IT_RAN}
            | {
                "resamples": self.draws,
                "refit": self.refit,
                "bandwidth": as_given(self.bandwidth) if self.smoothed else None,
                "bandwidth_rule": rule if self.smoothed else None,
                "discrete": self.discrete,
                "direction": self.direction,
                "versions": versions,
            }
        )

    @property
    def models_outcome(self) -> bool:
        """Whether unknown outcomes have inverse probability weights given the marker."""
        return bool(self.trial.models_outcome)


def as_given(bandwidth: Iterable[float]) -> float | tuple[float, float]:
    """The arms' bandwidths as users give them: one number, unless they differ."""
    control, treated = map(float, bandwidth)
    return control if control == treated else (control, treated)
