"""Weighted least squares in one arm, with the small-sample corrections of its robust variance.

Residuals are rescaled as in CR2 (Bell and McCaffrey 2002), which is HC2 if each patient is a
cluster. The variance is then unbiased for independent errors of equal variance. Its degrees of
freedom allow for the correlation within clusters (Imbens and Kolesár 2016).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurrogate.data.trial import TrialData
from jaxsurrogate.support.arrays import Floats, Integers

_SINGULAR = 1e-9


class Grouping(NamedTuple):
    """The independent units: `size` clusters, or with no `code` the patients themselves."""

    code: Integers | None
    size: int

    def total(self, values: Floats) -> Floats:
        """The sum of the rows of `values` in each unit."""
        if self.code is None:
            return values
        if values.ndim == 1:
            return np.bincount(self.code, values, self.size).astype(float)
        return np.column_stack([self.total(column) for column in values.T])

    def covary(self, values: Floats, rho: float) -> Floats:
        """Ω `values`, where Ω has 1 on its diagonal and `rho` between patients of one unit."""
        if self.code is None:
            return values
        return (1 - rho) * values + rho * self.total(values)[self.code]


class ArmRegression(NamedTuple):
    """A fit whose first coefficient, the intercept, is the arm's mean.

    Attributes:
        design: The intercept and the covariates, a row for each patient.
        units: The patients' clusters.
        loadings: How much each patient's value adds to each coefficient.
        coefficients: The values times `loadings`.
        residuals: The values less their fit; 0 for a patient with no weight.
        corrected: `residuals` after the CR2 correction.
        corrected_loadings: The intercept's loadings after it.
    """

    design: Floats
    units: Grouping
    loadings: Floats
    coefficients: Floats
    residuals: Floats
    corrected: Floats
    corrected_loadings: Floats


def centred_covariates(trial: TrialData) -> Floats:
    """The covariates less their mean over both arms; no columns if there are none."""
    values = np.empty((len(trial), 0)) if trial.covariates is None else trial.covariates.values
    weights = np.ones(len(trial)) if trial.case_weights is None else trial.case_weights
    return values - weights @ values / weights.sum()


def arm_regressions(trial: TrialData, values: Floats, weights: Floats) -> list[ArmRegression]:
    """Lin's regression of the values among the controls, and then among the treated."""
    design, fits = np.column_stack([np.ones(len(trial)), centred_covariates(trial)]), []
    for rows in (~trial.treated, trial.treated):
        units = Grouping(None, int(rows.sum()))
        if trial.cluster is not None:
            units = Grouping(trial.cluster[rows], len(trial.unit_arms))
        fits.append(regress(design[rows], values[rows], weights[rows], units))
    return fits


def regress(design: Floats, values: Floats, weights: Floats, units: Grouping) -> ArmRegression:
    """Fit the patients whose weight is above 0."""
    design = design * (weights > 0)[:, None]
    loadings = design * weights[:, None]
    loadings = loadings @ np.linalg.inv(design.T @ loadings)
    coefficients = values @ loadings
    residuals = np.where(weights > 0, values - design @ coefficients, 0.0)
    both = _correct(design, loadings, units, np.column_stack([residuals, loadings[:, 0]]))
    return ArmRegression(design, units, loadings, coefficients, residuals, both[:, 0], both[:, 1])


