"""Keep a traced function on disk. JAX's own cache saves the compiling, but not the tracing."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsurrogate.runtime.compiling import compiled

TRACE_FOLDER: ContextVar[Path | None] = ContextVar("trace_folder", default=None)
"""Where traces are kept; None to keep none."""


def call_kept(function: Callable[..., Any], *args: Any) -> Any:
    """`compiled(function)(*args)`, from a kept trace if there is one.

    The function must be this package's own, its arguments plain data, and the named tuples that
    it returns registered with `jax.export`.
    """
    folder = TRACE_FOLDER.get()
    if folder is None:
        return compiled(function)(*args)
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype) for leaf in leaves)
    return compiled(_trace(folder, function, structure, shapes))(*leaves)


@cache
def _trace(folder: Path, function: Callable[..., Any], structure: Any, shapes: Any) -> Any:
    key = hashlib.sha256(
        repr(
            (function.__name__, structure, shapes, jax.__version__, jax.default_backend())
        ).encode()
    )
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        key.update(source.read_bytes())
    path = folder / f"trace-{key.hexdigest()}"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return jax.export.deserialize(bytearray(stored[32:])).call

    with jax.enable_x64(True):
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        content = jax.export.export(flat)(*shapes).serialize()
    # A read-only folder only costs time.
    with contextlib.suppress(OSError):
        temporary = path.with_suffix(f".{os.getpid()}")
        temporary.write_bytes(hashlib.sha256(content).digest() + content)
        temporary.replace(path)
    # Read back, so that this run and the next give JAX's cache the same program.
    return jax.export.deserialize(content).call
