"""The library under JAX's strict settings, and its float32 programs on other platforms."""

import re

import jax
import pytest
from common import YSA

import jaxsurrogate as js
from jaxsurrogate.runtime import compiling


@pytest.fixture
def lowered(monkeypatch):
    """Each program that is compiled, as it is lowered for a TPU and for CUDA."""
    programs, build = {}, compiling._program

    def record(signature, name=""):
        def flat(*arrays):
            return signature.function(*jax.tree.unflatten(signature.structure, arrays))

        if any(dtype == "float32" for _, dtype, *_ in signature.leaves):
            exported = jax.export.export(jax.jit(flat), platforms=["tpu", "cuda"])
            programs[signature.function.__name__] = exported(*signature.shapes()).mlir_module()
        return build(signature, name)

    monkeypatch.setattr(compiling, "_program", record)
    return programs


@pytest.mark.slow
def test_float32_is_strict_and_holds_no_float64_on_accelerators(trial, lowered):
    options = {"precision": "float32", "bandwidth": "cv", "se": "perturbation", "resamples": 8}
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        single = js.evaluate(trial, **YSA, **options)
    double = js.evaluate(trial, **YSA, bandwidth="cv")
    assert single.pte.value == pytest.approx(double.pte.value, abs=0.05 * double.pte.se)
    assert {"_sums", "_middle", "_to_patients", "run_search", "_map_chunk"} <= set(lowered)
    assert not [name for name, text in lowered.items() if re.search(r"[<x]f64>", text)]


@pytest.mark.slow
def test_the_search_for_a_bandwidth_makes_no_nan(trial):
    with jax.debug_nans(True):
        checked = js.evaluate(trial, **YSA, bandwidth="cv")
    usual = js.evaluate(trial, **YSA, bandwidth="cv")
    assert checked.pte.value == pytest.approx(usual.pte.value, rel=1e-6)
