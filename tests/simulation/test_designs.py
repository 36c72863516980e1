"""The exact values of each design against a large simulated trial, analysed by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxsurrogate as js
from jaxsurrogate.simulation import (
    Clusters,
    Covariate,
    Markers,
    Missing,
    Progression,
    Subgroup,
    Survival,
)
from jaxsurrogate.simulation.settings import find_setting

N = 400_000
COVARIATES = find_setting("covariates").covariates
UNCENSORED = Survival(early=(0.08, 0.05), dropout=0)
GROUPS = [Subgroup("few", 0.25, 0.09), Subgroup("many", 0.75, -0.03)]


def effect_and_sigma(trial, values, covariates):
    """Lin's estimate, and √n times its SE from each patient's influence, summed by cluster."""
    x = pd.get_dummies(trial[["a", *covariates]], drop_first=True, dtype=float).to_numpy()[:, 1:]
    x = np.column_stack([np.ones(len(trial)), x - x.mean(0)])
    effect = influence = 0
    for a, sign in ((0, -1), (1, 1)):
        rows = trial.a.to_numpy() == a
        slopes = np.linalg.lstsq(x[rows], values[rows])[0]
        fitted = x @ slopes
        effect += sign * slopes[0]
        influence += sign * (rows * (values - fitted) / rows.mean() + fitted - slopes[0])
    sums = np.bincount(trial.get("cluster", trial.index), influence)
    return effect, np.sqrt(sums @ sums / len(trial))


@pytest.mark.parametrize(
    ("start", "parts"),
    [
        ("base", {"clusters": Clusters((2, 12), 0.3, 0.1)}),
        ("1", {"clusters": Clusters(8, 0.6, 0.2, "patients")}),
        ("unequal", {"covariates": COVARIATES}),
        ("3", {"covariates": COVARIATES, "clusters": Clusters(6, 0.4, 0.3)}),
        ("discrete", {"covariates": COVARIATES, "clusters": Clusters(5), "subgroups": GROUPS}),
        ("survival", {"covariates": COVARIATES, "survival": Survival(early=(0.2, 0.1), dropout=0)}),
    ],
)
@pytest.mark.slow
def test_effects_and_their_sizes_are_those_of_a_large_trial(start, parts):
    setting = replace(find_setting(start), **parts)
    exact, trial = (
        js.exact_values(setting, allocation=setting.treated_share),
        js.simulate(setting, N),
    )
    y = trial.time > 3 if setting.survival else trial.y
    for values, delta, size in (
        (y.to_numpy(float), exact.delta, exact.effect_size_y),
        (exact.g(trial.s), exact.delta_g, exact.effect_size_g),
    ):
        effect, sigma = effect_and_sigma(trial, values, setting.columns.get("covariates", []))
        assert effect == pytest.approx(delta, abs=4 * sigma / N**0.5)
        assert sigma == pytest.approx(delta / size, rel=0.012)


def test_normal_outcomes_have_the_textbook_design_effect_and_adjustment():
    base = find_setting("base")
    clustered = js.exact_values(replace(base, clusters=Clusters(25, 0.2, 0.1)))
    assert (0.7 / clustered.effect_size_y) ** 2 == pytest.approx(4 * (1.64 + 24 * 0.228))
    adjusted = js.exact_values(replace(base, covariates=Covariate("x", 0.5, 0.4)))
    assert (0.7 / adjusted.effect_size_y) ** 2 == pytest.approx(4 * (1.64 - 0.8**2))


def test_the_restricted_mean_has_its_exact_effect_and_adjusted_variance():
    setting = replace(
        find_setting("rmst"), survival=UNCENSORED, covariates=Covariate("x", 0.3, 0.5)
    )
    trial, exact = js.simulate(setting, N), js.exact_values(setting)
    trial["y"] = trial.time.clip(upper=3)
    control, treated = (np.polyfit(x.x, x.y, 1, full=True) for _, x in trial.groupby("a"))
    slope, delta = treated[0] - control[0]
    sigma = np.sqrt(4 * (control[1][0] + treated[1][0]) / N + slope**2)
    assert delta == pytest.approx(exact.delta, abs=4 * sigma / N**0.5)
    assert sigma == pytest.approx(exact.delta / exact.effect_size_y, rel=0.01)


def test_the_time_marker_has_its_exact_effect_and_meets_the_constraint():
    setting = replace(find_setting("progression"), survival=UNCENSORED, progression=Progression())
    trial, exact = js.simulate(setting, N), js.exact_values(setting)
    trial["g"] = exact.g(trial.s_time.where(trial.time > 1).to_numpy())
    means = trial.assign(y=trial.time > 3).groupby("a")[["g", "y"]].mean()
    assert means.g[1] - means.g[0] == pytest.approx(exact.delta_g, abs=0.005)
    assert means.g[0] == pytest.approx(means.y[0], abs=0.005)


def test_missing_values_follow_their_chances_and_leave_the_rest_alone():
    lost = Missing(outcome=lambda patients: expit(patients["s"]), marker=0.1)
    trial = js.simulate(replace(find_setting("base"), missing=lost), N)
    complete = js.simulate(replace(find_setting("base"), missing=Missing()), N)
    assert trial.s.isna().mean() == pytest.approx(0.1, abs=0.002)
    assert np.average(complete.s > 1, weights=trial.y.isna()) == pytest.approx(
        np.average(complete.s > 1, weights=expit(complete.s)), abs=0.004
    )
    assert trial.fillna(complete).equals(complete)


def test_dropout_has_its_hazards_before_and_after_the_landmark():
    trial = js.simulate("dropout", N).query("a == 0")
    assert (trial.s.isna() == (trial.time <= 1)).all()
    left = (trial.event == 0) & (trial.time < 3)
    assert (left & (trial.time <= 1)).sum() / trial.time.clip(upper=1).sum() == pytest.approx(
        0.1, rel=0.03
    )
    weights = (trial.time > 3) * np.exp(0.1 + 2 * np.exp(-1.3 - 0.8 * trial.s.fillna(0)))
    assert weights.mean() == pytest.approx(0.92 * 0.5, abs=0.01)


def test_the_weights_undo_the_sampling():
    trial = js.simulate("sampled", N)
    plain = trial.groupby("a").y.mean()
    weighted = [np.average(arm.y, weights=arm.weight) for _, arm in trial.groupby("a")]
    assert len(trial) == N and plain[0] < -0.1
    assert weighted == pytest.approx([0, 0.7], abs=0.015)


def test_each_subgroup_has_its_own_values():
    means = js.simulate("subgroups", N).groupby(["subgroup", "a"]).y.mean()
    for name, direct in (("women", 0.1), ("men", 0.5)):
        exact = js.exact_values("subgroups", subgroup=name)
        assert exact.pte_predictive == pytest.approx(0.4 / (0.4 + direct))
        assert means[name, 1] - means[name, 0] == pytest.approx(exact.delta, abs=0.025)


def test_several_markers_add_up_to_the_index_and_say_nothing_more():
    trial = js.simulate("markers", N)
    markers = trial[find_setting("markers").columns["surrogate"]]
    assert np.allclose(markers @ np.repeat([3**-0.5, 0], 3), trial.s)
    slopes = np.linalg.lstsq(np.column_stack([markers, trial.a]), trial.y)[0]
    assert slopes == pytest.approx([0.8 * 3**-0.5] * 3 + [0, 0, 0, 0.3], abs=0.012)
    assert markers.s4[trial.a == 1].mean() == pytest.approx(0.8, abs=0.01)
    assert js.exact_values("markers_noise").pte == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        (lambda: {"clusters": 25}, "takes jaxsurrogate.simulation.Clusters"),
        (lambda: {"clusters": Clusters(outcome=1)}, "intraclass"),
        (lambda: {"clusters": Clusters(), "sampling": 0.5}, "sampling would change"),
        (lambda: {"covariates": Covariate("y")}, "'y' is taken"),
        (lambda: {"covariates": Covariate("x", 0.8, 0.8)}, "less than 1"),
        (lambda: {"covariates": Covariate("x", levels={"a": 0.5, "b": 0.4})}, "add up to 1"),
        (lambda: {"subgroups": [Subgroup("a", 0.5, 1), Subgroup("b", 0.5)]}, "average 0"),
        (lambda: {"survival": Survival()}, "Leave out noise"),
        (lambda: {"survival": Survival(3, 1)}, "horizon must be a number above 3"),
        (lambda: {"missing": Missing(lambda patients: patients["s"])}, "from 0 to 1"),
        (lambda: {"sampling": 0}, "above 0"),
        (lambda: {"markers": Markers([0, 0])}, "not all 0"),
        (lambda: {"control_marker": stats.poisson(1)}, "both discrete"),
    ],
)
def test_a_design_that_cannot_be_is_refused(parts, cause):
    with pytest.raises(js.InputError, match=cause):
        js.simulate(replace(find_setting("base"), **parts()))
