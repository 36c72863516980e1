"""Compile a function once, keep the program on disk, and call it in double precision."""

import contextlib
import os
import pickle
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, lru_cache, wraps
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from jaxsurrogate.runtime.signature import (
    CompilerOptions,
    NotOursError,
    Signature,
    lasting_name,
    sign,
    source_unchanged,
)
from jaxsurrogate.runtime.store import Store, chosen_store, switched_off_by
from jaxsurrogate.support.forking import refuse_if_forked

ONE_SHOT: ContextVar[bool] = ContextVar("one_shot", default=False)
"""Set by a process that will make each call once, so that compiling outweighs running."""


_SMALL = 1_000_000
_SINGLE, _DOUBLE = np.dtype("float32"), np.dtype("float64")
# Under these settings JAX runs a function step by step, which a compiled program cannot do.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
# Compiler options are no stable interface. JAX does not cache a refusal, so it is remembered here.
_unknown_options: set[str] = set()


def at_precision(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """A pytree of NumPy arrays, with its floats in `dtype`."""
    return jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, tree)


def compiled(
    function: Callable[..., PyTree], *, quick_compile: bool = False
) -> Callable[..., PyTree]:
    """`function`, compiled for a call from the host. It returns NumPy arrays.

    float64 is enabled for the call alone, unless its arrays are all narrower. Inside another
    traced function, call `function` itself.

    The program is kept on disk if the package defines, at the top of a module or a class, both
    `function` and every function in its arguments.

    Args:
        function: A pure function of pytrees of arrays.
        quick_compile: True if running it is a small part of any result. For small arguments on a
            CPU it then compiles two to four times as fast, and runs about five times as slowly.
    """

    @wraps(function)
    def call(*args: PyTree) -> PyTree:
        program = prepare_call(function, args, _options(args, quick_compile))
        return jax.tree.map(np.asarray, program())

    return call


def prepare_call(
    function: Callable[..., PyTree], args: PyTree, options: CompilerOptions = ()
) -> Callable[[], PyTree]:
    """Compile `function(*args)` as `compiled` would. Any thread may then make the call."""
    refuse_if_forked()
    # Without float64, no constant of a float32 program can have a type that a TPU lacks.
    dtypes = {getattr(leaf, "dtype", _DOUBLE) for leaf in jax.tree.leaves(args)}
    wide = _SINGLE not in dtypes or any(dtype.itemsize > 4 for dtype in dtypes)
    with jax.enable_x64(wide):
        signature, arrays = sign(function, args, options)
        try:
            program = _own_program(signature)
        except NotOursError:
            program = _foreign_program(signature)

    def call() -> PyTree:
        with jax.enable_x64(wide):
            return program(*arrays)

    if isinstance(program, Compiled):
        return call
    result = call()  # The settings for debugging belong to this thread.
    return lambda: result


def _options(args: PyTree, quick_compile: bool) -> CompilerOptions:
    if jax.default_backend() != "cpu":
        return ()
    # The effort changes the rounding, so it must depend on the call and never on the cache.
    quick = quick_compile or ONE_SHOT.get()
    effort = 0 if quick and sum(map(np.size, jax.tree.leaves(args))) < _SMALL else 1
    # At effort 1 these halve the time to compile a Jacobian and leave its speed as it is.
    return ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", effort)


# On a CPU a program holds hundreds of memory mappings. Linux allows a process 65,530 by default,
# and the compiler crashes the process when they run out.
@lru_cache(maxsize=64)
def _own_program(signature: Signature) -> Callable[..., PyTree]:
    return _program(signature, lasting_name(signature))


@lru_cache(maxsize=8)
def _foreign_program(signature: Signature) -> Callable[..., PyTree]:
    """A program with a user's function in it, kept just long enough to serve one public call."""
    return _program(signature)


def _program(signature: Signature, name: str = "") -> Callable[..., PyTree]:
    # JAX's caches hold what they know of this function for only as long as it lives.
    def flat(*arrays: PyTree) -> PyTree:
        return signature.function(*jax.tree.unflatten(signature.structure, arrays))

    flat.__name__ = getattr(signature.function, "__name__", "function")
    if any(map(signature.setting, _DEBUGGING)):
        return jax.jit(flat)
    store = _open_store() if name else None
    if store and (kept := _load_program(store, name)):
        return kept
    if store is None or store.obstacle():
        return _compile(jax.jit(flat).lower(*signature.shapes()), signature.options)
    # A program from JAX's own cache would be kept without its code. A new name is not found there.
    flat.__name__ += f"_{os.urandom(4).hex()}"
    program = _compile(jax.jit(flat).lower(*signature.shapes()), signature.options)
    _save_program(store, name, program)
    return program


def _compile(lowered: Lowered, options: CompilerOptions) -> Compiled:
    known = {name: value for name, value in options if name not in _unknown_options}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        refused = [name for name in known if name in str(error)]
        if not refused:
            raise
    _unknown_options.update(refused)
    return _compile(lowered, options)


def _open_store() -> Store | None:
    """Where this process keeps programs; None if it keeps none."""
    off = switched_off_by() or not jax.config.values["jax_enable_compilation_cache"]
    # The processes of one job must compile in step.
    return None if off or jax.process_count() > 1 or not source_unchanged() else chosen_store()


def _load_program(store: Store, name: str) -> Compiled | None:
    """The program that was kept under `name`, if there is one that this process can run."""
    if content := store.read(name):
        # Whatever goes wrong, compiling gives the same program and replaces this entry.
        with contextlib.suppress(Exception):
            platform, numbers, code, arguments, results = pickle.loads(content)
            present = {device.id: device for device in jax.devices(platform)}
            devices = [present[number] for number in numbers]
            if b"lapack_" in content:
                _link_lapack()
            return deserialize_and_load(
                code, arguments, results, backend=devices[0].client, execution_devices=devices
            )
    return None


def _save_program(store: Store, name: str, program: Compiled) -> None:
    """Write a program that this process has compiled, unless JAX cannot serialize it."""
    with contextlib.suppress(Exception):
        executable: Any = program.runtime_executable()
        devices = executable.local_devices()
        numbers = [device.id for device in devices]
        store.write(name, pickle.dumps((devices[0].platform, numbers, *serialize(program))))


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Calling it before then is a crash."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
