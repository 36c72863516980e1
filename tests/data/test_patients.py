"""Many rows a patient, selectors, several sources, populations and counted rows."""

import numpy as np
import pandas as pd
import pytest
from data.loading import ROLES, assert_says, assert_values, codes, load
from numpy.testing import assert_array_equal

from jaxsurrogate.data.load import load_subgroups, load_trial
from jaxsurrogate.data.patients.selectors import Selector, parse_selector
from jaxsurrogate.data.request import Columns
from jaxsurrogate.support.problems import InputError

ROW = np.arange(60)
WIDE = pd.DataFrame(
    {"pid": [f"{i + 1:03}" for i in ROW], "a": ROW % 2, "s": ROW + 0.25, "y": ROW * 7 % 11 + 0.5}
).assign(sex=np.where(ROW < 30, "F", "M"))
LONG = pd.concat(
    [
        WIDE[["pid", "a"]].assign(test=test, visit=visit, x=values)
        for test, visit, values in [
            ("CRP, mg/L", "Week 8", WIDE.s),
            ("CRP, mg/L", "Week 52", WIDE.y),
            ("ALT", "Week 8", -WIDE.s),
        ]
    ],
    ignore_index=True,
)
EVENTS = pd.concat(
    [
        WIDE[["pid", *names]].assign(event=event)
        for event, names in {"baseline": ["a", "sex"], "early": ["s"], "late": ["y"]}.items()
    ]
)
SELECTED = {"id": "pid", "surrogate": "x[test=CRP, mg/L, visit=Week 8]"}
SELECTED["outcome"] = "X[ Visit = week 52 ]"


@pytest.fixture(params=["frame", "csv"])
def given_as(request, tmp_path):
    def source(frame, name="trial"):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
        return frame if request.param == "frame" else tmp_path / f"{name}.csv"

    return source


@pytest.mark.parametrize(
    ("text", "column", "conditions"),
    [
        ("CD4 [cells]", "CD4 [cells]", {}),
        ("CD4 [cells][week=8]", "CD4 [cells]", {"week": ("8",)}),
        ("x[a=CRP [mg/L], b=]", "x", {"a": ("CRP [mg/L]",), "b": ("",)}),
        ("x[a=Week 8, Day 1, a=>=65]", "x", {"a": ("Week 8, Day 1", ">=65")}),
        ("""x[a = "1, b=""2", b=='c']""", "x", {"a": ('1, b="2',), "b": ("c",)}),
    ],
)
def test_selectors_parse_and_print(text, column, conditions):
    selector = parse_selector(text)
    tests = tuple((name, "=", x) for name, values in conditions.items() for x in values)
    assert selector == Selector(column, tests) == parse_selector(str(selector))


@pytest.mark.parametrize("text", ["x[a=1", "[a=1]", "x[=1]", "x[1<a<2]", "x[a!=1]", 'x[a="1]'])
def test_malformed_selectors(text):
    with pytest.raises(InputError, match="cannot be read as a selector"):
        parse_selector(text)


def test_a_columns_own_name_outranks_a_selector():
    assert_values(load(WIDE.rename(columns={"s": "y[a=1]"}), surrogate="y[a=1]"), WIDE)


def test_columns_named_by_numbers():
    source = WIDE.set_axis(range(5), axis=1)
    assert_values(load(source, id=0, arm=1, surrogate=2, outcome=3, where={4: "F"}), WIDE[:30])


def test_selected_rows(given_as):
    trial = load(given_as(LONG), **SELECTED)
    assert_values(trial, WIDE)
    assert (trial.index.tolist(), trial.notices) == (WIDE.pid.tolist(), ())
    assert trial.columns.outcome == "x[visit=week 52]"
    assert_values(load_trial(LONG, trial.columns), WIDE)


def test_each_role_takes_the_one_recorded_value(given_as):
    source = pd.concat([EVENTS, EVENTS.assign(s=-9, y=np.nan)])
    assert_values(load(given_as(source), id="pid", missing_values="-9"), WIDE)


