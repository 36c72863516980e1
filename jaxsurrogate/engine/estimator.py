"""θ(weights, bandwidth) for users to transform."""

from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsurrogate.core.crossfit import Plan, theta
from jaxsurrogate.core.effects import Estimands
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.runtime.compiling import at_precision
from jaxsurrogate.support.problems import InputError

_theta = jax.jit(theta, static_argnames="hold_g")


class Estimator:
    """The cross-fitted estimator of one trial, as a pure function for `jit`, `grad` and `vmap`.

    Its folds, grid, supports and direction are fixed. It computes in the dtype of its weights.

    Attributes:
        n: The number of analysed rows, and so of weights.
        bandwidth: The bandwidth that `evaluate` would use; (control, treated) if they differ.
        index: Each analysed row's label in the data.
        treated: Whether each analysed row is treated.
        warnings: What reading the data and choosing the bandwidth had to say.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.n = len(setup.trial)
        shown = setup.shown_bandwidth
        self.bandwidth: Any = shown if isinstance(shown, float) else np.array(shown)
        self.index = setup.trial.index
        self.treated = setup.trial.treated
        self.warnings = [
            *(setup.selection.notices if setup.selection else ()),
            *setup.trial.notices,
        ]

    def __call__(
        self, weights: ArrayLike, bandwidth: ArrayLike | None = None, *, hold_g: bool = False
    ) -> Estimands:
        """The estimands at these weights.

        Args:
            weights: Shape (n,). A zero leaves that row out.
            bandwidth: A number, or (control, treated); by default `self.bandwidth`.
            hold_g: True for derivatives that treat ĝ as known.
        """
        bandwidth = self.bandwidth if bandwidth is None else bandwidth
        if np.shape(weights) != (self.n,):
            raise InputError(
                f"The weights have shape {np.shape(weights)}, but {self.n:,} rows are analysed. "
                "Give one weight a row, and use jax.vmap for a batch."
            )
        if np.shape(bandwidth) not in ((), (2,)):
            raise InputError("The bandwidth must be one number, or (control, treated).")
        traced = any(isinstance(x, jax.core.Tracer) for x in (weights, bandwidth))
        if not traced and not (np.min(weights) >= 0 and np.min(bandwidth) > 0):
            raise InputError("Weights must be at least 0, and the bandwidth above 0.")
        # JAX would round NumPy's float64 to float32 unless the user has enabled it.
        keep_double = not traced and not isinstance(weights, jax.Array)
        with jax.enable_x64(True) if keep_double else nullcontext():
            return _padded_theta(self._setup.plan, jnp.asarray(weights), bandwidth, hold_g)

    def __repr__(self) -> str:
        return f"Estimator(n={self.n}, method={self._setup.options.method!r})"


def _padded_theta(plan: Plan, weights: Array, bandwidth: Any, hold_g: bool) -> Estimands:
    dtype = jnp.result_type(weights, float)
    plan = at_precision(plan, dtype)
    weights = jnp.pad(weights.astype(dtype), (0, len(plan.rows.arm) - len(weights)))
    return _theta(plan, weights, jnp.asarray(bandwidth, dtype), hold_g=hold_g)
