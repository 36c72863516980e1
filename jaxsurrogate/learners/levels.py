"""The curves at marker values that are not smoothed: levels, heavy ties and early failures."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import DTypeLike

from jaxsurrogate.learners.binning import TRACE, Sums, to_nodes
from jaxsurrogate.learners.gopt import Curves
from jaxsurrogate.support.arrays import AnyArray, as_leaf

# A level's own curves are trusted in full with this many treated patients, or with r this low.
ENOUGH_TREATED = 10
MODEST_RATIO = 3.0


def empirical_curves(
    sums: Sums, markers: Sums | None, mean: Array, ratio: Array, reached: Array
) -> Curves:
    """Curves whose constraint is taken over the training controls themselves."""
    law, outcome = markers or sums, jnp.sum(sums.uy[0] + sums.ty[0])
    return Curves(mean, ratio, reached, law.left[0], law.right[0], outcome)


class Unsmoothed(NamedTuple):
    """The smoother of a discrete marker, which leaves every node to `Levels`."""

    def curves(self, sums: Sums, bandwidth: Array, markers: Sums | None = None) -> Curves:
        """The controls' distribution, and curves of zeros."""
        blank = jnp.zeros_like(to_nodes(sums.uu, sums.uu))
        return empirical_curves(sums, markers, blank, blank[0], jnp.ones_like(sums.uu[0]))


def evidence(control: AnyArray, treated: AnyArray, patients: AnyArray | float) -> AnyArray:
    """How well the treated cover a level, from each arm's share there. 1 or more is in full."""
    return treated * (patients / ENOUGH_TREATED + MODEST_RATIO / (control + TRACE))


def credit(evidence: AnyArray) -> AnyArray:
    """The weight of a level's own curves. It rises from 0 to 1, with no kink at either end."""
    x = evidence.clip(0, 1)
    return x**3 * (10 - 15 * x + 6 * x**2)


class Levels(NamedTuple):
    """Cell means and frequencies.

    A level without treated patients is a piece of D_0, and takes r and m_1 − m_0 from its anchor.
    With many it has its own. In between it has a blend, so that g is continuous in the counts: one
    treated patient cannot speak for dozens of controls.

    Attributes:
        smooth: 1 at knots, which are left as they are; 0 at levels and padding.
        anchor: The node that each borrows from.
        patients: The number of treated patients with a known outcome in a training set.
        pseudo_count: Added to each level's treated share. The share of one patient removes the
            leading bias of dividing by a count.
    """

    smooth: Float[Array, " nodes"]
    anchor: Int[Array, " nodes"]
    patients: Float[Array, ""]
    pseudo_count: Float[Array, ""]

    def fill(self, curves: Curves, sums: Sums, markers: Sums | None) -> Curves:
        """`curves`, with their values at the levels."""
        nothing, smooth = jnp.zeros_like(sums.uu), self.smooth > 0
        known, total = to_nodes(sums.uu, nothing), to_nodes(sums.uy, nothing)
        share = known if markers is None else to_nodes(markers.uu, nothing)
        # An arm with nobody at a level takes the other's mean, as is exact for early failures.
        both = total.sum(0) / (known.sum(0) + TRACE)
        mean = (total + TRACE * both[None]) / (known + TRACE)
        own = jnp.where(smooth, 1, credit(evidence(share[0], known[1], self.patients)))
        padding = jnp.maximum(self.pseudo_count, (1 - own) / self.patients) + TRACE
        ratio = jnp.where(smooth, curves.density_ratio, share[0] / (share[1] + padding))
        mean = jnp.where(smooth[None], curves.mean, mean)

        values = jnp.stack([mean[0], mean[1] - mean[0], ratio])
        weight = jnp.stack([(smooth | (known.sum(0) > TRACE)).astype(own.dtype), own, own])
        blended = values
        for _ in range(2):  # The anchor may be a rare level too.
            blended = weight * values + (1 - weight) * blended[:, self.anchor]
        control, gap, ratio = blended
        return curves._replace(mean=jnp.stack([control, control + gap]), density_ratio=ratio)

    @classmethod
    def absent(cls, nodes: int, dtype: DTypeLike) -> "Levels":
        """Those of a marker without levels, which leave every curve as it is."""
        one = np.ones((), dtype)
        parts = np.ones(nodes, dtype), np.arange(nodes, dtype=np.int32), one, one
        return cls(*map(as_leaf, parts))
