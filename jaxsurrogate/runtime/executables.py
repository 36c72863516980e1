"""Keep a compiled program on disk, so that another process need not trace, lower or compile it."""

import contextlib
import pickle
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from jaxsurrogate.runtime.devices import Devices
from jaxsurrogate.runtime.signature import names_hold
from jaxsurrogate.runtime.store import Store, chosen_store, switched_off_by


def open_store() -> Store | None:
    """Where this process keeps programs; None if it keeps none."""
    off = switched_off_by() or not jax.config.values["jax_enable_compilation_cache"]
    # The processes of one job must compile in step.
    return None if off or jax.process_count() > 1 or not names_hold() else chosen_store()


def load(store: Store, name: str) -> Compiled | None:
    """The program that was kept under `name`, if there is one that this process can run."""
    if content := store.read(name):
        # Whatever goes wrong, compiling gives the same program and replaces this entry.
        with contextlib.suppress(Exception):
            devices, code, arguments, results = pickle.loads(content)
            if b"lapack_" in content:
                _link_lapack()
            return deserialize_and_load(
                code, arguments, results, backend=devices[0].client, execution_devices=devices
            )
    return None


def keep(store: Store, name: str, program: Compiled) -> None:
    """Write a program that this process has compiled, unless JAX cannot serialize it."""
    with contextlib.suppress(Exception):
        executable: Any = program.runtime_executable()
        devices = Devices(executable.local_devices())
        store.write(name, pickle.dumps((devices, *serialize(program))))


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Calling it before then is a crash."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
