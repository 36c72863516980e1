"""The effects, PTE and effect sizes: of a given g, and of g_opt by cross-fitting."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsurrogate.estimands.effects import Effects, Estimands
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.recorded import Recorded, SingleMarker
from jaxsurrogate.estimands.splitting import AveragedFolds
from jaxsurrogate.estimands.theta import CrossFitted, theta
from jaxsurrogate.functional import plans
from jaxsurrogate.functional.arguments import ArgumentReader, jitted, whole_number
from jaxsurrogate.learners.grid import FEWEST_KNOTS, KERNEL_KNOTS
from jaxsurrogate.learners.optimal import CurveFitter
from jaxsurrogate.weighting.effect import row_moments
from jaxsurrogate.weighting.model import WeightingModel


def effects(
    transformed: ArrayLike,
    outcome: ArrayLike,
    arm: ArrayLike,
    weights: ArrayLike | None = None,
    allocation: ArrayLike = 0.5,
) -> Estimands:
    r"""The treatment's effects on the outcome and on a transformed marker.

    With $E_a$ and $V_a$ the weighted mean and variance in arm $a$,

    $$\Delta_g = E_1\, g(S) - E_0\, g(S), \qquad
    \sigma_g^2 = \frac{V_1\, g(S)}{\pi} + \frac{V_0\, g(S)}{1 - \pi},$$

    and $\Delta$ and $\sigma$ are the same for $Y$. PTE is $\Delta_g / \Delta$. The effect sizes
    are $\Delta_g / \sigma_g$ and $\Delta / \sigma$, both times the sign of $\Delta$.

    A $g$ that was fitted to these same patients looks better than it is; `cross_fit` avoids that.

    Args:
        transformed: $g(S)$, of shape (n,).
        outcome: $Y$, of shape (n,).
        arm: Of shape (n,).
        weights: Of shape (n,); by default all 1.
        allocation: $\pi$, the treated share of the trial being planned.

    Returns:
        The estimands, such as `.pte` and `.rp(n)`.

    Examples:
        >>> from jaxsurrogate import functional as F
        >>> found = F.effects([0.0, 1.0, 1.0, 2.0], [0.0, 2.0, 2.0, 4.0], arm=[0, 0, 1, 1])
        >>> print(f"{found.delta:.2f} {found.pte:.2f} {found.rp(10):.2f}")
        2.00 0.50 1.00
    """
    read = ArgumentReader(transformed=transformed, outcome=outcome, weights=weights)
    weights, transformed, outcome = read.weighted(weights, transformed=transformed, outcome=outcome)
    arm, allocation = read.arm(arm, weights), read.share("allocation", allocation)
    read.varying("outcome", outcome, weights)
    return read.checked(_effects(transformed, outcome, arm, weights, allocation))


def cross_fit(
    marker: ArrayLike,
    outcome: ArrayLike,
    arm: ArrayLike,
    fold: ArrayLike,
    bandwidth: ArrayLike,
    weights: ArrayLike | None = None,
    folds: int = 2,
    *,
    allocation: ArrayLike = 0.5,
    knots: int = KERNEL_KNOTS,
) -> Estimands:
    r"""The paper's cross-validated estimates, as `method="paper"` gives them on the same folds.

    For each of the $K$ folds it fits `optimal_transformation` to that fold and takes `effects` on
    all the other patients. Then it averages the ratios:

    $$\widehat{\mathrm{PTE}} = \frac1K \sum_k \frac{\hat\Delta_{g_k}^{(-k)}}{\hat\Delta^{(-k)}},$$

    and likewise for the relative power. Effect sizes take the sign of the whole sample's
    weighted $\hat\Delta$.

    Args:
        marker: Of shape (n,).
        outcome: Of shape (n,).
        arm: Of shape (n,).
        fold: Each patient's fold, from 0 to `folds` − 1, of shape (n,). Each needs both arms.
        bandwidth: In the marker's units: one number, or (control, treated). The paper's rule is
            $1.06\, \mathrm{SD}(S)\, (n / K)^{-0.26}$.
        weights: Of shape (n,); by default all 1.
        folds: $K$.
        allocation: The treated share of the trial being planned.
        knots: The size of the grid that $g$ lives on. It resolves no bandwidth below its spacing.

    Returns:
        The estimands, such as `.pte` and `.rp(n)`.

    Examples:
        The treatment moves the marker, and the outcome is the marker, which so explains it all.

        >>> import numpy as np
        >>> from jaxsurrogate import functional as F
        >>> arm, fold = np.arange(2000) % 2, np.arange(2000) // 1000
        >>> marker = np.random.default_rng(0).normal(arm)
        >>> print(f"{F.cross_fit(marker, marker, arm, fold, bandwidth=0.15).pte:.1f}")
        1.0
    """
    read = ArgumentReader(marker=marker, outcome=outcome, weights=weights)
    weights, marker, outcome = read.weighted(weights, marker=marker, outcome=outcome)
    arm, bandwidth = read.arm(arm, weights), read.bandwidth(bandwidth, by_arm=True)
    folds, size = whole_number("folds", folds, 2), whole_number("knots", knots, FEWEST_KNOTS)
    fold = read.labels("fold", fold, folds, f"from 0 to {folds - 1}, since folds={folds}")
    for k in range(folds):
        read.both_arms(arm, (weights > 0) & (fold == k), f"Fold {k}")
    read.varying("marker", marker, weights)
    read.varying("outcome", outcome, weights)
    allocation = read.share("allocation", allocation)
    found, least = _cross_fit(
        marker, outcome, arm, fold, bandwidth, weights, allocation, folds=folds, size=size
    )
    plans.require_resolved(read, bandwidth, least)
    return read.checked(found)


@jitted()
def _effects(
    transformed: Array, outcome: Array, arm: Array, weights: Array, allocation: Array
) -> Estimands:
    outcome, scaling = plans.scaled_outcome(outcome, arm, weights, allocation)
    # g need not be in the outcome's units, so it gets a scale of its own.
    transformed, _, scale = plans.standardised(transformed, weights > 0)
    on_g = row_moments(transformed, arm, weights).effect(allocation)
    found = Effects(
        outcome=row_moments(outcome, arm, weights).effect(allocation),
        g=jax.tree.map(lambda part: part[None], on_g),
        predictive=jnp.zeros(1, outcome.dtype),
    )
    return found.estimands(scaling, scale / scaling.scale).public()


@jitted("folds", "size")
def _cross_fit(
    marker: Array,
    outcome: Array,
    arm: Array,
    fold: Array,
    bandwidth: Array,
    weights: Array,
    allocation: Array,
    folds: int,
    size: int,
) -> tuple[Estimands, Array]:
    kept = weights > 0
    subsets = jnp.vstack([kept, kept & (fold == jnp.arange(folds)[:, None])])
    knots, smoother, supports, least = plans.lay_out(marker, arm, subsets, folds, size)
    outcome, scaling = plans.scaled_outcome(outcome, arm, weights, allocation)
    rows, weights = plans.rows_on(knots, marker, outcome, arm, fold, weights)
    plan = Plan(
        rows=rows,
        scaling=scaling,
        weighting=WeightingModel(),
        outcome=Recorded(),
        marker=SingleMarker(),
        splitting=AveragedFolds(folds),
        fitter=CurveFitter(
            smoother=smoother,
            support=jax.tree.map(lambda part: part[0], supports),
            fold_support=jax.tree.map(lambda part: part[None, 1:], supports),
        ),
        learner=CrossFitted(),
    )
    return theta(plan, weights, bandwidth).public(), least
