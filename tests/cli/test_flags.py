import inspect
import re
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

import jaxsurrogate as js
from jaxsurrogate.cli.flags import PYTHON_ONLY, names, options_markdown
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.engine.options import Options
from jaxsurrogate.support.keywords import GROUPS

FIELDS = [field for kind in (Columns, Reading, Options) for field in fields(kind)]


@pytest.mark.parametrize("function", [js.evaluate, js.estimator, js.compare, js.screen])
def test_help_shows_every_option(function):
    parameters = inspect.signature(function).parameters
    assert (parameters["level"].annotation, parameters["level"].default) == (float, 0.95)
    assert [each.name for each in parameters.values() if each.kind != each.KEYWORD_ONLY] == ["data"]
    described = re.findall(r"^    (\w+): \S", function.__doc__.split("Args:\n")[1], re.MULTILINE)
    assert sorted(described) == sorted(parameters) and {x.name for x in FIELDS} < set(described)


def test_each_keyword_is_in_one_group():
    listed = [name for group in GROUPS for name in group.names]
    assert sorted(listed) == sorted(field.name for field in FIELDS)


def test_help_starts_with_the_usual_keywords_and_sets_look_alikes_apart(command):
    shown = command("evaluate", "--help")[1]
    for text in (js.evaluate.__doc__.partition("Args:")[2], shown, options_markdown()):
        places = [text.index(group.title) for group in GROUPS]
        assert places == sorted(places)
        assert all(name in text[places[0] : places[1]] for name in ("outcome", "surrogate", "arm"))
        assert "are frequency weights" in " ".join(text.split())
    assert "--case-weights are sampling weights" in shown
    # The test of a new trial has no perturbation weights to confuse.
    assert "perturbation" not in command("test", "--help")[1]


def test_an_unknown_keyword_gets_a_suggestion_and_a_missing_one_is_named(trial):
    with pytest.raises(js.InputError, match="Did you mean 'surrogate'"):
        js.evaluate(trial, outcome="y", surogate="s", arm="a")
    with pytest.raises(TypeError, match="arm"):
        js.evaluate(trial, outcome="y", surrogate="s")


def test_every_option_has_a_flag_and_a_row_in_the_manual(command):
    shown, table = command("evaluate", "--help")[1], options_markdown()
    for field in FIELDS:
        assert (f"  --{field.name.replace('_', '-')} " in shown) != (field.name in PYTHON_ONLY)
        assert table.count(f"\n| `{field.name}` |") == 1
    assert "| `resamples` | `500` |" in table


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["a, b", "c"], ["a", "b", "c"]),
        (["AVAL[PARAMCD=CRP, AVISIT=Week 8],age"], ["AVAL[PARAMCD=CRP, AVISIT=Week 8]", "age"]),
        (['x, "a, ""b""", y'], ["x", 'a, "b"', "y"]),
        (["a[,b,"], ["a[", "b"]),
    ],
)
def test_commas_separate_names_outside_brackets_and_quotes(typed, meant):
    assert names(typed) == meant


def test_flags_reach_python_as_lists(command, monkeypatch, fit):
    calls = []
    monkeypatch.setattr(js, "evaluate", lambda *a, **k: calls.append((a, k)) or fit, raising=False)
    flags = [
        "--arm",
        "a",
        "--covariates",
        "u,v",
        "--covariates",
        "w",
        "--transformation",
        "treated_mean",
    ]
    command("evaluate", "1.csv", "2.csv", "--surrogate", "p,q", "--surrogate", "r", *flags)
    expected = {"surrogate": ["p,q", "r"], "arm": "a", "covariates": ["u", "v", "w"]}
    assert calls == [((["1.csv", "2.csv"],), expected | {"transformation": "treated_mean"})]


@pytest.mark.parametrize("role", ["second file", "--weights", "--transformation"])
@pytest.mark.parametrize("output", ["--save-draws", "--report", "--save-transformation"])
def test_no_output_replaces_any_input(command, trial_file, tmp_path, role, output):
    path = tmp_path / "input.csv"
    np.savetxt(path, np.ones((2, 2000)), delimiter=",")
    before = path.read_bytes()
    given = [role, path] if role.startswith("--") else [path]
    status, _, errors = command("evaluate", *trial_file, *given, output, path)
    assert status == 2 and "already uses" in errors and path.read_bytes() == before


def test_where_and_missing_codes_select_as_in_python(command, trial, fit, trial_file, tmp_path):
    extra = trial[:3].assign(keep=["no", "x,y", "x,y"], y=[0, -9, -8])
    pd.concat([trial.assign(keep="x,y"), extra]).to_csv(tmp_path / "trial.csv", index=False)
    flags = "--where", "keep=x,y", "--missing-values=-9,-8"
    output = command("evaluate", tmp_path / "trial.csv", *trial_file[1:], *flags)[1]
    assert "n = 2,000" in output and f"{fit.pte.value:.3f}" in output
    assert "2 with a missing value" in output and "1 not selected" in output


@pytest.mark.parametrize("again", [["--arm", "s"], ["--seed=1", "--seed", "2"]])
def test_a_flag_of_one_value_cannot_be_given_twice(command, trial_file, again):
    status, _, errors = command("evaluate", *trial_file, *again)
    assert status == 2 and f"{again[0].partition('=')[0]} takes one value" in errors


def test_derived_variables_reach_the_fit(command, trial, fit, tmp_path):
    arms = np.where(trial.a == 1, np.where(trial.index % 2, "Low, 5 mg", "High"), "Placebo")
    trial.assign(a=arms, before=0).to_csv(path := tmp_path / "trial.csv", index=False)
    flags = "--outcome", "y", "--surrogate", "s - before", "--arm", "a", "--where", "before<1"
    output = command("evaluate", path, *flags, "--treated", "Low, 5 mg", "--treated", "High")[1]
    assert "Low, 5 mg + High" in output and f"{fit.pte.value:.3f}" in output
