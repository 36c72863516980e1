"""Inference for a statistic that a user writes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Annotated, Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from jaxsurrogate.inference.bootstrap import extreme_ends
from jaxsurrogate.inference.distribution import (
    SamplingDistribution,
    draw_notices,
    linearise,
)
from jaxsurrogate.inference.expansion import Expansion
from jaxsurrogate.inference.intervals import SECOND_ORDER, limits
from jaxsurrogate.inference.options import InferenceOptions
from jaxsurrogate.inference.sampling import Sampling
from jaxsurrogate.inference.units import SamplingUnits
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.runtime.foreign import Foreign
from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.keywords import MAX_ROWS, build, takes, whole_number
from jaxsurrogate.support.problems import InputError, Notice

EXACT_TRACE_ROWS = 4096
PROBES = 1024
# Random weights leave a median where it was about one time in √n, so a few draws show its steps.
_STEP_PROBES = 8


def _probes(n: int) -> int:
    """How many second derivatives give the Hessian's trace: all n, or enough for an estimate."""
    return n if n <= EXACT_TRACE_ROWS else PROBES


@dataclass(eq=False)
class _Bias:
    """The second-order bias, found when it is first asked for."""

    statistic: Partial | None = None
    ones: Floats | None = None
    seed: int = 0
    value: PyTree = None
    found: PyTree = None

    def get(self) -> PyTree:
        if self.found is not None:
            return self.found
        if self.statistic is None or self.ones is None:
            raise InputError("The statistic has no finite second derivative, which bias needs.")
        with _second_derivative(True):
            linear = linearise(self.statistic, self.ones, len(self.ones))
            _require_finite(linear.influence, "derivative")
            expansion = Expansion.of(
                self.statistic, self.ones, linear.influence, _probes(len(self.ones)), self.seed
            )
        pairs = zip(*map(jax.tree.leaves, (self.value, linear.value, linear.se)), strict=True)
        if any(np.any(abs(then - now) > 1e-5 * (abs(now) + se)) for then, now, se in pairs):
            raise InputError("The statistic's data have changed since infer was called.")
        _require_finite(expansion.bias, "second derivative")
        self.found, self.statistic = expansion.bias, None
        return self.found

    def __getstate__(self) -> dict[str, PyTree]:
        """The statistic cannot be pickled, so the bias is found first."""
        with suppress(InputError):
            self.get()
        return {"found": self.found}


@dataclass(frozen=True, eq=False)
class Inference:
    """What `infer` returns. Fields that follow the statistic are pytrees of NumPy arrays.

    Attributes:
        value: The statistic at unit weights.
        se: Its standard errors.
        lower: The lower ends of its intervals.
        upper: The upper ends.
        covariance: The covariance matrix of all its entries, flattened in pytree order.
        influence: For the delta method, ∂θ/∂w with a first axis for the rows; else None.
        draws: For resampling, θ with a first axis for the draws; else None.
        warnings: Each has a `code` and a `message`.
    """

    value: PyTree
    se: PyTree
    lower: PyTree
    upper: PyTree
    covariance: Floats
    influence: PyTree = field(repr=False)
    draws: PyTree = field(repr=False)
    warnings: tuple[Notice, ...]
    _bias: _Bias = field(default_factory=_Bias, repr=False, kw_only=True)

    @property
    def bias(self) -> PyTree:
        """The second-order estimate of bias: half the trace of the Hessian in the weights.

        Subtract it from `value` to correct that. It is computed when it is first read. The trace is
        exact for up to 4,096 rows, and is estimated from 1,024 random directions beyond.
        """
        return self._bias.get()


def _leaf(k: int, tree: PyTree) -> PyTree:
    return jax.tree.leaves(tree)[k]


def _call(statistic: Partial, weights: Array) -> PyTree:
    return statistic(weights)


@dataclass(frozen=True, eq=False)
class _InferArguments(InferenceOptions):
    statistic: Annotated[
        Callable[[Array], PyTree],
        "Maps weights of shape (n,) to an array or a pytree of float arrays. It should not change "
        "when all weights are multiplied by a constant, as a weighted mean does not.",
    ]
    n: Annotated[int, "The number of rows."]
    strata: Annotated[
        Any, "Each row's group, such as its arm, for the bootstrap to resample within."
    ] = field(default=None, kw_only=True)


