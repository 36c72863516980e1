"""The paper's Gaussian kernel smoother."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsurrogate.core.binning import Sums, to_nodes
from jaxsurrogate.core.gopt import Curves

# Far below one patient's weight, and far enough above underflow to square in float32.
TRACE = 1e-9


class Kernel(NamedTuple):
    """The paper's Gaussian kernel densities and Nadaraya–Watson regressions.

    Attributes:
        position: Each knot, in multiples of `unit`.
        width: Each cell's width, likewise; 0 for atoms and padding.
        smooth: 1 at knots; 0 at atoms and padding.
        unit: The marker's standard deviation.
    """

    position: Float[Array, " nodes"]
    width: Float[Array, " cells"]
    smooth: Float[Array, " nodes"]
    unit: Float[Array, ""]

    def curves(self, sums: Sums, bandwidth: Float[Array, " 2"]) -> Curves:
        """The curves, with the constraint integrated against the estimated control density."""
        h = bandwidth[:, None, None] / self.unit
        # Linear binning adds a variance of δ²/6 to the kernel's.
        blur = to_nodes(self.width**2, self.width**2) / 12
        h = h / jnp.sqrt(1 + blur[:, None] / h**2)
        gap = (self.position[:, None] - self.position) / h
        kernel = jnp.exp(-(gap**2) / 2) / (h * jnp.sqrt(2 * jnp.pi))
        kernel = kernel * self.smooth[:, None] * self.smooth + jnp.diag(1 - self.smooth)
        density = jnp.einsum("ai,aij->aj", to_nodes(sums.left, sums.right), kernel)
        total = jnp.einsum("ai,aij->aj", to_nodes(sums.uy, sums.ty), kernel)
        mean = total / (density + TRACE)
        ratio = (density[0] + TRACE * self.smooth) / (density[1] + TRACE)
        left, right = self.width / 2 + 1 - self.smooth[:-1], self.width / 2
        outcome = jnp.sum(to_nodes(left, right) * total[0])
        reached = jnp.ones_like(left)
        left, right = left * density[0, :-1], right * density[0, 1:]
        return Curves(mean, ratio, reached, left, right, outcome, self.width)
