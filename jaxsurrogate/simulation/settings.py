"""Simulation settings: the paper's, two variants of them, and others that differ in kind."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import MAX_ROWS, MAX_SEED, whole_number
from jaxsurrogate.support.problems import InputError

if TYPE_CHECKING:
    import pandas as pd

Curve = Callable[[Floats], Any]


@dataclass(frozen=True)
class Setting:
    """How a two-arm trial is generated.

    Attributes:
        treated_marker: The law of S under treatment, a frozen `scipy.stats` distribution.
        control_marker: The same under control. Both are continuous, or both discrete.
        treated_mean: m_1(s) = E(Y | S = s, A = 1), a function of an array.
        control_mean: m_0(s).
        noise: The SD of normal noise about the mean; None for a binary outcome.
        treated_share: The chance that a patient is treated.
        name: What tables call it.
    """

    treated_marker: Any
    control_marker: Any
    treated_mean: Curve
    control_mean: Curve
    noise: float | None = None
    treated_share: float = 0.5
    name: str = "custom"

    def __post_init__(self) -> None:
        if not all(hasattr(law, "ppf") for law in (self.treated_marker, self.control_marker)):
            raise InputError("Give each marker's law as a frozen scipy.stats distribution.")
        if not 0 < self.treated_share < 1:
            raise InputError(f"treated_share must be between 0 and 1, not {self.treated_share}.")
        if self.noise is not None and not self.noise >= 0:
            raise InputError(f"noise must be None or at least 0, not {self.noise}.")

    def mean(self, arm: int, marker: Floats) -> Floats:
        """m_a at the given marker values, checked."""
        curve = self.treated_mean if arm else self.control_mean
        mean = np.broadcast_to(np.asarray(curve(marker), float), marker.shape)
        valid = np.isfinite(mean) if self.noise is not None else (mean >= 0) & (mean <= 1)
        if not valid.all():
            raise InputError(
                f"The {'treated' if arm else 'control'} mean is {mean[~valid][0]:g} at s = "
                f"{marker[~valid][0]:g}. It must be finite, and a probability unless noise is set."
            )
        return mean

    def draw(self, n: int, generator: np.random.Generator) -> dict[str, Any]:
        """One trial, as arrays y, s and a."""
        arm = (generator.random(n) < self.treated_share).astype(int)
        marker, mean = np.empty(n), np.empty(n)
        for a, law in enumerate((self.control_marker, self.treated_marker)):
            rows = arm == a
            marker[rows] = law.rvs(size=rows.sum(), random_state=generator)
            mean[rows] = self.mean(a, marker[rows])
        if self.noise is None:
            return {"y": (generator.random(n) < mean).astype(int), "s": marker, "a": arm}
        return {"y": mean + self.noise * generator.normal(size=n), "s": marker, "a": arm}


@cache
def _catalogue() -> dict[str, Setting]:
    from scipy import stats
    from scipy.special import expit

    exp, normal, uniform = np.exp, stats.norm, stats.uniform
    wide, narrow = stats.gamma(2, scale=2), stats.gamma(9, scale=0.5)

    def treated_1(s: Floats) -> Floats:
        return exp(-0.2 * s)

    def control_1(s: Floats) -> Floats:
        return exp(-0.2 - 0.22 * s)

    def hump(s: Floats) -> Floats:
        return s - 3 * np.log(s)

    entries: dict[str, tuple[Any, ...]] = {
        # The paper's Y = I{E / rate > t} with t = 1 has mean exp(−rate), or 0 if rate < 0.
        "1": (wide, narrow, treated_1, control_1),
        "2": (wide, narrow, lambda s: exp(-0.2 * hump(s)) * (hump(s) > 0), lambda s: exp(-0.86)),
        "2b": (wide, narrow, lambda s: exp(-0.2 * hump(s).clip(0)), lambda s: exp(-0.42)),
        "3": (stats.gamma(5), narrow, lambda s: exp(-0.1 * s), lambda s: exp(-0.38 - 0.22 * s)),
        "3b": (stats.gamma(5), narrow, lambda s: exp(-0.1 * s), lambda s: exp(-0.1 - 0.5 * s)),
        "4": (uniform(1, 2), uniform(2, 2), treated_1, control_1),
        "5": (
            normal(5, 2**0.5),
            normal(5, 1),
            lambda s: exp(-1 - 0.1 * s**2),
            lambda s: exp(-4 - 0.1 * s**2),
        ),
        "skewed": (
            stats.lognorm(2, scale=exp(1.2)),
            stats.lognorm(2),
            lambda s: expit(0.6 * np.log(s)),
            lambda s: expit(0.6 * np.log(s) - 0.35),
        ),
        "two_edges": (
            uniform(1, 2),
            uniform(0, 5),
            lambda s: 0.95 - 0.15 * s,
            lambda s: 0.85 - 0.16 * s,
        ),
        "unequal": (wide, narrow, treated_1, control_1, None, 0.75),
        "discrete": (
            stats.binom(4, 0.55),
            stats.binom(4, 0.38),
            lambda s: 0.25 + 0.14 * s,
            lambda s: 0.17 + 0.14 * s,
        ),
        "continuous": (normal(0.6), normal(), lambda s: 0.3 + s, lambda s: s, 1.5),
        "perfect": (normal(0.6), normal(), lambda s: expit(1.5 * s), lambda s: expit(1.5 * s)),
        "noise": (normal(), normal(), lambda s: 0.6, lambda s: 0.4),
        "paradox": (normal(0.7), normal(), lambda s: s - 1.1, lambda s: s, 1.0),
        "wiggly": (
            normal(0.5),
            normal(),
            lambda s: 0.3 + s + np.sin(6 * s),
            lambda s: s + np.sin(6 * s),
            1.0,
        ),
    }
    return {name: Setting(*entry, name=name) for name, entry in entries.items()}  # type: ignore[misc]


def find_setting(setting: str | int | Setting) -> Setting:
    """A built-in setting by name, or the user's own as it is."""
    if isinstance(setting, Setting):
        return setting
    known = _catalogue()
    if str(setting) not in known:
        raise InputError(f"There is no setting {setting!r}. Choose from {', '.join(known)}.")
    return known[str(setting)]


def simulate(setting: str | int | Setting = "1", n: int = 2000, seed: int = 0) -> "pd.DataFrame":
    """Draw a trial, with columns `y` (outcome), `s` (marker) and `a` (1 = treated).

    Args:
        setting: A name from docs/simulation.md, such as `"1"`, or a `Setting`.
        n: The number of patients in both arms together.
        seed: The same seed gives the same trial.
    """
    import pandas as pd

    generator = np.random.default_rng(whole_number("seed", seed, 0, MAX_SEED))
    return pd.DataFrame(find_setting(setting).draw(whole_number("n", n, 1, MAX_ROWS), generator))
