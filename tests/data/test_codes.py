"""Codes, labels, flags, ordered levels, durations and dates."""

import numpy as np
import pandas as pd
import pytest
from data.loading import ROLES, assert_says, codes, load
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurrogate.support.problems import InputError

pyreadstat = pytest.importorskip("pyreadstat")

ROW = np.arange(90)
FRAME = pd.DataFrame(
    {"a": ROW % 2, "s": 20 + ROW / 4, "y": ROW % 3 == 0, "t": 7 * ROW + 5, "e": ROW % 5 < 3}
).astype(float)
TIMED = {"surrogate": "s", "arm": "a", "time": "t", "event": "e", "horizon": 300}


def put(name, *values):
    return FRAME.assign(**{name: [*values, *FRAME[name][len(values) :]]})


@pytest.fixture
def saved(tmp_path):
    def save(frame, labels=None, suffix="sav", **options):
        path = str(tmp_path / f"trial.{suffix}")
        options |= {"variable_value_labels": labels} if labels else {}
        {"sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport, "dta": pyreadstat.write_dta}[
            suffix
        ](frame, path, **options)
        return path

    return save


@pytest.mark.parametrize(
    ("cells", "given"),
    [
        (1 - FRAME.e, {"event": None, "censored": "e"}),
        ((1 - FRAME.e) * (1 + ROW % 3), {"event": None, "censored": "e"}),
        (np.where(FRAME.e, "no", "yes"), {"event": None, "censored": "e"}),
        (1 + FRAME.e, {"event_value": "2"}),
        (1 - FRAME.e, {"event_value": 0}),
        (np.where(FRAME.e, "Dead", "Alive"), {"event_value": ["dead"]}),
        (FRAME.e * (1 + ROW % 2), {"event_value": [1, 2]}),
    ],
)
def test_event_codings(cells, given):
    trial = load(FRAME.assign(e=cells), TIMED, **given)
    assert_array_equal(trial.event, FRAME.e)
    assert not trial.notices


def test_values_besides_the_event_are_listed():
    source = FRAME.assign(e=["?", "Daed", *np.where(FRAME.e, "Dead", "Alive")[2:]])
    trial = load(source, TIMED, event_value="Dead", missing_values=["?"])
    assert trial.dropped.missing == 1
    assert_says(trial, "event_coding", "read as censoring: 'Alive', 'Daed'", "--missing-values")
    assert_says(trial, "competing_events", "If 'Daed' in column", "list both in event_value=")


@pytest.mark.parametrize(
    ("others", "competing"),
    [
        ([0, 1], "If '1' in"),
        (["Censored", "Transplant", "Other death"], "If any of 'Other death', 'Transplant' in"),
        ([1, 3], "If any of '1', '3' in"),
        (["Alive", "Lost to follow-up"], None),
    ],
)
def test_ordinary_censoring_is_no_competing_event(others, competing):
    cells = np.where(FRAME.e, "2", np.resize(others, len(FRAME)).astype(str))
    trial = load(FRAME.assign(e=cells), TIMED, event_value=2)
    said = [each.message for each in trial.notices if each.code == "competing_events"]
    assert [each[: len(competing)] for each in said] == ([competing] if competing else [])


@pytest.mark.parametrize(
    ("name", "label", "as_event", "as_censored"),
    [
        *((name, "", True, False) for name in ("OS_CNSR", "PFSCNSR", "isCensored", "os_cens")),
        *((name, "", False, False) for name in ("census", "uncensored", "licensed", "status")),
        ("died", "", False, True),
        ("e", "Censoring indicator", True, False),
        ("e", "Status (1 = censored, 0 = event)", True, False),
        ("cens", "1=death, 0=censored", False, True),
    ],
)
def test_names_and_labels_that_suggest_the_reverse(saved, name, label, as_event, as_censored):
    path = saved(FRAME.rename(columns={"e": name}), column_labels={name: label})
    for trial, doubted, one, remedy in [
        (load(path, TIMED, event=name), as_event, "an event", "--censored"),
        (load(path, TIMED, event=None, censored=name), as_censored, "censoring", "--event"),
    ]:
        assert codes(trial) == (["event_coding"] if doubted else [])
        if doubted:
            assert_says(trial, "event_coding", f"'{name}' is read as 1 for {one}", remedy)


@pytest.mark.parametrize(
    "labels",
    [
        {0: "Progressed", 1: "Censored"},
        {2: "Dead", 1: "Alive"},
        {0: "Relapse", 1: "No relapse"},
        {0: "Not censored", 1: "Censored"},
    ],
)
def test_value_labels_say_who_is_censored(saved, labels):
    event, censored = labels
    trial = load(saved(FRAME.assign(e=np.where(FRAME.e, event, censored)), {"e": labels}), TIMED)
    assert_array_equal(trial.event, FRAME.e)
    assert codes(trial) == ["event_coding"]
    assert_says(
        trial,
        "event_coding",
        f"'{labels[event]}' is the event, and '{labels[censored]}' is censoring",
    )


