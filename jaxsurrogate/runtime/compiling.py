"""Compile a function once, keep the program on disk, and call it in double precision."""

import contextlib
import gc
import os
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered
from jax.typing import ArrayLike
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
from jaxsurrogate.support.progress import working

ONE_SHOT: ContextVar[bool] = ContextVar("one_shot", default=False)
"""Set by a process that will make each call once, so that compiling outweighs running."""


_SMALL = 1_000_000
_SINGLE, _DOUBLE = np.dtype("float32"), np.dtype("float64")
# Under these settings JAX runs a function step by step, which a compiled program cannot do.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
# Compiler options are no stable interface. JAX does not cache a refusal, so it is remembered here.
_unknown_options: set[str] = set()
# A program with a user's function in it is kept just long enough to serve one public call.
_MOST_OWN, _MOST_FOREIGN = 256, 16
# On a CPU a program holds up to 2,000 memory mappings, and the compiler crashes the process when
# they run out. So programs are dropped past this share of what Linux allows.
_MAPPINGS_SHARE, _USUAL_MAPPINGS = 0.6, 65_530
_COMPILING = "Compiling, which is done once for each kind of analysis"


def at_precision(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """A pytree of NumPy arrays, with its floats in `dtype`."""
    return jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, tree)


class compiled:
    """A function, compiled for a call from the host. It returns NumPy arrays.

    float64 is enabled for the call alone, unless its arrays are all narrower. Under a JAX
    transformation the function is simply called.

    The program is kept on disk if the package defines, at the top of a module or a class, both
    the function and every function in its arguments.

    Args:
        function: A pure function of pytrees of arrays.
        quick_compile: True if running it is a small part of any result. For small arguments on a
            CPU it then compiles two to four times as fast, and runs about five times as slowly.
    """

    def __init__(self, function: Callable[..., PyTree], *, quick_compile: bool = False) -> None:
        self._function, self._quick = function, quick_compile

    def __call__(self, *args: PyTree) -> PyTree:
        if _traced(leaves := jax.tree.leaves(args)):
            return self._function(*args)
        program = prepare_call(self._function, args, _options(leaves, self._quick))
        return jax.tree.map(np.asarray, program())

    def compile_ahead(self, *args: PyTree) -> None:
        """Start to compile, in another thread, for a later call with arguments of these shapes."""
        if not _traced(leaves := jax.tree.leaves(args)):
            compile_ahead(self._function, args, _options(leaves, self._quick))


