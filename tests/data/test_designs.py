"""Several markers, covariates, clusters, weights, kept gaps and subgroups."""

import numpy as np
import pandas as pd
import pytest
from data.loading import ROLES, assert_says, codes, load
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurrogate.data.load import load_subgroups, load_trial
from jaxsurrogate.data.request import Columns
from jaxsurrogate.support.problems import InputError

N = 120
ROW = np.arange(N)
CENSORED = {"outcome": None, "time": "t", "event": "e", "horizon": 10, "landmark": 2}


def frame(**changes):
    s, s2, y, age = np.random.default_rng(0).normal(size=(4, N))
    columns = {"s": s, "s2": s2, "y": y, "age": age, "a": ROW % 2, "w": 1.0 + ROW % 3}
    columns |= {"site": 30 - ROW // 10, "sex": np.where(ROW < 50, "M", "F")}
    columns |= {"t": 1.0 + ROW % 15, "e": ROW % 7 < 4}
    return pd.DataFrame(columns, index=ROW + 100).assign(**changes)


def without(name, *rows):
    return frame()[name].mask(np.isin(ROW, rows))


def test_a_list_of_one_marker_is_the_plain_case():
    trial = load(frame(), surrogate=["S"])
    assert (trial.columns, trial.markers) == (Columns(**ROLES), None)


def test_a_row_that_lacks_one_marker_lacks_them_all():
    source = frame(s2=without("s2", 3))
    dropped = load(source, surrogate=["s", "S2"])
    assert dropped.columns.surrogate == ("s", "s2")
    assert_array_equal(dropped.markers, source[["s", "s2"]].dropna())
    kept = load(source, surrogate=["s", "s2"], missing="weight")
    assert np.isnan(kept.markers[3]).all() and np.isnan(kept.marker[3])


def test_gaps_are_kept_or_remembered():
    source = frame(s=without("s", 0, 1), y=without("y", 1, 2, 5))
    kept = load(source, missing="weight")
    assert np.flatnonzero(~kept.complete_case).tolist() == [0, 1, 2, 5]
    assert np.flatnonzero(~kept.observed).tolist() == [1, 2, 5]
    assert np.flatnonzero(kept.unrecorded).tolist() == [0, 1]
    assert not kept.outcome[~kept.observed].any()
    counts = kept.counts()
    assert [counts[key] for key in ("censored", "missing_outcome", "missing_marker")] == [0, 2, 2]
    dropped = load(source)
    no_outcome = ~dropped.enrolled.observed & ~dropped.enrolled.unrecorded
    assert_array_equal(dropped.enrolled.marker[no_outcome], source.s.iloc[[2, 5]])
    assert_array_equal(dropped.enrolled.treated[no_outcome], [False, True])
    assert list(dropped.counts())[-1] == "early_failures"


@pytest.mark.parametrize("needs_outcome", [True, False])
def test_a_missing_marker_is_not_censoring(needs_outcome):
    source = frame(s=without("s", 0, 12), t=without("t", 13))
    trial = load(source, needs_outcome=needs_outcome, missing="weight", **CENSORED)
    assert np.flatnonzero(trial.unrecorded).tolist() == [12]
    assert (trial.observed[12], trial.outcome[12]) == (needs_outcome, needs_outcome)
    assert trial.dropped.missing == 1
    last = 10 if needs_outcome else 2
    assert trial.counts()["censored"] == np.sum((source.t < last) & ~source.e)


def test_covariates_span_the_filled_columns():
    source = frame(age=without("age", 0, 1, 2), sex=without("sex", 4, 5), one=1)
    source = source.assign(months=12 * source.age, dose=source.a * source.s2)
    trial = load(source, covariates=["age", "sex", "one", "months", "dose"])
    values, sources = trial.covariates
    assert (len(trial), sources) == (N, ("age", "age", "sex", "sex"))
    age, sex = source.age, source.sex
    expected = np.column_stack([age.fillna(age.mean()), age.isna(), sex == "M", sex.isna()])
    assert_allclose(values, (expected - expected.mean(0)) / expected.std(0), atol=1e-12)
    assert set(codes(trial)) == {"covariate_missing", "covariate_dropped"}
    assert_says(trial, "covariate_missing", "'age' is missing for 3 ", "They get its mean")
    assert_says(trial, "covariate_missing", "'sex' is missing for 2 ", "a category of their own")
    assert_says(trial, "covariate_dropped", "do not vary are left out: 'one'.")
    assert_says(trial, "covariate_dropped", "left out: 'months', 'months is missing', 'dose'.")


def test_a_level_absent_from_an_arm_is_pooled():
    trial = load(frame(sex=frame().sex.mask(ROW == 0, "X")), covariates="sex")
    assert_array_equal(trial.covariates.values[:, 0] > 0, (ROW < 50) & (ROW > 0))
    assert codes(trial) == ["covariate_pooled"]
    assert_says(trial, "covariate_pooled", "covariate 'sex'", "pooled with 'F': 'X'.")


def test_clusters_and_weights():
    trial = load(frame(w=frame().w.mask(ROW < 10, 0)), cluster="site", case_weights="w")
    assert_array_equal(trial.clusters.code, ROW[:-10] // 10)
    assert trial.clusters.labels[0] == "29"
    assert_allclose(trial.case_weights, frame().w[10:] / frame().w[10:].mean())
    assert (trial.counts()["clusters"], trial.counts()["zero_weight"]) == (11, 10)
    assert codes(trial) == ["zero_weights"]
    assert_says(trial, "zero_weights", "'w' is 0 in 10 of the rows, which are left out")


def test_designs_that_change_nothing_are_plain():
    trial = load(frame(site=ROW, w=3, age=1), cluster="site", case_weights="w", covariates="age")
    assert (trial.clusters, trial.case_weights, trial.covariates) == (None, None, None)


def test_a_subgroup_is_the_trial_of_its_rows():
    source = frame(sex=without("sex", 7), y=without("y", 3))
    columns = Columns(**ROLES, cluster="site", covariates="age", case_weights="w")
    groups, (notice,) = load_subgroups(source, [columns], "sex")
    assert (list(groups), notice.code) == (["F", "M"], "no_subgroup")
    assert "'sex' is missing in 1 of the rows, which are in no subgroup" in notice.message
    for label, (trial,) in groups.items():
        alone = load_trial(source[source.sex == label], columns)
        assert (trial.counts(), trial.notices) == (alone.counts(), alone.notices)
        for name in ("index", "marker", "case_weights"):
            assert_array_equal(getattr(trial, name), getattr(alone, name))
        assert_array_equal(trial.clusters.code, alone.clusters.code)
        assert_array_equal(trial.covariates.values, alone.covariates.values)


@pytest.mark.parametrize(
    ("by", "message"),
    [("one", "has 1: '1'"), ("age", "has 120"), ("a", "both arm="), ("site", "Where 'site' is")],
)
def test_unusable_subgroups(by, message):
    with pytest.raises(InputError, match=message):
        load_subgroups(frame(one=1), [Columns(**ROLES)], by)


@pytest.mark.parametrize(
    ("changes", "given", "message"),
    [
        ({}, {"surrogate": ["s", "S"]}, "'s' twice"),
        ({}, {"surrogate": []}, "name of one column"),
        ({}, {"surrogate": list(map(str, range(51)))}, "at most 50"),
        ({"s2": 4}, {"surrogate": ["s", "s2"]}, "'s2' is constant"),
        ({"y": ROW < 9}, {"surrogate": ["s", "s2"]}, "10 patients with markers and the rarer"),
        ({}, {"covariates": ["y"]}, "both outcome=.* and covariates="),
        ({"c": [f"c{i // 4}" for i in ROW]}, {"covariates": "c"}, "29 terms, and at most 12"),
        ({"c": ["old", *ROW[1:]]}, {"covariates": "c"}, "'old' is not a number"),
        ({"site": without("site", 2)}, {"cluster": "site"}, "row 102.*is missing"),
        ({"site": ROW % 2}, {"cluster": "site"}, "only one cluster"),
        ({"w": ROW - 1}, {"case_weights": "w"}, "is negative"),
        ({"w": without("w", 2)}, {"case_weights": "w"}, "is missing"),
        ({"w": np.inf}, {"case_weights": "w"}, "is infinite"),
        ({"w": 0}, {"case_weights": "w"}, "too few usable rows.*is 0 in 120"),
        ({"y": without("y", *ROW[10:])}, {"missing": "weight"}, "too few usable rows: 5"),
        ({}, {"missing": "impute"}, "'drop' or 'weight'"),
        ({}, {"censoring": "marker"}, "censoring=.*time="),
        ({}, {"early_failures": "exclude"}, "early_failures=.*landmark="),
    ],
)
def test_refusals(changes, given, message):
    with pytest.raises(InputError, match=message):
        load(frame(**changes), **given)
