"""The paper's estimator as pure functions of plain arrays.

These are the parts that `evaluate(..., method="paper")` runs on. Every argument but `folds` and
`knots` may be traced, so they work under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

- `arm` is 1 for a treated patient and 0 for a control.
- A weight of 0 leaves its row out, and that row's marker and outcome may be NaN.
- They compute in the dtype of the data. As anywhere in JAX, float64 needs `jax_enable_x64`.
- A wrong shape raises `InputError`, and so does a bad value. A traced value cannot be looked at,
  so a bad one makes the whole result NaN instead.
"""

from jaxsurrogate.estimands.effects import Estimands
from jaxsurrogate.functional.estimates import (
    OptimalTransformation,
    cross_fit,
    effects,
    optimal_transformation,
)
from jaxsurrogate.functional.kernels import kernel_density, kernel_regression
from jaxsurrogate.functional.planning import power, relative_power

__all__ = [
    "Estimands",
    "OptimalTransformation",
    "cross_fit",
    "effects",
    "kernel_density",
    "kernel_regression",
    "optimal_transformation",
    "power",
    "relative_power",
]
