"""Compile a function once, and call it from the host in double precision."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

ONE_SHOT: ContextVar[bool] = ContextVar("one_shot", default=False)
"""Set by a process that will make each call once, so that compiling outweighs running."""

_CompilerOptions = tuple[tuple[str, Any], ...]

_SMALL = 1_000_000
# Compiler options are no stable interface. JAX does not cache a refusal, so it is remembered here.
_unknown_options: set[str] = set()


def at_precision(tree: Any, dtype: Any) -> Any:
    """A pytree of NumPy arrays, with its floats in `dtype`."""
    return jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, tree)


def _options(args: Any) -> _CompilerOptions:
    if jax.default_backend() != "cpu":
        return ()
    effort = 0 if ONE_SHOT.get() and sum(map(np.size, jax.tree.leaves(args))) < _SMALL else 1
    # These halve the time to compile a Jacobian and leave its speed as it is.
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": effort}
    return tuple(option for option in wanted.items() if option[0] not in _unknown_options)


@cache
def _jitted(function: Callable[..., Any], options: _CompilerOptions) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=dict(options))


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, jitted for a call from the host. It returns NumPy arrays.

    float64 is enabled for the call alone, and float32 arguments stay float32. Inside another
    traced function, call `function` itself.
    """

    @wraps(function)
    def call(*args: Any) -> Any:
        options = _options(args)
        try:
            with jax.enable_x64(True):
                result = _jitted(function, options)(*args)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name, _ in options if name in str(error)]
            if not refused:
                raise
            _unknown_options.update(refused)
            return call(*args)
        return jax.tree.map(np.asarray, result)

    return call
