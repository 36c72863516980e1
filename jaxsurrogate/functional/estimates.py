"""g_opt fitted to arrays, and the effects of a given g or of a cross-fitted g_opt.

A traced trial is laid out for the core here, as `evaluate` does in NumPy for `method="paper"`.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from jaxsurrogate.estimands.effects import Effects, Estimands, OutcomeScaling
from jaxsurrogate.estimands.plan import Plan, Recorded, SingleMarker
from jaxsurrogate.estimands.splitting import AveragedFolds
from jaxsurrogate.estimands.theta import CrossFitted, theta
from jaxsurrogate.functional.arguments import ArgumentReader, jitted, static_size
from jaxsurrogate.learners import gopt
from jaxsurrogate.learners.binning import Rows, Sums, bin_rows
from jaxsurrogate.learners.fitter import CurveFitter
from jaxsurrogate.learners.gopt import Support
from jaxsurrogate.learners.grid import FEWEST_KNOTS, KERNEL_KNOTS, Grid, nearest, rule_of_thumb
from jaxsurrogate.learners.kernel import Kernel, kernel_knots, kernel_on, trimmed_support
from jaxsurrogate.support.arrays import AnyArray
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.weighting.effect import row_moments
from jaxsurrogate.weighting.model import WeightingModel


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OptimalTransformation:
    """A fitted g: a pytree that is called on marker values of any shape.

    It is linear between its knots and flat beyond the data, and gives NaN for NaN.

    Attributes:
        knots: Increasing marker values, padded by repeating the last.
        values: g at the knots, in the outcome's units.
        multiplier: The Lagrange multiplier λ.
    """

    knots: Float[Array, " nodes"]
    values: Float[Array, " nodes"]
    multiplier: Float[Array, ""]

    def __call__(self, marker: ArrayLike) -> Float[Array, "*points"]:
        """g at each marker value."""
        if self.knots.ndim != 1:
            raise InputError(
                f"This is a batch of transformations, of shape {self.knots.shape[:-1]}. "
                "Call it inside jax.vmap, as in jax.vmap(lambda g: g(marker))(batch)."
            )
        read = ArgumentReader(marker=marker, knots=self.knots)
        knots, values = self.knots.astype(read.dtype), self.values.astype(read.dtype)
        return _interpolate(knots, values, read.numbers("marker", marker))


def optimal_transformation(
    marker: ArrayLike,
    outcome: ArrayLike,
    arm: ArrayLike,
    bandwidth: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    knots: int = KERNEL_KNOTS,
) -> OptimalTransformation:
    r"""The transformation of the marker that best stands in for the outcome, fitted to all rows.

    With $m_a$ the kernel regression and $f_a$ the kernel density of arm $a$,

    $$g(s) = m_1(s) + \lambda\, r(s), \qquad r = f_0 / f_1,$$

    between the 1% and 99% quantiles of the treated patients' marker. Beyond them $g = m_0 + c$,
    where $c$ makes $g$ continuous. The multiplier $\lambda$ solves $E\{Y - g(S) \mid A = 0\} = 0$.

    The grid and those quantiles come from the rows whose weight is above 0, whatever its size.

    Args:
        marker: $S$, of shape (n,).
        outcome: $Y$, of shape (n,).
        arm: $A$, of shape (n,).
        bandwidth: In the marker's units: one number, or (control, treated).
        weights: Of shape (n,); by default all 1.
        knots: The size of the grid that $g$ lives on. It resolves no bandwidth below its spacing.

    Returns:
        $g$, with $\lambda$ as its `multiplier`.

    Examples:
        Both arms have the same markers here, so $r = 1$ and $g$ is the controls' curve.

        >>> import numpy as np
        >>> from jaxsurrogate import functional as F
        >>> marker, arm = np.repeat(np.linspace(0, 4, 500), 2), np.tile([0, 1], 500)
        >>> g = F.optimal_transformation(marker, 3 * marker + 0.5 * arm, arm, bandwidth=0.2)
        >>> print(f"{g(2.0):.2f} {g.multiplier:.2f}")
        6.00 -0.50
    """
    read = ArgumentReader(marker=marker, outcome=outcome, weights=weights)
    weights, marker, outcome = read.weighted(weights, marker=marker, outcome=outcome)
    arm, bandwidth = read.arm(arm, weights), read.bandwidth(bandwidth, by_arm=True)
    read.varying("marker", marker, weights)
    size = static_size("knots", knots, FEWEST_KNOTS)
    g, least = _optimal_transformation(marker, outcome, arm, bandwidth, weights, size=size)
    _require_resolved(read, bandwidth, least)
    return OptimalTransformation(g.knots, *read.checked((g.values, g.multiplier)))


@jitted("size")
def _optimal_transformation(
    marker: Array, outcome: Array, arm: Array, bandwidth: Array, weights: Array, size: int
) -> tuple[OptimalTransformation, Array]:
    kept = weights > 0
    knots, smoother, supports, least = _lay_out(marker, arm, kept[None], 1, size)
    outcome, centre, scale = _standardised(outcome, kept)
    rows, weights = _rows_on(knots, marker, outcome, arm, jnp.zeros_like(arm), weights)
    sums = Sums(*(part[0, 0] for part in bin_rows(rows, weights, 1, len(knots) - 1)))
    curves = smoother.curves(sums.normalised(), jnp.broadcast_to(bandwidth, 2))
    g = gopt.optimal_transformation(curves, gopt.Support(*(part[0] for part in supports)))
    values = centre + scale * jnp.append(g.left, g.right[-1])
    return OptimalTransformation(knots, values, scale * g.multiplier), least


@jitted()
def _interpolate(knots: Array, values: Array, marker: Array) -> Array:
    cell, offset = _locate(knots, marker)
    return jnp.where(jnp.isnan(marker), marker, values[cell] + offset * jnp.diff(values)[cell])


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
    folds, size = static_size("folds", folds, 2), static_size("knots", knots, FEWEST_KNOTS)
    fold = read.labels("fold", fold, folds, f"from 0 to {folds - 1}, since folds={folds}")
    for k in range(folds):
        read.both_arms(arm, (weights > 0) & (fold == k), f"Fold {k}")
    read.varying("marker", marker, weights)
    read.varying("outcome", outcome, weights)
    allocation = read.share("allocation", allocation)
    found, least = _cross_fit(
        marker, outcome, arm, fold, bandwidth, weights, allocation, folds=folds, size=size
    )
    _require_resolved(read, bandwidth, least)
    return read.checked(found)


@jitted()
def _effects(
    transformed: Array, outcome: Array, arm: Array, weights: Array, allocation: Array
) -> Estimands:
    outcome, scaling = _scaled_outcome(outcome, arm, weights, allocation)
    # g need not be in the outcome's units, so it gets a scale of its own.
    transformed, _, scale = _standardised(transformed, weights > 0)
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
    knots, smoother, supports, least = _lay_out(marker, arm, subsets, folds, size)
    outcome, scaling = _scaled_outcome(outcome, arm, weights, allocation)
    rows, weights = _rows_on(knots, marker, outcome, arm, fold, weights)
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


def _standardised(values: Array, kept: Array) -> tuple[Array, Array, Array]:
    """The values centred and scaled, so that float32 keeps their digits; the centre; the scale."""
    centre = jnp.mean(values, where=kept)
    variance = jnp.mean((values - centre) ** 2, where=kept)
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    return (values - centre) / scale, centre, scale


def _scaled_outcome(
    outcome: Array, arm: Array, weights: Array, allocation: Array
) -> tuple[Array, OutcomeScaling]:
    """The standardised outcome, and the frame that restores its units and gives Δ̂'s sign."""
    outcome, centre, scale = _standardised(outcome, weights > 0)
    harmful = row_moments(outcome, arm, weights).difference < 0
    sign = jnp.where(harmful, -1, 1).astype(scale.dtype)
    return outcome, OutcomeScaling(centre, scale, sign, allocation)