def test_a_value_recorded_once_chooses_whole_patients(given_as):
    trial = load(given_as(EVENTS), id="pid", where=["sex=f"])
    assert_values(trial, WIDE[:30])
    assert (trial.columns.where, trial.counts()["not_selected"]) == ({"sex": "f"}, 30)
    groups, _ = load_subgroups(given_as(EVENTS), [Columns(**ROLES, id="pid")], "sex")
    assert_values(groups["M"][0], WIDE[30:])


def test_a_flag_on_some_rows_chooses_those_rows(given_as):
    source = pd.concat([LONG.assign(x=0.5, flag=""), LONG[1:].assign(flag="Y")])
    trial = load(given_as(source), **SELECTED, where={"flag": "Y"})
    assert_values(trial, WIDE[1:])
    assert trial.dropped.missing == 1


@pytest.mark.parametrize("where", [{"k": [0, np.int64(1)]}, ["k=0", "k=1.0"]])
def test_where_without_an_identifier(given_as, where):
    source = WIDE.assign(k=ROW % 3, s=WIDE.s.astype(object).mask(ROW == 2, "<1"))
    assert_values(load(given_as(source), where=where), WIDE[ROW % 3 < 2])


def test_sources_are_joined_and_the_unmatched_counted(given_as):
    subjects = WIDE[["pid", "a", "sex"]].assign(pid=ROW + 1)
    sources = [given_as(subjects, "subjects"), given_as(LONG[LONG.pid != "004"][::-1], "tests")]
    trial = load(sources, **SELECTED, covariates="sex")
    assert_values(trial, WIDE.drop(3))
    assert codes(trial) == ["rows_dropped", "unmatched_patients"]
    assert_says(trial, "unmatched_patients", "Of the 60 patients", "lacks 1, such as '4'")
    assert (trial.counts()["unmatched"], trial.counts()["dropped"]) == (1, 1)
    assert load(sources, **SELECTED, missing="weight").counts()["missing_marker"] == 1
    assert_values(load(sources, **SELECTED, where={"sex": "M"}), WIDE[30:])


def test_sources_with_the_same_columns_are_stacked(given_as):
    trial = load([given_as(WIDE[:25], "north"), WIDE[20:].astype({"s": str})], id="pid")
    assert_values(trial, WIDE)
    assert not trial.notices


def test_a_value_need_be_in_only_one_source():
    north, south = LONG[LONG.pid <= "030"], LONG[LONG.pid > "030"].replace("Week 8", "Week 9")
    roles = SELECTED | {"surrogate": "x[test=CRP, mg/L, visit=Week 8, visit=Week 9]"}
    assert_values(load([north, south], **roles), WIDE)
    assert_values(load([WIDE[:30], WIDE[30:]], id="pid", where={"sex": "M"}), WIDE[30:])


def test_a_flag_that_is_unknown_at_one_visit_is_not_a_no():
    late = WIDE[["pid"]].assign(y=["UNK", "NA", *np.where(ROW % 3, "Y", "")[2:]])
    trial = load(pd.concat([WIDE.assign(y=""), late]), id="pid", missing_values=["UNK"])
    assert_array_equal(trial.outcome, ROW[2:] % 3 > 0)


def test_a_patient_absent_from_a_flags_source_is_not_a_no():
    flags = WIDE[["pid"]].assign(y=np.where(ROW % 3, "Y", ""))[1:]
    trial = load([WIDE.drop(columns="y"), flags], id="pid")
    assert_array_equal(trial.outcome, ROW[1:] % 3 > 0)


def test_identifiers_that_differ_in_one_source_stay_apart(given_as):
    source = WIDE.assign(pid=["1", *WIDE.pid[:-1]])
    assert_values(load([given_as(source[["pid", "a", "s"]]), source[["pid", "y"]]], id="pid"), WIDE)


def test_counted_rows_are_repeated(given_as):
    trial = load(given_as(WIDE.assign(n=ROW % 3)), counts="n")
    assert_values(trial, WIDE.loc[ROW.repeat(ROW % 3)])
    assert not trial.notices


