"""The staged derivatives against those of θ as one function, and the programs that they share."""

import jax
import numpy as np
import pytest
from common import YSA
from numpy.testing import assert_allclose

import jaxsurrogate as js
from jaxsurrogate.engine.first_order import first_order
from jaxsurrogate.estimands.theta import theta
from jaxsurrogate.runtime import compiling
from jaxsurrogate.runtime.compiling import compiled

CENSORED = {"outcome": None, "time": "time", "event": "event", "landmark": 1, "horizon": 3}


@pytest.mark.parametrize(
    ("setting", "options"),
    [
        ("continuous", {}),
        pytest.param("clusters", {"cluster": "cluster"}, marks=pytest.mark.slow),
        pytest.param("survival", CENSORED | {"method": "paper"}, marks=pytest.mark.slow),
    ],
)
def test_the_stages_give_the_central_differences_of_theta(setting, options):
    setup = js.estimator(js.simulate(setting, n=2000), **YSA | options)._setup
    found = first_order(setup.plan, setup.ones, setup.bandwidth)
    direction = setup.ones * np.random.default_rng(0).normal(size=len(setup.ones))
    turn, step = np.array([1.0, -2.0]), 1e-5
    up, here, down = (
        compiled(theta, quick_compile=True)(
            setup.plan, setup.ones + x * direction, setup.bandwidth * np.exp(x * turn)
        )
        for x in (step, 0, -step)
    )
    for k, value in enumerate(found.value):
        assert_allclose(value, here[k], rtol=1e-9)
        moved = found.jacobian[k] @ direction + found.slope[k] @ turn
        assert_allclose(moved, (up[k] - down[k]) / (2 * step), rtol=1e-4, atol=1e-7)


def test_another_size_or_design_reuses_the_middle(fit, monkeypatch):
    middles, prepare = set(), compiling.prepare_call

    def recorded(function, args, options):
        if function.__name__ == "_middle":
            leaves, structure = jax.tree.flatten(args)
            middles.add((structure, tuple(map(np.shape, leaves))))
        return prepare(function, args, options)

    monkeypatch.setattr(compiling, "prepare_call", recorded)
    js.evaluate(js.simulate("continuous", n=2000), **YSA)
    js.evaluate(js.simulate("continuous", n=300), **YSA)
    js.evaluate(js.simulate("survival", n=2000), **YSA | CENSORED)
    assert len(middles) == 1
