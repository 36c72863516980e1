"""float32 against float64, at bandwidths where the roughness penalty dwarfs the data."""

import jax
import numpy as np
import pytest
from common import YSA

import jaxsurrogate as js


@pytest.mark.slow
@pytest.mark.parametrize("knots", [48, 1000])
def test_values_and_derivatives_agree_at_every_bandwidth(knots):
    theta = js.estimator(js.simulate("continuous", n=2000), **YSA, knots=knots, repeats=1)
    pte = jax.jit(jax.value_and_grad(lambda w, h: theta(w, h).pte, (0, 1)))
    for h in (0.05, 0.3, 1.5, 10.0, 100.0):
        with jax.enable_x64(True):
            double = jax.tree.map(np.asarray, pte(np.ones(theta.n), np.float64(h)))
        value, (influence, slope) = jax.tree.map(np.asarray, pte(np.ones(theta.n, "f4"), h))
        se = np.linalg.norm(double[1][0])
        assert value.dtype == np.float32
        assert abs(value - double[0]) < 1e-3 * se
        assert np.linalg.norm(influence - double[1][0]) < 1e-3 * se
        assert abs(slope - double[1][1]) * h < 1e-3 * se


@pytest.mark.slow
def test_traced_arguments_that_would_be_refused_give_nan(trial):
    theta = js.estimator(trial, **YSA, repeats=1)
    pte, ones = jax.jit(lambda w, h: theta(w, h).pte), np.ones(theta.n)
    assert np.isfinite(pte(ones, 0.3))
    assert np.isnan([pte(ones, 0.0), pte(ones, -0.3), pte(np.append(-1, ones[1:]), 0.3)]).all()
