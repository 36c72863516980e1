"""A setting's exact values, by quadrature. This shares no code with the estimator.

Clusters and covariates change the variance of an effect in the next trial. To find by how much,
every variable is taken as a function of a patient's two normal scores, plus noise of its own. It is
held as its coefficients on the products H_i H_j of orthonormal Hermite polynomials in the scores. A
covariance is then a sum of products of coefficients. For two patients of one cluster, whose scores
have correlations ρ and τ, each product is multiplied by ρ^i τ^j (Mehler's formula).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from jaxsurrogate.simulation.designs import Covariate, Subgroup, Survival
from jaxsurrogate.simulation.model import Curve, Setting
from jaxsurrogate.simulation.population import (
    Arm,
    Solution,
    arms_of,
    outcome_moments,
    solve_optimum,
    stated_mean,
)
from jaxsurrogate.simulation.settings import find_setting
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import choice, number
from jaxsurrogate.support.problems import InputError, Notice
from jaxsurrogate.support.sizes import paired_sizes
from jaxsurrogate.support.text import quote

_HERMITE_TERMS = 40
_SCORE_CELLS = 240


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
        pte_predictive: The share of Δ that m_1 carries; NaN if Δ is 0.
        warnings: `infinite_ratio`, if a moment of r is infinite, so that some values are limits.
    """

    delta: float
    delta_g: float
    pte: float
    effect_size_y: float
    effect_size_g: float
    lam: float
    g: Curve
    pte_predictive: float = np.nan
    warnings: tuple[Notice, ...] = ()

    @overload
    def rp(
        self, n: float, n_bar: float | None = None, *, alpha: float = ..., two_sided: bool = ...
    ) -> float: ...

    @overload
    def rp(
        self,
        n: ArrayLike,
        n_bar: ArrayLike | None = None,
        *,
        alpha: float = ...,
        two_sided: bool = ...,
    ) -> float | Floats: ...

    def rp(
        self,
        n: ArrayLike,
        n_bar: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        two_sided: bool = False,
    ) -> float | Floats:
        """RP(n), or RP(n, n_bar). Arrays of sample sizes broadcast."""
        from scipy.stats import norm

        z = norm.isf(number("alpha", alpha, 0, 1) / 2)

        def power(effect_size: float, size: Floats) -> Floats:
            shift = np.sqrt(size) * effect_size
            return norm.cdf(shift - z) + two_sided * norm.cdf(-shift - z)

        on_g, on_y = paired_sizes(n, n_bar)
        ratio = power(self.effect_size_g, on_g) / power(self.effect_size_y, on_y)
        return ratio if ratio.ndim else float(ratio)


class _NextTrial(NamedTuple):
    """A trial of the setting's design with nothing missing, in `share` of its patients."""

    setting: Setting
    arms: tuple[Arm, Arm]
    allocation: float
    share: float

    def outcome(self) -> tuple[float, float]:
        """Δ and σ."""
        setting, groups = self.setting, self.setting.subgroups or [Subgroup("all", 1.0)]
        shares = [each.share for each in groups]
        centres, variances, coefficients = [], [], []
        for a, arm in enumerate(self.arms):
            moments = [outcome_moments(setting, a, arm.marker, g.effect) for g in groups]
            means, noise = np.stack([np.broadcast_arrays(*each) for each in moments], 1)
            centre = shares @ means @ arm.mass
            centres.append(centre)
            variances.append(shares @ ((means - centre) ** 2 + noise) @ arm.mass)
            if self._adjusted:
                each = [
                    _outcome_coefficients(
                        setting, arm, stated_mean(setting, a, arm.marker, g.effect)
                    )
                    for g in groups
                ]
                coefficients.append(np.average(each, 0, shares))
        return float(centres[1] - centres[0]), self._sigma(variances, coefficients)

    def marker(self, g: Curve, far_mean: float = 0, far_square: float = 0) -> tuple[float, float]:
        """Δ_g and σ_g, which is 0 for a constant g. The far moments are those of `Solution`."""
        centres, variances, coefficients = [], [], []
        for arm, (mean, square) in zip(self.arms, [(far_mean, far_square), (0, 0)], strict=True):
            values = _finite_values(g, arm.marker)
            centre = arm.mass @ values + mean
            centres.append(centre)
            variances.append(arm.mass @ (values - centre) ** 2 + square)
            if self._adjusted:
                coefficients.append(_marker_coefficients(arm, values - centre))
        constant = max(variances) <= 1e-24 * max(np.square(centres))
        sigma = 0.0 if constant else self._sigma(variances, coefficients)
        return float(centres[1] - centres[0]), sigma

    @property
    def _adjusted(self) -> bool:
        return bool(self.setting.covariates or self.setting.clusters)

    def _sigma(self, variances: Sequence[Floats], coefficients: Sequence[Floats]) -> float:
        variance = variances[0] / (1 - self.allocation) + variances[1] / self.allocation
        if self._adjusted:
            variance += _added_variance(self.setting, coefficients, self.allocation, self.share)
        return float(np.sqrt(variance))


