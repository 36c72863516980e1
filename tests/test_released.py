import json
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import released_program as program

import jaxsurrogate as js

FIXTURES = Path(__file__).parent / "fixtures"
# What the third release's manual, API page and notebooks import from below the package.
TAUGHT_PATHS = [f"simulation.{name}" for name in program.SETTING_PARTS]
TAUGHT_PATHS += ["analysis.conclusion.Conclusion", "support.arrays.pad_patients"]


def fixture_json(name):
    return json.loads((FIXTURES / name).read_text("utf-8"))


def shape(value):
    """The path to each plain value of some JSON, with its type."""
    if isinstance(value, dict):
        return {(key, *path) for key, each in value.items() for path in shape(each)}
    if isinstance(value, list):
        return {("[]", *path) for each in value for path in shape(each)}
    return {(type(value).__name__,)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("released")


@pytest.fixture(scope="module")
def found(folder):
    return program.results(folder)


def test_every_released_name_is_still_there_and_in_its_place(found, command):
    names = set(program.names(found, lambda *arguments: command(*arguments)[1]))
    assert [name for name in fixture_json("names_v1.json") if name not in names] == []


@pytest.mark.slow
def test_so_is_every_name_of_the_second_release(found, command):
    released = fixture_json("names_v2.json")
    everything = found | program.later_results(found)
    names = set(program.names(everything, lambda *arguments: command(*arguments)[1]))
    assert [name for name in released if name not in names] == []


@pytest.mark.slow
def test_so_is_every_name_of_the_third_release(found, folder, command):
    names = set(program.third_names(found, folder, lambda *arguments: command(*arguments)[1]))
    assert [name for name in fixture_json("names_v3.json") if name not in names] == []


@pytest.mark.parametrize("name", program.SAVED_RESULTS)
def test_a_result_of_the_third_release_keeps_every_key_and_type(name):
    saved = fixture_json(name)
    today = json.loads(json.dumps(program.SAVED_RESULTS[name]().to_dict(), allow_nan=False))
    assert saved["format"] == 1
    assert shape(saved) - shape(today) == set()


@pytest.mark.parametrize("source", ["meta", "score"])
def test_a_transformation_of_the_third_release_opens_whole_and_predicts(source):
    name = f"transformation_v3_{source}.json"
    saved, g = fixture_json(name), js.Transformation.load(FIXTURES / name)
    assert saved["version"] == 3 and g.to_dict() == saved

    new = js.simulate("markers" if source == "score" else "base", n=2000, seed=1)
    if source == "score":
        score = saved["score"]
        marker = score["intercept"] + new[score["names"]] @ score["coefficients"]
    else:
        marker = new.s
    # The file lists the treated patients' mean outcome at each knot first.
    at_knots = saved["prediction"]["treated_mean"][: len(saved["knots"])]
    mean = np.interp(marker, saved["knots"], at_knots)
    predicted = g.test(new, arm="a").predicted
    expected = mean[new.a == 1].mean() - mean[new.a == 0].mean()
    assert predicted.marker_only.value == pytest.approx(expected)
    assert (predicted.across_trials is not None) == (source == "meta")


def test_a_study_of_the_third_release_resumes_and_goes_on(tmp_path):
    name = "checkpoint_v1_release3.json"
    path = Path(shutil.copy(FIXTURES / name, tmp_path))
    cells = fixture_json(name)["cells"]
    saved = [each["delta"]["pte"][0] for cell in cells.values() for each in cell["records"]]

    def estimates(settings, replications):
        rows = js.study(settings, 2000, replications, seed=1, checkpoint=path).replicates
        return rows.value[rows.estimand == "pte"].tolist()

    assert estimates(program.STUDIED, 2) == saved
    assert path.read_bytes() == (FIXTURES / name).read_bytes()
    *earlier, added = estimates("base", 3)
    assert earlier == saved[:2] and added not in saved


def test_a_released_study_of_several_markers_goes_on_with_its_linear_score(tmp_path):
    content, path = fixture_json("checkpoint_v1_release3.json"), tmp_path / "study.json"
    released = content["cells"]["markers robust"]["records"].pop()["delta"]["pte"][0]
    path.write_text(json.dumps(content), "utf-8")
    for score in (None, None, "linear"):
        study = js.study("markers", 2000, 2, seed=1, checkpoint=path, score=score)
        pte = study.replicates.value[study.replicates.estimand == "pte"]
        assert pte.iloc[1] == pytest.approx(released, rel=1e-6)
        assert "was linear" in study.warnings[0].message
    with pytest.raises(js.InputError, match="its score"):
        js.study("markers", 2000, 2, seed=1, checkpoint=path, score="additive")


def test_a_study_of_the_second_release_resumes_without_refitting(tmp_path):
    saved = (FIXTURES / "checkpoint_v1_release2.json").read_text("utf-8")
    (tmp_path / "study.json").write_text(saved, "utf-8")
    resumed = js.study("base", 2000, 3, seed=1, checkpoint=tmp_path / "study.json").to_frame()
    fresh = js.study("base", 2000, 3, seed=1).to_frame()
    assert (tmp_path / "study.json").read_text("utf-8") == saved
    assert resumed.bias.tolist() == pytest.approx(fresh.bias.tolist(), rel=1e-6)


@pytest.mark.parametrize("path", program.CLASS_PATHS)
def test_a_documented_path_leads_to_the_exported_class(found, path):
    kind = program.class_at(path)
    assert kind is getattr(js, path.rpartition(".")[2])
    assert any(isinstance(result, kind) for result in found.values())


@pytest.mark.parametrize("path", fixture_json("paths_v3.json"))
def test_a_module_of_the_third_release_still_gives_its_export(path):
    assert program.class_at(path) is getattr(js, path.rpartition(".")[2])


@pytest.mark.parametrize("path", TAUGHT_PATHS)
def test_a_path_that_the_third_manual_taught_still_imports(path):
    assert program.class_at(path).__name__ == path.rpartition(".")[2]


def test_the_taught_paths_lead_to_what_the_library_uses(fit):
    from jaxsurrogate import functional

    assert functional is js.functional is import_module("jaxsurrogate.functional")
    assert isinstance(fit.conclusion, program.class_at("analysis.conclusion.Conclusion"))


def test_a_weighting_listed_as_the_third_manual_taught_is_used(trial):
    from jaxsurrogate.weighting import model

    class Reached(Exception):
        pass

    def weighting(trial):
        raise Reached(len(trial.treated), len(trial.marker))

    for listed in (model.FOR_MARKER, model.FOR_OUTCOME):
        listed.append(weighting)
        try:
            with pytest.raises(Reached, match="2000, 2000"):
                js.evaluate(trial, **program.YSA)
        finally:
            listed.remove(weighting)


def test_every_released_flag_of_an_analysis_takes_its_value(command, trial_file, fit):
    flags = ["--no-bandwidth-per-arm", "--no-selection-se", "--no-two-sided", "--no-progress"]
    flags += ["--no-discrete", "--n-bar", "50,100,150", "--chunk-size", 8]
    for name, value in program.EVERY.items():
        if isinstance(value, str | int | float) and not isinstance(value, bool):
            flags += [f"--{name.replace('_', '-')}", value]
    printed = json.loads(command("evaluate", trial_file[0], *flags, "--json")[1])
    assert printed["pte"]["ci"] == pytest.approx(fit.pte.ci)
