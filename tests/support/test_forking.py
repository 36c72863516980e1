"""JAX cannot run in a process that was forked after it started."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")

SCRIPT = """
import json, multiprocessing, os, sys
import numpy as np
import jaxsurrogate as js

def in_a_fork(call):
    ours, theirs = multiprocessing.Pipe()
    def work():
        try:
            theirs.send(float(call()))
        except Exception as error:
            theirs.send(f"{type(error).__name__}: {error}")
    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    answer = ours.recv() if ours.poll(120) else sys.exit(worker.kill() or "A worker hangs.")
    worker.join()
    return answer

columns = {"outcome": "y", "surrogate": "s", "arm": "a"}
trial, ones = js.simulate("base", n=2000), np.ones(2000)
mean = lambda: js.infer(lambda w: w @ np.arange(3.0) / w.sum(), 3).value
js.infer
found = {"before JAX has started": in_a_fork(mean)}
fit, estimator = js.evaluate(trial, **columns), js.estimator(trial, **columns)
path = os.path.join(sys.argv[1], "g.json")
fit.transformation.save(path)
estimands = js.Estimands(*np.ones(len(js.Estimands._fields)))
calls = {
    "evaluate": lambda: js.evaluate(trial, **columns),
    "own g": lambda: js.evaluate(trial, **columns, transformation=sys.modules["jax"].numpy.tanh),
    "screen": lambda: js.screen(trial, **columns),
    "meta": lambda: js.meta_analysis(trial.assign(t=trial.index % 8), **columns, trial="t"),
    "study": lambda: js.study("base", n=200, replications=2, checkpoint=path + "2"),
    "infer": mean,
    "a fit's method": lambda: fit.check_variance(resamples=20),
    "estimator": lambda: estimator(ones),
    "estimands": lambda: estimands.rp(50),
    "functional": lambda: js.functional.power(0.3, 50),
    "saved g": lambda: js.Transformation.load(path)(0.5) - fit.transformation(0.5),
    "a new trial": lambda: js.Transformation.load(path).test(trial, arm="a"),
}
print(json.dumps(found | {name: in_a_fork(call) for name, call in calls.items()}))
"""


@pytest.mark.slow
def test_a_forked_worker_is_told_to_spawn_unless_it_needs_no_running_jax(tmp_path):
    ran = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    found = json.loads(ran.stdout)
    assert (found.pop("before JAX has started"), found.pop("saved g")) == (1, 0)
    assert len(found) == 11
    for name, answer in found.items():
        assert answer.startswith("RuntimeError: ") and '"spawn"' in answer, (name, answer)