def _correct(design: Floats, loadings: Floats, units: Grouping, vectors: Floats) -> Floats:
    """B^(−1/2) `vectors` in each unit, where B is its block of (I − H)(I − H)ᵀ.

    With X the design and L the loadings, H = X Lᵀ and B = I + X Nᵀ + N Xᵀ for N = X LᵀL / 2 − L.
    That is of low rank about I, so a large cluster needs no square matrix.
    """
    partner = design @ (loadings.T @ loadings / 2) - loadings
    if units.code is None:
        return vectors * _inverse_root(1 + 2 * np.einsum("ij,ij->i", design, partner))[:, None]
    order, sizes = np.argsort(units.code, kind="stable"), np.bincount(units.code)
    starts, result = np.cumsum(sizes) - sizes, vectors.copy()
    both = np.hstack([design, partner])
    # Clusters of like size share a batch. The rows of zeros that pad them change nothing.
    widths = 2 ** np.ceil(np.log2(np.maximum(sizes, 1))).astype(int) * (sizes > 0)
    for width in np.unique(widths[widths > 0]):
        real = np.arange(width) < sizes[widths == width, None]
        rows = order[(starts[widths == width, None] + np.arange(width)) * real]
        basis, parts = np.linalg.qr(both[rows] * real[..., None])
        left, right = np.split(parts, 2, axis=2)
        half = left @ right.swapaxes(1, 2)
        shifts, axes = np.linalg.eigh(half + half.swapaxes(1, 2))
        basis = basis @ axes
        change = (_inverse_root(1 + shifts) - 1)[..., None]
        along = basis.swapaxes(1, 2) @ (vectors[rows] * real[..., None])
        result[rows[real]] += (basis @ (change * along))[real]
    return result


def _inverse_root(values: Floats) -> Floats:
    """0 in a direction that the fit passes through, where there is no residual to rescale."""
    return (values > _SINGULAR) / np.sqrt(np.maximum(values, _SINGULAR))


def _correlation(fits: Sequence[ArmRegression]) -> float:
    """That of two residuals in one cluster and arm, by moments, from 0 to 1."""
    products = pairs = squares = patients = 0.0
    for fit in fits:
        sizes, own = fit.units.total(fit.design[:, 0]), float(fit.residuals @ fit.residuals)
        products += np.sum(fit.units.total(fit.residuals) ** 2) - own
        pairs += float(sizes @ (sizes - 1))
        squares += own
        patients += sizes.sum()
    return min(products / pairs / (squares / patients), 1.0) if pairs and products > 0 else 0.0


def variance_bias_factor(fits: Sequence[ArmRegression]) -> float:
    """The variance's mean over its true value: 1, unless the fits pass through some units."""
    true = sum(float(fit.loadings[:, 0] @ fit.loadings[:, 0]) for fit in fits)
    return _moments(fits, 0.0)[0] / true


def degrees_of_freedom(fits: Sequence[ArmRegression], correlation: float | None = None) -> float:
    """Satterthwaite's, for the variance of a contrast of fits that share their units.

    The correlation within a cluster and arm is by default that of the residuals.
    """
    mean, square = _moments(fits, _correlation(fits) if correlation is None else correlation)
    return mean**2 / square if square > 0 else 0.0


def _moments(fits: Sequence[ArmRegression], rho: float) -> tuple[float, float]:
    """tr Γ and tr Γ², where errors in a unit and arm have variance 1 and correlation `rho`.

    The variance is a sum of squares, one for each unit. Their roots have covariance
    Γ = D + S Nᵀ + N Sᵀ, with D diagonal and S and N as wide as the design.
    """
    diagonal, lefts, rights = np.zeros(fits[0].units.size), [], []
    for design, units, loadings, *_, corrected_loadings in fits:
        covaried = units.covary(corrected_loadings, rho)
        diagonal += units.total(corrected_loadings * covaried)
        lefts.append(units.total(design * corrected_loadings[:, None]))
        inner = loadings.T @ units.covary(loadings, rho)
        rights.append(lefts[-1] @ (inner / 2) - units.total(loadings * covaried[:, None]))
    left, right = np.hstack(lefts), np.hstack(rights)
    own, mixed = 2 * np.einsum("ij,ij->i", left, right), left.T @ right
    square = diagonal @ (diagonal + 2 * own)
    square += 2 * np.sum(mixed * mixed.T + (left.T @ left) * (right.T @ right))
    return float(diagonal.sum() + own.sum()), float(square)
