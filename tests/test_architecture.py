import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsurrogate as js

ROOT = Path(js.__file__).parent
LAYERS = [
    "support",
    "core",
    "runtime",
    "data",
    "inference",
    "engine",
    "transformation",
    "analysis",
    "simulation",
    "report",
    "cli",
]
BARRED = {"core": {"pandas", "rich", "matplotlib", "os", "pathlib"}, "data": {"jax"}}


def imports(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up_the_list_of_layers(layer):
    found = list(imports(layer))
    ours = {name[1] for name in found if name[0] == "jaxsurrogate" and len(name) > 1}
    assert ours
    assert not ours & set(LAYERS[LAYERS.index(layer) + 1 :])
    assert not {name[0] for name in found} & BARRED.get(layer, set())


def test_every_export_resolves_and_is_documented():
    api = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in js.__all__:
        assert getattr(js, name).__doc__
        assert f"::: jaxsurrogate.{name}\n" in api


def test_importing_changes_no_jax_setting_and_loads_nothing_heavy():
    script = """
import sys, jaxsurrogate, jaxsurrogate.cli.main
assert not {"jax", "pandas"} & set(sys.modules)
import jax
before = dict(jax.config.values)
jaxsurrogate.evaluate
assert not {"matplotlib", "optax", "jinja2", "scipy.stats"} & set(sys.modules)
from jaxsurrogate import *
assert before.items() <= jax.config.values.items()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