def _traced(leaves: list[object]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _needs_float64(args: PyTree) -> bool:
    # Without float64, no constant of a float32 program can have a type that a TPU lacks.
    dtypes = {getattr(leaf, "dtype", _DOUBLE) for leaf in jax.tree.leaves(args)}
    return _SINGLE not in dtypes or any(dtype.itemsize > 4 for dtype in dtypes)


def compile_ahead(
    function: Callable[..., PyTree], args: PyTree, options: CompilerOptions = ()
) -> None:
    """Trace `function(*args)` now, and leave the compiler to work beside the caller."""
    refuse_if_forked()
    with jax.enable_x64(_needs_float64(args)):
        _PROGRAMS.get(sign(function, args, options)[0], ahead=True)


def prepare_call(
    function: Callable[..., PyTree], args: PyTree, options: CompilerOptions = ()
) -> Callable[[], PyTree]:
    """Compile `function(*args)` as `compiled` would. Any thread may then make the call."""
    refuse_if_forked()
    wide = _needs_float64(args)
    with jax.enable_x64(wide):
        signature, arrays = sign(function, args, options)
        program = _PROGRAMS.get(signature)

    def call() -> PyTree:
        with jax.enable_x64(wide):
            return program(*arrays)

    if isinstance(program, Compiled):
        return call
    result = call()  # The settings for debugging belong to this thread.
    return lambda: result


def _options(leaves: list[ArrayLike], quick_compile: bool) -> CompilerOptions:
    # The effort changes the rounding, so it must depend on the call and never on the cache.
    quick = quick_compile or ONE_SHOT.get()
    return cpu_options(effort=0 if quick and sum(map(np.size, leaves)) < _SMALL else 1)


class _Entry(NamedTuple):
    """A program, which may still be compiling, and whether it holds only the package's code."""

    program: Future[Callable[..., PyTree]]
    own: bool


class _Programs:
    """The programs in memory, of which those used longest ago make room for new ones."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Signature, _Entry] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, signature: Signature, ahead: bool = False) -> Callable[..., PyTree]:
        """The program. With `ahead` it is only started, and is not returned."""
        with self._lock:
            if (entry := self._kept.get(signature)) is not None:
                self._kept.move_to_end(signature)
        if entry is None:
            entry = self._start(signature, ahead)
        if not ahead and not entry.program.done():
            with working(_COMPILING):
                wait([entry.program])
        if entry.program.done() and entry.program.exception():
            with self._lock:
                self._kept.pop(signature, None)
        return signature.function if ahead else entry.program.result()

    def _start(self, signature: Signature, ahead: bool) -> _Entry:
        try:
            name = lasting_name(signature)
        except NotOursError:
            name = ""
        self._make_room(own=bool(name))
        with working(_COMPILING):
            finish = _program(signature, name)
            if ahead:
                pool = ThreadPoolExecutor(1)
                program = pool.submit(finish)
                pool.shutdown(wait=False)
            else:
                program = Future()
                program.set_result(finish())
        with self._lock:
            entry = self._kept[signature] = _Entry(program, bool(name))
        return entry

    def _make_room(self, own: bool) -> None:
        with self._lock:
            alike = [key for key, entry in self._kept.items() if entry.own == own]
            for key in alike[: max(len(alike) + 1 - (_MOST_OWN if own else _MOST_FOREIGN), 0)]:
                del self._kept[key]
        while self._kept and mappings_in_use() > _MAPPINGS_SHARE:
            with self._lock:
                for key in list(self._kept)[: len(self._kept) // 4 + 1]:
                    del self._kept[key]
            gc.collect()


_PROGRAMS = _Programs()


def mappings_in_use() -> float:
    """The share that this process has of the memory mappings that Linux allows; elsewhere 0."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
    except (OSError, ValueError):
        allowed = _USUAL_MAPPINGS
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except OSError:
        return 0.0


def _program(signature: Signature, name: str = "") -> Callable[[], Callable[..., PyTree]]:
    """Load or trace a program. The function that is returned finishes it, in any thread."""

    # JAX's caches hold what they know of this function for only as long as it lives.
    def flat(*arrays: PyTree) -> PyTree:
        return signature.function(*jax.tree.unflatten(signature.structure, arrays))

    flat.__name__ = getattr(signature.function, "__name__", "function")
    if any(map(signature.setting, _DEBUGGING)):
        return lambda: jax.jit(flat)
    store = _open_store() if name else None
    if store and (kept := _load_program(store, name)):
        return lambda: kept
    if store is not None and store.obstacle():
        store = None
    if store is not None:
        # One from JAX's own cache would be kept without its code. A new name is not found there.
        flat.__name__ += f"_{os.urandom(4).hex()}"
    with _collector_paused():
        lowered = jax.jit(flat).lower(*signature.shapes())

    def finish() -> Compiled:
        with jax.enable_x64(signature.setting("jax_enable_x64")):
            program = _compile(lowered, signature.options)
        if store is not None:
            _save_program(store, name, program)
        return program

    return finish


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """A trace makes many objects that all stay alive, and each collection would visit them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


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


def cpu_options(effort: int) -> CompilerOptions:
    """At effort 1 these halve the time to compile a Jacobian, and leave its speed as it is."""
    if jax.default_backend() != "cpu":
        return ()
    return ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", effort)
