"""Which program a call runs, and when it comes from memory or from disk."""

import gc
import os
import pickle
import subprocess
import sys
import weakref
from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxsurrogate.runtime import compiling, signature
from jaxsurrogate.runtime.batching import Batching, map_batch
from jaxsurrogate.runtime.compiling import compiled
from jaxsurrogate.runtime.foreign import Foreign
from jaxsurrogate.runtime.store import chosen_store
from jaxsurrogate.support.problems import InputError

X = np.array([1.0, 4.0])
# The second process must find LAPACK without having lowered a call to it.
SCRIPT = """
import jax, numpy as np
from jaxsurrogate.runtime import compiling
def solve(a):
    return jax.numpy.linalg.solve(a, a[0] + 1)
solve.__module__, compiling.solve = compiling.__name__, solve
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name="", **_: traced.append("solve" in fun_name)
)
before = dict(jax.config.values)
print(*compiling.compiled(solve)(np.diag([2.0, 4.0])), any(traced))
assert before.items() <= jax.config.values.items()
"""


def apply(function, x):
    return function(x)


@pytest.fixture
def own(monkeypatch, tmp_path):
    """An empty cache, and a way to make a function pass for one of the package's."""
    for name in list(os.environ):
        if name.startswith("JAX") and "CACHE" in name:
            monkeypatch.delenv(name)
    monkeypatch.setenv("JAXSURROGATE_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(signature._SOURCE, "unchanged", lambda: True)

    def adopt(function, name="adopted"):
        def adopted(*args):
            adopt.traces += 1
            return function(*args)

        adopted.__module__, adopted.__qualname__ = compiling.__name__, name
        monkeypatch.setattr(compiling, name, adopted, raising=False)
        return adopted

    adopt.traces = 0
    return adopt


def kept():
    return list(chosen_store().files())


def test_a_second_process_neither_traces_nor_compiles(own, tmp_path):
    env = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run():
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=env, text=True).split()

    assert run() == ["1.5", "0.25", "True"]
    chosen_store().clear()  # JAX's own cache still has the program.
    assert run() == ["1.5", "0.25", "True"]
    assert run() == ["1.5", "0.25", "False"]


def test_a_program_is_loaded_and_one_that_cannot_be_is_replaced(own):
    def roots():  # A new function of the same name is not in memory.
        return list(compiled(own(lambda x: {"root": jnp.sqrt(x)}))(X)["root"])

    assert (roots(), roots(), own.traces) == ([1, 2], [1, 2], 1)
    (path,) = kept()
    chosen_store().write(path.stem, b"not a program")
    assert (roots(), roots(), own.traces) == ([1, 2], [1, 2], 2)


def test_a_batch_is_kept_too(own):
    for _ in range(2):
        square = Partial(own(jnp.square))
        assert list(map_batch(square, np.arange, 5, 1, Batching(2))) == [0, 1, 4, 9, 16]
    assert (own.traces, len(kept())) == (1, 1)


def test_shapes_types_and_static_values_each_have_a_program(own):
    add = compiled(own(jnp.add))
    single = X.astype("float32")
    assert add(single, 1.0).dtype == "float32" and add(single, np.float64(1)).dtype == "float64"
    assert add(X, X).shape == (2,) and add(X[:1], X[:1]).shape == (1,)
    keys = compiled(own(lambda tree: len(*tree), "keys"))
    assert (keys({"a": X}), keys({"ab": X}), len(kept())) == (1, 2, 6)


def test_jax_settings_apply_to_a_program_that_is_already_kept(own):
    spread = compiled(own(lambda x, y: jnp.log(x[None] - y)))
    arguments = X, 2 * X.astype("float32")
    assert np.isnan(spread(*arguments)).all()
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        spread(*arguments)
    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="promotion"):
        spread(*arguments)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="in log"):
        spread(*arguments)
    with jax.default_matmul_precision("highest"):
        spread(*arguments)
    assert len(kept()) == 2
    with jax.disable_jit():
        assert compiled(own(lambda x: float(x[1])))(X) == 4


@pytest.mark.parametrize("part", ["_processor", "_version"])
def test_another_processor_or_version_has_its_own_program(own, monkeypatch, part):
    compiled(own(jnp.sqrt))(X)
    monkeypatch.setattr(signature, "_surroundings", signature._surroundings.__wrapped__)
    monkeypatch.setattr(signature, part, lambda *_: "another")
    compiled(own(jnp.sqrt))(X)
    assert (own.traces, len(kept())) == (2, 2)


def test_a_change_to_the_source_is_noticed(tmp_path):
    (tmp_path / "module.py").write_text("a = 1")
    before = signature._Source(tmp_path)
    assert before.unchanged()
    (tmp_path / "module.py").write_text("a = 12")
    assert not before.unchanged() and signature._Source(tmp_path).digest != before.digest


