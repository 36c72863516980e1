"""The weights of each resampling scheme.

The built-in ones are drawn on the host, where NumPy is faster than JAX's CPU generator, in blocks
that each have their own stream. A user's JAX sampler draws on the device, with a key for each draw.
Either way a draw depends on the seed and its number, not on chunks or devices.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike, NDArray

from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.support.arrays import Flags, Integers, as_leaf
from jaxsurrogate.support.problems import InputError

SCHEMES = ("perturbation", "bootstrap", "jackknife")
LEAVE_ONE_OUT_ROWS = 5000
JACKKNIFE_GROUPS = 2000

Fill = Callable[[np.random.Generator, NDArray[np.floating]], None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sampler:
    """A user's JAX function of a key and a shape, which is traced into the batch.

    Attributes:
        key: The data of `jax.random.key(seed)`.
        unit: A 1 in the dtype that the analysis computes in, which sets the sampler's default.
        function: What the user gave.
        n: The number of weights in a draw.
    """

    key: Array
    unit: Array
    function: Callable[[Array, tuple[int]], Array] = field(metadata={"static": True})
    n: int = field(metadata={"static": True})

    def draw(self, number: Array) -> Array:
        """The weights of the draw with this number."""
        key = jax.random.wrap_key_data(self.key, impl="threefry2x32")
        return self.function(jax.random.fold_in(key, number), (self.n,))

    def rows(self, numbers: Array) -> Array:
        """Those of several draws."""
        return jax.vmap(self.draw)(numbers)


def draw_numbers(start: int, stop: int) -> Integers:
    """The numbers of those draws."""
    return np.arange(start, stop, dtype=np.int32)


@dataclass(frozen=True)
class Scheme:
    """A sequence of weight vectors.

    Attributes:
        name: One of `SCHEMES`.
        count: How many there are.
        n: Their length.
        write: `write(start, out)` fills `out`, of shape (draws, n), from draw `start` on.
        dtype: Enough to hold them exactly.
        sampler: What draws the same weights on the device; None if only the host does.
    """

    name: str
    count: int
    n: int
    write: Callable[[int, NDArray[np.floating]], None]
    dtype: DTypeLike = np.float32
    sampler: Sampler | None = None

    def rows(self, start: int, stop: int, size: int | None = None) -> NDArray[np.floating]:
        """Those draws, padded with zeros to `size` columns and with ones past the last draw."""
        rows = np.zeros((stop - start, size or self.n), self.dtype)
        real = max(min(stop, self.count) - start, 0)
        if real:
            self.write(start, rows[:real, : self.n])
        rows[real:, : self.n] = 1
        return rows


def make_scheme(
    name: str,
    strata: Integers,
    count: int,
    seed: int,
    weights: Any = None,
    precision: str = "float64",
) -> Scheme:
    """The scheme for one patient in each entry of `strata`, which are 0, 1, ...

    `weights` replaces perturbation's Exp(1): a matrix with a row for each draw, a frozen
    `scipy.stats` law, a function `(numpy generator, shape) -> array`, or a JAX sampler
    `(key, shape) -> array`.
    """
    n = len(strata)
    if name == "jackknife":
        return _jackknife(strata, seed)
    if name == "bootstrap":
        return Scheme(name, count, n, _in_blocks(_bootstrap(strata), n, [seed, 2]))
    if weights is None:
        return Scheme(name, count, n, _in_blocks(_exponential, n, [seed, 1]))
    if callable(weights) and _takes_key(weights, n):
        key = np.array(divmod(seed, 2**32), np.uint32)
        return _on_device(Sampler(as_leaf(key), as_leaf(np.ones((), precision)), weights, n), count)
    if callable(weights) or hasattr(weights, "rvs"):
        return Scheme(name, count, n, _in_blocks(_from_law(weights), n, [seed, 1]), np.float64)
    matrix = _checked(weights, n)
    if len(matrix) < 2:
        raise InputError("The weight matrix needs at least 2 rows, one for each draw.")

    def write(start: int, out: NDArray[np.floating]) -> None:
        out[:] = matrix[start : start + len(out)]

    return Scheme(name, len(matrix), n, write, np.float64)


def _takes_key(function: Callable[..., Any], n: int) -> bool:
    """Whether it is a JAX sampler: one that can be traced with a key, and that uses the key."""
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    try:
        traced = jax.make_jaxpr(lambda key: function(key, (n,)))(key)
    except Exception:  # It is then called as a NumPy law, and a fault of its own shows there.
        return False
    if not any(each is traced.jaxpr.invars[0] for step in traced.eqns for each in step.invars):
        return False
    if (shapes := [each.shape for each in traced.out_avals]) != [(n,)]:
        raise InputError(
            f"The sampler of weights gave shape {', '.join(map(str, shapes))}, not {(n,)}."
        )
    return True


def _on_device(sampler: Sampler, count: int) -> Scheme:
    block = _block(sampler.n)

    def write(start: int, out: NDArray[np.floating]) -> None:
        for first in range(0, len(out), block):
            numbers = draw_numbers(start + first, start + first + block)
            drawn = compiled(Sampler.rows)(sampler, numbers)[: len(out) - first]
            refuse_invalid_draws((drawn.min(1) >= 0) & (drawn.max(1) < np.inf), start + first)
            out[first : first + block] = drawn

    return Scheme("perturbation", count, sampler.n, write, np.float64, sampler)


def _block(n: int) -> int:
    return 32 if n <= 8192 else 1


def _in_blocks(fill: Fill, n: int, key: list[int]) -> Callable[[int, NDArray[np.floating]], None]:
    block = _block(n)

    def write(start: int, out: NDArray[np.floating]) -> None:
        stop = start + len(out)
        for first in range(start - start % block, stop, block):
            generator = np.random.default_rng([*key, first])
            if start <= first <= stop - block:
                fill(generator, out[first - start : first - start + block])
            else:
                whole = np.empty((block, n), out.dtype)
                fill(generator, whole)
                low, high = max(first, start), min(first + block, stop)
                out[low - start : high - start] = whole[low - first : high - first]

    return write


def _exponential(generator: np.random.Generator, out: NDArray[np.floating]) -> None:
    # By inversion, since NumPy's vectorised log is faster than its ziggurat.
    uniform = 1 - generator.random(out.shape, np.float32)
    np.negative(np.log(uniform, out=uniform), out=out)


def _bootstrap(strata: Integers) -> Fill:
    members = [np.flatnonzero(strata == label) for label in range(strata.max() + 1)]

    def fill(generator: np.random.Generator, out: NDArray[np.floating]) -> None:
        for rows in members:
            shape = len(out), len(rows)
            picks = generator.integers(len(rows), size=shape)
            picks += np.arange(len(out))[:, None] * len(rows)
            out[:, rows] = np.bincount(picks.ravel(), minlength=picks.size).reshape(shape)

    return fill


def _jackknife(strata: Integers, seed: int) -> Scheme:
    """Leave out each patient; in a large trial, each of many random groups, at linear cost."""
    n = len(strata)
    group, count = np.arange(n), n
    if n > LEAVE_ONE_OUT_ROWS:
        count = JACKKNIFE_GROUPS
        group = np.random.default_rng([seed, 3]).permutation(n) % count

    def write(start: int, out: NDArray[np.floating]) -> None:
        out[:] = group != np.arange(start, start + len(out))[:, None]

    return Scheme("jackknife", count, n, write)


def _from_law(law: Any) -> Fill:
    def fill(generator: np.random.Generator, out: NDArray[np.floating]) -> None:
        try:
            if hasattr(law, "rvs"):
                drawn = law.rvs(size=out.shape, random_state=generator)
            else:
                drawn = law(generator, out.shape)
        except (TypeError, AttributeError) as error:
            raise InputError(
                "A law of weights is called as weights(generator, shape), with a "
                "numpy.random.Generator, or traced by JAX as weights(key, shape). This one failed "
                f"both ways. With a generator: {error}"
            ) from error
        if np.shape(drawn) != out.shape:
            raise InputError(f"The law of weights gave shape {np.shape(drawn)}, not {out.shape}.")
        out[:] = _checked(drawn, out.shape[1])

    return fill


def _checked(weights: object, n: int) -> NDArray[np.floating]:
    try:
        matrix = np.asarray(weights, float)
    except (TypeError, ValueError):
        raise InputError("weights must be a matrix of numbers, or a law to draw from.") from None
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise InputError(
            f"weights has shape {matrix.shape}. It needs a row for each draw and a column for "
            f"each of the {n:,} analysed rows."
        )
    wrong = ~(np.isfinite(matrix) & (matrix >= 0))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"Weights must be finite and not negative, but the one in row {row}, column {column} "
            f"is {matrix[row, column]:g}."
        )
    return matrix


def refuse_invalid_draws(allowed: Flags, first: int = 0) -> None:
    """Name the first of a sampler's draws that is not `allowed`. They are numbered from `first`."""
    if not allowed.all():
        raise InputError(
            "Weights must be finite and not negative, but the sampler's draw "
            f"{first + allowed.argmin()} has one that is not."
        )
