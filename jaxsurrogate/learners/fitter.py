"""Fit g to the sums of a training set."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsurrogate.learners.binning import Sums
from jaxsurrogate.learners.gopt import Curves, GridTransformation, Support, optimal_transformation
from jaxsurrogate.learners.levels import Levels


class Smoother(Protocol):
    """A pytree that turns a training set's sums into the curves m_0, m_1 and r."""

    def curves(self, sums: Sums, bandwidth: Array, markers: Sums | None = None) -> Curves: ...


class BinnedPatients(NamedTuple):
    """The sums of the patients with an outcome, and of those with a marker if they are others."""

    outcome: Sums
    recorded: Sums | None = None

    @property
    def marker(self) -> Sums:
        """The sums that give the marker's distribution."""
        return self.outcome if self.recorded is None else self.recorded


class CurveFitter(NamedTuple):
    """How g follows from a training set.

    Attributes:
        smoother: How the curves are estimated at the knots.
        support: The supports of the whole sample.
        fold_support: The supports of each training set, or None if all share `support`.
        levels: How the curves are estimated at levels; None if there are none.
        constrained: 1 for g_opt, and 0 for m_1 alone. It is data, so one program serves both.
    """

    smoother: Smoother
    support: Support
    fold_support: Support | None = None
    levels: Levels | None = None
    constrained: Array | float = 1.0

    @property
    def cells(self) -> int:
        """The number of cells of the grid, with padding."""
        return self.support.junction.shape[-1] - 1

    def fit(self, sums: BinnedPatients, bandwidth: ArrayLike) -> GridTransformation:
        """ĝ from the whole sample's sums. The bandwidth is one number, or (control, treated)."""
        return self._fit(sums, bandwidth, self.support)

    def fit_folds(self, training: BinnedPatients, bandwidth: ArrayLike) -> GridTransformation:
        """ĝ from every training set, by repeat and fold."""
        axes = (0, None, None if self.fold_support is None else 0)
        fit = jax.vmap(jax.vmap(self._fit, axes), axes)
        return fit(training, bandwidth, self.fold_support or self.support)

    def curves(self, sums: BinnedPatients, bandwidth: ArrayLike) -> Curves:
        """m_0, m_1 and r, before they are joined into g."""
        outcome = sums.outcome.normalised()
        markers = None if sums.recorded is None else sums.recorded.normalised()
        pair = jnp.broadcast_to(jnp.asarray(bandwidth, outcome.uu.dtype), (2,))
        curves = self.smoother.curves(outcome, pair, markers)
        return curves if self.levels is None else self.levels.fill(curves, outcome, markers)

    @jax.jit  # So that every program which fits g shares one trace of it.
    def _fit(
        self, sums: BinnedPatients, bandwidth: ArrayLike, support: Support
    ) -> GridTransformation:
        return optimal_transformation(self.curves(sums, bandwidth), support, self.constrained)