@pytest.mark.parametrize(
    ("zero", "one", "treated"),
    [
        ("Active 10 mg", "Placebo tablets", "Active 10 mg"),
        ("Matching placebo", "Xanomeline", "Xanomeline"),
        ("Drug A", "Drug B", "Drug B"),
        ("Surgery", "Usual care group", None),
        ("Treatment group", "Waiting list", None),
        ("Drug + chemo", "No drug", None),
    ],
)
def test_value_labels_outrank_the_arms_codes(saved, zero, one, treated):
    path = saved(FRAME, {"a": {0: zero, 1: one}})
    if treated is None:
        with pytest.raises(InputError, match="not clear which is treated"):
            load(path)
    else:
        assert load(path).treated_label == treated


def test_a_code_labelled_as_missing_is_missing_in_any_role(saved):
    source = put("s", 20, 999).assign(a=put("a", 9).a, y=put("y", 1, 0, 8).y)
    labels = {"a": {9: "Unknown"}, "s": {999: "Not done"}, "y": {0: "No", 1: "Yes", 8: "Refused"}}
    trial = load(saved(source, labels))
    assert_array_equal(trial.marker, FRAME.s[3:])
    assert codes(trial).count("labelled_missing") == 3
    for name, label in {"a": "9 = Unknown", "s": "999 = Not done", "y": "8 = Refused"}.items():
        assert_says(trial, "labelled_missing", f"'{name}' is read as missing in 1 of", label)


def test_numbers_stored_as_labels(saved):
    texts = dict(enumerate(sorted(map(str, FRAME.t)), 1))
    source = FRAME.assign(t=FRAME.t.map({float(text): code for code, text in texts.items()}))
    assert_array_equal(load(saved(source, {"t": texts}, "dta"), TIMED).time, FRAME.t)
    with pytest.raises(InputError, match="'<5' is a limit"):
        load(saved(source, {"t": texts | {1: "<5"}}, "dta"), TIMED)


def test_text_codes_labelled_yes_and_no(saved):
    source = FRAME.assign(y=np.where(FRAME.y, "Y", "N"))
    assert_array_equal(load(saved(source, {"y": {"Y": "Yes", "N": "No"}})).outcome, FRAME.y)


def test_labels_of_several_events_that_contradict_the_role(saved):
    path = saved(FRAME.assign(e=ROW % 3), {"e": {0: "Censored", 1: "Death", 2: "Relapse"}})
    with pytest.raises(InputError, match=r"contradict.*event_value="):
        load(path, TIMED, event=None, censored="e")


def test_a_label_and_its_negation_are_yes_and_no(saved):
    labels = {"y": {1: "Responder", 2: "Non-responder"}}
    assert_array_equal(load(saved(FRAME.assign(y=2 - FRAME.y), labels)).outcome, FRAME.y)


@pytest.mark.parametrize("dtype", [float, "float32", str, "category"])
def test_missing_values_in_every_role(dtype):
    source = put("t", -9).assign(s=put("s", 20, 99.9).s, a=put("a", 0, 1, -9).a).astype(dtype)
    trial = load(source, TIMED, missing_values=["-9", 99.9])
    assert_array_equal(trial.marker, FRAME.s[3:])
    assert (codes(trial), trial.columns.missing_values) == (["rows_dropped"], (-9, 99.9))
    assert_says(trial, "rows_dropped", "3 rows were", "(missing: 1 in 's', 1 in 't', 1 in 'a')")


@pytest.mark.parametrize(
    ("source", "roles", "found"),
    [
        (put("s", -1), ROLES, ["-1"]),
        (put("s", -7, -8, -9), ROLES, ["-9", "-8", "-7"]),
        (put("s", 998, 999), ROLES, ["998", "999"]),
        (put("s", 99.9), ROLES, ["99.9"]),
        (put("y", 9), ROLES, ["9"]),
        (put("t", 9999), TIMED, ["9999"]),
        (put("t", 999, 999, 999), TIMED, ["999"]),
        (put("t", 3000, *[999] * 5), TIMED, ["999"]),
        (put("t", -99), ROLES | {"covariates": "t"}, ["-99"]),
        (FRAME.assign(s=np.where(ROW < 3, -99, ROW - 45.5)), ROLES, ["-99"]),
        (FRAME.assign(s=ROW % 3 - 1), ROLES, []),
        (FRAME.assign(s=ROW - 9), ROLES, []),
        (FRAME.assign(s=ROW % 10), ROLES, []),
    ],
)
def test_codes_that_may_mean_missing(source, roles, found):
    notices = load(source, roles).notices
    assert [notice.message.split()[3] for notice in notices] == found
    assert all("list it in missing_values=" in notice.message for notice in notices)


