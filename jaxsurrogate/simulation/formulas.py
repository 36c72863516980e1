"""The functions in the built-in settings. Unlike lambdas, they can be pickled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurrogate.simulation.designs import Patients
from jaxsurrogate.support.arrays import Floats


@dataclass(frozen=True)
class Line:
    """link(intercept + slope × term(s)), a function of the marker."""

    intercept: float
    slope: float
    link: Callable[[Floats], Any] = np.asarray
    term: Callable[[Floats], Any] = np.asarray

    def __call__(self, s: Floats) -> Floats:
        return self.link(self.intercept + self.slope * self.term(s))


@dataclass(frozen=True)
class Regression:
    """link(intercept + Σ slope × column), a function of the patients."""

    intercept: float
    slopes: Mapping[str, float]
    link: Callable[[Any], Any]

    def __call__(self, patients: Patients) -> Floats:
        return self.link(self.intercept + sum(b * patients[k] for k, b in self.slopes.items()))


def hump(s: Floats) -> Floats:
    """s − 3 log s, or 0 where that is negative."""
    return (s - 3 * np.log(s)).clip(0)


def cut_hump(s: Floats) -> Floats:
    """m_1 of the paper's setting 2, which is 0 where its rate is negative."""
    return np.exp(-0.2 * hump(s)) * (hump(s) > 0)


def wiggle(intercept: float, s: Floats) -> Floats:
    """A line with a fast wave on it."""
    return intercept + s + np.sin(6 * s)
