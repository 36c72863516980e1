"""A fitted g under JAX's transformations."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import FIXTURES

import jaxsurrogate as js

FILES = [FIXTURES / f"transformation_v{k}.json" for k in (1, 2)]
PLAIN, SCORED = map(js.Transformation.load, FILES)
S = [-np.inf, 1, 1.5, 2, 3.5, 6, 7, np.inf, np.nan]
VALUES = [0.8, 0.8, 0.75, 0.6, 0.375, 0.3, 0.1, 0.1, -0.2]


@pytest.mark.parametrize(("dtype", "error"), [("f2", 1e-3), ("f4", 1e-6), ("f8", 1e-14)])
def test_a_traced_g_keeps_the_dtype(dtype, error):
    strict = jax.numpy_dtype_promotion("strict")
    with jax.enable_x64(True), strict, jax.numpy_rank_promotion("raise"):
        values = jax.jit(PLAIN)(np.array(S, dtype))
        scored = jax.jit(SCORED)(np.array([[150, 2]], dtype))
    assert isinstance(values, jax.Array) and values.dtype == scored.dtype == dtype
    np.testing.assert_allclose(np.append(values, scored), [*VALUES, 0.75], atol=error)


def test_the_derivative_is_the_slope_of_the_cell():
    slopes = jax.jit(jax.vmap(jax.grad(PLAIN)))(np.array(S))
    np.testing.assert_allclose(slopes, [0, -0.1, -0.1, -0.15, -0.15, 0, 0, 0, 0], atol=1e-6)
    markers = {"rna": np.array([2, 5, np.nan]), "cd4": np.array([150, 250, np.nan])}
    slopes = jax.jit(jax.vmap(jax.grad(SCORED)))(markers)
    np.testing.assert_allclose(slopes["cd4"], [-1e-3, -1e-3, 0], atol=1e-7)
    np.testing.assert_allclose(slopes["rna"], [0.05, 0, 0], atol=1e-7)


def test_g_and_early_can_be_arguments():
    call = jax.jit(lambda g, s, early: (g, g(s, early=early)))
    same, values = call(PLAIN, np.array([np.nan, np.nan, 1]), np.array([True, False, False]))
    assert same is PLAIN
    np.testing.assert_allclose(values, [-0.2, np.nan, 0.8], rtol=1e-6)
    values = jax.jit(lambda early: SCORED([[150, 2]] * 2, early=early))(np.array([True, False]))
    np.testing.assert_allclose(values, [-0.2, 0.75], rtol=1e-6)


def test_a_fitted_g_is_the_same_traced_and_not(fit, trial):
    g = fit.transformation
    with jax.enable_x64(True):
        s = jnp.asarray(trial.s.to_numpy())
        assert type(g(s)) is np.ndarray
        np.testing.assert_allclose(jax.jit(g)(s), g(s), atol=1e-12)


def test_a_saved_score_is_applied_and_printed_without_jax():
    script = f"""
import sys, pickle, jaxsurrogate as js
g = pickle.loads(pickle.dumps(js.Transformation.load({str(FILES[1])!r})))
assert abs(g([[150, 2]])[0] - 0.75) < 1e-9 and "cd4" in str(g)
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
