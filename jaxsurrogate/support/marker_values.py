"""Marker values as arrays: NumPy's on the host, and JAX's where they are traced.

JAX is never imported here. If the caller has not imported it, nothing can be traced.
"""

import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import ModuleType
from typing import Any

import numpy as np

from jaxsurrogate.support.arrays import Floats
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.text import listing

_NOT_NUMBERS = "Give the marker's values as numbers, with NaN if missing."
_KNOWN_TO_JAX: set[type] = set()


def namespace(*values: object) -> ModuleType:
    """`jax.numpy` if any of the values is traced, or holds one that is; else `numpy`."""
    jax = sys.modules.get("jax")
    if jax is None:
        return np
    for value in values:
        parts = list(value.values()) if isinstance(value, Mapping) else value
        kinds = set(map(type, parts)) if isinstance(parts, list | tuple) else {type(parts)}
        if any(issubclass(kind, jax.core.Tracer) for kind in kinds):
            return jax.numpy
    return np


def register_constant(kind: type) -> None:
    """If JAX is in use, let instances of `kind` pass through its transformations unchanged."""
    if kind not in _KNOWN_TO_JAX and (jax := sys.modules.get("jax")):
        _KNOWN_TO_JAX.add(kind)
        jax.tree_util.register_static(kind)


def double_precision() -> AbstractContextManager[Any]:
    """A scope in which a user's function keeps float64, even if it is written in JAX."""
    jax = sys.modules.get("jax")
    return jax.enable_x64(True) if jax else nullcontext()


def as_marker(s: Any) -> Floats:
    """Marker values as floats, with NaN where one is missing."""
    try:
        values = (
            s.to_numpy(na_value=np.nan) if hasattr(s, "iloc") and s.isna().any(axis=None) else s
        )
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError
        return np.asarray(values, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(_NOT_NUMBERS) from None


def as_floats(s: Any, xp: ModuleType) -> Any:
    """Marker values as an array of `xp`. A traced float keeps its dtype."""
    if xp is np:
        return as_marker(s)
    values = xp.asarray(as_marker(s).tolist() if namespace(s) is np else s)
    if xp.iscomplexobj(values):
        raise InputError(_NOT_NUMBERS)
    return values if xp.issubdtype(values.dtype, xp.floating) else values.astype(float)


def as_columns(data: Any, names: Sequence[str], xp: ModuleType) -> Any:
    """Several markers along a last axis, from a frame or dict by name, or an array in order."""
    if not (hasattr(data, "keys") or hasattr(data, "columns")):
        markers = as_floats(data, xp)
        if markers.shape[-1:] != (len(names),):
            raise InputError(
                f"This g is of a score of {listing(names)}. Give a frame or dict with those "
                f"columns, or an array of shape (n, {len(names)}), not {markers.shape}. For g at "
                "values of the score itself, use g.of_score(values)."
            )
        return markers
    keys = {str(key): key for key in (data.keys() if hasattr(data, "keys") else data.columns)}
    if absent := [name for name in names if name not in keys]:
        raise InputError(f"The data lack {listing(absent)}, which the score of this g needs.")
    columns = [as_floats(data[keys[name]], xp) for name in names]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim > 1:
        raise InputError(f"Give one column for each of {listing(names)}, all of one length.")
    widest = max((column.dtype for column in columns), key=lambda dtype: dtype.itemsize)
    return xp.stack([column.astype(widest) for column in columns], axis=-1)
