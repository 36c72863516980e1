"""Fits and θ inside a user's own program."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import YSA
from scipy import stats

import jaxsurrogate as js


@pytest.fixture(scope="module")
def theta(trial):
    return js.estimator(trial, **YSA)


def test_theta_takes_a_pair_of_traced_bandwidths(trial, theta):
    with jax.enable_x64(True):
        found = float(jax.jit(lambda *pair: theta(jnp.ones(theta.n), pair).pte)(0.2, 0.3))
    assert found == pytest.approx(js.evaluate(trial, **YSA, bandwidth=(0.2, 0.3)).pte.value)


def test_theta_inside_infer_may_also_be_called_on_an_array_from_outside(theta, fit):
    ones = jnp.ones(theta.n)
    found = js.infer(lambda weights: theta(weights).delta - theta(ones).delta, theta.n)
    assert found.value == pytest.approx(0, abs=1e-5)
    assert found.se == pytest.approx(fit.delta.se)


def test_rp_of_a_float64_result_keeps_its_digits(theta):
    found = theta(np.ones(theta.n))
    on_g, on_y = stats.norm.cdf(50**0.5 * np.asarray(found.effect_sizes)[0] - stats.norm.isf(0.025))
    assert found.rp(50).dtype == np.float64
    assert float(found.rp(50)) == pytest.approx(on_g / on_y, rel=1e-12)


def test_an_estimate_formats_as_its_value(fit):
    assert f"{fit.pte:.2f}".startswith(f"{fit.pte.value:.2f}")


def test_a_fit_with_devices_and_an_optimiser_can_be_pickled(trial):
    own = {"devices": jax.devices(), "bandwidth_optimizer": optax.sgd(0.5)}
    fit = js.evaluate(trial, **YSA, method="paper", bandwidth="cv", **own)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.to_frame().equals(fit.to_frame())
    assert copy.sample_size().n == fit.sample_size().n


def test_a_transformation_may_close_over_data_that_change(trial):
    cut = np.zeros(())

    def above(s):
        return 1.0 * (s > cut)

    for cut[...] in (3.0, 5.0):
        expected = np.diff(above(trial.s).groupby(trial.a).mean())[0]
        fit = js.evaluate(trial, **YSA, transformation=above)
        assert fit.delta_g.value == pytest.approx(expected)


@pytest.mark.slow
def test_a_loss_may_close_over_data_that_change(trial):
    level = {}

    def loss(y, g, treated, weights):
        return jnp.average((y - g) ** 2, weights=weights) + level["now"]

    found = []
    for level["now"] in (0.0, 1.0):
        fit = js.evaluate(trial, **YSA, method="paper", bandwidth="cv", bandwidth_loss=loss)
        found.append(fit.bandwidth_selection.loss([0.5])[0])
    assert found[1] - found[0] == pytest.approx(1)
