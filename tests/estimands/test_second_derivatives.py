"""Second derivatives of θ, against central differences of its first."""

import jax
import numpy as np
import pytest
from common import YSA

import jaxsurrogate as js

N = 280
TWO = {"surrogate": ["s", "s2"]}
DROPOUT = {"time": "time", "event": "event", "outcome": None, "landmark": 1, "horizon": 3}
DESIGNS = {
    "two markers, binary outcome": TWO | {"outcome": "cured"},
    "two markers, paper": TWO | {"method": "paper"},
    "everything": TWO
    | {"outcome": "gappy", "missing": "weight", "covariates": ["x"], "cluster": "site"},
    "dropout": DROPOUT | {"censoring": "marker"},
}


@pytest.fixture(scope="module")
def patients():
    frame, generator = js.simulate("continuous", n=N, seed=0), np.random.default_rng(0)
    death = 1 + generator.exponential(3 * np.exp(frame.s / 2))
    leaving = 1 + generator.exponential(6, N)
    return frame.assign(
        s2=generator.normal(size=N) + 0.3 * frame.y,
        x=generator.normal(size=N),
        cured=frame.y > frame.y.median(),
        gappy=frame.y.mask(generator.random(N) < 0.2),
        site=np.arange(N) // 4,
        time=np.minimum(death, leaving),
        event=death < leaving,
    )


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("mode", ["hessian", "forward", "reverse"])
def test_second_derivatives_in_the_weights_and_the_bandwidth(patients, design, mode):
    theta = js.estimator(patients, **YSA | DESIGNS[design], repeats=1)
    direction = np.random.default_rng(1).normal(size=theta.n)

    def along(t):
        found = theta(1 + t * direction, theta.bandwidth * (1 + t))
        return found.pte + found.rp(50)

    first = jax.jacfwd(along) if mode == "forward" else jax.grad(along)
    second = jax.grad if mode == "reverse" else jax.jacfwd
    with jax.enable_x64(True):
        both = jax.jit(lambda t: (first(t), second(first)(t)))
        # A learned score moves patients across knots, where g has kinks, so the step is short.
        step = 1e-6
        expected = (both(step)[0] - both(-step)[0]) / (2 * step)
        assert float(both(0.0)[1]) == pytest.approx(float(expected), rel=1e-4)
