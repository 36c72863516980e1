import json
from pathlib import Path

import pytest
import released_program as program

import jaxsurrogate as js

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "names_v1.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return program.results(tmp_path_factory.mktemp("released"))


def test_every_released_name_is_still_there_and_in_its_place(found, command):
    names = set(program.names(found, lambda *arguments: command(*arguments)[1]))
    assert [name for name in RELEASED if name not in names] == []


@pytest.mark.parametrize("path", program.CLASS_PATHS)
def test_a_documented_path_leads_to_the_exported_class(found, path):
    kind = program.class_at(path)
    assert kind is getattr(js, path.rpartition(".")[2])
    assert any(isinstance(result, kind) for result in found.values())


def test_every_released_flag_of_an_analysis_takes_its_value(command, trial_file, fit):
    flags = ["--no-bandwidth-per-arm", "--no-selection-se", "--no-two-sided", "--no-progress"]
    flags += ["--no-discrete", "--n-bar", "50,100,150", "--chunk-size", 8]
    for name, value in program.EVERY.items():
        if isinstance(value, str | int | float) and not isinstance(value, bool):
            flags += [f"--{name.replace('_', '-')}", value]
    printed = json.loads(command("evaluate", trial_file[0], *flags, "--json")[1])
    assert printed["pte"]["ci"] == pytest.approx(fit.pte.ci)
