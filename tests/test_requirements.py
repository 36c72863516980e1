"""The minimum versions that the project declares."""

import tomllib
from importlib.metadata import requires, version
from pathlib import Path

import pytest
from packaging.requirements import Requirement


def test_the_oldest_jax_and_optax_accept_the_other_minimum_versions():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    declared = map(Requirement, project["dependencies"])
    least = {each.name: next(iter(each.specifier)).version for each in declared}
    if version("jax") != least["jax"]:
        pytest.skip("Only the oldest JAX can say what it needs.")
    oldest = [name for name in ("jax", "jaxlib", "optax") if version(name) == least[name]]
    needs = [Requirement(text) for name in oldest for text in requires(name)]
    shared = [each for each in needs if each.name in least and each.marker is None]
    assert {"numpy", "scipy"} <= {each.name for each in shared}
    assert [str(each) for each in shared if least[each.name] not in each.specifier] == []
