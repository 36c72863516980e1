"""Power and relative power, from effect sizes."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxsurrogate.estimands.power import PowerRule, log_power
from jaxsurrogate.functional.arguments import ArgumentReader, jitted
from jaxsurrogate.support.arrays import AnyArray
from jaxsurrogate.support.problems import InputError
from jaxsurrogate.support.sizes import common_shape


def power(
    effect_size: ArrayLike, n: ArrayLike, *, alpha: ArrayLike = 0.05, two_sided: ArrayLike = False
) -> Float[Array, "*batch"]:
    r"""The chance that a trial of n patients finds the effect.

    $$P(e, n) = 1 - \Phi(z - \sqrt n\, e),$$

    where $\Phi$ is the standard normal distribution function and $z$ its upper $\alpha / 2$ point.

    Args:
        effect_size: $e = \Delta / \sigma$, of any shape.
        n: The patients in both arms together, of a shape that broadcasts with it.
        alpha: The level $\alpha$ of the two-sided test.
        two_sided: True to add $\Phi(-z - \sqrt n\, e)$, the rejections in the wrong direction.

    Returns:
        The power, in the broadcast shape.

    Examples:
        >>> from jaxsurrogate import functional as F
        >>> print(f"{F.power(0.28, 100):.2f}")
        0.80
    """
    read = ArgumentReader(effect_size=effect_size)
    sizes = _broadcast(read, {"effect_size": effect_size}, {"n": n})
    return read.checked(_power(*sizes, *_read_test(read, alpha, two_sided)))


def relative_power(
    effect_size_g: ArrayLike,
    effect_size_y: ArrayLike,
    n: ArrayLike,
    n_bar: ArrayLike | None = None,
    *,
    alpha: ArrayLike = 0.05,
    two_sided: ArrayLike = False,
) -> Float[Array, "*batch"]:
    r"""The power of a trial on the transformed marker over that of a trial on the outcome.

    $$\mathrm{RP}(n, \bar n) = P(e_g, n) / P(e_Y, \bar n),$$

    with $P$ as in `power`. The first four arguments may have any shapes that broadcast together.

    Args:
        effect_size_g: $e_g$, the effect size of $g(S)$.
        effect_size_y: $e_Y$, that of the outcome.
        n: The patients in the trial on $g(S)$.
        n_bar: The patients in the trial on the outcome; by default `n`.
        alpha: As in `power`.
        two_sided: As in `power`.

    Returns:
        The ratio, in the broadcast shape.

    Examples:
        >>> from jaxsurrogate import functional as F
        >>> print(f"{F.relative_power(0.28, 0.196, 100):.2f}")
        1.60
    """
    effect_sizes = {"effect_size_g": effect_size_g, "effect_size_y": effect_size_y}
    read = ArgumentReader(**effect_sizes)
    sizes = _broadcast(read, effect_sizes, {"n": n, "n_bar": n if n_bar is None else n_bar})
    return read.checked(_relative_power(*sizes, *_read_test(read, alpha, two_sided)))


def _broadcast(
    read: ArgumentReader, effect_sizes: dict[str, ArrayLike], counts: dict[str, ArrayLike]
) -> list[Array]:
    arrays = {name: read.numbers(name, value) for name, value in (effect_sizes | counts).items()}
    shape = common_shape({name: array.shape for name, array in arrays.items()})
    for name in counts:
        read.require(arrays[name] > 0, f"`{name}` must be above 0.")
    return [jnp.broadcast_to(array, shape) for array in arrays.values()]


def _read_test(
    read: ArgumentReader, alpha: ArrayLike, two_sided: ArrayLike
) -> tuple[AnyArray, AnyArray]:
    other_tail = read.numbers("two_sided", two_sided)
    if other_tail.shape != ():
        raise InputError("`two_sided` must be True or False.")
    read.require((other_tail == 0) | (other_tail == 1), "`two_sided` must be True or False.")
    return read.share("alpha", alpha), other_tail


@jitted()
def _power(effect_size: Array, n: Array, alpha: Array, other_tail: Array) -> Array:
    return jnp.exp(log_power(effect_size, n, PowerRule(-ndtri(alpha / 2), other_tail)))


@jitted()
def _relative_power(
    size_g: Array, size_y: Array, n: Array, n_bar: Array, alpha: Array, other_tail: Array
) -> Array:
    rule = PowerRule(-ndtri(alpha / 2), other_tail)
    return jnp.exp(log_power(size_g, n, rule) - log_power(size_y, n_bar, rule))
