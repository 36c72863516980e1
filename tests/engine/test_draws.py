"""The control variate against exact refits, weights drawn on the device, and θ as a pytree."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import YSA

import jaxsurrogate as js
from jaxsurrogate.engine import draws
from jaxsurrogate.inference.weights import make_scheme
from jaxsurrogate.runtime import batching, compiling

X = np.random.default_rng(0).gamma(2, size=60)


def mean(weights):
    return weights @ X / weights.sum()


def test_the_control_variate_stays_close_to_exact_refits_of_the_same_weights(trial):
    fast = js.evaluate(trial, **YSA, se="bootstrap", resamples=300)
    counts = make_scheme("bootstrap", trial.a.to_numpy(), 300, 0).rows(0, 300)
    exact = js.evaluate(trial, **YSA, weights=counts)
    assert (fast.settings["refit"], exact.settings["refit"]) == ("control_variate", "exact")
    assert fast.to_frame().se.to_numpy() == pytest.approx(exact.to_frame().se, rel=0.02)
    # The tangent alone is off by more than this.
    assert 0 < (fast.draws.pte - exact.draws.pte).std() < 0.08 * exact.pte.se
    fewer = js.evaluate(trial, **YSA, se="bootstrap", resamples=21)
    assert fewer.draws.to_numpy() == pytest.approx(fast.draws[:21].to_numpy(), rel=1e-12)


@pytest.mark.slow
def test_the_control_variate_does_not_depend_on_the_chunks(trial):
    usual, odd = (
        js.evaluate(trial, **YSA, se="bootstrap", resamples=90, chunk_size=k) for k in (None, 12)
    )
    assert odd.draws.to_numpy() == pytest.approx(usual.draws.to_numpy(), rel=1e-9)


def test_refits_are_exact_where_the_error_would_show(trial, fit, monkeypatch):
    def refit(data, **options):
        return js.evaluate(data, **YSA, se="bootstrap", resamples=10, **options).settings["refit"]

    assert fit.settings["refit"] is None
    assert refit(trial, refit="exact") == "exact"
    assert refit(trial.assign(y=trial.y - 0.8 * fit.delta.value * trial.a)) == "exact"
    monkeypatch.setattr(draws, "LARGEST_ERROR", 0.01)
    assert refit(trial) == "exact"


@pytest.mark.parametrize(
    "options", [{"se": "jackknife"}, {"weights": np.ones((2, 2000))}, {"method": "paper"}]
)
def test_the_control_variate_is_refused_where_refits_must_be_exact(trial, options):
    with pytest.raises(js.InputError, match=next(iter(options))):
        js.evaluate(trial, **YSA, refit="control_variate", **options)


def test_a_jax_sampler_gets_a_key_for_each_draw_whatever_the_chunks():
    seed = 2**40 + 5
    with jax.enable_x64(True):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), jnp.arange(70))
        weights = np.asarray(jax.vmap(lambda key: jax.random.exponential(key, (60,)))(keys))
    for size in (None, 7):
        how = {"resamples": 70, "seed": seed, "chunk_size": size}
        result = js.infer(mean, 60, weights=jax.random.exponential, **how)
        assert result.draws == pytest.approx(weights @ X / weights.sum(1))
        assert result.warnings == ()


@pytest.mark.parametrize(
    ("sampler", "cause"),
    [
        (jax.random.normal, "not negative"),
        (lambda key, shape: jax.random.exponential(key, (3,)), "gave shape"),
        (lambda key, shape: jax.random.gamma(key, shape=shape), r"weights\(key, shape\)"),
    ],
)
def test_a_bad_sampler_is_refused(sampler, cause):
    with pytest.raises(js.InputError, match=cause):
        js.infer(mean, 60, weights=sampler, resamples=10)


def test_a_law_that_ignores_its_generator_is_not_frozen_by_tracing():
    own = np.random.default_rng(0)
    result = js.infer(mean, 60, weights=lambda _, shape: jnp.asarray(own.exponential(size=shape)))
    assert result.se == pytest.approx(X.std() / 60**0.5, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"weights": jax.random.exponential, "precision": "float32", "chunk_size": 8},
        {"se": "bootstrap", "refit": "control_variate"},
    ],
    ids=["sampler", "control variate"],
)
def test_the_programs_lower_for_cuda_and_tpu(trial, monkeypatch, options):
    """Lowering needs no such hardware, and says nothing of compiling or running there."""
    calls, original = {}, compiling.prepare_call

    def recorded(function, args, *more):
        calls.setdefault(function.__name__, (function, args))
        return original(function, args, *more)

    monkeypatch.setattr(batching, "prepare_call", recorded)
    monkeypatch.setattr(compiling, "prepare_call", recorded)
    js.evaluate(trial, **YSA, resamples=10, **options)
    assert {"_middle", "_map_chunk"} <= set(calls)
    if "weights" in options:  # Only the draws' numbers go to the device with each chunk.
        assert [x.dtype for x in jax.tree.leaves(calls["_map_chunk"][1][2])] == [np.int32]
    for name in {"_sums", "_middle", "_to_patients", "_map_chunk"} & set(calls):
        function, args = calls[name]
        leaves, structure = jax.tree.flatten(args)
        flat = jax.jit(lambda *x, f=function, s=structure: jax.tree.leaves(f(*s.unflatten(x))))
        with jax.enable_x64("precision" not in options):
            exported = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves)
        assert exported.platforms == ("cuda", "tpu")
        assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_estimators_share_one_compilation_and_stack(trial):
    trials = [trial, js.simulate("2b", n=2000, seed=1)]
    thetas, traces = [js.estimator(each, **YSA) for each in trials], []

    @jax.jit
    def pte(theta):
        traces.append(theta)
        return theta(jnp.ones(theta.n)).pte

    expected = [js.evaluate(each, **YSA).pte.value for each in trials]
    assert [float(pte(each)) for each in thetas] == pytest.approx(expected, rel=1e-3)
    assert len(traces) == 1
    stacked = pickle.loads(pickle.dumps(js.Estimator.stack(thetas)))
    assert np.asarray(jax.vmap(pte)(stacked)) == pytest.approx(expected, rel=1e-3)
    with pytest.raises(js.InputError, match="vmap"):
        stacked(np.ones(2000))
    with pytest.raises(js.InputError, match="1,990 weights"):
        js.Estimator.stack([thetas[0], js.estimator(trial[:1990], **YSA)])