def _finite_values(g: Curve, marker: Floats) -> Floats:
    values = np.broadcast_to(np.asarray(g(marker), float), marker.shape)
    if not np.isfinite(values).all():
        wrong = marker[~np.isfinite(values)][0]
        where = "for an early failure (NaN)" if np.isnan(wrong) else f"at s = {wrong:g}"
        raise InputError(f"The transformation is not finite {where}.")
    return values


@dataclass(frozen=True)
class _ShiftedCurve:
    curve: Curve
    by: float

    def __call__(self, marker: Floats) -> Floats:
        return self.curve(marker) + self.by


def _subgroup_setting(setting: Setting, name: str) -> tuple[Setting, float]:
    """The setting of one subgroup alone, and its share."""
    groups = {each.name: each for each in setting.subgroups}
    if not groups:
        raise InputError(f"The setting {quote(setting.name)} has no subgroups.")
    group = groups[choice("subgroup", name, list(groups))]
    raised = _ShiftedCurve(setting.treated_mean, group.effect)
    return replace(setting, treated_mean=raised, subgroups=()), group.share


def _infinite_ratio_notices(setting: Setting, solution: Solution) -> tuple[Notice, ...]:
    if np.isfinite(solution.far_square):
        return ()
    moment, limits = "r²", "The effect size of g_opt is its limit, 0."
    if np.isinf(solution.g.log_mean_ratio):
        moment, limits = "r", "The values are limits: λ is 0, PTE is 1 and g's effect size is 0."
    message = (
        f"In setting {quote(setting.name)} the controls' mean of {moment} is infinite, where r is "
        f"their marker's density over the treated arm's. {limits} A fit truncates r, so it "
        "describes another g. Pass that as transformation for its exact values."
    )
    return (Notice("infinite_ratio", message),)


def exact_values(
    setting: str | int | Setting,
    *,
    allocation: float = 0.5,
    transformation: Curve | str | None = None,
    subgroup: str | None = None,
) -> ExactValues:
    """The exact Δ, PTE, effect sizes, RP and g_opt of a simulation setting.

    They are those of complete data from the whole population, and of the true index of several
    markers. The effect sizes are for a trial with the setting's clusters, adjusted for its
    covariates.

    Args:
        setting: A name such as `"1"`, or a `Setting`.
        allocation: The treated share of the trial being planned.
        transformation: A g to evaluate in place of g_opt: a function such as a fitted one,
            `"treated_mean"` for m_1, or `"identity"`.
        subgroup: The name of one of the setting's subgroups, for the values within it.
    """
    setting, share = find_setting(setting), 1.0
    if subgroup is not None:
        setting, share = _subgroup_setting(setting, subgroup)
    trial = _NextTrial(setting, arms_of(setting), number("allocation", allocation, 0, 1), share)
    optimal = solve_optimum(setting, trial.arms)
    named: dict[str, Curve] = {"treated_mean": replace(optimal.g, unexplained=0.0)}
    named["identity"] = np.asarray
    if transformation is None:
        g: Curve = optimal.g
    elif callable(transformation):
        g = transformation
    else:
        g = named[choice("transformation", transformation, list(named))]
    delta, sigma = trial.outcome()
    delta_g, sigma_g = trial.marker(*optimal) if transformation is None else trial.marker(g)
    direction = 1 if delta >= 0 else -1
    effect = delta if abs(delta) > 1e-12 * sigma else np.nan
    return ExactValues(
        delta=delta,
        delta_g=delta_g,
        pte=delta_g / effect,
        effect_size_y=direction * delta / sigma if sigma else np.inf,
        effect_size_g=direction * delta_g / sigma_g if sigma_g else 0.0,
        lam=optimal.g.lam,
        g=g,
        pte_predictive=(delta - optimal.g.unexplained) / effect,
        warnings=_infinite_ratio_notices(setting, optimal) if transformation is None else (),
    )


