"""A researcher's own score, checked and made ready for θ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxsurrogate.learners.score import Trained
from jaxsurrogate.runtime.compiling import at_precision
from jaxsurrogate.runtime.foreign import Foreign
from jaxsurrogate.support.keywords import set_frozen_fields, whole_number
from jaxsurrogate.support.problems import InputError

MAX_STEPS = 10_000
_MISUSE = (TypeError, ValueError, LookupError, AttributeError)


@dataclass(frozen=True, eq=False)
class ScoreModel:
    """A differentiable score of your own, for `evaluate(..., surrogate=[...], score=model)`.

    In each training fold it learns to predict the outcome, beside an intercept for each arm: by
    least squares for the standardised outcome, or by logistic loss if the outcome is binary.

    Every kind of standard error goes through all its steps. The delta method's is valid if the
    trained score is smooth in the data. With a ReLU, several optima or an optimiser that does not
    settle, use `se="bootstrap"` or `"perturbation"`, and not the jackknife.

    Attributes:
        function: A JAX function `(parameters, markers) -> scores`. `markers` has a row for each
            patient and a column for each marker, with mean 0, and SD 1 within arms. A patient's
            score may depend on that patient's row alone.
        parameters: The first parameters, as a pytree of floats.
        optimizer: An optax optimiser that needs only gradients, such as `optax.adam(0.05)`.
        steps: The number of steps, each on the whole training fold.
    """

    function: Callable[[PyTree, Array], Array]
    parameters: PyTree
    optimizer: Any
    steps: int = 200

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("A score's function must take (parameters, markers).")
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise InputError("A score's optimizer must be an optax optimiser.")
        try:
            parameters = jax.tree.map(lambda leaf: np.array(leaf, float), self.parameters)
        except (TypeError, ValueError):
            raise InputError("A score's parameters must be a pytree of numbers.") from None
        set_frozen_fields(
            self, parameters=parameters, steps=whole_number("steps", self.steps, 1, MAX_STEPS)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A result's options hold the model, so it goes without any part that cannot be pickled."""
        parts = Foreign(self.function), self.parameters, Foreign(self.optimizer), self.steps
        return _unpickled, parts


def _unpickled(function: Foreign, parameters: PyTree, optimizer: Foreign, steps: int) -> ScoreModel:
    return ScoreModel(function.wrapped, parameters, optimizer.wrapped, steps)


class _Traced(Foreign):
    """A score's function as it is now, so that nothing it closes over can change a fit later.

    It is traced for one patient, so no score can depend on another's markers.
    """

    def __init__(self, function: Any, parameters: PyTree, markers: int) -> None:
        super().__init__(function)
        self._programs = {}
        for dtype in map(np.dtype, ("float32", "float64")):
            arguments = at_precision((parameters, np.zeros((1, markers))), dtype)
            with jax.enable_x64(True):
                traced = jax.make_jaxpr(Foreign(function))(*arguments)
            if [each.shape for each in traced.out_avals] not in ([(1,)], [(1, 1)]):
                raise ValueError("it gives another shape.")
            constants = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts]
            self._programs[dtype] = traced.jaxpr, constants

    def __call__(self, parameters: PyTree, markers: Array) -> Array:
        leaves = [jnp.asarray(leaf, markers.dtype) for leaf in jax.tree.leaves(parameters)]

        def one(row: Array) -> Array:
            return jax.core.eval_jaxpr(*self._programs[markers.dtype], *leaves, row[None])[0]

        with jax.enable_x64(True):
            return jax.vmap(one)(markers).reshape(-1).astype(markers.dtype)


def own_learner(model: object, markers: int, logistic: bool) -> Trained:
    """The learner of a `ScoreModel`. That of an earlier analysis is kept, with its programs."""
    if isinstance(model, Trained):
        return model
    if not isinstance(model, ScoreModel):
        raise InputError("score must be a js.ScoreModel(function, parameters, optimizer).")
    parameters, optimizer = model.parameters, model.optimizer
    try:
        function = _Traced(model.function, parameters, markers)
    except _MISUSE as error:
        raise InputError(
            f"A score's function must map (parameters, markers of shape (n, {markers})) to shape "
            f"(n,), in JAX. This one failed: {_first_line(error)}"
        ) from error
    try:
        with jax.enable_x64(True):
            jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), parameters)
    except _MISUSE as error:
        raise InputError(
            "A score's optimizer must need only gradients and parameters, as optax.adam does. "
            f"This one failed: {_first_line(error)}"
        ) from error
    return Trained(parameters, function, Foreign(optimizer), model.steps, logistic)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
