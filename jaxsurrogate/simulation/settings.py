"""The built-in settings: the paper's, others that differ in kind, and one for each design.

Their functions are classes or have names, since a lambda cannot be pickled.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurrogate.simulation.designs import (
    Clusters,
    Covariate,
    Markers,
    Missing,
    Patients,
    Progression,
    Subgroup,
    Survival,
)
from jaxsurrogate.simulation.model import Curve, Setting
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import MAX_ROWS, MAX_SEED, whole_number
from jaxsurrogate.support.problems import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Line:
    """link(intercept + slope × term(s)), a function of the marker."""

    intercept: float
    slope: float
    link: Curve = np.asarray
    term: Curve = np.asarray

    def __call__(self, s: Floats) -> Floats:
        return self.link(self.intercept + self.slope * self.term(s))


@dataclass(frozen=True)
class Regression:
    """link(intercept + Σ slope × column), a function of the patients."""

    intercept: float
    slopes: Mapping[str, float]
    link: Callable[..., Floats]

    def __call__(self, patients: Patients) -> Floats:
        return self.link(self.intercept + sum(b * patients[k] for k, b in self.slopes.items()))


def _hump(s: Floats) -> Floats:
    """s − 3 log s, or 0 where that is negative."""
    return (s - 3 * np.log(s)).clip(0)


def _cut_hump(s: Floats) -> Floats:
    """m_1 of the paper's setting 2, which is 0 where its rate is negative."""
    return np.exp(-0.2 * _hump(s)) * (_hump(s) > 0)


def _wiggle(intercept: float, s: Floats) -> Floats:
    """A line with a fast wave on it."""
    return intercept + s + np.sin(6 * s)


@cache
def tidy_settings() -> dict[str, Setting]:
    """The settings with independent patients, one marker and nothing missing."""
    from scipy import stats
    from scipy.special import expit

    exp, normal, uniform = np.exp, stats.norm, stats.uniform
    wide, narrow = stats.gamma(2, scale=2), stats.gamma(9, scale=0.5)
    # The paper's Y = I{E / rate > t} with t = 1 has mean exp(−rate), or 0 if rate < 0.
    means_1 = Line(0, -0.2, exp), Line(-0.2, -0.22, exp)

    def parallel(direct: float, slope: float, *shape: Curve) -> tuple[Line, Line]:
        return Line(direct, slope, *shape), Line(0, slope, *shape)

    entries: dict[str, tuple[Any, ...]] = {
        "1": (wide, narrow, *means_1),
        "2": (wide, narrow, _cut_hump, Line(-0.86, 0, exp)),
        "2b": (wide, narrow, Line(0, -0.2, exp, _hump), Line(-0.42, 0, exp)),
        "3": (stats.gamma(5), narrow, Line(0, -0.1, exp), Line(-0.38, -0.22, exp)),
        "3b": (stats.gamma(5), narrow, Line(0, -0.1, exp), Line(-0.1, -0.5, exp)),
        "4": (uniform(1, 2), uniform(2, 2), *means_1),
        "5": (
            normal(5, 2**0.5),
            normal(5, 1),
            Line(-1, -0.1, exp, np.square),
            Line(-4, -0.1, exp, np.square),
        ),
        "skewed": (
            stats.lognorm(2, scale=exp(1.2)),
            stats.lognorm(2),
            Line(0, 0.6, expit, np.log),
            Line(-0.35, 0.6, expit, np.log),
        ),
        "two_edges": (uniform(1, 2), uniform(0, 5), Line(0.95, -0.15), Line(0.85, -0.16)),
        "unequal": (wide, narrow, *means_1, None, 0.75),
        "discrete": (
            stats.binom(4, 0.55),
            stats.binom(4, 0.38),
            Line(0.25, 0.14),
            Line(0.17, 0.14),
        ),
        "continuous": (normal(0.6), normal(), *parallel(0.3, 1), 1.5),
        "perfect": (normal(0.6), normal(), *parallel(0, 1.5, expit)),
        "noise": (normal(), normal(), Line(0.6, 0), Line(0.4, 0)),
        "paradox": (normal(0.7), normal(), *parallel(-1.1, 1), 1.0),
        "wiggly": (normal(0.5), normal(), partial(_wiggle, 0.3), partial(_wiggle, 0), 1.0),
        "base": (normal(0.5), normal(), *parallel(0.3, 0.8), 1.0),
        "binary": (normal(0.5), normal(), *parallel(0.4, 1.2, expit)),
        "shift_1": (normal(1), normal(), *parallel(0.2, 0.3), 1.5),
        "shift_2": (normal(2), normal(), *parallel(0.2, 0.15), 1.5),
        "shift_3": (normal(3), normal(), *parallel(0.2, 0.1), 1.5),
        "narrow": (normal(0.6, 0.75), normal(), *parallel(0.25, 0.4), 1.5),
        "irrelevant": (normal(1), normal(), *parallel(0.5, 0), 1.5),
    }
    return {name: Setting(*entry, name=name) for name, entry in entries.items()}  # type: ignore[misc]


