"""The bivariate random-effects model z_k ~ N(μ, Ω + Σ_k), integrated over μ and Ω.

z_k holds trial k's estimated effects on the marker and on the outcome. The prior is flat in μ,
half-normal in each between-trial SD, and uniform in the arcsine of the correlation.

The likelihood is taken for many Ω at once. For 2 × 2 matrices, det(Ω + Σ_k) and the adjugate are
linear in terms of Ω alone and of trial k alone. So every sum over trials is a matrix product, and
a trial is left out by subtraction. Comparisons that share a control arm share that arm's error,
which is integrated out of their sums.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from jaxsurrogate.inference.intervals import Estimate
from jaxsurrogate.inference.random_effects import posterior
from jaxsurrogate.inference.random_effects.posterior import NormalMixture
from jaxsurrogate.support.arrays import Flags, Floats, Integers
from jaxsurrogate.support.problems import InputError

_NUMBERS_A_BLOCK = 2**16
# The half-normal priors have this many times the total spread as their scale. A smaller scale cuts
# off the large SDs that few trials leave possible, and predictions then cover too rarely.
PRIOR_SCALE = 5.0
# The axes are log √(τ₁² + τ₂²), log(τ₂ / τ₁) and Fisher's z, in which the posterior has no sharp
# ridge even for a perfect marker.
_RATIO, _FISHER_Z = 1, 2
# Predictions skip the lightest nodes, which together have this weight.
_NEGLIGIBLE = 1e-7
# A trial's removal is handled by reweighting unless a node would gain more than this factor.
_LARGEST_REWEIGHTING = 100.0
# With so many trials, a prediction varies so little with Ω that every second node is enough.
_MANY_TRIALS = 200
_UPPER_TRIANGLES = {size: np.triu_indices(size) for size in (3, 4, 5)}


class Covariances(NamedTuple):
    """Covariance matrices of the effects on the marker and on the outcome."""

    marker: Floats
    cross: Floats
    outcome: Floats
    determinant: Floats


class MeanPosterior(NamedTuple):
    """For each Ω, the normal posterior of μ under a flat prior, and the restricted likelihood."""

    marker: Floats
    outcome: Floats
    covariance: Covariances
    log_likelihood: Floats


class SharedControls(NamedTuple):
    """Which rows share a control arm, and how much of each row's error is that arm's.

    Attributes:
        groups: A number for each row. Rows with the same number share their control patients.
        covariances: The part of each row's 2 × 2 sampling covariance that its control arm gives.
    """

    groups: Integers
    covariances: Floats


class Errors(NamedTuple):
    """Each row's error: its own, plus `loadings` times two standard normals that its group shares.

    So the covariance of two rows of a group is L_j L_kᵀ. A row that is alone has loadings of 0.
    """

    own: Floats
    loadings: Floats
    groups: Integers

    def at(self, rows: Flags | Integers) -> "Errors":
        """Those of some rows."""
        return Errors(self.own[rows], self.loadings[rows], self.groups[rows])


def split_errors(covariances: Floats, shared: SharedControls | None) -> Errors:
    """The sampling covariances, less what rows share, with the loadings of what they share."""
    if shared is None:
        return Errors(covariances, np.zeros_like(covariances), np.arange(len(covariances)))
    _, groups, sizes = np.unique(shared.groups, return_inverse=True, return_counts=True)
    control = np.where((sizes[groups] > 1)[:, None, None], shared.covariances, 0)
    sds = np.sqrt(np.diagonal(control, axis1=1, axis2=2))
    correlation = np.clip(control[:, 0, 1] / np.where(sds.all(1), sds.prod(1), 1), -1, 1)
    # The symmetric root of a correlation matrix, which treats the two endpoints alike.
    angle = np.arcsin(correlation)[:, None, None] / 2
    root = np.where(np.eye(2, dtype=bool), np.cos(angle), np.sin(angle))
    return Errors(covariances - control, sds[:, :, None] * root, groups)


@dataclass(frozen=True, eq=False)
class TrialSums:
    """The normal equations for μ, for each Ω.

    With V the covariance of all the estimates z, and X their design, `products` has the upper
    triangle of [X z]ᵀ V⁻¹ [X z] in its six rows.
    """

    count: int
    log_determinant: Floats
    products: Floats

    def __add__(self, other: "TrialSums") -> "TrialSums":
        return TrialSums(
            self.count + other.count,
            self.log_determinant + other.log_determinant,
            self.products + other.products,
        )

    def __sub__(self, other: "TrialSums") -> "TrialSums":
        return self + TrialSums(-other.count, -other.log_determinant, -other.products)


def trial_sums(omega: Covariances, effects: Floats, errors: Errors) -> TrialSums:
    """The sums for effects of shape (rows, 2)."""
    design = np.dstack([np.broadcast_to(np.eye(2), errors.own.shape), effects])
    shares = errors.loadings.any((1, 2))
    sums = TrialSums(len(effects), *_weighted_products(omega, design[~shares], errors.own[~shares]))
    for group in np.unique(errors.groups[shares]):
        rows = shares & (errors.groups == group)
        columns = np.dstack([errors.loadings[rows], design[rows]])
        logs, products = _weighted_products(omega, columns, errors.own[rows])
        # The shared errors are two more coefficients, with a prior precision of 1.
        for size in (5, 4):
            pivot, others = 1 + products[0], products[1:size]
            first, second = _UPPER_TRIANGLES[size - 1]
            logs = logs + np.log(pivot)
            products = products[size:] - others[first] * (others / pivot)[second]
        sums += TrialSums(0, logs, products)
    return sums


def _weighted_products(
    omega: Covariances, columns: Floats, errors: Floats
) -> tuple[Floats, Floats]:
    """Σ log det(Ω + Σ_k), and the upper triangle of Σ C_kᵀ (Ω + Σ_k)⁻¹ C_k for the columns C_k."""
    xx, xy, yy = errors[:, 0, 0], errors[:, 0, 1], errors[:, 1, 1]
    first, second = _UPPER_TRIANGLES[columns.shape[2]]
    x, y = columns.transpose(1, 2, 0)
    # What multiplies Ω's marker, cross and outcome terms in the adjugate, and then Σ_k's part.
    terms = [
        y[first] * y[second],
        -x[first] * y[second] - y[first] * x[second],
        x[first] * x[second],
    ]
    terms.append(xx * terms[0] + xy * terms[1] + yy * terms[2])
    of_trials = np.concatenate(terms)
    left = np.stack([yy, -2 * xy, xx, np.ones_like(xx), xx * yy - xy * xy], axis=1)
    right = np.stack([*omega, np.ones_like(omega.marker)])
    logs, products = np.empty(right.shape[1]), np.empty((len(first), right.shape[1]))
    step = max(_NUMBERS_A_BLOCK // max(len(xx), len(of_trials)), 16)
    for start in range(0, len(logs), step):
        block = slice(start, start + step)
        determinants = left @ right[:, block]
        logs[block] = np.log(determinants).sum(0)
        summed = (of_trials @ (1 / determinants)).reshape(4, len(first), -1)
        products[:, block] = summed[3] + np.einsum("tpn,tn->pn", summed[:3], right[:3, block])
    return logs, products


def mean_posterior(sums: TrialSums) -> MeanPosterior:
    """Generalised least squares for μ, by elimination, which is stable for a near-singular Ω."""
    precision_x, cross, score_x, precision_y, score_y, squares = sums.products
    ratio = cross / precision_x
    score_y = score_y - ratio * score_x
    schur = np.maximum(precision_y - ratio**2 * precision_x, 1e-15 * precision_y)
    residual = np.maximum(squares - score_x**2 / precision_x - score_y**2 / schur, 0)
    outcome, determinant = score_y / schur, 1 / (precision_x * schur)
    deviance = sums.log_determinant - np.log(determinant) + residual
    return MeanPosterior(
        marker=score_x / precision_x - ratio * outcome,
        outcome=outcome,
        covariance=Covariances(
            marker=1 / precision_x + ratio**2 / schur,
            cross=-ratio / schur,
            outcome=1 / schur,
            determinant=determinant,
        ),
        log_likelihood=-deviance / 2 - (sums.count - 1) * np.log(2 * np.pi),
    )


class _Nodes(NamedTuple):
    """Weighted values of Ω, and what the trials say of μ given each."""

    weights: Floats
    omega: Covariances
    sums: TrialSums
    mean: MeanPosterior


class Omission(NamedTuple):
    """What the other trials say without some `rows`.

    Attributes:
        rows: Those of one trial.
        positive: The probability that the correlation is above 0.
        p_value: The chance of a row as far from the others as the farthest of these.
    """

    rows: Integers
    positive: float
    p_value: float


class BivariateRandomEffects:
    """The posterior, from effects of shape (trials, 2) and covariances of shape (trials, 2, 2).

    The marker comes first. A covariance may be singular. `refinement` multiplies the nodes of
    each axis of the integration. Rows are independent, but for the control arms that are `shared`.

    Attributes:
        prior_scales: The scales of the half-normal priors of the two between-trial SDs.
    """

    def __init__(
        self,
        effects: ArrayLike,
        covariances: ArrayLike,
        refinement: float = 1,
        shared: SharedControls | None = None,
    ) -> None:
        self.effects, self.covariances = _checked(effects, covariances)
        self._shared = shared
        self._variances = np.diagonal(self.covariances, axis1=1, axis2=2)
        self._centre = np.median(self.effects, axis=0)
        self._scale = posterior.total_spread(self.effects, self._variances)
        self.prior_scales = PRIOR_SCALE * self._scale
        self._refinement = refinement
        self._z = (self.effects - self._centre) / self._scale
        own, loadings, groups = split_errors(self.covariances, shared)
        own = _invertible(own / np.outer(self._scale, self._scale), self._z)
        self._errors = Errors(own, loadings / self._scale[:, None], groups)

        self._grid = posterior.integrate(self._log_posterior, 3, refinement)
        self._posterior = self._nodes(stride=1)

    def _nodes(self, stride: int) -> _Nodes:
        """The posterior at every so many nodes of each axis, less those of negligible weight."""
        taken = (slice(None, None, stride),) * 3
        weights = self._grid.weights[taken] / self._grid.weights[taken].sum()
        ordered = np.sort(weights, axis=None)
        kept = weights >= ordered[np.searchsorted(ordered.cumsum(), _NEGLIGIBLE)]
        points = posterior.points(self._grid.axes)
        omega = _omega([x.reshape(self._grid.weights.shape)[taken][kept] for x in points])
        sums = trial_sums(omega, self._z, self._errors)
        return _Nodes(weights[kept] / weights[kept].sum(), omega, sums, mean_posterior(sums))

    def _log_posterior(self, coordinates: Sequence[Floats]) -> Floats:
        omega = _omega(coordinates)
        mean = mean_posterior(trial_sums(omega, self._z, self._errors))
        # The Jacobian τ₁ τ₂ √(1 − ρ²) is the root of the determinant.
        return mean.log_likelihood + _log_prior(omega, np.ones(2)) + np.log(omega.determinant) / 2

    def correlation(self, level: float) -> Estimate:
        """The correlation of the true effects across trials."""
        return posterior.from_quantiles(self._correlation_quantiles(level))

    def r2(self, level: float) -> Estimate:
        """The correlation's square. Its interval starts at 0 if the correlation's includes 0."""
        lower, below, median, above, upper = self._correlation_quantiles(level)
        inner, outer = _squared(below, above), _squared(lower, upper)
        return posterior.from_quantiles(
            np.array([outer[0], inner[0], median**2, inner[1], outer[1]])
        )

    def _correlation_quantiles(self, level: float) -> Floats:
        probabilities = posterior.summary_probabilities(level)
        return np.tanh(posterior.marginal_quantiles(self._grid, _FISHER_Z, probabilities))

    @cached_property
    def probability_positive(self) -> float:
        """The probability that the correlation is above 0."""
        return 1 - posterior.marginal_cdf(self._grid, _FISHER_Z, 0)

    @property
    def outcome_mean(self) -> NormalMixture:
        """The mean of the trials' true effects on the outcome."""
        mean = self._posterior.mean
        return self._in_units(1, self._posterior, mean.outcome, mean.covariance.outcome)

    def intercept(self, level: float) -> Estimate:
        """The mean true effect on the outcome where the true effect on the marker is 0."""
        nodes = self._posterior
        slope, mean, unknown = (
            nodes.omega.cross / nodes.omega.marker,
            nodes.mean,
            nodes.mean.covariance,
        )
        means = mean.outcome - slope * (mean.marker + self._centre[0] / self._scale[0])
        variances = unknown.outcome - 2 * slope * unknown.cross + slope**2 * unknown.marker
        return self._in_units(1, nodes, means, variances).estimate(level)

    def residual_sd(self, level: float) -> Estimate:
        """The SD τ₂ √(1 − ρ²) of the true effects on the outcome about their line."""
        fine = posterior.interpolated(self._grid.axes, self._grid.weights, (48, 48, 160))
        radius, ratio, fisher_z = np.ix_(*(axis.nodes for axis in fine.axes))
        logs = radius - np.logaddexp(0, -2 * ratio) / 2 - np.log(np.cosh(fisher_z))
        weights, edges = np.histogram(logs, 8192, weights=fine.weights)
        below = np.append(0, weights.cumsum())
        quantiles = np.interp(posterior.summary_probabilities(level), below, edges)
        return posterior.from_quantiles(self._scale[1] * np.exp(quantiles))

    def slope(self, level: float) -> Estimate:
        """The slope ρ τ₂ / τ₁ of the true effect on the outcome against that on the marker."""
        quantiles = [
            brentq(lambda x, p=p: self._slope_cdf(np.sinh(x)) - p, -40, 40, xtol=1e-10)
            for p in posterior.summary_probabilities(level)
        ]
        return posterior.from_quantiles(np.sinh(quantiles) * self._scale[1] / self._scale[0])

    @cached_property
    def _ratio_given_correlation(self) -> tuple[Floats, Floats, Floats]:
        """On a fine grid: the log ratios, the correlations, and the weight up to each ratio."""
        axes = self._grid.axes[_RATIO:]
        fine = posterior.interpolated(axes, self._grid.weights.sum(0), (768, 768))
        below = fine.weights.cumsum(0) - fine.weights / 2
        return fine.axes[0].nodes, np.tanh(fine.axes[1].nodes), below

    def _slope_cdf(self, slope: float) -> float:
        ratios, correlations, below = self._ratio_given_correlation
        limits = np.log(np.maximum(slope / np.where(correlations, correlations, 1e-20), 1e-300))
        place = np.interp(limits, ratios, np.arange(len(ratios)))
        row, column = np.minimum(place.astype(int), len(ratios) - 2), np.arange(len(correlations))
        within = below[row, column] + (place - row) * (below[row + 1, column] - below[row, column])
        return float(np.where(correlations >= 0, within, below[-1] - within).sum())

    def predictive(self, effect: float, se: float) -> NormalMixture:
        """A new trial's true effect on the outcome, given its estimated effect on the marker.

        As in a regression, that estimate is conditioned on, and does not update Ω.
        """
        return self._conditional(self._posterior, effect, np.diag([se**2, 0]))

    def unshrunk(self, effect: float, se: float) -> NormalMixture:
        """The same, with the true effect on the marker taken to be N(effect, se²).

        That effect is not drawn from the trials' distribution, so it is not pulled to their mean.
        """
        at_estimate = self.predictive(effect, 0)
        omega, unknown = self._posterior.omega, self._posterior.mean.covariance
        slopes = (omega.cross + unknown.cross) / (omega.marker + unknown.marker)
        added = slopes * self._scale[1] / self._scale[0] * se
        return replace(at_estimate, sds=np.hypot(at_estimate.sds, added))

    def marker_predictive(self, se: float) -> NormalMixture:
        """A new trial's estimated effect on the marker, if it has this standard error."""
        return self._marker(self._posterior, se**2)

    def leave_one_out(self) -> list[NormalMixture]:
        """Each row's estimated effect on the outcome, predicted from the other trials.

        The prediction is given the row's estimated effect on the marker, and includes both its
        errors. The prior's scales come from the other trials too.
        """
        whole = self._posterior if len(self._z) < _MANY_TRIALS else self._nodes(stride=2)
        predictions = {}
        for rows, nodes in self._reweighted(whole):
            model = self
            if not np.all(nodes.weights < _LARGEST_REWEIGHTING * whole.weights):
                model = self.without(rows)
                nodes = model._posterior
            for k in rows.tolist():
                predictions[k] = model._conditional(nodes, self.effects[k, 0], self._error(k))
        return [predictions[k] for k in range(len(self._z))]

    def omissions(self) -> Iterator[Omission]:
        """A quick, rough look at the posterior without each trial. `without` is exact."""
        for rows, nodes in self._reweighted(self._nodes(stride=2)):
            tails = []
            for k in rows.tolist():
                (marker, outcome), error = self.effects[k], self._error(k)
                below = self._marker(nodes, error[0, 0]).cdf(marker)
                given = self._conditional(nodes, marker, error).cdf(outcome)
                tails += [below, 1 - below, given, 1 - given]
            positive = float(nodes.weights @ (nodes.omega.cross > 0))
            yield Omission(rows, positive, len(tails) * min(tails))

    def without(self, rows: Integers) -> "BivariateRandomEffects":
        """The model of the other rows."""
        others = np.delete(np.arange(len(self._z)), rows)
        if (shared := self._shared) is not None:
            shared = SharedControls(shared.groups[others], shared.covariances[others])
        return BivariateRandomEffects(
            self.effects[others], self.covariances[others], self._refinement, shared
        )

    def _trials(self) -> Iterator[Integers]:
        """The rows that are left out together: a group, unless it has more than half of all."""
        groups = self._errors.groups
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            yield from rows[:, None] if 2 * len(rows) > len(groups) else [rows]

    def _reweighted(self, nodes: _Nodes) -> Iterator[tuple[Integers, _Nodes]]:
        """Each trial's rows, and the posterior without them at the same nodes."""
        whole = nodes.mean.log_likelihood + _log_prior(nodes.omega, np.ones(2))
        for rows in self._trials():
            others = np.delete(np.arange(len(self._z)), rows)
            group = np.flatnonzero(self._errors.groups == self._errors.groups[rows[0]])
            sums = nodes.sums - trial_sums(nodes.omega, self._z[group], self._errors.at(group))
            if len(group) > len(rows):
                kept = np.setdiff1d(group, rows)
                sums += trial_sums(nodes.omega, self._z[kept], self._errors.at(kept))
            mean = mean_posterior(sums)
            spread = (
                posterior.total_spread(self.effects[others], self._variances[others]) / self._scale
            )
            change = mean.log_likelihood + _log_prior(nodes.omega, spread) - whole
            weights = posterior.normalised(np.log(nodes.weights) + change)
            yield rows, _Nodes(weights, nodes.omega, sums, mean)

    def _error(self, row: int) -> Floats:
        """A row's sampling covariance as the model takes it, in the effects' own units."""
        own, loadings = self._errors.own[row], self._errors.loadings[row]
        return (own + loadings @ loadings.T) * np.outer(self._scale, self._scale)

    def _marker(self, nodes: _Nodes, error: float) -> NormalMixture:
        variances = nodes.omega.marker + nodes.mean.covariance.marker + error / self._scale[0] ** 2
        return self._in_units(0, nodes, nodes.mean.marker, variances)

    def _conditional(self, nodes: _Nodes, effect: float, error: Floats) -> NormalMixture:
        """The effect on the outcome, given that on the marker and the covariance of the errors."""
        effect = (effect - self._centre[0]) / self._scale[0]
        error = error / np.outer(self._scale, self._scale)
        omega, mean, unknown = nodes.omega, nodes.mean, nodes.mean.covariance
        cross = omega.cross + unknown.cross + error[0, 1]
        slope = cross / (omega.marker + unknown.marker + error[0, 0])
        variances = omega.outcome + unknown.outcome + error[1, 1] - slope * cross
        return self._in_units(1, nodes, mean.outcome + slope * (effect - mean.marker), variances)

    def _in_units(
        self, endpoint: int, nodes: _Nodes, means: Floats, variances: Floats
    ) -> NormalMixture:
        """A mixture in one endpoint's own units, from standardised means and variances."""
        centre, scale = self._centre[endpoint], self._scale[endpoint]
        sds = scale * np.sqrt(np.maximum(variances, 1e-20))
        return NormalMixture(nodes.weights, centre + scale * means, sds)

    def to_dict(self) -> dict[str, list[list[float]]]:
        """Five numbers a trial, which determine the posterior and so every prediction."""
        return {
            "effects": self.effects.tolist(),
            "covariances": self.covariances[:, [0, 0, 1], [0, 1, 1]].tolist(),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, ArrayLike]) -> "BivariateRandomEffects":
        """The model that `to_dict` saved, or with `"shared"`: a group and a triangle a row."""
        try:
            effects = np.array(saved["effects"], dtype=float)
            covariances, shared = _from_triangles(saved["covariances"]), None
            if "shared" in saved:
                rows = np.array(saved["shared"], dtype=float).reshape(len(effects), 4)
                shared = SharedControls(rows[:, 0].astype(int), _from_triangles(rows[:, 1:]))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError("The saved effects of the trials are damaged.") from error
        return cls(effects, covariances, shared=shared)


