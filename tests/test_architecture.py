import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsurrogate as js

ROOT = Path(js.__file__).parent
LAYERS = [
    "support",
    "data",
    "weighting",
    "learners",
    "estimands",
    "functional",
    "runtime",
    "inference",
    "render",
    "engine",
    "checks",
    "bandwidth",
    "comparison",
    "composite",
    "next_trial",
    "fit",
    "screening",
    "meta",
    "simulation",
    "cli",
]
PURE = {"pandas", "rich", "matplotlib", "os", "pathlib"}
BARRED = dict.fromkeys(("weighting", "learners", "estimands"), PURE) | {"data": {"jax"}}


def parsed(folder):
    for path in sorted(folder.rglob("*.py")):
        name = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        yield name.removesuffix(".__init__"), ast.parse(path.read_text(encoding="utf-8"))


def imported(tree):
    """Every dotted name that a module imports, in functions and for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {name: set(imported(tree)) for name, tree in parsed(ROOT)}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up_the_list_of_layers(layer):
    modules = [name for name in IMPORTS if name.split(".")[1:2] == [layer]]
    found = [name.split(".") for module in modules for name in IMPORTS[module]]
    ours = {name[1] for name in found if name[0] == "jaxsurrogate" and len(name) > 1}
    assert ours
    assert not ours & set(LAYERS[LAYERS.index(layer) + 1 :])
    assert not {name[0] for name in found} & BARRED.get(layer, set())


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} <= set(LAYERS)


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        module: {name if name in IMPORTS else name.rpartition(".")[0] for name in names}
        for module, names in IMPORTS.items()
    }
    assert "jaxsurrogate.fit.report" in graph["jaxsurrogate.fit.evaluate"]
    graphlib.TopologicalSorter(graph).prepare()


def test_every_export_resolves_and_is_documented():
    api = (Path(__file__).parents[1] / "docs/reference/api.md").read_text(encoding="utf-8")
    for name in js.__all__:
        assert getattr(js, name).__doc__
        assert re.search(rf"^::: jaxsurrogate\.(\w+\.)*{name}$", api, re.MULTILINE)


def test_importing_changes_no_jax_setting_and_loads_nothing_heavy():
    script = """
import contextlib, sys, jaxsurrogate, jaxsurrogate.cli.main
with contextlib.suppress(SystemExit):
    jaxsurrogate.cli.main.main(["evaluate", "--help"])
assert not {"jax", "pandas"} & set(sys.modules)
import jax
before = dict(jax.config.values)
jaxsurrogate.evaluate
assert not {"matplotlib", "optax", "jinja2", "scipy.stats"} & set(sys.modules)
from jaxsurrogate import *
assert before.items() <= jax.config.values.items()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