@takes(_InferArguments)
def infer(
    statistic: Callable[[Array], PyTree], n: int, strata: ArrayLike | None, **options: Any
) -> Inference:
    """Standard errors and intervals for any pure JAX function of one weight a row.

    The statistic is compiled afresh in each call, so it may close over data that change.
    """
    (chosen,) = build(options, InferenceOptions)
    n = whole_number("n", n, 2, MAX_ROWS)
    if not callable(statistic):
        raise InputError("The statistic must be a function of the weights.")
    if strata is not None and np.shape(strata) != (n,):
        raise InputError(f"strata has shape {np.shape(strata)}, but there are {n:,} rows.")
    groups = np.zeros(n, int) if strata is None else np.unique(strata, return_inverse=True)[1]
    function = _as_foreign(statistic)
    ones = np.ones(n, chosen.precision)
    notices = []
    sampling = Sampling(chosen, ones, groups, SamplingUnits(n), probes=_probes(n), own=True)
    if chosen.se == "delta" or chosen.interval in SECOND_ORDER:
        linear = linearise(function, ones, n)
        _require_finite(linear.value, "value")
        _require_finite(linear.influence, "derivative")
        notices = _scale_notice(linear)
        with _second_derivative(chosen.interval == "abc"):
            distribution = sampling.distribution(function, linear)
        _require_smooth(linear, distribution, chosen.interval)
    else:
        value = compiled(_call)(function, ones)
        _require_finite(value, "value")
        distribution = sampling.resample(function, value)
    if chosen.se != "delta":
        notices += draw_notices(distribution, sampling.scheme(), chosen.weights is not None)
    if isinstance(distribution.second_order, Expansion):
        bias = _Bias(found=distribution.second_order.bias)
        _require_finite(bias.found, "second derivative")
    else:
        bias = _Bias(_traced_now(function, ones), ones, chosen.seed, distribution.value)

    leaves, shape = jax.tree.flatten(distribution.value)
    parts = [distribution.select(partial(_leaf, k)) for k in range(len(leaves))]
    ends = [limits(part, chosen.level, chosen.interval) for part in parts]
    if chosen.interval == "bca":
        notices += extreme_ends(_entries(parts), chosen.level)
    if chosen.se in ("delta", "jackknife"):
        notices += _step_notice(function, distribution, ones, chosen.seed)
    return Inference(
        value=distribution.value,
        se=distribution.se,
        lower=jax.tree.unflatten(shape, [low for low, _ in ends]),
        upper=jax.tree.unflatten(shape, [high for _, high in ends]),
        covariance=distribution.covariance,
        influence=distribution.influence if distribution.draws is None else None,
        draws=distribution.draws,
        warnings=tuple(notices),
        _bias=bias,
    )


def _entries(parts: list[SamplingDistribution]) -> dict[str, SamplingDistribution]:
    """Each scalar, by its place in the rows of `covariance`."""
    scalars = [
        x.select(itemgetter((..., *at))) for x in parts for at in np.ndindex(np.shape(x.value))
    ]
    return {
        "the statistic" if len(scalars) == 1 else f"entry {k}": x for k, x in enumerate(scalars)
    }


def _traced_now(statistic: Partial, ones: Floats) -> Partial:
    """The statistic with the data that it closes over now, whatever their names come to mean."""
    with jax.enable_x64(ones.dtype == np.float64):
        program, shapes = jax.make_jaxpr(partial(_call, statistic), return_shape=True)(ones)
    structure = jax.tree.structure(shapes)
    return Partial(
        Foreign(lambda weights: jax.tree.unflatten(structure, jaxpr_as_fun(program)(weights)))
    )


@contextmanager
def _second_derivative(needed: bool) -> Iterator[None]:
    """Name the cause if JAX has no rule for it."""
    try:
        yield
    except (TypeError, NotImplementedError, ValueError) as error:
        if not needed or isinstance(error, InputError):
            raise
        raise InputError(
            "The bias and the ABC interval need the statistic's second derivative in forward "
            f"mode, which JAX could not take: {error}"
        ) from error


def _as_foreign(statistic: Callable[[Array], PyTree]) -> Partial:
    """The statistic as it is now. A `Partial`'s arguments stay arguments, and so are traced."""
    if isinstance(statistic, Partial):
        return Partial(Foreign(statistic.func), *statistic.args, **statistic.keywords)
    return Partial(Foreign(statistic))


def _require_finite(tree: PyTree, what: str) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        raise InputError(
            f"The statistic's {what} is not finite at unit weights. Look for a division by zero, "
            "or a jnp.where whose unused branch is not finite."
        )


def _require_smooth(
    linear: SamplingDistribution, drawn: SamplingDistribution, interval: str
) -> None:
    parts = map(jax.tree.leaves, (linear.value, linear.se, drawn.se))
    if any(np.any((flat == 0) & (se > 1e-6 * abs(x))) for x, flat, se in zip(*parts, strict=True)):
        raise InputError(
            f"The {interval} interval needs the statistic's derivative in the weights. That is 0 "
            "although the draws vary, as for a quantile. Use interval='percentile' or 'basic'."
        )


def _scale_notice(distribution: SamplingDistribution) -> list[Notice]:
    """The derivatives of a statistic that ignores the weights' scale add to zero."""
    for d in jax.tree.leaves(distribution.influence):
        if np.any(d.sum(0) ** 2 > 1e-3 * len(d) * (d**2).sum(0) + 1e-24):
            message = (
                "The statistic changes when all weights are scaled, as a sum does. Its standard "
                "error then treats the number of rows as random. Divide by the total weight."
            )
            return [Notice("scale_dependent", message)]
    return []


def _step_notice(
    statistic: Partial, distribution: SamplingDistribution, ones: Floats, seed: int
) -> list[Notice]:
    """A standard error of 0 is right for a constant, and wrong for what other weights do move."""
    value, se = _flat(distribution.value), _flat(distribution.se)
    if se.all():
        return []
    rng = np.random.default_rng(seed)
    for _ in range(_STEP_PROBES):
        moved = _flat(
            compiled(_call)(statistic, rng.exponential(size=len(ones)).astype(ones.dtype))
        )
        if np.any((se == 0) & ~np.isclose(moved, value, atol=1e-6 * se.max())):
            message = (
                "A standard error is 0 although the statistic changes with the weights. It moves "
                "in steps, as a quantile does, so its interval is wrong. Use se='bootstrap'."
            )
            return [Notice("zero_standard_error", message)]
    return []


def _flat(tree: PyTree) -> Floats:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
