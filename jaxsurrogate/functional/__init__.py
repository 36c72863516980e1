"""The paper's estimator as pure functions of plain arrays.

These are the parts that `evaluate(..., method="paper")` runs on. Every argument but `folds` and
`knots` may be traced, so they work under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

- `arm` is 1 for a treated patient and 0 for a control.
- A weight of 0 leaves its row out, and that row's marker and outcome may be NaN.
- They compute in the dtype of the data. As anywhere in JAX, float64 needs `jax_enable_x64`.
- A wrong shape raises `InputError`, and so does a bad value. A traced value cannot be looked at,
  so a bad one makes the whole result NaN instead. Call the function plainly to learn the cause.
- A bandwidth finer than the grid, about a twentieth of a normal marker's SD, is such a bad value.
  Keep a search above it, or raise `knots`.
- Weights do not move the grid or the supports, so a weight of 2 is not quite a repeated row.
- Effect sizes take the sign of the weighted effect, which a draw can reverse if it is weak.
- A derivative in the marker follows the grid, which the patients at the ends of the supports carry.
  g is linear between knots, so second derivatives in the marker miss its curvature.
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
