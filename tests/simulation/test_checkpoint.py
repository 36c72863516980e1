from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.engine.options import Options
from jaxsurrogate.engine.scoring import ScoreModel
from jaxsurrogate.simulation import Clusters, Missing
from jaxsurrogate.simulation import study as runner
from jaxsurrogate.simulation.checkpoint import fingerprints
from jaxsurrogate.simulation.settings import find_setting


def changed(**parts):
    return {"setting": replace(find_setting("base"), **parts)}


def capped(limit):
    def loss(y, g, treated, weights):
        return jnp.sum(weights * jnp.minimum((y - g) ** 2, limit))

    return {"bandwidth": "cv", "bandwidth_loss": loss}


def squashed(limit):
    model = ScoreModel(lambda w, x: jnp.tanh(x @ w / limit), np.zeros(6), optax.sgd(0.1))
    return {"setting": "markers", "score": model}


@pytest.mark.parametrize(
    ("key", "request_with"),
    [
        ("weights", lambda k: {"weights": stats.gamma(k)}),
        ("weights", lambda k: {"weights": lambda generator, shape: generator.gamma(k, 1, shape)}),
        ("transformation", lambda k: {"transformation": lambda s: np.minimum(s, 2 + k)}),
        ("bandwidth_loss", capped),
        ("bandwidth_optimizer", lambda k: {"bandwidth": "cv", "bandwidth_optimizer": optax.sgd(k)}),
        ("score", squashed),
        ("setting", lambda k: changed(treated_mean=lambda s: np.minimum(s, 3 + k))),
        ("setting", lambda k: changed(treated_marker=stats.truncnorm(-9, 6 + k / 2))),
        ("setting", lambda k: changed(clusters=Clusters(outcome=k / 10))),
        ("setting", lambda k: changed(missing=Missing(lambda each: (each["s"] > k) / 2))),
    ],
)
def test_a_checkpoint_tells_functions_apart_by_what_they_compute(
    key, request_with, tmp_path, monkeypatch
):
    monkeypatch.setattr(runner, "replicate", lambda trials, *_: [{} for _ in trials])
    call = {"setting": "base", "n": 100, "replications": 2, "checkpoint": tmp_path / "study.json"}
    js.study(**call | request_with(1))
    monkeypatch.setattr(runner, "replicate", None)
    js.study(**call | request_with(1))
    with pytest.raises(js.InputError, match=f"another study: its {key} is"):
        js.study(**call | request_with(2))


def test_the_same_function_under_another_name_has_the_same_fingerprint():
    functions = np.tanh, lambda s: np.sinh(s) / np.cosh(s), np.arctan
    marks = [fingerprints(find_setting("base"), 20, Options(transformation=g)) for g in functions]
    assert marks[0] == marks[1] != marks[2]


def test_a_checkpoint_tells_the_two_endpoints_apart():
    survival, rmst = (fingerprints(find_setting(x), 100, Options()) for x in ("survival", "rmst"))
    assert survival != rmst