@pytest.mark.parametrize("name", ["JAXSURROGATE_CACHE", "JAX_ENABLE_COMPILATION_CACHE"])
def test_a_switch_stops_reading_and_writing(own, monkeypatch, name):
    compiled(own(jnp.sqrt))(X)
    monkeypatch.setenv(name, "false")
    compiled(own(jnp.sqrt))(X)
    compiled(own(jnp.sqrt))(X[:1])
    assert (own.traces, len(kept())) == (3, 1)


def test_a_users_function_is_never_kept(own):
    call, ours = compiled(own(apply)), own(jnp.sqrt, "root")
    disguised = wraps(ours)(lambda x: -x)
    assert call(Partial(disguised), X)[1] == -4
    assert call(Partial(Foreign(ours)), X)[1] == 2
    assert compiled(jnp.square)(X)[1] == 16
    assert not kept()


def test_users_functions_do_not_pile_up(own):
    call, alive = compiled(own(apply)), weakref.WeakSet()
    for k in range(20):
        alive.add(function := Foreign(lambda x, k=k: k * x))
        assert call(Partial(function), X)[0] == k
    gc.collect()
    assert len(alive) <= compiling._MOST_FOREIGN < 20


def test_programs_do_not_pile_up_and_one_that_was_dropped_is_loaded(own, monkeypatch):
    call, alive, compile_with = compiled(own(jnp.sum)), weakref.WeakSet(), compiling._compile

    def watched(*args):
        alive.add(program := compile_with(*args))
        return program

    monkeypatch.setattr(compiling, "_compile", watched)
    monkeypatch.setattr(compiling, "_PROGRAMS", compiling._Programs())
    monkeypatch.setattr(compiling, "_MOST_OWN", 8)
    assert [call(np.ones(n)) for n in range(12)] == list(range(12))
    gc.collect()
    assert len(alive) == 8
    assert call(np.ones(1)) == 1 and own.traces == 12


def test_an_option_that_xla_does_not_know_is_tried_once(monkeypatch):
    compile_with, tried = jax.stages.Lowered.compile, []

    def recording(lowered, options):
        tried.append(list(options))
        return compile_with(lowered, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", recording)
    monkeypatch.setattr(compiling, "_unknown_options", set())
    for x in (0.1, 0.3):
        assert compiling.prepare_call(lambda x: 2 * x, (x,), (("xla_of_old", 1),))().item() == 2 * x
    assert tried == [["xla_of_old"], [], []]


def test_functions_do_not_stop_pickling():
    named, local = pickle.loads(pickle.dumps((Foreign(abs), Foreign(lambda x: x))))
    assert named(-2) == 2
    with pytest.raises(InputError, match="could not be pickled"):
        local(1)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="Only a CPU gets compiler options")
def test_a_quickly_compiled_program_is_another_only_for_small_arguments(own):
    total = own(jnp.sum)
    for values, programs in ((X, 2), (np.ones(compiling._SMALL), 3)):
        assert (
            compiled(total, quick_compile=True)(values) == compiled(total)(values) == values.sum()
        )
        assert len(kept()) == programs


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="Only Linux counts mappings")
def test_programs_are_dropped_before_the_memory_mappings_run_out(own, monkeypatch):
    call, lengths = compiled(own(lambda x: jnp.sort(jnp.cumsum(x)).sum())), range(2, 22)
    monkeypatch.setattr(compiling, "_PROGRAMS", compiling._Programs())
    call(np.ones(1))
    gc.collect()
    start = compiling.mappings_in_use()
    call(np.ones(100))
    each = compiling.mappings_in_use() - start
    monkeypatch.setattr(compiling, "_MAPPINGS_SHARE", start + 5 * each)
    assert [call(np.ones(n)) for n in lengths] == [n * (n + 1) / 2 for n in lengths]
    assert each > 0 and compiling.mappings_in_use() < start + 10 * each


def test_a_program_that_is_compiled_ahead_is_traced_once_and_its_failure_is_not_kept(
    own, monkeypatch
):
    root = compiled(own(jnp.sqrt))
    root.compile_ahead(0 * X)
    assert (list(root(X)), own.traces, len(kept())) == ([1, 2], 1, 1)
    with monkeypatch.context() as patch:
        patch.setattr(compiling, "_compile", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            root.compile_ahead(X[:1])
            root(X[:1])
    assert list(root(X[:1])) == [1]


def test_under_a_transformation_the_function_itself_is_called(own):
    assert jax.grad(compiled(own(jnp.square)))(3.0) == 6 and not kept()