def _from_triangles(rows: ArrayLike) -> Floats:
    first, cross, second = np.array(rows, dtype=float).T
    return np.stack([first, cross, cross, second], axis=1).reshape(-1, 2, 2)


def _checked(given_effects: ArrayLike, given_covariances: ArrayLike) -> tuple[Floats, Floats]:
    effects, covariances = np.array(given_effects, float), np.array(given_covariances, float)
    count = len(effects) if effects.ndim else 0
    if count < 2 or effects.shape != (count, 2) or covariances.shape != (count, 2, 2):
        raise InputError("Each of several trials needs two effects and their 2 × 2 covariance.")
    if not (np.isfinite(effects).all() and np.isfinite(covariances).all()):
        raise InputError("The trials' effects and their covariances must be finite.")
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    largest = np.sqrt(np.abs(variances)).prod(1) * (1 + 1e-6)
    if (variances < 0).any() or (np.abs(covariances[:, 0, 1]) > largest).any():
        raise InputError("A trial's covariance matrix is not positive semi-definite.")
    for values, exact, name in zip(effects.T, variances.T == 0, ("marker", "outcome"), strict=True):
        # The likelihood would grow without bound as the between-trial SD went to 0.
        if len(np.unique(values[exact])) < exact.sum():
            raise InputError(
                f"Several trials have the same effect on the {name} with a standard error "
                "of 0, as when neither arm has an event. Leave them out, or pool small ones."
            )
    return effects, covariances


