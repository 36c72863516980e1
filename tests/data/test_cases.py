"""Files of the kinds that users report give the clean file's trial, or say what is wrong."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurrogate as js
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.request import Columns
from jaxsurrogate.support.problems import InputError

for library in ("openpyxl", "pyreadstat", "rdata", "xlrd"):
    pytest.importorskip(library)

FOLDER = Path(__file__).parents[1] / "fixtures" / "cases"
CASES = json.loads((FOLDER / "cases.json").read_text())
DERIVED = json.loads((FOLDER / "derived" / "cases.json").read_text())


def files(case):
    names = case["files"]
    return FOLDER / names if isinstance(names, str) else [FOLDER / name for name in names]


def outcome_of(source, case):
    """The trial and its notices, or None and the error."""
    try:
        trial = load_trial(source, Columns(**case["keywords"]))
    except InputError as error:
        return None, str(error)
    return trial, " ".join(notice.message for notice in trial.notices)


def clean(case):
    frame = pd.read_csv(FOLDER / "clean.csv")
    return frame[~frame.patient.isin(case.get("without_patients", []))]


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case["files"]))
def test_case(case):
    trial, said = outcome_of(files(case), case)
    if "clean" not in case:
        assert case["says"].lower() in said.lower()
        return
    assert trial is not None, said
    expected = load_trial(clean(case), Columns(**case["clean"]))
    for name in ("marker", "treated", "outcome", "observed", "time", "event"):
        assert_array_equal(getattr(trial, name), getattr(expected, name))


@pytest.mark.parametrize("case", DERIVED, ids=lambda case: case["files"])
def test_derived_case(case):
    trial, said = outcome_of(FOLDER / "derived" / case["files"], case)
    if "says" in case:
        assert case["says"].lower() in said.lower()
        return
    assert trial is not None, said
    frame = pd.read_csv(FOLDER / "derived" / "clean.csv")
    frame = frame[~frame.patient.isin(case.get("without_patients", []))]
    expected, kept = load_trial(frame, Columns(**case["clean"])), ~pd.isna(trial.marker)
    marker = expected.marker
    if case["files"] == "scaled.rds":
        marker = (marker - marker.mean()) / marker.std(ddof=1)
    assert_allclose(trial.marker[kept], marker, rtol=1e-12 * (case["files"] == "scaled.rds"))
    for name in ("treated", "outcome", "observed", "time", "event"):
        if (values := getattr(expected, name)) is not None:
            assert_array_equal(getattr(trial, name)[kept], values)
    if expected.clusters:
        assert_array_equal(trial.clusters.code, expected.clusters.code)
    if expected.covariates:
        assert_array_equal(trial.covariates.values, expected.covariates.values)


def test_adam_files_give_the_clean_files_estimates():
    (case,) = (case for case in CASES if isinstance(case["files"], list))
    fit = js.evaluate(
        files(case), **case["keywords"], where={"TRT01P": ["Placebo", "Drug X 10 mg"]}
    )
    expected = js.evaluate(clean(case), **case["clean"])
    assert (fit.pte, fit.n) == (expected.pte, expected.n)
    settings = json.loads(json.dumps(fit.to_dict()))["settings"]
    assert {name: settings[name] for name in case["keywords"]} == case["keywords"]
    assert settings["where"] == {"TRT01P": ["Placebo", "Drug X 10 mg"]}