@pytest.mark.parametrize("name", ["USUBJID", "Patient No.", "record_id", "subject", "ID"])
def test_repeated_patients_are_pointed_out(given_as, name):
    source = pd.concat([WIDE, WIDE.assign(y=WIDE.s)]).rename(columns={"pid": name})
    (notice,) = load(given_as(source)).notices
    assert notice.code == "repeated_patients"
    assert all(flag in notice.message for flag in ("--id", "--cluster", "--where"))
    assert (
        f"'{name}' looks like a patient identifier, and has only 60 values in 120" in notice.message
    )
    assert codes(load(source.set_index(name))) == ["repeated_patients"]
    assert not load(given_as(source), cluster=name).notices


@pytest.mark.parametrize(
    "source",
    [
        WIDE.assign(pid=ROW // 2 + 0.5),
        WIDE.assign(pid=ROW % 30, site=ROW // 30),
        WIDE.assign(pid=WIDE.pid.mask(ROW < 5, "")),
        WIDE.assign(STUDYID="A1", site_id=ROW // 4, id=ROW // 2),
        pd.concat([WIDE, WIDE.assign(y=np.nan)]),
        dict(WIDE) | {"pid": [[1]] * 60},
        dict(WIDE) | {"pid": 7},
    ],
)
def test_other_columns_are_not_taken_for_repeated_patients(source):
    assert "repeated_patients" not in codes(load(source))


@pytest.mark.parametrize(
    ("source", "given", "message"),
    [
        (LONG, {"surrogate": "x[visit=Week 8]"}, "Patient '001'.*differ in 'test'.*test=ALT"),
        (LONG, {"surrogate": "x[test=ALT, visit=Week 52]"}, "where 'test' is 'ALT'.*are 'Week 8'"),
        (LONG, {"surrogate": "x[vist=Week 8]"}, "no column 'vist'. Did you mean 'visit'"),
        (LONG, {"surrogate": "x[test=\x1b[2J]"}, r"'\\x1b\[2J'.*'ALT', 'CRP, mg/L'"),
        (LONG, {"id": None}, "needs id="),
        (LONG, {"where": {"test": "AST"}}, "No row has 'test' = 'AST'.*'ALT'"),
        (LONG, {"where": ["test"]}, "NAME=VALUE"),
        (LONG, {"where": ["x!=1"]}, "of the form NAME=VALUE"),
        (LONG, {"where": {"test": []}}, "no value"),
        (LONG, {"where": {"test": len}}, "numbers and labels"),
        (LONG, {"counts": "n"}, "counts=.*cannot be combined with id="),
        (LONG.assign(pid=LONG.pid.mask(LONG.index == 4)), {}, "'pid', row 4.*is missing"),
        (LONG.assign(x=[">-9", *LONG.x[1:]]), {}, "patient '001', row 0: '>-9' is a limit"),
        ([LONG, WIDE.assign(a=1)], {}, "'001'.*'0'.*frame 1.*'1'.*frame 2"),
        ([LONG, WIDE.drop(columns="pid")], {}, "In frame 2: There is no column 'pid'"),
        ([LONG, WIDE], {"outcome": "y[visit=Week 8]"}, "No one source has all"),
        ([LONG, WIDE], {"id": None}, "joined by patient"),
        ([], {}, "empty"),
        (WIDE.assign(y=np.nan), ROLES | {"id": None}, "too few usable rows: 0"),
    ],
)
def test_refusals(source, given, message):
    with pytest.raises(InputError, match=message):
        load(source, **SELECTED | given)


@pytest.mark.parametrize(
    ("count", "message"),
    [(1.5, "whole number"), (-1, "whole"), (np.nan, "whole"), (0, "no patients"), (1e30, "limit")],
)
def test_bad_counts(count, message):
    with pytest.raises(InputError, match=message):
        load(WIDE.assign(n=count), counts="n")


def test_a_conflict_offers_both_selectors_and_the_flagged_one_first():
    repeat = WIDE[:1].assign(s=9.5, flag="")
    rows = pd.concat([WIDE.assign(flag="Y"), repeat], ignore_index=True)
    with pytest.raises(InputError, match=r"such as 's\[flag=Y\]' or 's\[flag=\]'"):
        load_trial(rows, Columns(outcome="y", surrogate="s", arm="a", id="pid"))