def _invertible(errors: Floats, effects: Floats) -> Floats:
    """The covariances, with any that is singular moved just enough to keep rounding harmless."""
    typical = np.median(effects**2 + np.diagonal(errors, axis1=1, axis2=2), axis=0)
    floor = posterior.LEAST_VARIANCE * np.where(typical > 0, typical, 1)
    least = np.linalg.eigvalsh(errors / np.sqrt(np.outer(floor, floor)))[:, 0]
    return errors + np.maximum(1 - least, 0)[:, None, None] * np.diag(floor)


def _omega(coordinates: Sequence[Floats]) -> Covariances:
    log_radius, log_ratio, fisher_z = coordinates
    squared_ratio = np.exp(2 * log_ratio)
    marker = np.exp(2 * log_radius) / (1 + squared_ratio)
    outcome = marker * squared_ratio
    return Covariances(
        marker=marker,
        cross=np.tanh(fisher_z) * np.sqrt(marker * outcome),
        outcome=outcome,
        determinant=marker * outcome / np.cosh(fisher_z) ** 2,
    )


def _log_prior(omega: Covariances, spread: Floats) -> Floats:
    marker, outcome = np.maximum(PRIOR_SCALE * spread, 1e-50) ** 2
    return -(omega.marker / marker + omega.outcome / outcome) / 2


def _squared(lower: float, upper: float) -> tuple[float, float]:
    """The squares of the numbers in an interval."""
    return 0 if lower < 0 < upper else min(lower**2, upper**2), max(lower**2, upper**2)
