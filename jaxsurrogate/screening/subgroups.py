"""Whether PTE and RP differ between subgroups.

Both are ratios, and a subgroup is small, so their estimates are far from normal. Each subgroup's
own intervals, at every level, give the normal score z(θ) of each value θ. These scores are what is
close to normal. The joint test is the least of zᵀ R⁻¹ z over a common θ, for their correlation R,
and a difference ranges over the ellipse of two scores. With normal intervals this is Wald's test;
with Fieller's it is the likelihood ratio test.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.engine.results import Results
from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError

_SCORES = np.concatenate([np.arange(0.5, 4, 0.25), np.arange(4, 7.6, 0.5)])
_ANGLES = np.linspace(0, 2 * np.pi, 721)
_ROUNDING = 1e-9
_NORMAL = NormalDist()


class JointTest(NamedTuple):
    """The test that an estimand is the same in every subgroup. The statistic is χ² on `df`."""

    statistic: float
    df: int
    p_value: float


class Contrasts(NamedTuple):
    """The differences by pair of subgroups and then by estimand, and each estimand's test."""

    pairs: dict[tuple[str, str], dict[str, Estimate]]
    tests: dict[str, JointTest]


class _Curve(NamedTuple):
    """An estimate, and how far its interval reaches below and above it at each normal score."""

    estimate: Estimate
    scores: Floats
    reach: Floats

    def at(self, score: Floats) -> Floats:
        below, above = (np.interp(np.abs(score), self.scores, side) for side in self.reach)
        return self.estimate.value + np.where(score < 0, -below, above)

    def score(self, value: Floats) -> Floats:
        """The least score whose interval holds each value, signed; at most the last."""
        gap = value - self.estimate.value
        sides = []
        for side in self.reach:
            bounded = int(np.isfinite(side).sum())
            beyond = self.scores[min(bounded, len(side) - 1)]
            known = side[:bounded], self.scores[:bounded]
            sides.append(np.interp(np.abs(gap) - _ROUNDING, *known, left=0, right=beyond))
        return np.where(gap < 0, -sides[0], sides[1])


def contrast(subgroups: Mapping[str, Results], whole: TrialData) -> Contrasts:
    """Compare one analysis's results across the subgroups of the trial `whole`."""
    labels = list(subgroups)
    z = _NORMAL.inv_cdf((1 + subgroups[labels[0]].setup.intervals.level) / 2)
    curves = [dict(_curves(results, z)) for results in subgroups.values()]
    correlations = _correlations(list(subgroups.values()), list(curves[0]), whole)
    pairs = {
        (labels[i], labels[j]): {
            name: _difference(curves[i][name], curves[j][name], correlation[i, j], z)
            for name, correlation in correlations.items()
        }
        for i, j in combinations(range(len(labels)), 2)
    }
    tests = {name: _test([each[name] for each in curves], r) for name, r in correlations.items()}
    return Contrasts(pairs, tests)


def _estimates(results: Results, score: float) -> dict[str, Estimate]:
    there = results.with_options(level=2 * _NORMAL.cdf(score) - 1)
    return there.estimates("pte", "rp", "pte_predictive")


def _curves(results: Results, z: float) -> Iterator[tuple[str, _Curve]]:
    scores = _SCORES
    if results.interval in ("percentile", "basic", "bca", "studentized"):
        # The draws say nothing of rarer values.
        scores = scores[scores < -_NORMAL.inv_cdf(1 / (1 + len(results.distribution.finite)))]
    scores = np.union1d(scores, [z])
    found = [_estimates(results, score) for score in scores]
    for name, estimate in found[0].items():
        ends = np.array([(estimate.value,) * 2, *(each[name].ci for each in found)])
        reach = np.maximum.accumulate((ends - estimate.value) * [-1, 1])
        yield name, _Curve(estimate, np.append(0, scores), reach.T)


def _correlations(
    subgroups: list[Results], names: list[str], whole: TrialData
) -> dict[str, Floats]:
    """Subgroups are independent, unless they share clusters."""
    if whole.clusters is None:
        return dict.fromkeys(names, np.eye(len(subgroups)))
    influence = np.zeros((len(names), len(subgroups), len(whole.clusters.labels)))
    for k, results in enumerate(subgroups):
        parts, places = (
            results.by_delta_method.select_all(),
            _places(results.about.trial, whole),
        )
        influence[:, k, places] = [parts[name].influence for name in names]
    norms = np.linalg.norm(influence, axis=-1, keepdims=True)
    influence /= np.where(norms > 0, norms, 1)
    products = influence @ influence.swapaxes(1, 2)
    return dict(zip(names, np.where(np.eye(len(subgroups)), 1, products), strict=True))


def _places(subgroup: TrialData, whole: TrialData) -> Any:
    """Where each of the subgroup's independent units stands among the whole trial's clusters."""
    assert whole.clusters is not None
    if subgroup.clusters is not None:
        return pd.Index(whole.clusters.labels).get_indexer(subgroup.clusters.labels)
    patients = pd.Index(whole.index)
    if not patients.is_unique:
        raise InputError(
            "Patients of different subgroups share clusters, and cannot be matched up because the "
            "frame's index repeats labels. Pass data.reset_index(drop=True)."
        )
    return whole.clusters.code[patients.get_indexer(subgroup.index)]


def _difference(first: _Curve, second: _Curve, correlation: float, z: float) -> Estimate:
    one, other = first.estimate, second.estimate
    se = np.sqrt(max(one.se**2 + other.se**2 - 2 * correlation * one.se * other.se, 0))
    ends = -np.inf, np.inf
    if all(np.isfinite(each.reach[:, each.scores <= z]).all() for each in (first, second)):
        turn = np.arccos(np.clip(correlation, -1, 1))
        gaps = first.at(z * np.cos(_ANGLES)) - second.at(z * np.cos(_ANGLES + turn))
        ends = float(gaps.min()), float(gaps.max())
    return Estimate(one.value - other.value, float(se), ends)


def _test(curves: list[_Curve], correlation: Floats) -> JointTest:
    from scipy.special import chdtrc

    # The statistic is close to quadratic between the values at which some curve has a corner.
    corners = np.concatenate([c.estimate.value + (c.reach.T * [-1, 1]).ravel() for c in curves])
    corners = np.unique(corners[np.isfinite(corners)])
    common = np.linspace(corners[:-1], corners[1:], 20).ravel() if len(corners) > 1 else corners
    scores = np.array([each.score(common) for each in curves])
    statistic = float((scores * (np.linalg.pinv(correlation) @ scores)).sum(0).min())
    return JointTest(statistic, len(curves) - 1, float(chdtrc(len(curves) - 1, statistic)))
