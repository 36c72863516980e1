"""Workbooks, Parquet, SAS, Stata and SPSS."""

import sys
from dataclasses import replace

import pandas as pd
import pytest
from data.loading import COLUMNS, assert_values

from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.trial import Dropped
from jaxsurrogate.support.problems import InputError

openpyxl = pytest.importorskip("openpyxl")
pyreadstat = pytest.importorskip("pyreadstat")
pytest.importorskip("pyarrow")

FRAME = pd.DataFrame([(i % 3 == 0, i / 4, i % 2) for i in range(30)], columns=list("ysa")) * 1.0
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path),
    "parquet": lambda frame, path: frame.set_index("a").to_parquet(path),
    "xpt": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "old.dta": lambda frame, path: frame.to_stata(path, version=114),
    "sav": pyreadstat.write_sav,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_whole_and_cut_short(tmp_path, suffix):
    path = tmp_path / f"trial.{suffix}"
    frame = FRAME.assign(s=FRAME.s.mask(FRAME.index == 3))
    WRITERS[suffix](frame, str(path))
    trial = load_trial(path, COLUMNS)
    assert_values(trial, frame.dropna())
    assert trial.dropped == Dropped(treated=1)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match=r"damaged|cut short"):
        load_trial(path, COLUMNS)


@pytest.mark.parametrize(
    ("suffix", "module"),
    [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet"), ("sav", "pyreadstat")],
)
def test_a_missing_library_gives_its_install_command(tmp_path, monkeypatch, suffix, module):
    path = str(tmp_path / f"trial.{suffix}")
    WRITERS[suffix](FRAME, path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {module.split('.')[0]}"):
        load_trial(path, COLUMNS)


@pytest.mark.parametrize("treated", [None, "1", "ACTIVE"])
def test_value_labels_and_user_missing_values(tmp_path, treated):
    path = str(tmp_path / "trial.sav")
    pyreadstat.write_sav(
        FRAME.assign(a=2 - FRAME.a, y=2 - FRAME.y, s=FRAME.s.replace(0, -9)),
        path,
        variable_value_labels={"a": {1: "Active", 2: "Placebo"}, "y": {1: "Yes", 2: "No"}},
        missing_ranges={"s": [-9]},
    )
    trial = load_trial(path, replace(COLUMNS, treated=treated))
    assert_values(trial, FRAME[1:])
    assert (trial.treated_label, trial.dropped) == ("Active", Dropped(control=1))


def test_value_labels_outrank_zero_and_one(tmp_path):
    path = str(tmp_path / "trial.dta")
    frame = FRAME.assign(a=1 - FRAME.a)
    pyreadstat.write_dta(frame, path, variable_value_labels={"a": {0: "drug", 1: "placebo"}})
    assert_values(load_trial(path, COLUMNS), FRAME)
    pyreadstat.write_dta(frame, path, variable_value_labels={"a": {0: "aspirin", 1: "placebo"}})
    with pytest.raises(InputError, match=r"'0 = aspirin', '1 = placebo'.*not clear"):
        load_trial(path, COLUMNS)


def workbook(path, sheets, **cells):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the trial"])
    for title, frame in sheets.items():
        sheet = book.create_sheet(title)
        for row in (["Trial 7"], [], ["Y", " s", "a"], [], *frame.to_numpy().tolist()):
            sheet.append(row)
        for place, value in cells.items():
            sheet[place] = value
    book.save(path)
    return path


def test_choosing_a_sheet(tmp_path):
    path = tmp_path / "trial.xlsx"
    assert_values(load_trial(workbook(path, {"Data": FRAME}, B6="0.25"), COLUMNS), FRAME)
    workbook(path, {"Interim": FRAME[:24], "Final": FRAME})
    with pytest.raises(InputError, match=r"'Interim', 'Final'.*--sheet"):
        load_trial(path, COLUMNS)
    for sheet in ("final", 3, "3"):
        assert_values(load_trial(path, COLUMNS, reading=Reading(sheet=sheet)), FRAME)
    with pytest.raises(InputError, match="no sheet 'x'"):
        load_trial(path, COLUMNS, reading=Reading(sheet="x"))


@pytest.mark.parametrize(
    ("cell", "message"),
    [("<0.05", "limit"), ("=1+1", "no saved result"), (pd.Timestamp("2024-03-01"), "date")],
)
def test_a_bad_cell_is_named_by_its_row_in_the_sheet(tmp_path, cell, message):
    path = workbook(tmp_path / "trial.xlsx", {"Data": FRAME}, B9=cell)
    with pytest.raises(InputError, match=f"row 9 of sheet 'Data'.*{message}"):
        load_trial(path, COLUMNS)
