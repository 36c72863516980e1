"""A setting's two arms as weighted points, and its g_opt."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsurrogate.simulation.model import AtLandmark, Discrete, Setting, Tail, nearest_index
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError

# Below this log density, the difference of two is mostly rounding.
_LEAST_LOG_DENSITY = -1e7


class Arm(NamedTuple):
    """The body of one arm, from the lowest marker up. Early failures come first, as NaN."""

    marker: Floats
    mass: Floats


def arms_of(setting: Setting) -> tuple[Arm, Arm]:
    """The controls and the treated."""
    ends, arms = [end for law in setting.laws for end in law.ends], []
    for law, early in zip(setting.laws, setting.early, strict=True):
        marker, mass = law.body(ends)
        marker, mass = np.append(np.nan, marker), np.append(early, (1 - early) * mass / mass.sum())
        arms.append(Arm(marker[mass > 0], mass[mass > 0]))
    return arms[0], arms[1]


def outcome_mean(setting: Setting, arm: int, marker: Floats) -> Floats:
    """E(Y | S, A)."""
    return outcome_moments(setting, arm, marker)[0]


def stated_mean(setting: Setting, arm: int, marker: Floats, effect: float = 0.0) -> Floats:
    """m_a as the setting states it, which is 0 for an early failure."""
    mean, alive = np.zeros(marker.shape), ~np.isnan(marker)
    mean[alive] = setting.mean(arm, marker[alive], effect)
    return mean


def outcome_moments(
    setting: Setting, arm: int, marker: Floats, effect: float = 0.0
) -> tuple[Floats, Floats | float]:
    """The outcome's mean and variance, given the marker and the arm."""
    mean = stated_mean(setting, arm, marker, effect)
    if setting.survival and setting.endpoint == "rmst":
        mean, variance = setting.survival.restricted_moments(mean)
        # An early failure's time is uniform up to the landmark.
        early, landmark = np.isnan(marker), setting.survival.landmark
        return np.where(early, landmark / 2, mean), np.where(early, landmark**2 / 12, variance)
    return mean, mean * (1 - mean) if setting.noise is None else setting.noise**2


@dataclass(frozen=True, eq=False)
class PopulationOptimum:
    """g = m_1 + λ r, carried over D_0 from the junction. With λ = 0 it is m_1, carried likewise.

    Attributes:
        setting: The setting.
        shared: Sorted marker values that both arms reach, which a gap in the treated arm joins.
        unexplained: R = E_0[m_1 − m_0], so that λ = −R / E_0[r].
        log_mean_ratio: log E_0[r].
    """

    setting: Setting
    shared: Floats
    unexplained: float = 0.0
    log_mean_ratio: float = 0.0

    @property
    def lam(self) -> float:
        """λ."""
        return float(0 - self.unexplained * np.exp(-self.log_mean_ratio))

    def __call__(self, marker: Floats) -> Floats:
        marker = np.asarray(marker, float)
        flat, treated = marker.ravel(), self.setting.laws[1]
        flat = treated.state(flat) if isinstance(treated, AtLandmark) else flat
        junction = self._junction(flat)
        g, outside = outcome_mean(self.setting, 1, junction), junction != flat
        g[outside] += outcome_mean(self.setting, 0, flat[outside])
        g[outside] -= outcome_mean(self.setting, 0, junction[outside])
        if self.unexplained and np.isfinite(self.log_mean_ratio):
            g -= self.unexplained * np.exp(self.log_ratio(flat) - self.log_mean_ratio)
        # NaN stands for an early failure only where there can be one.
        if not self.setting.survival:
            g[np.isnan(flat)] = np.nan
        return g.reshape(marker.shape)

    def log_ratio(self, marker: Floats) -> Floats:
        """log r at the junction. It is −∞ for early failures if no treated patient has one."""
        return _log_ratio(self.setting, self._junction(marker))

    def _junction(self, marker: Floats) -> Floats:
        treated = self.setting.laws[1]
        low, high = (-np.inf, np.inf) if isinstance(treated, Discrete) else treated.ends
        junction = marker.clip(low, high)
        with np.errstate(all="ignore"):
            gap = (low < marker) & (marker < high) & (treated.log_density(junction) == -np.inf)
        junction[gap] = self.shared[nearest_index(self.shared, marker[gap])]
        return junction


def _log_ratio(setting: Setting, marker: Floats) -> Floats:
    with np.errstate(all="ignore"):
        control, treated = (
            np.where(np.isnan(marker), np.log(early), np.log1p(-early) + law.log_density(marker))
            for law, early in zip(setting.laws, setting.early, strict=True)
        )
        undefined = (control == -np.inf) | (np.isnan(marker) & (treated == -np.inf))
        return np.where(undefined, -np.inf, control - treated)


class Solution(NamedTuple):
    """g_opt, with what the controls beyond the body add to its first two moments among them.

    There λ r is all that counts: the rest of g is multiplied by a chance of 10⁻¹².
    """

    g: PopulationOptimum
    far_mean: float = 0.0
    far_square: float = 0.0


def solve_optimum(setting: Setting, arms: tuple[Arm, Arm]) -> Solution:
    """Find λ. The moments of r are summed in logs, and are infinite if they do not converge."""
    from scipy.special import logsumexp

    points = np.union1d(arms[0].marker, arms[1].marker)
    shared = points[np.isfinite(_log_ratio(setting, points)) & ~np.isnan(points)]
    if not len(shared):
        raise InputError("The arms' marker laws do not overlap, so g_opt is not defined.")
    g, (marker, mass) = PopulationOptimum(setting, shared), arms[0]
    control = outcome_mean(setting, 0, marker)
    gap = g(marker) - control
    unexplained = float(mass @ gap)
    if abs(unexplained) <= 1e-9 * (mass @ np.abs(gap)) + 1e-14 * (mass @ np.abs(control)):
        return Solution(g)
    log_ratio = g.log_ratio(marker)
    with np.errstate(all="ignore"):
        body = np.array([logsumexp(np.log(mass) + power * log_ratio) for power in (1, 2)])
        tails = [_log_moments(setting, tail) for tail in setting.laws[0].tails()]
        far = np.logaddexp.reduce([[-np.inf] * 2, *tails])
        if far[1] < body[1] - 20:
            far[:] = -np.inf
        total = float(np.logaddexp(body[0], far[0]))
        g = replace(g, unexplained=unexplained, log_mean_ratio=total)
        if np.isinf(total):
            # In the limit, ever fewer controls with an ever larger r meet the constraint alone.
            return Solution(g, -unexplained, np.inf)
        first, second = np.exp(far - [total, 2 * total])
    return Solution(g, -unexplained * first, unexplained**2 * second)


def _log_moments(setting: Setting, tail: Tail) -> list[float]:
    """The logs of the tail's part in E_0[r] and in E_0[r²]."""
    from scipy.special import logsumexp

    control, treated = setting.laws
    density = control.log_density(tail.points) + np.log1p(-setting.early[0])
    ratio = _log_ratio(setting, tail.points.clip(*treated.ends))
    usable = (density > _LEAST_LOG_DENSITY) & np.isfinite(ratio)
    if not usable.any():
        return [-np.inf] * 2
    depth, moments = tail.depth[usable], []
    inner = np.searchsorted(depth, 0.9 * depth[-1])
    for power in (1, 2):
        height = (density + tail.log_stretch + power * ratio)[usable]
        falls = height[inner] - height[-1] >= 1e-3 * (depth[-1] - depth[inner])
        ends = falls or not depth[-1]
        moments.append(logsumexp(height + np.log(tail.width[usable])) if ends else np.inf)
    return moments