@cache
def design_settings() -> dict[str, Setting]:
    """Tidy settings with the complications of real trials."""
    from scipy import stats
    from scipy.special import expit

    regions = {"north": 0.3, "south": 0.4, "west": 0.3}
    covariates = [Covariate("age", 0.3, 0.5), Covariate("region", 0.2, 0.3, regions)]
    lost = Missing(outcome=Regression(-0.4, {"s": -1.0, "a": -0.6}, expit))
    both = Missing(
        outcome=Regression(-0.7, {"s": -0.8, "a": -0.5, "age": -0.4}, expit),
        marker=Regression(-2.0, {"a": -0.4, "age": 0.5}, expit),
    )
    survival = Survival(early=(0.08, 0.05), dropout=(0.1, 0.2))
    driven = replace(survival, late_dropout=Regression(-1.3, {"s": -0.8, "a": -0.7}, np.exp))
    # Three markers cause the outcome, treatment alone moves the fourth, and two are noise.
    six = Markers([3**-0.5] * 3 + [0] * 3, [0, 0, 0, 0.8, 0, 0])
    progression = {
        "treated_marker": stats.expon(scale=2.5),
        "control_marker": stats.expon(scale=1.25),
        "treated_mean": Line(-1.0, 1.1, expit),
        "control_mean": Line(-1.35, 1.1, expit),
        "survival": survival,
        "progression": Progression(dropout=(0.25, 0.1)),
    }
    # About 95% of the patients with the outcome 0 are assayed, and a quarter of the rest.
    assayed = Missing(marker=Regression(-3.0, {"y": 4.0, "a": 0.3}, expit))
    cases = Missing(marker=Regression(1.0, {"event": -4.0, "a": 0.3}, expit))
    entries: dict[str, tuple[str, dict[str, Any]]] = {
        "missing": ("base", {"missing": lost}),
        "survival": ("binary", {"survival": survival}),
        "dropout": ("binary", {"survival": driven}),
        "clusters": ("base", {"clusters": Clusters(25)}),
        "sites": ("base", {"clusters": Clusters((10, 20, 45), randomised="patients")}),
        "covariates": ("base", {"covariates": covariates}),
        "sampled": ("base", {"sampling": Regression(0.5, {"s": 0.4, "y": -0.5, "a": 0.5}, expit)}),
        "subgroups": (
            "base",
            {"subgroups": [Subgroup("women", 0.5, -0.2), Subgroup("men", 0.5, 0.2)]},
        ),
        "untidy": ("base", {"covariates": covariates, "clusters": Clusters(25), "missing": both}),
        "markers": ("base", {"markers": six}),
        "markers_binary": ("binary", {"markers": six}),
        "markers_survival": ("binary", {"markers": six, "survival": survival}),
        "markers_noise": ("noise", {"markers": Markers([6**-0.5] * 6)}),
        "progression": ("binary", progression),
        "rmst": ("binary", {"survival": survival, "endpoint": "rmst"}),
        "two_phase": ("binary", {"missing": assayed}),
        "two_phase_continuous": (
            "base",
            {"missing": Missing(marker=Regression(0.3, {"y": 0.8}, expit))},
        ),
        "two_phase_survival": ("binary", {"survival": survival, "missing": cases}),
    }
    return {
        name: replace(tidy_settings()[start], name=name, **parts)
        for name, (start, parts) in entries.items()
    }


def find_setting(setting: str | int | Setting) -> Setting:
    """A built-in setting by name, or the user's own as it is."""
    if isinstance(setting, Setting):
        return setting
    known = tidy_settings() | design_settings()
    if str(setting) not in known:
        raise InputError(f"There is no setting {setting!r}. Choose from {', '.join(known)}.")
    return known[str(setting)]


def simulate(setting: str | int | Setting = "1", n: int = 2000, seed: int = 0) -> "pd.DataFrame":
    """Draw a trial, with columns `y` (outcome), `s` (marker) and `a` (1 = treated).

    A setting with a design adds columns, and a censored outcome has `time` and `event` for `y`.

    Args:
        setting: A name from the manual, such as `"1"`, or a `Setting`.
        n: The number of patients in both arms together.
        seed: The same seed gives the same trial.
    """
    import pandas as pd

    generator = np.random.default_rng(whole_number("seed", seed, 0, MAX_SEED))
    return pd.DataFrame(find_setting(setting).draw(whole_number("n", n, 1, MAX_ROWS), generator))
