"""Compile a function once, and call it from the host in double precision."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

ONE_SHOT: ContextVar[bool] = ContextVar("one_shot", default=False)
"""Set by a process that will make each call once, so that compiling outweighs running."""

_SMALL = 1_000_000


def at_precision(tree: Any, dtype: Any) -> Any:
    """A pytree of NumPy arrays, with its floats in `dtype`."""
    return jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, tree)


@cache
def _jitted(function: Callable[..., Any], effort: int | None) -> Callable[..., Any]:
    if effort is None:
        return jax.jit(function)
    # On a CPU these halve the time to compile a Jacobian and leave its speed as it is.
    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": effort}
    return jax.jit(function, compiler_options=options)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, jitted for a call from the host. It returns NumPy arrays.

    float64 is enabled for the call alone, and float32 arguments stay float32. Inside another
    traced function, call `function` itself.
    """

    @wraps(function)
    def call(*args: Any) -> Any:
        effort: int | None = None
        if jax.default_backend() == "cpu":
            small = ONE_SHOT.get() and sum(map(np.size, jax.tree.leaves(args))) < _SMALL
            effort = 0 if small else 1
        with jax.enable_x64(True):
            try:
                result = _jitted(function, effort)(*args)
            except jax.errors.JaxRuntimeError as error:
                # Compiler options are no stable interface: a later XLA may not know these.
                if "compile option" not in str(error):
                    raise
                result = _jitted(function, None)(*args)
        return jax.tree.map(np.asarray, result)

    return call
