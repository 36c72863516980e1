"""The bounded search and its implicit derivative, on functions whose minima are known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxsurrogate.inference.minimise import MAX_STEPS, as_minimiser, minimise

LINE = np.linspace(-2, 1.5, 15)


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64(True):
        yield


def search(objective, size=1, optimizer=None):
    return jax.jit(partial(minimise, objective, size=size, optimizer=optimizer))(LINE)


def skewed(x, centre=0.37):
    """Least at `centre`, and no parabola."""
    return jnp.sum(jnp.exp(x - centre) - x)


def test_the_units_of_the_objective_do_not_matter():
    def found(scale):
        return minimise(lambda x: scale * skewed(x), jnp.asarray(LINE), 1)

    result = jax.jit(jax.vmap(found))(np.array([1e-12, 1.0, 1e12]))
    np.testing.assert_allclose(result.point, 0.37, atol=1e-5)
    assert result.converged.all()
    assert np.isfinite(result.visited[1]).sum(1).max() < 10


def test_the_deeper_valley_wins_though_the_scan_favours_the_other():
    def valleys(x):
        return jnp.minimum((x[0] - 1) ** 2, 4 * (x[0] + 1.125) ** 2 - 0.02)

    result = search(valleys)
    points, values = result.scanned
    assert points[values.argmin(), 0] == pytest.approx(1)
    assert result.point[0] == pytest.approx(-1.125, abs=1e-5)


def test_a_coordinate_stops_on_its_bound_while_the_other_goes_on():
    result = search(lambda x: (x[0] - 3) ** 2 + (x[1] - 0.2 * x[0]) ** 2, size=2)
    assert result.point[0] == LINE[-1] and result.converged
    assert result.point[1] == pytest.approx(0.3, abs=1e-5)


def test_values_that_are_not_finite_are_avoided():
    result = search(lambda x: jnp.sum(x - 0.1 * jnp.log(x + 0.01)))
    assert result.point[0] == pytest.approx(0.09, abs=1e-5) and result.converged


@pytest.mark.parametrize("optimizer", [optax.sgd(0.5), optax.adam(0.03), optax.lbfgs()])
def test_any_optax_optimiser(optimizer):
    result = search(skewed, optimizer=optimizer)
    assert result.point[0] == pytest.approx(0.37, abs=5e-3) and result.converged


@pytest.mark.parametrize("rate", [1e-6, 50.0])
def test_a_poor_optimiser_says_so_and_is_no_worse_than_the_scan(rate):
    result = search(skewed, optimizer=optax.sgd(rate))
    assert not result.converged
    assert np.isfinite(result.visited[1]).sum() == MAX_STEPS
    assert skewed(result.point) <= result.scanned[1].min() + 1e-12


@pytest.mark.parametrize(("a", "slopes"), [(0.5, [1.0, 0.5]), (2.0, [0.0, 0.0])])
def test_the_implicit_derivative(a, slopes):
    """The minimum is at (a², a² / 2) until the first coordinate meets its bound."""

    def best(a):
        def objective(x):
            return (x[0] - a**2) ** 2 + (x[1] - x[0] / 2) ** 2

        line = jnp.asarray(LINE)
        return as_minimiser(objective, line, lambda: minimise(objective, line, 2).point, 2)

    np.testing.assert_allclose(jax.jit(jax.jacrev(best))(a), slopes, atol=1e-9)
