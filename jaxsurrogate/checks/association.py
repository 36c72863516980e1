"""Tests of whether a patient's value goes with some terms, within arms. NumPy only, linear in n."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurrogate.support.arrays import Flags, Floats, Integers

# With fewer patients who have the event of interest, such as being lost, no test rejects.
FEWEST_CASES = 10


class ScoreTest(NamedTuple):
    """A test that some values are unrelated to some terms.

    Attributes:
        score: An entry for each term.
        covariances: Estimates of its covariance: the sandwich and, without clusters, the pooled
            one. The sandwich alone is too small where a rare value leaves a group without events.
        units: The number of patients, or of clusters.
        cases: The number of patients with the event of interest.
    """

    score: Floats
    covariances: tuple[Floats, ...]
    units: int
    cases: float = math.inf

    @property
    def p_value(self) -> float:
        """The greatest that any of the covariances gives."""
        if self.cases < FEWEST_CASES:
            return 1.0
        return max(_tail(self.score, each, self.units) for each in self.covariances)

    @classmethod
    def stratified(cls, tests: Sequence["ScoreTest"]) -> "ScoreTest":
        """One test from those of independent trials, for an association that they all have."""
        # Each trial's residuals are about its own two means, which matters if it is small.
        factors = [each.units / max(each.units - 2, 1) for each in tests]
        covariances = tuple(
            np.average([each.covariances[k] for each in tests], 0, factors) * sum(factors)
            for k in (0, -1)
        )
        score = np.sum([each.score for each in tests], 0)
        return cls(score, covariances, sum(x.units for x in tests), sum(x.cases for x in tests))


Rejects = Callable[[tuple[str, str], ScoreTest, float], bool]
"""Decides a test, from its name (a warning's code, and what is tested), itself and its level."""


def rejects_alone(name: tuple[str, str], test: ScoreTest, level: float) -> bool:
    """For a trial that is analysed by itself."""
    return test.p_value < level


class Residuals(NamedTuple):
    """Values less their mean in each group, with their weights and any clusters."""

    value: Floats
    group: Integers
    weight: Floats
    cluster: Integers | None

    @classmethod
    def of(cls, values: Any, group: Any, weight: Any = None, cluster: Any = None) -> "Residuals":
        """`group` is the arm, or 0 for everyone."""
        weight = np.ones(len(group)) if weight is None else weight / weight.mean()
        blank = cls(np.empty(0), group.astype(int), weight.astype(float), cluster)
        return blank._replace(value=blank.centred(values))

    def centred(self, values: Floats) -> Floats:
        """Other values less their mean in each group."""
        mean = np.bincount(self.group, self.weight * values) / np.bincount(self.group, self.weight)
        return values - mean[self.group]

    def adjusted(self, values: Floats, covariates: Floats) -> Floats:
        """Other values less their regression on the covariates in each group."""
        design = self.by_group(np.column_stack([np.ones(len(values)), covariates]))
        return values - design @ np.linalg.lstsq(design, values, rcond=1e-9)[0]

    def by_group(self, terms: Floats) -> Floats:
        """A copy of the terms for each arm, so that each may have a curve of its own."""
        return np.hstack([terms * (self.group == arm)[:, None] for arm in (0, 1)])

    def _by_unit(self, scores: Floats) -> Floats:
        if self.cluster is None:
            return scores
        return np.column_stack([np.bincount(self.cluster, column) for column in scores.T])

    def test(self, terms: Floats, cases: float = math.inf) -> ScoreTest:
        """The score test that the values are unrelated to the terms, each scaled to an SD of 1.

        Pooling by squared weights is right whether they follow the terms, the values or both.
        """
        weighted = np.column_stack([self.weight * self.centred(term) for term in terms.T])
        scores = self._by_unit(weighted * self.value[:, None])
        square = self.weight**2
        variance = np.bincount(self.group, square * self.value**2) / np.bincount(self.group, square)
        pooled = (weighted.T * variance[self.group]) @ weighted
        covariances = (scores.T @ scores, *([pooled] if self.cluster is None else []))
        # A term that is constant within groups leaves only rounding, which must not be scaled up.
        within, whole = (np.einsum("ij,ij->j", x, x, dtype=float) for x in (weighted, terms))
        scale = np.where(within > 1e-18 * whole, within / len(terms), np.inf) ** -0.5
        scaled = tuple(each * np.outer(scale, scale) for each in covariances)
        return ScoreTest(scores.sum(0) * scale, scaled, len(scores), cases)

    def p_value(self, terms: Floats) -> float:
        """That test's."""
        return self.test(terms).p_value

    def design_effect(self) -> float:
        """How much the clusters raise the variance of the difference between arms; at least 1."""
        influence = self.weight * self.value * (2 * self.group - 1)
        influence = influence / np.bincount(self.group, self.weight)[self.group]
        return max(
            1.0,
            float(np.sum(self._by_unit(influence[:, None]) ** 2) / (influence @ influence or 1)),
        )


def martingale_residuals(
    time: Floats, event: Flags, arm: Flags, last: bool = False, weights: Floats | None = None
) -> Floats:
    """Each patient's event less its Nelson–Aalen expectation in the arm, as in a log-rank test.

    With `last`, the event comes after whatever else ends follow-up at the same time.
    """
    residuals = np.zeros(len(time))
    for rows in (arm, ~arm):
        own, happened = time[rows], event[rows]
        times = np.unique(own[happened])
        step = np.searchsorted(times, own, "left" if last else "right") + last * happened
        weight = np.ones(len(own)) if weights is None else weights[rows]
        at_risk = np.cumsum(np.bincount(step, weight)[::-1])[::-1]
        residuals[rows] = happened - np.cumsum(np.bincount(step, weight * happened) / at_risk)[step]
    return residuals


def _tail(score: Floats, covariance: Floats, units: int) -> float:
    sizes, axes = np.linalg.eigh(covariance)
    # Directions that no term spans hold only rounding.
    real = sizes > 1e-10 * max(sizes.max(), 1e-200)
    statistic, df = float(np.sum((score @ axes[:, real]) ** 2 / sizes[real])), int(real.sum())
    if not 0 < df < units:
        return 1.0
    if df == 1:
        return math.erfc(math.sqrt(statistic / 2))
    from scipy.special import betainc

    # Hotelling's law, which is χ² where the units are many.
    return float(betainc((units - df) / 2, df / 2, max(1 - statistic / units, 0)))
