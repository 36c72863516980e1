"""θ(weights, bandwidth) for users to transform."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxsurrogate.engine.metadata import as_given
from jaxsurrogate.engine.setup import Setup
from jaxsurrogate.estimands.effects import AllEstimands, Estimands
from jaxsurrogate.estimands.plan import Plan
from jaxsurrogate.estimands.theta import theta
from jaxsurrogate.runtime.compiling import at_precision
from jaxsurrogate.support.arrays import bucket
from jaxsurrogate.support.forking import refuse_if_forked
from jaxsurrogate.support.problems import InputError, Notice


def _allowed(
    weights: Sequence[Array | np.ndarray], widths: Sequence[Array | np.ndarray]
) -> Array | np.bool_:
    holds: Array | np.bool_ = np.True_
    for each in weights:
        holds &= ((each >= 0) & (each < np.inf)).all()
    for each in widths:
        holds &= ((each > 0) & (each < np.inf)).all()
    return holds


@jax.jit
def _theta(plan: Plan, weights: Array, bandwidth: Array) -> AllEstimands:
    """θ, made NaN along with its derivatives at arguments that would be refused if known."""
    factor = jnp.where(_allowed([weights], [bandwidth]), 1, jnp.nan).astype(weights.dtype)
    return jax.tree.map(lambda part: part * factor, theta(plan, weights, bandwidth))


class _Kind(NamedTuple):
    """What is static in an estimator, besides the types of its plan."""

    n: int
    units: str
    method: str


@jax.tree_util.register_pytree_node_class
class Estimator:
    """The cross-fitted estimator of one trial, as a pure function for `jit`, `grad` and `vmap`.

    Its folds, grid, supports and direction are fixed. It computes in the dtype of its weights.

    It is a pytree, so trials of one size and kind share one compilation of a function that takes
    it. `index` and `warnings` stay on the host: a copy that JAX makes has neither.

    Derivatives of every order are exact. With several markers the weights move the score across
    the knots of g, where g has a kink. A second derivative leaves those kinks out, so a finite
    difference agrees with it only if its step is too short to carry a patient past a knot.

    Attributes:
        bandwidth: The bandwidth that `evaluate` would use; (control, treated) if they differ.
        index: The label of each row or cluster in the data.
        treated: Whether each is treated. A cluster with both arms counts as not.
        warnings: What reading the data and choosing the bandwidth had to say.
    """

    index: Any = None
    warnings: Sequence[Notice] = ()

    def __init__(self, setup: Setup) -> None:
        self._setup, self._plan, trial = setup, setup.plan, setup.trial
        units = "rows" if trial.clusters is None else "clusters"
        self._kind = _Kind(len(trial.strata), units, setup.options.method)
        shown = as_given(setup.bandwidth)
        self.bandwidth: Any = shown if isinstance(shown, float) else np.array(shown)
        self.index, self.treated = trial.unit_labels, trial.unit_arms == 1
        self.warnings = [*(setup.selection.notices if setup.selection else ()), *trial.notices]

    @property
    def n(self) -> int:
        """The number of weights: one for each analysed row or, with clusters, for each cluster."""
        return self._kind.n

    def tree_flatten(self) -> tuple[PyTree, _Kind]:
        return (self._plan, self.bandwidth, self.treated), self._kind

    @classmethod
    def tree_unflatten(cls, kind: _Kind, children: PyTree) -> "Estimator":
        new = cls.__new__(cls)
        new._kind, (new._plan, new.bandwidth, new.treated) = kind, children
        return new

    @staticmethod
    def stack(estimators: Iterable["Estimator"]) -> "Estimator":
        """Those of several trials of one size and kind, along a first axis for `jax.vmap`."""
        given = list(estimators)
        if not given or not all(isinstance(each, Estimator) for each in given):
            raise InputError("stack takes a list of one or more results of js.estimator.")
        forms = [(jax.tree.structure(x), [*map(np.shape, jax.tree.leaves(x))]) for x in given]
        for k, each in enumerate(given):
            if forms[k] != forms[0]:
                sizes = f"has {each.n:,} weights, and the first has {given[0].n:,}"
                kinds = "differs from the first in its options, its design or its marker's levels"
                raise InputError(
                    f"Estimator {k} {kinds if each.n == given[0].n else sizes}. Only trials of "
                    "one size and kind can be stacked."
                )
        return jax.tree.map(lambda *leaves: np.stack(leaves), *given)

    def __call__(
        self, weights: ArrayLike, bandwidth: ArrayLike | None = None, *, hold_g: bool = False
    ) -> Estimands:
        """The estimands at these weights.

        Args:
            weights: Shape (n,). A zero leaves that row out.
            bandwidth: A number, or (control, treated); by default `self.bandwidth`.
            hold_g: True for derivatives that treat ĝ as known.
        """
        return self._quantities(weights, bandwidth, hold_g).public()

    def pte_predictive(
        self, weights: ArrayLike, bandwidth: ArrayLike | None = None, *, hold_g: bool = False
    ) -> Array:
        """The share of Δ that m_1(S) carries, at the same arguments."""
        return self._quantities(weights, bandwidth, hold_g).pte_predictive

    def _quantities(self, weights: Any, bandwidth: Any, hold_g: bool) -> AllEstimands:
        refuse_if_forked()
        bandwidth = self.bandwidth if bandwidth is None else bandwidth
        if np.ndim(self.treated) != 1:
            raise InputError("This estimator is a stack of trials. Call it under jax.vmap.")
        if np.shape(weights) != (self.n,):
            what = self._kind.units
            raise InputError(
                f"The weights have shape {np.shape(weights)}, but {self.n:,} {what} are analysed. "
                "Give one weight for each, and use jax.vmap for a batch."
            )
        widths = list(bandwidth) if isinstance(bandwidth, list | tuple) else [bandwidth]
        if [np.shape(each) for each in widths] not in ([()], [(2,)], [(), ()]):
            raise InputError("The bandwidth must be one number, or (control, treated).")
        known = [[np.asarray(x) for x in part if not _traced(x)] for part in ([weights], widths)]
        if not _allowed(*known):
            raise InputError("Weights must be at least 0, and the bandwidth above 0, and finite.")
        # JAX would round NumPy's float64 to float32 unless the user has enabled it.
        keep_double = not isinstance(weights, jax.Array) and not any(
            map(_traced, [*widths, *jax.tree.leaves(self._plan)])
        )
        with jax.enable_x64(True) if keep_double else nullcontext():
            weights = jnp.asarray(weights)
            dtype = weights.dtype if weights.dtype.kind == "f" else jnp.result_type(float)
            plan = at_precision(replace(self._plan, learning=np.float64(not hold_g)), dtype)
            weights = jnp.pad(weights.astype(dtype), (0, bucket(self.n) - self.n))
            pair = jnp.concatenate([jnp.asarray(each, dtype).ravel() for each in widths])
            return _theta(plan, weights, jnp.broadcast_to(pair, 2))

    def __repr__(self) -> str:
        return f"Estimator(n={self.n}, method={self._kind.method!r})"


def _traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