def _step_coefficients(cuts: Floats) -> Floats:
    """The coefficients of 1{Z > cut}, along a first axis."""
    from scipy.special import ndtr

    z = cuts.clip(-30, 30)
    rows, before, current = [ndtr(-z)], np.zeros_like(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    for k in range(1, _HERMITE_TERMS):
        rows.append(current / np.sqrt(k))
        before, current = current, (z * current - np.sqrt(k - 1) * before) / np.sqrt(k)
    return np.array(rows)


def _point_coefficients(arm: Arm) -> Floats:
    """The coefficients of being at each of the arm's points."""
    from scipy.special import ndtri

    below, above = np.append(0, arm.mass.cumsum()), np.append(arm.mass[::-1].cumsum()[::-1], 0)
    cuts = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))
    return -np.diff(_step_coefficients(cuts))


def _marker_coefficients(arm: Arm, values: Floats) -> Floats:
    """The coefficients of a function of the marker, given at the arm's points."""
    return np.outer(_point_coefficients(arm) @ values, np.eye(_HERMITE_TERMS)[0])


def _outcome_coefficients(setting: Setting, arm: Arm, mean: Floats) -> Floats:
    """The coefficients of the outcome, given the setting's m_a at the arm's points."""
    from scipy.special import ndtri

    if setting.survival and setting.endpoint == "rmst":
        return _restricted_time_coefficients(setting.survival, arm, mean)
    if setting.noise is None:
        return _point_coefficients(arm) @ _step_coefficients(-ndtri(mean)).T
    coefficients = _marker_coefficients(arm, mean)
    coefficients[0, 1] = setting.noise
    return coefficients


def _restricted_time_coefficients(survival: Survival, arm: Arm, chance: Floats) -> Floats:
    """By the midpoint rule in the outcome's score."""
    from scipy.special import ndtr

    cuts = np.linspace(-6, 6, _SCORE_CELLS + 1)
    cells, early = _point_coefficients(arm), np.isnan(arm.marker)
    by_score = [
        cells @ np.where(early, survival.landmark * rank, survival.restricted_time(chance, rank))
        for rank in ndtr(-(cuts[1:] + cuts[:-1]) / 2)
    ]
    return np.transpose(by_score) @ -np.diff(_step_coefficients(cuts)).T


def _covariate_coefficients(covariate: Covariate) -> tuple[Floats, Floats]:
    """The coefficients of a covariate's columns in a regression, and their covariance."""
    from scipy.special import comb

    if covariate.levels is None:
        own, covariance = np.eye(_HERMITE_TERMS)[1:2], np.ones((1, 1))
    else:
        own = _step_coefficients(covariate.cuts).T
        covariance = np.minimum.outer(own[:, 0], own[:, 0]) - np.outer(own[:, 0], own[:, 0])
    i, j = np.indices((_HERMITE_TERMS, _HERMITE_TERMS))
    split = np.sqrt(comb(i + j, i)) * covariate.marker**i * covariate.outcome**j
    return (np.pad(own, ((0, 0), (0, _HERMITE_TERMS)))[:, i + j] * split).reshape(
        len(own), -1
    ), covariance


def _explained(covariates: Sequence[Covariate], target: Floats) -> tuple[Floats, float]:
    """The coefficients and the variance of the regression of `target` on the covariates."""
    if not covariates:
        return np.zeros_like(target), 0.0
    parts = [_covariate_coefficients(each) for each in covariates]
    terms = np.concatenate([coefficients[:, 1:] for coefficients, _ in parts])
    covariance, start = terms @ terms.T, 0
    for _, own in parts:
        covariance[start : start + len(own), start : start + len(own)] = own
        start += len(own)
    slopes = np.linalg.solve(covariance, terms @ target)
    return slopes @ terms, float(slopes @ terms @ target)


def _added_variance(
    setting: Setting, arms: Sequence[Floats], allocation: float, share: float = 1.0
) -> float:
    """What the design adds to Var_1 / π + Var_0 / (1 − π), with Lin's adjustment.

    Args:
        setting: The setting.
        arms: The variable's coefficients under control and under treatment.
        allocation: π.
        share: The share of each cluster's patients who are analysed.
    """
    control, treated = (each.ravel()[1:] for each in arms)
    target = (1 - allocation) * treated + allocation * control
    fitted, explained = _explained(setting.covariates, target)
    added = -explained / (allocation * (1 - allocation))
    if clusters := setting.clusters:
        i, j = np.indices((_HERMITE_TERMS, _HERMITE_TERMS))
        shared = (clusters.marker**i * clusters.outcome**j).ravel()[1:]
        if clusters.randomised == "patients":
            pair = (treated - control) ** 2
        else:
            pair = (treated - fitted) ** 2 / allocation + (control - fitted) ** 2 / (1 - allocation)
        added += share * clusters.companions * float(shared @ pair)
    return added
