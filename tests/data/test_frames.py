"""Frames and dicts: roles, labels, missing values and what is refused."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from data.loading import COLUMNS, assert_says, codes

from jaxsurrogate.data import table
from jaxsurrogate.data.load import load_trial, load_trials
from jaxsurrogate.data.trial import Dropped
from jaxsurrogate.support.problems import InputError

N = 30
Y = [int(i % 3 == 0) for i in range(N)]
S = [i + 0.25 for i in range(N)]
A = [i % 2 for i in range(N)]


def data(**changes):
    return {"y": Y, "s": S, "a": A} | changes


def put(values, position, value):
    return [*values[:position], value, *values[position + 1 :]]


def arms(control, treated):
    return [treated if a else control for a in A]


def assert_clean(trial):
    assert trial.marker.tolist() == S
    assert trial.outcome.tolist() == Y
    assert trial.treated.tolist() == A
    assert (trial.dropped, trial.notices) == (Dropped(), ())


@pytest.mark.parametrize(
    "types",
    [
        {},
        {"y": "Int64", "s": "Float64", "a": "boolean"},
        {"y": bool, "s": "float32", "a": "category"},
        {"y": "category", "s": "string", "a": "string"},
        {"y": object, "s": object, "a": float},
    ],
)
def test_pandas_column_types(types):
    assert_clean(load_trial(pd.DataFrame(data()).astype(types), COLUMNS))


def test_polars_with_nulls_and_categories():
    pl = pytest.importorskip("polars")
    assert_clean(load_trial(pl.DataFrame(data()), COLUMNS))
    frame = pl.DataFrame(
        data(y=put([bool(y) for y in Y], 0, None), a=put(arms("placebo", "active"), 1, None))
    ).cast({"a": pl.Categorical})
    trial = load_trial(frame, COLUMNS)
    assert (trial.outcome.tolist(), trial.treated.tolist()) == (Y[2:], A[2:])
    assert trial.dropped == Dropped(control=1, no_arm=1)
    with pytest.raises(InputError, match="collect"):
        load_trial(frame.lazy(), COLUMNS)


def test_unused_categories_are_not_arms():
    labels = pd.Categorical(arms("placebo", "active"), ["other", "placebo", "active"])
    assert_clean(load_trial(data(a=labels), COLUMNS))


def test_the_source_is_neither_changed_nor_shared():
    marker = np.array(S)
    load_trial(data(s=marker), COLUMNS).marker[:] = 0
    load_trial(data(s=marker, a=put(A, 0, None)), COLUMNS)
    assert marker.tolist() == S


def test_masked_entries_are_missing():
    trial = load_trial(data(s=np.ma.masked_less(S, 1)), COLUMNS)
    assert trial.marker.tolist() == S[1:]


def test_names_match_loosely_and_keep_the_sources_spelling():
    trial = load_trial({" Y": Y, "S ": S, "a": A, "A": Y}, COLUMNS)
    assert_clean(trial)
    assert (trial.columns.outcome, trial.columns.arm) == (" Y", "a")


def test_missing_rows_are_counted_by_arm():
    source = data(y=put(put(Y, 1, None), 3, None), s=put(S, 2, None), a=put(A, 4, None))
    frame = pd.DataFrame(source, index=range(100, 100 + N)).convert_dtypes()
    trial = load_trial(frame, COLUMNS)
    assert trial.dropped == Dropped(treated=2, control=1, no_arm=1)
    assert trial.index.tolist() == [100, *range(105, 130)]
    (notice,) = trial.notices
    assert notice.code == "rows_dropped"
    assert "2 treated, 1 control, 1 with no arm" in notice.message


@pytest.mark.parametrize(
    ("labels", "given"),
    [
        (arms("Placebo", " ACTIVE "), {}),
        (arms("no", "yes"), {}),
        (arms("None", "Drug"), {}),
        (put(arms("control", "treated"), 1, "Treated "), {}),
        (arms(2.0, 1.0), {"treated": "1"}),
        (arms("1", "2"), {"treated": 2.0}),
        (arms("B", "A"), {"control": " b"}),
        (arms("none", "aspirin"), {"treated": "Aspirin"}),
        (arms("NA", "IFN"), {"control": "NA"}),
        (arms(1, 0), {"treated": 0, "control": 1}),
        (arms(False, True), {"treated": "true"}),
    ],
)
def test_arm_labels(labels, given):
    assert_clean(load_trial(data(a=labels), replace(COLUMNS, **given)))


def test_other_arms_are_named_and_their_cells_not_judged():
    source = data(a=put(A, 0, 2), s=put(S, 0, "<1"))
    trial = load_trial(source, replace(COLUMNS, treated="1", control="0"))
    assert trial.marker.tolist() == S[1:]
    assert trial.dropped == Dropped(other_arms=1)
    assert codes(trial) == ["other_arms"]
    assert_says(trial, "other_arms", "'a' are left out: '2' (1 of the rows)")


@pytest.mark.parametrize(
    ("source", "given", "message"),
    [
        (data(cd420=S), {"surrogate": "cd42"}, "Did you mean 'cd420'"),
        (data(), {"surrogate": "\x1b[2J"}, r"no column '\\x1b\[2J'"),
        (data(), {"surrogate": "Y"}, "'y' is given as both surrogate"),
        (data(), {"outcome": ["y"]}, "name of one column"),
        (data(), {"outcome": None}, "Name the outcome"),
        (pd.DataFrame(np.ones((N, 4)), columns=list("yssa")), {}, "More than one column"),
        (data(a=put(A, 7, 2)), {"treated": 1}, "3 arms.*row 7.*--control"),
        (data(a=arms(1, 2)), {}, "not clear which is treated"),
        (data(a=arms("A", "B")), {}, "not clear which is treated"),
        (data(a=[1] * N), {}, "only one arm"),
        (data(), {"treated": "1", "control": 1.0}, "both name the arm"),
        (data(), {"treated": "drug"}, "not an arm.*'0', '1'"),
        (data(a=[0] * 21 + [1] * 9), {}, "treated arm.*too few usable rows: 9"),
        (data(s=arms(1.0, None)), {}, "usable rows: 0.*15 in 's'"),
        (data(s=[3] * N), {}, "marker 's' is constant"),
        (data(y=[1] * N), {}, "outcome 'y' is constant:"),
        (data(y=A), {}, "constant within each arm"),
        (data(s=put(S, 4, -np.inf)), {}, "'s', row 4: '-inf' is infinite"),
        (data(s=put(S, 4, 1e200)), {}, "row 4.*too large"),
        (data(s=put(S, 4, 10**400)), {}, "'s'.*Correct it"),
        (data(s=put(S, 5, "<500")), {}, "row 5: '<500' is a limit"),
        (data(s=put(S, 5, "10²")), {}, "row 5.*not a number"),
        (data(s=put(S, 5, "None")), {}, "row 5.*not a number"),
        (data(s=put(S, 5, "no")), {}, "row 5.*yes/no answer among numbers"),
        (data(s=pd.date_range("2020", periods=N)), {}, "row 0.*is a date"),
        (data(s=[[1, 2]] * N), {}, "nested"),
        (data(s=np.ones((N, 2))), {}, "one-dimensional"),
        (data(s=1.0), {}, "one-dimensional"),
        (data(s=S[1:]), {}, "'s' has 29, 'a' has 30"),
        (data(s=pd.Series(S)[::-1], y=pd.Series(Y)), {}, "different indexes"),
        (data(y=[], s=[], a=[]), {}, "no rows"),
        (np.ones((N, 3)), {}, "not 'ndarray'"),
    ],
)
def test_refusals(source, given, message):
    with pytest.raises(InputError, match=message):
        load_trial(source, replace(COLUMNS, **given))


def test_row_limit():
    column = np.broadcast_to(0.0, table.MAX_ROWS + 1)
    with pytest.raises(InputError, match="limit is 20,000,000"):
        load_trial(dict.fromkeys("ysa", column), COLUMNS)


def test_a_code_for_missing_is_pointed_out():
    trial = load_trial(data(s=put(S, 3, -999)), COLUMNS)
    assert trial.marker[3] == -999
    assert codes(trial) == ["possible_missing_code"]
    assert_says(trial, "possible_missing_code", "'s' is -999 in 1 of the rows", "--missing-values")
    assert not load_trial(data(s=list(range(70, 100))), COLUMNS).notices


def test_marker_alone():
    source = {"s": [2, 2, 2, 2], "a": [0, 1, 0, 1]}
    trial = load_trial(source, COLUMNS, needs_outcome=False)
    assert (trial.marker.tolist(), trial.outcome.tolist()) == ([2] * 4, [0] * 4)
    with pytest.raises(InputError, match="at least 2"):
        load_trial({"s": [1, 2, 3], "a": [0, 1, 0]}, COLUMNS, needs_outcome=False)


def test_several_markers_share_their_patients():
    source = data(s=put(S, 0, None), t=put([-s for s in S], 1, None))
    first, second = load_trials(source, [COLUMNS, replace(COLUMNS, surrogate="t")])
    assert first.marker.tolist() == (-second.marker).tolist() == S[2:]
    assert first.dropped == second.dropped == Dropped(treated=1, control=1)
    with pytest.raises(InputError, match="same arm"):
        load_trials(source, [COLUMNS, replace(COLUMNS, treated=0)])
