"""Everything that decides which program a call runs, and a name for it that outlasts a process."""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Callable
from enum import Enum
from functools import cache, reduce
from importlib import metadata
from itertools import takewhile
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, Sharding
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import ArrayLike, PyTree

CompilerOptions = tuple[tuple[str, Any], ...]
_Leaf = tuple[tuple[int, ...], np.dtype, bool, Sharding | None]

_PACKAGE = __name__.partition(".")[0]
_PLAIN = (type(None), bool, int, float, str, bytes, range)
_CONTAINERS = (type(None), tuple, list, dict, Partial)
# Every setting counts but those for logs and for JAX's own cache, so a new one is never missed.
_IDLE = ("_log_", "logging", "explain_", "traceback", "compilation_cache", "persistent_cache")
_SETTINGS = sorted(name for name in jax.config.values if not any(word in name for word in _IDLE))
_pick_settings = itemgetter(*_SETTINGS)


class NotOursError(Exception):
    """A call holds something that the package's source does not define."""


class Signature(NamedTuple):
    """A call without the values of its arrays. Equal signatures run the same program.

    Attributes:
        function: What is called.
        structure: The arguments' pytree, with its static fields.
        leaves: Each array's shape, dtype, weak type and sharding.
        options: The options for the compiler.
        settings: JAX's settings.
    """

    function: Callable[..., PyTree]
    structure: PyTreeDef
    leaves: tuple[_Leaf, ...]
    options: CompilerOptions
    settings: tuple[object, ...]

    def setting(self, name: str) -> object:
        """The value that one of JAX's settings had at the call."""
        return self.settings[_SETTINGS.index(name)]

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Stand-ins for the arrays."""
        return [
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak_type, sharding=sharding)
            for shape, dtype, weak_type, sharding in self.leaves
        ]


def sign(
    function: Callable[..., PyTree], args: PyTree, options: CompilerOptions
) -> tuple[Signature, list[ArrayLike]]:
    """The signature of `function(*args)` under JAX's present settings, and the arrays."""
    arrays, structure = jax.tree.flatten(args)
    settings = (*_pick_settings(jax.config.values), jax.sharding.get_abstract_mesh())
    return Signature(function, structure, tuple(map(_leaf, arrays)), options, settings), arrays


def _leaf(array: ArrayLike) -> _Leaf:
    if isinstance(array, (np.ndarray, np.generic)):
        return array.shape, array.dtype, False, None
    if type(array) in (int, float):
        return (), np.dtype(type(array)), True, None
    kind = jax.typeof(array)
    sharding = array.sharding if isinstance(array, jax.Array) and array.committed else None
    return kind.shape, kind.dtype, kind.weak_type, sharding


def lasting_name(signature: Signature) -> str:
    """A digest that is the same in any process that would compile the same program.

    Raises:
        NotOursError: The call holds a function or an object from outside the package.
    """
    call = _describe((signature.function, signature.structure, signature.leaves))
    parts = call, signature.options, _SETTINGS, signature.settings, _surroundings(), _SOURCE.digest
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe(part: object) -> object:
    """Plain data that determine `part`, given the package's source."""
    if type(part) in _PLAIN or isinstance(part, np.dtype | np.generic):
        return part
    if isinstance(part, PyTreeDef):
        return _describe((part.node_data(), part.children()))
    if isinstance(part, tuple | list):
        return _describe(type(part)), [_describe(each) for each in part]
    if isinstance(part, jax.Device):
        return part.platform, part.device_kind, part.id
    if isinstance(part, Sharding):
        devices = part.mesh.devices.flat if isinstance(part, NamedSharding) else part.device_set
        return repr(part), _describe(list(devices))
    if isinstance(part, Enum):
        return _own_name(type(part)), part.name
    if isinstance(part, type):
        return part.__name__ if part in _CONTAINERS else _own_name(part)
    if dataclasses.is_dataclass(part):
        values = [getattr(part, field.name) for field in dataclasses.fields(part)]
        return _own_name(type(part)), _describe(values)
    return _own_name(part)


def _own_name(part: object) -> str:
    """The name under which the package defines `part`. A closure or a wrapper has none."""
    module, name = str(getattr(part, "__module__", "")), getattr(part, "__qualname__", "")
    found = reduce(
        lambda at, step: getattr(at, step, None), name.split("."), sys.modules.get(module)
    )
    if module.partition(".")[0] != _PACKAGE or found is not part:
        raise NotOursError
    return f"{module}.{name}"


@cache
def _surroundings() -> tuple[object, ...]:
    device = jax.local_devices()[0]
    return (
        sys.version,
        [_version(name) for name in ("jaxlib", "optax", "scipy")],
        (jax.__version__, np.__version__, device.client.platform_version),
        _describe(jax.devices()),
        getattr(device, "compute_capability", None),
        [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")],
        _processor(),
    )


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def usable_cores() -> int:
    """How many cores this process may run on."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def _processor() -> tuple[object, ...]:
    """XLA compiles for this processor's instructions, and for its number of cores."""
    wanted = ("vendor_id", "model", "flags", "Features", "CPU ", "isa")
    try:
        with open("/proc/cpuinfo", errors="replace") as lines:
            features = [line for line in takewhile(str.strip, lines) if line.startswith(wanted)]
    except OSError:
        features = []
    # Where the features cannot be read, a program serves only the machine that made it.
    return sys.platform, platform.machine(), usable_cores(), features or [platform.node()]


class _Source:
    """The package's files as they were when it was imported."""

    def __init__(self, root: Path) -> None:
        self._files = sorted(root.rglob("*.py"))
        self._stamps = self._stamp()
        contents = b"\0".join(path.read_bytes() for path in self._files) if self._stamps else b""
        self.digest = hashlib.sha256(contents).hexdigest()

    def unchanged(self) -> bool:
        return bool(self._stamps) and self._stamp() == self._stamps

    def _stamp(self) -> list[tuple[int, int]]:
        try:
            return [(each.st_mtime_ns, each.st_size) for each in map(os.stat, self._files)]
        except OSError:
            return []


_SOURCE = _Source(Path(__file__).parents[1])


def source_unchanged() -> bool:
    """False after an upgrade under a running process, whose code may then mix two versions."""
    return _SOURCE.unchanged()