@pytest.mark.parametrize("as_file", [False, True])
def test_blank_is_no_in_a_flag_but_na_is_not(tmp_path, as_file):
    source = FRAME.assign(y=["NA", *np.where(FRAME.y, "Y", None)[1:]])
    source.to_csv(tmp_path / "trial.csv")
    trial = load(tmp_path / "trial.csv" if as_file else source)
    assert_array_equal(trial.outcome, FRAME.y[1:])
    assert codes(trial) == ["rows_dropped", "blank_is_no"]
    assert_says(trial, "blank_is_no", "its 60 blanks are read as no", "write NA")


def test_blank_is_missing_beside_a_no():
    assert load(FRAME.assign(y=["", *np.where(FRAME.y, "Y", "N")[1:]])).dropped.missing == 1


def test_ordered_levels():
    pl = pytest.importorskip("polars")
    levels = ["none", "mild", "moderate", "severe"]
    grades = pd.Categorical.from_codes(ROW % 3 + (ROW % 3 > 0), levels, ordered=True)
    enum = pl.Series(list(grades), dtype=pl.Enum(levels))
    for marker in (grades, enum):
        trial = load(dict(FRAME) | {"s": marker})
        assert_array_equal(trial.marker, grades.codes)
        assert "'mild = 1'" in trial.notices[0].message
    with pytest.raises(InputError, match="not a number"):
        load(FRAME.assign(s=grades.as_unordered()))


@pytest.mark.parametrize("dtype", ["m8[s]", object, str])
def test_durations_are_days(dtype):
    trial = load(FRAME.assign(t=pd.to_timedelta(FRAME.t + 0.25, "D").astype(dtype)), TIMED)
    assert_allclose(trial.time, FRAME.t + 0.25)
    assert codes(trial) == ["recoded"]
    assert_says(trial, "recoded", "'t' holds durations, which are read as days")


def test_an_spss_duration_is_days(saved):
    path = saved(FRAME.assign(t=FRAME.t * 86400), variable_format={"t": "DTIME11"})
    assert_allclose(load(path, TIMED).time, FRAME.t)


@pytest.mark.parametrize(
    ("suffix", "form"),
    [
        *(("xpt", form) for form in ("DATE9.", "E8601DA10.", "MONYY7.", "YYMMDDN8.", "WORDDATE.")),
        *(("xpt", form) for form in ("NLDATE20.", "IS8601DT.", "JULIAN7.", "DDMMYYP10.")),
        ("dta", "%tm"),
        ("dta", "%tdCCYY-NN-DD"),
        ("sav", "MOYR8"),
    ],
)
def test_a_date_is_no_measurement(saved, suffix, form):
    path = saved(
        FRAME, suffix=suffix, variable_format={"t": form, "s": "F8.2" if suffix == "sav" else form}
    )
    for roles in (TIMED, ROLES | {"covariates": "t"}):
        with pytest.raises(InputError, match="is a date"):
            load(path, roles)


@pytest.mark.parametrize("form", ["BEST12.", "8.2", "COMMA10.", "E10.", "DOLLAR8.", "D8."])
def test_a_sas_number_is_no_date(saved, form):
    path = saved(FRAME, suffix="xpt", variable_format={"t": form})
    assert_array_equal(load(path, TIMED).time, FRAME.t)


@pytest.mark.parametrize(
    ("source", "given", "message"),
    [
        (put("e", "N"), {}, "'N' is ambiguous"),
        (put("t", -9), {}, "negative.*missing_values="),
        (FRAME.assign(e=FRAME.e + 1), {}, "event_value=.*values are '1', '2'"),
        (FRAME.assign(e=np.where(FRAME.e, "Dead", "Alive")), {}, "event_value=.*'Alive', 'Dead'"),
        (FRAME.assign(e=FRAME.e + 1), {"event": None, "censored": "e"}, "not 0 or 1"),
        (FRAME, {"event_value": 2}, "never is. Its values are '0', '1'"),
        (FRAME, {"censored": "y"}, "event=.*cannot be combined with censored="),
        (FRAME, {"event": None, "censored": "e", "event_value": 1}, "cannot be combined"),
        (FRAME, {"event": None, "event_value": 1}, "also needs event="),
        (FRAME, {"missing_values": {"s": -9}}, "numbers and labels"),
    ],
)
def test_refusals(source, given, message):
    with pytest.raises(InputError, match=message):
        load(source, TIMED, **given)
