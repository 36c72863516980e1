"""A setting's exact values, by quadrature. This shares no code with the estimator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurrogate.simulation.settings import Curve, Setting, find_setting
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError

_CELLS = 100_000


@dataclass(frozen=True)
class ExactValues:
    """The population quantities of a setting.

    Attributes:
        delta: Δ.
        delta_g: Δ_g of g_opt.
        pte: Δ_g / Δ; NaN if Δ is 0.
        effect_size_y: Δ / σ, positive.
        effect_size_g: Δ_g / σ_g, positive in the direction of Δ; 0 if g_opt is constant.
        lam: λ.
        g: g_opt, a function of an array of marker values.
    """

    delta: float
    delta_g: float
    pte: float
    effect_size_y: float
    effect_size_g: float
    lam: float
    g: Curve

    def rp(
        self, n: float, n_bar: float | None = None, *, alpha: float = 0.05, two_sided: bool = False
    ) -> float:
        """RP(n), or RP(n, n_bar)."""
        from scipy.stats import norm

        shift = np.sqrt([n, n_bar or n]) * [self.effect_size_g, self.effect_size_y]
        z = norm.isf(alpha / 2)
        power = norm.cdf(shift - z) + two_sided * norm.cdf(-shift - z)
        return float(power[0] / power[1])


def _quadrature(law: Any, breaks: list[float]) -> tuple[Floats, Floats]:
    """Points and weights for a mean under `law`: midpoints of cells even in the normal score."""
    from scipy.stats import norm

    if hasattr(law, "pmf"):
        points = np.arange(law.ppf(1e-12), law.ppf(1 - 1e-12) + 1)
        return points, law.pmf(points)
    levels = np.union1d(norm.cdf(np.linspace(-7, 7, _CELLS)), law.cdf(breaks))
    levels = levels[(levels > 1e-13) & (levels < 1 - 1e-13)]
    return law.ppf((levels[1:] + levels[:-1]) / 2), np.diff(levels)


def exact_values(
    setting: str | int | Setting, *, allocation: float = 0.5, transformation: Curve | None = None
) -> ExactValues:
    """The exact Δ, PTE, effect sizes, RP and g_opt of a simulation setting.

    Args:
        setting: A name such as `"1"`, or a `Setting`.
        allocation: The treated share of the trial being planned.
        transformation: A g to evaluate in place of g_opt, such as a fitted one.
    """
    setting = find_setting(setting)
    laws = setting.control_marker, setting.treated_marker
    discrete = hasattr(laws[1], "pmf")
    ends = [float(end) for law in laws for end in law.support()]
    (s0, w0), (s1, w1) = (_quadrature(law, ends) for law in laws)
    low, high = ends[2:]
    if not np.any((s0 >= low) & (s0 <= high)):
        raise InputError("The arms' marker laws do not overlap, so g_opt is not defined.")

    def parts(s: Floats) -> tuple[Floats, Floats]:
        """g = base + λ ratio, where both are carried over D_0 from the junction."""
        s = np.asarray(s, float)
        junction = np.clip(s, low, high)
        logs = [law.logpmf(junction) if discrete else law.logpdf(junction) for law in laws]
        base, outside = setting.mean(1, junction).copy(), junction != s
        base[outside] += setting.mean(0, s[outside]) - setting.mean(0, junction[outside])
        return base, np.exp(logs[0] - logs[1])

    means = setting.mean(0, s0), setting.mean(1, s1)
    base, ratio = parts(s0)
    lam = float(w0 @ (means[0] - base) / (w0 @ ratio))

    def optimal(s: Floats) -> Floats:
        base, ratio = parts(s)
        return base + lam * ratio

    def contrast(control: Floats, treated: Floats, extra: Any = (0, 0)) -> tuple[float, float]:
        """The effect, and σ, given each arm's variance about the conditional mean."""
        first = w0 @ control / w0.sum(), w1 @ treated / w1.sum()
        variance = (w0 @ (control - first[0]) ** 2 + extra[0]) / (1 - allocation)
        variance += (w1 @ (treated - first[1]) ** 2 + extra[1]) / allocation
        return float(first[1] - first[0]), float(np.sqrt(variance))

    residual: list[Any]
    if setting.noise is None:
        residual = [w @ (m * (1 - m)) for w, m in zip((w0, w1), means, strict=True)]
    else:
        residual = [setting.noise**2] * 2
    g = transformation or optimal
    delta, sigma = contrast(*means, residual)
    delta_g, sigma_g = contrast(np.asarray(g(s0)), np.asarray(g(s1)))
    direction = 1 if delta >= 0 else -1
    return ExactValues(
        delta=delta,
        delta_g=delta_g,
        pte=delta_g / delta if abs(delta) > 1e-12 * sigma else np.nan,
        effect_size_y=direction * delta / sigma,
        effect_size_g=direction * delta_g / sigma_g if sigma_g > 1e-9 * sigma else 0.0,
        lam=lam,
        g=g,
    )
