"""Check the pure functions' arguments, whether they are concrete or traced."""

from collections.abc import Callable
from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from jaxsurrogate.learners.kernel import namespace
from jaxsurrogate.support.arrays import AnyArray
from jaxsurrogate.support.forking import refuse_if_forked
from jaxsurrogate.support.problems import InputError


def as_array(name: str, value: object) -> AnyArray:
    """A tracer as it is, and any other real numbers as a NumPy array, which can be looked at."""
    traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be an array of real numbers.") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise InputError(f"`{name}` must hold real numbers, but its dtype is {array.dtype}.")
    return array


def _is_weak(array: object) -> bool:
    return isinstance(array, jax.Array) and jax.typeof(array).weak_type


def static_size(name: str, value: object, least: int) -> int:
    """A size, which fixes the shapes of arrays and so cannot be traced."""
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(
            f"`{name}` must be a whole number of at least {least}. It is a size, so under "
            f"jax.jit name it in static_argnames."
        )
    return int(value)


class ArgumentReader:
    """Reads one call's arguments into one dtype, and remembers what it could not yet check.

    Args:
        data: The arguments that set the dtype: the widest of their floats, and at least float32.
            Python's own numbers adapt to the others, as they do anywhere in JAX.
    """

    def __init__(self, **data: object) -> None:
        refuse_if_forked()
        typed = {name: x for name, x in data.items() if hasattr(x, "dtype")}
        dtypes = [as_array(name, x).dtype for name, x in typed.items() if not _is_weak(x)]
        sizes = [dtype.itemsize for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
        self.dtype = jax.dtypes.canonicalize_dtype(f"f{max(4, *sizes)}" if sizes else float)
        self._first: tuple[str, int] | None = None
        self._pending: list[Array] = []

    def require(self, holds: AnyArray | np.bool_, message: str) -> None:
        """Raise unless `holds` is true throughout. If it is traced, `checked` answers for it."""
        if isinstance(holds, Tracer):
            self._pending.append(holds.all())
        elif not np.all(holds):
            raise InputError(message)

    def checked(self, result: PyTree) -> PyTree:
        """The result, made NaN along with its derivatives if a traced requirement fails."""
        if not self._pending:
            return result
        factor = jnp.where(jnp.stack(self._pending).all(), 1, jnp.nan).astype(self.dtype)
        return jax.tree.map(lambda part: part * factor, result)

    def numbers(self, name: str, value: object) -> AnyArray:
        """An array of any shape."""
        return as_array(name, value).astype(self.dtype)

    def column(self, name: str, value: object) -> AnyArray:
        """One number a patient."""
        array = self.numbers(name, value)
        if array.ndim != 1 or not array.size:
            raise InputError(
                f"`{name}` has shape {array.shape}, but must have shape (n,): one number a "
                "patient. Use jax.vmap for a batch."
            )
        first, n = self._first = self._first or (name, len(array))
        if len(array) != n:
            raise InputError(
                f"`{name}` has shape {array.shape}, but `{first}` has shape ({n},). "
                "Each must have one number a patient."
            )
        return array

    def weighted(self, weights: object, **columns: object) -> tuple[AnyArray, ...]:
        """The weights, then the columns with 0 for what is missing from rows that are left out."""
        arrays = {name: self.column(name, value) for name, value in columns.items()}
        if weights is None:
            weights = np.ones(len(next(iter(arrays.values()))), self.dtype)
        weights = self.column("weights", weights)
        self.require(
            (weights >= 0) & (weights < np.inf), "`weights` must be finite and at least 0."
        )
        self.require((weights > 0).any(), "`weights` are all 0, which leaves every row out.")
        for name, array in arrays.items():
            finite = namespace(array).isfinite(array)
            self.require(
                finite | (weights == 0),
                f"`{name}` has a missing or infinite value. Drop its row, or give it weight 0.",
            )
            arrays[name] = namespace(array).where(finite, array, 0)
        return weights, *arrays.values()

    def labels(self, name: str, value: object, count: int, meaning: str) -> AnyArray:
        """A whole number from 0 to `count` − 1 for each patient."""
        array = self.column(name, value)
        labels = namespace(array).nan_to_num(array).clip(0, count - 1).astype(np.int32)
        self.require(labels.astype(self.dtype) == array, f"`{name}` must be {meaning}.")
        return labels

    def arm(self, arm: object, weights: AnyArray) -> AnyArray:
        """The arms, both of which must have a patient."""
        arm = self.labels("arm", arm, 2, "0 for a control and 1 for a treated patient")
        self.both_arms(arm, weights > 0, "The trial")
        return arm

    def both_arms(self, arm: AnyArray, among: AnyArray, subject: str) -> None:
        """Require a patient of each arm among the flagged rows."""
        for label, patient in enumerate(("control", "treated patient")):
            found = (among & (arm == label)).any()
            self.require(found, f"{subject} has no {patient} with a weight above 0.")

    def varying(self, name: str, values: AnyArray, weights: AnyArray) -> None:
        """Require two different values among the rows that count."""
        kept = weights > 0
        least = namespace(values, kept).where(kept, values, np.inf).min()
        self.require((kept & (values > least)).any(), f"`{name}` is the same for every patient.")

    def bandwidth(self, value: object, *, by_arm: bool = False) -> AnyArray:
        """One bandwidth, or with `by_arm` perhaps one for each arm."""
        array = self.numbers("bandwidth", value)
        if array.shape != () and not (by_arm and array.shape == (2,)):
            raise InputError(
                f"`bandwidth` has shape {array.shape}, but must be one number"
                f"{', or (control, treated)' if by_arm else ''}. Use jax.vmap for a batch."
            )
        self.require((array > 0) & (array < np.inf), "`bandwidth` must be finite and above 0.")
        return array

    def share(self, name: str, value: object) -> AnyArray:
        """One number strictly between 0 and 1."""
        array = self.numbers(name, value)
        if array.shape != ():
            raise InputError(f"`{name}` has shape {array.shape}, but must be one number.")
        self.require((array > 0) & (array < 1), f"`{name}` must lie strictly between 0 and 1.")
        return array


def jitted(*sizes: str) -> Callable[[Callable], Callable]:
    """Compile a function of checked arguments, whose named `sizes` are static.

    Shapes and dtypes are settled by then, so it broadcasts whatever a user's JAX settings forbid.
    """

    def decorate(function: Callable) -> Callable:
        @wraps(function)
        def lenient(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                return function(*arguments, **keywords)

        return jax.jit(lenient, static_argnames=sizes)

    return decorate