def _lay_out(
    marker: Array, arm: Array, subsets: Array, folds: int, size: int
) -> tuple[Array, Kernel, Support, Array]:
    """The knots, the smoother, each subset's support, and the least bandwidth that they resolve.

    Each row of `subsets` flags the patients of one fit, and the first is the whole sample.
    """
    kept = subsets[0]
    edges = jax.vmap(trimmed_support, (None, None, 0))(marker, arm == 1, subsets)
    unit = jnp.std(marker, ddof=1, where=kept)
    rule: Any = rule_of_thumb(unit, kept.sum(dtype=marker.dtype) / folds)  # type: ignore[arg-type]
    knots = jnp.asarray(kernel_knots(marker, edges, rule, size, kept))
    held = jnp.clip(knots, edges[..., :1], edges[..., 1:])
    source, junction = jnp.moveaxis(nearest(knots, held, jnp), 1, 0)
    widths = jax.lax.stop_gradient(jnp.diff(knots))
    spacing = jnp.nanmedian(jnp.where(widths > 0, widths, jnp.nan))
    return knots, kernel_on(knots, unit), Support(junction, source), jnp.minimum(spacing, rule)


def _locate(knots: Any, marker: Any) -> tuple[Any, Any]:
    """Each marker's cell among the knots, and its offset in that cell."""
    cell, offset = Grid(knots, np.empty(0)).locate(marker, jnp)
    # A marker past the last knot belongs at the end of the last cell, not in the padding.
    last = jnp.sum(knots < knots[-1], dtype=cell.dtype) - 1
    return jnp.minimum(cell, last), jnp.where(cell > last, 1, offset)


def _rows_on(
    knots: Array, marker: Array, outcome: Array, arm: Array, fold: Array, weights: Array
) -> tuple[Rows, Array]:
    """The patients on the grid and their weights, padded so that a large trial cuts into blocks."""
    extra = -len(marker) % (1 << max(len(marker).bit_length() - 6, 0))
    columns = outcome, arm, *_locate(knots, marker), fold, weights
    outcome, arm, cell, offset, fold, weights = (jnp.pad(part, (0, extra)) for part in columns)
    return Rows(outcome, arm, cell, offset, fold[None]), weights


def _require_resolved(read: ArgumentReader, bandwidth: AnyArray, least: Array) -> None:
    """Refuse, as `evaluate` does, a bandwidth that is finer than the grid."""
    limit = "the grid's spacing" if isinstance(least, Tracer) else f"{float(least):.3g}"
    read.require(
        (bandwidth >= 0.999 * least).all(),
        f"`bandwidth` must be at least {limit} here, in the marker's units. A smaller one needs a "
        "finer grid: raise `knots`.",
    )
