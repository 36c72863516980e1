"""The reader's words for a column, from the user or from its file."""

import json

import numpy as np
import pandas as pd
import pytest
from data.loading import assert_says, load, r_vector, write_r_frame

from jaxsurrogate.support.problems import InputError

pyreadstat, _ = map(pytest.importorskip, ("pyreadstat", "rdata"))

ROW = np.arange(60)
FRAME = pd.DataFrame({"id": ROW * 1.0, "a": ROW % 2 * 1.0, "s": ROW / 8, "y": ROW * 7 % 11 + 0.5})
LABELS = {"a": "Planned treatment", "s": "CRP (mg/L)", "y": "Walking distance (m)"}
LONG = pd.concat(
    FRAME.assign(AVAL=FRAME.s * day + FRAME.y, PARAMCD="6MWD", AVISIT=visit, ADY=day, ANL01FL="Y")
    for visit, day in (("Baseline", 1), ("Week 8", 57), ("Week 52", 365))
)


def write_json(frame, path, column_labels):
    columns = [{"name": x, "dataType": "double", "label": column_labels.get(x)} for x in frame]
    content = {"columns": columns, "records": len(frame), "rows": frame.to_numpy().tolist()}
    with open(path, "w") as file:
        json.dump(content | {"datasetJSONVersion": "1.1"}, file)


def write_rds(frame, path, column_labels):
    write_r_frame(path, {x: r_vector(frame[x], label=[column_labels.get(x, "")]) for x in frame})


@pytest.mark.parametrize(
    "write",
    [pyreadstat.write_xport, pyreadstat.write_dta, pyreadstat.write_sav, write_json, write_rds],
)
def test_a_files_labels_are_used_unless_others_are_given(tmp_path, write):
    write(FRAME, path := str(tmp_path / "trial"), column_labels=LABELS)
    trial = load(path, covariates=["id"])
    assert trial.labels == LABELS
    assert (trial.marker_name, trial.outcome_name) == ("s", "y")
    assert trial.arm_in_words(True) == "Planned treatment = 1"
    changed = load(path, labels={"S": "log CRP", "y": "", "id": "Not analysed"})
    assert (changed.marker_label, changed.outcome_label) == ("log CRP", "y")


@pytest.mark.parametrize(
    ("marker", "labels", "shown"),
    [
        ("AVAL[AVISIT=Week 8]", {"aval": "distance (m)"}, "distance (m) [Week 8]"),
        ("AVAL[AVISIT=Week 8]", ["aval[avisit = week 8] = n=1"], "n=1"),
        ("AVAL[AVISIT=Week 8]", {"AVAL[AVISIT=Week 52]": "later"}, "AVAL[AVISIT=Week 8]"),
        (
            "AVAL[ANL01FL=Y, PARAMCD=6MWD, ADY<=90, last:ADY]",
            {"AVAL": "value", "AVAL[PARAMCD=6MWD]": "distance"},
            "distance [ANL01FL=Y, ADY<=90, last:ADY]",
        ),
        ("AVAL[ADY=57] - AVAL[AVISIT=Baseline]", {"AVAL": "m"}, "m [ADY=57] - m [Baseline]"),
        ("AVAL[ADY=57] - AVAL[ADY=1]", {"AVAL[ADY=57]-AVAL[ADY=1]": "change"}, "change"),
        ("s - id", {"s": "weight", "id": "weight"}, "weight (s) - weight (id)"),
        ("s", {"s": "score", "y": "score"}, "score (s)"),
    ],
)
def test_selectors_differences_and_labels_that_are_alike(marker, labels, shown):
    assert load(LONG, id="id", surrogate=marker, labels=labels).marker_label == shown


def test_scores_and_censored_outcomes():
    timed = {"outcome": None, "time": "y", "event": "e", "horizon": 5, "surrogate": ["s", "id"]}
    trial = load(FRAME.assign(e=1), **timed, labels={"y": "months", "s": "CRP"})
    assert trial.marker_label == "score(CRP, id)" and trial.marker_name == "score(s, id)"
    assert trial.outcome_label == "event-free at months = 5"


@pytest.mark.parametrize(
    ("labels", "says"),
    [
        ({"yy": "distance"}, r"In labels= \(--labels\): There is no column 'yy'. Did you mean 'y'"),
        ({"y": 3}, "must give a text for 'y', not '3'"),
        ("distance", "of the form COLUMN=LABEL"),
        (True, "of the form COLUMN=LABEL"),
    ],
)
def test_labels_that_are_refused(labels, says):
    with pytest.raises(InputError, match=says):
        load(FRAME, labels=labels)


def test_a_new_trial_may_lack_a_labelled_column():
    trial = load(FRAME[["a", "s"]], needs_outcome=False, labels=LABELS)
    assert trial.marker_label == LABELS["s"]
    assert_says(trial, "unused_option", "--labels", "names 'y'")


@pytest.mark.parametrize("name", ["s", "y"])
def test_errors_name_the_column(name):
    with pytest.raises(InputError, match=f"'{name}' is constant"):
        load(FRAME.assign(**{name: 1.0}), labels=LABELS)
