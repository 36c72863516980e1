"""A meta-analysis of individual patients' data."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from common import YSA, warning
from lifelines import KaplanMeierFitter
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.data.request import Columns
from jaxsurrogate.meta.effects import moderated
from jaxsurrogate.meta.several_trials import load_several, shared_controls
from jaxsurrogate.runtime import compiling


def programme(sizes=(250,) * 8, seed=0, slope=0.8):
    """Trials whose patients have higher markers have far lower outcomes."""
    rng, k = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    a = 1 * (rng.random(len(k)) < rng.uniform(0.35, 0.65, len(sizes))[k])
    effect, place = np.linspace(0, 1.5, len(sizes)), rng.normal(0, 1.5, len(sizes))
    s, x = rng.normal(place[k] + effect[k] * a), rng.normal(size=len(k))
    y = rng.normal(slope * s - 3 * place[k] + 0.3 * x, 0.6)
    return pd.DataFrame({"k": [f"T{each}" for each in k], "a": a, "s": s, "y": y, "x": x})


DATA = programme()


@pytest.fixture(scope="module")
def meta():
    return js.meta_analysis(DATA, trial="k", **YSA)


def read(source, trial="k", **columns):
    return load_several(source, Columns(**YSA | columns), trial, Reading())


def test_each_trial_has_its_own_difference_and_welchs_se(meta):
    arms = DATA.groupby(["k", "a"]).y
    np.testing.assert_allclose(meta.effects.outcome_effect, arms.mean().unstack().diff(axis=1)[1])
    np.testing.assert_allclose(meta.effects.outcome_se, np.hypot(*arms.sem().unstack().T.values))
    assert meta.effects.n.tolist() == [250] * 8 and meta.correlated and meta.threshold > 0
    assert json.dumps(meta.to_dict(), allow_nan=False) and meta.settings["trial"] == "k"


def test_differences_between_trials_do_not_bend_the_curve(meta):
    assert stats.linregress(DATA.s, DATA.y).slope < -0.5
    s = DATA.s.quantile(np.linspace(0.1, 0.9, 5))
    np.testing.assert_allclose(np.diff(meta.transformation(s)) / np.diff(s), 0.8, atol=0.15)


def test_a_discrete_marker_is_least_squares_with_an_intercept_for_each_other_trial():
    data = DATA.assign(s=np.digitize(DATA.s, [-0.5, 1]))
    counts = pd.crosstab(data.k, data.a)
    data["w"] = data.k.map(counts[0] / counts.sum(axis=1))
    effects = js.meta_analysis(data, trial="k", **YSA).effects
    for name, own in data.groupby("k"):
        others = data[(data.k != name) & (data.a == 1)]
        fitted = smf.wls("y ~ C(s) + C(k)", others, weights=others.w).fit().params
        own = own.assign(m=np.append(0, fitted.filter(like="C(s)"))[own.s]).groupby("a")
        covariance = sum(arm[["m", "y"]].cov() / len(arm) for _, arm in own).to_numpy()
        row = effects.loc[name]
        assert row.marker_effect == pytest.approx(own.m.mean().diff()[1], abs=1e-5)
        assert row.marker_se**2 == pytest.approx(covariance[0, 0], rel=1e-4)
        product = row.correlation * row.marker_se * row.outcome_se
        assert product == pytest.approx(covariance[0, 1], rel=1e-4)


def test_trials_of_other_sizes_compile_nothing(meta, monkeypatch):
    monkeypatch.setattr(compiling, "_program", None)
    other = programme((30, 70, 120, 150, 180, 200, 220, 240, 270, 280, 290), seed=1)
    assert len(js.meta_analysis(other, trial="k", **YSA).leave_one_out) == 11


def test_its_saved_g_predicts_across_trials(meta, tmp_path):
    meta.transformation.save(tmp_path / "g.json")
    new = programme((1000, 1000, 1000), seed=2).query("k == 'T1'")
    new = new.assign(s=new.s - new.s.mean() + DATA.s.median())
    predicted = js.Transformation.load(tmp_path / "g.json").test(new, arm="a").predicted
    assert predicted.to_dict() == meta.transformation.test(new, arm="a").predicted.to_dict()
    for each in predicted.estimates.values():
        assert each.ci[0] < 0.8 * 0.75 < each.ci[1] < 1.2
    through = predicted.marker_only
    expected = meta.predict(through.value, through.se)
    assert predicted.across_trials.value == pytest.approx(expected.value, abs=0.01)


def test_variation_between_trials_costs_patients(meta):
    design, z = meta.sample_size(power=0.7), stats.norm.ppf(0.975)
    # g is nearly linear, so a trial's effect size is half of its effect on the marker.
    assert design.effect_size_mean.value == pytest.approx(0.375, abs=0.05)
    assert design.effect_size_sd.ci[0] < np.linspace(0, 0.75, 8).std() < design.effect_size_sd.ci[1]
    assert design.n_for_power == np.ceil(((z + 0.5244) / design.effect_size_mean.value) ** 2)
    n = design.n_for_assurance
    assert n > design.n_for_power and design.assurance(n - 1) < 0.7 <= design.assurance(n)
    lossy = meta.sample_size(power=0.7, dropout=0.5)
    assert (lossy.n_for_assurance, lossy.n_for_power) == (2 * n, 2 * design.n_for_power)
    assert lossy.assurance(2 * n) == design.assurance(n)
    assert meta.sample_size(power=0.99).n_for_assurance is None and f"{n} patients" in str(design)
    mirrored = js.meta_analysis(DATA.assign(y=-DATA.y), trial="k", **YSA)
    assert mirrored.sample_size(power=0.7).n_for_assurance == n
    assert mirrored.transformation.direction == -1


def test_units_that_give_no_effect_are_named_and_left_out():
    data = DATA[(DATA.k != "T0") | (DATA.a == 1)].assign(t=5.0, died=lambda d: 1 * (d.x > 0))
    data.loc[data.k == "T1", "t"] = 2
    data.loc[data.k == "T2", "s"] = np.nan
    data.loc[data.index[-3:], "k"] = None
    found = read(data, outcome=None, time="t", event="died", horizon=3, landmark=1)
    assert list(found.trials) == [f"T{k}" for k in range(3, 8)]
    assert "control arm" in found.left_out["T0"] and "horizon" in found.left_out["T1"]
    assert "T2" in found.left_out and "3 are left out" in found.notices[0].message
    with pytest.raises(js.InputError, match=r"3 trials or more, not 2.*'T0'"):
        js.meta_analysis(data[data.k.isin(["T0", "T3", "T4"])], trial="k", **YSA)


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (DATA, {}, "Name the column of trials"),
        (DATA, {"trial": "k", "cluster": "k"}, "given as both"),
        (DATA, {"trial": ["k", "x"]}, "one column"),
        (DATA.assign(y=DATA.y * (1 - DATA.a)), {"trial": "k"}, "outcome 'y' is constant"),
        (DATA.assign(id=DATA.index % 250), {"trial": "k", "id": "id"}, "in one trial only"),
        (DATA, {"trial": "k", "bandwidth": "cv"}, "'scott' or a number"),
        ([DATA, DATA], {"trial": "k"}, "earlier source"),
        ([DATA, DATA.drop(columns="s")], {}, "not 1.*'frame 2'"),
        (DATA.assign(s=DATA.groupby("k").s.transform("mean")), {"trial": "k"}, "constant within"),
    ],
)
def test_bad_input_is_refused(data, keywords, message):
    with pytest.raises(js.InputError, match=message):
        js.meta_analysis(data, **YSA | keywords)


@pytest.mark.parametrize("binary", [False, True])
def test_a_shared_control_arm_is_found_and_a_shared_treated_arm_is_refused(binary):
    data = DATA.assign(s=1 * (DATA.x > 0), y=DATA.y.round() % 2) if binary else DATA
    assert shared_controls(read(data).trials, {}) is None
    data = data if binary else data.assign(s=data.s.clip(-1), y=data.y.where(data.s > -1, 0))
    shared = data[(data.k == "T3") & (data.a == 0)].assign(k="T5")
    shared = shared if binary else shared.sample(frac=0.5, random_state=0)
    data = pd.concat([data[(data.k != "T5") | (data.a == 1)], shared])
    assert shared_controls(read(data).trials, {}).groups.tolist() == [0, 1, 2, 3, 4, 3, 6, 7]
    with pytest.raises(js.InputError, match=r"'T3' and 'T5'.*treated arms"):
        shared_controls(read(data.assign(a=1 - data.a)).trials, {})


@pytest.mark.parametrize("measure", ["treated_mean", "conventional"])
def test_arms_that_share_controls_have_their_covariance(measure):
    """T5's treated patients become a second arm of T3, whose controls are given once or twice."""
    controls, second = DATA.query("k == 'T3' and a == 0"), DATA.query("k == 'T5' and a == 1")
    rest, keywords = DATA[DATA.k != "T5"], YSA | {"trial": "k", "measure": measure}
    copied = js.meta_analysis(pd.concat([rest, controls.assign(k="T5"), second]), **keywords)
    once = js.meta_analysis(pd.concat([rest, second.assign(k="T3", a=2)]), control=0, **keywords)
    warning(copied, "shared_control_arms", "'T3', 'T5'")
    warning(once, "shared_control_arms", "'T3: 1', 'T3: 2'")
    assert once.correlation.value == pytest.approx(copied.correlation.value)
    trials = once.trials
    assert trials.control_groups[3] == trials.control_groups[4] != trials.control_groups[5]
    for part in trials.control_covariances[3:5]:
        # Moderation moves each variance a little towards the other trials'.
        assert part[1, 1] == pytest.approx(controls.y.sem() ** 2, rel=0.1)
        if measure == "conventional":
            np.testing.assert_allclose(part, controls[["s", "y"]].cov() / len(controls), rtol=0.1)
    if measure == "treated_mean":
        saved = once.transformation.predictor.get().across_trials
        assert saved.correlation(0.95).value == pytest.approx(once.correlation.value)


@pytest.mark.parametrize("step", [0.1, 0.5, 2])
def test_coarse_values_that_agree_by_chance_are_not_taken_as_shared(step):
    data = programme((40,) * 150 + (3000,) * 2).assign(y=lambda d: d.x)
    data[["s", "y"]] = (data[["s", "y"]] / step).round()
    assert shared_controls(read(data.sort_values(["k", "a", "s", "y"])).trials, {}) is None


def test_moderation_removes_noise_and_keeps_real_differences():
    rng, ones = np.random.default_rng(0), np.ones(400)
    noisy = stats.wishart(8, [[1, 0.5], [0.5, 1]]).rvs(400, rng) / 8
    assert moderated(noisy, ones, 8 * ones)[:, 0, 0].std() < noisy[:, 0, 0].std() / 5
    real = rng.uniform(0.5, 4, 400)[:, None, None] * np.eye(2)
    np.testing.assert_allclose(moderated(real, ones, 1000 * ones), real, rtol=0.05)


def test_the_command_takes_a_file_for_each_trial(meta, command, tmp_path):
    files = [tmp_path / f"{name}.csv" for name in (*DATA.k.unique(), "one arm")]
    for path, (_, own) in zip(files, [*DATA.groupby("k"), (0, DATA[DATA.a == 1])], strict=True):
        own.to_csv(path, index=False)
    flags = ["--outcome", "y", "--surrogate", "s", "--arm", "a", "--power", "0.7", "--json"]
    outputs = ["--save-transformation", tmp_path / "g.json", "--report", tmp_path / "r.html"]
    status, out, _ = command("meta", *files, *flags, *outputs)
    result = json.loads(out)
    assert status == 0 and list(result["left_out"]) == ["one arm"]
    assert result["correlation"]["value"] == pytest.approx(meta.correlation.value)
    assert result["sample_size"]["n_for_assurance"] == meta.sample_size(power=0.7).n_for_assurance
    assert js.Transformation.load(tmp_path / "g.json")(1) == pytest.approx(meta.transformation(1))
    assert "assurance" in (tmp_path / "r.html").read_text("utf-8")
    status, _, error = command("meta", files[0], *flags, "--correlation", "0.5")
    assert status and "leave out --correlation" in error


@pytest.mark.slow
def test_a_trial_that_assayed_mostly_its_cases_is_named_and_can_be_weighted_for():
    data = DATA.assign(y=1 * (DATA.y > DATA.groupby("k").y.transform("median")))
    lost = (data.k == "T2") & (data.y == 0) & (np.arange(len(data)) % 3 > 0)
    data = data.assign(s=data.s.mask(lost))
    dropped = js.meta_analysis(data, trial="k", **YSA)
    (found,) = (x.message for x in dropped.warnings if x.code == "marker_missing_by_outcome")
    assert found.startswith("In trial 'T2':")
    weighted = js.meta_analysis(data, trial="k", missing="two_phase", **YSA)
    everyone = data.groupby(["k", "a"]).y.mean().unstack().diff(axis=1)[1]
    np.testing.assert_allclose(weighted.effects.outcome_effect, everyone, atol=1e-6)


@pytest.mark.slow
def test_covariates_and_clusters_are_allowed_for_within_each_trial():
    data = DATA.assign(site=np.arange(len(DATA)) % 25)
    found = js.meta_analysis(data, trial="k", covariates="x", cluster="site", **YSA)
    own = data[data.k == "T4"].assign(x=lambda d: d.x - d.x.mean())
    lin = smf.ols("y ~ a * x", own).fit(cov_type="cluster", cov_kwds={"groups": own.site})
    assert found.effects.outcome_effect["T4"] == pytest.approx(lin.params["a"])
    assert found.effects.outcome_se["T4"] == pytest.approx(lin.bse["a"], rel=0.1)
    assert found.transformation.origin.covariates == ("x",)


@pytest.mark.slow
def test_a_censored_outcome_has_each_trials_own_kaplan_meier_difference():
    rng = np.random.default_rng(0)
    death = rng.exponential(4 * np.exp(0.5 * (DATA.s - DATA.s.mean()).clip(-3, 3)))
    end = np.minimum(death, rng.exponential(5 + 3 * DATA.k.str[1].astype(int)))
    data = DATA.assign(t=end, died=1 * (end == death), s=DATA.s.where(end > 0.5))
    timed = {"time": "t", "event": "died", "horizon": 2, "landmark": 0.5}
    found = js.meta_analysis(data, trial="k", surrogate="s", arm="a", **timed)
    for name, own in data.groupby("k"):
        arms = [KaplanMeierFitter().fit(x.t, x.died).predict(2) for _, x in own.groupby("a")]
        assert found.effects.outcome_effect[name] == pytest.approx(arms[1] - arms[0])
    assert found.transformation.predictor.get().treated_mean[-1] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_score_is_learned_within_trials():
    found = js.meta_analysis(DATA, trial="k", **YSA | {"surrogate": ["s", "x"]})
    coefficients = found.transformation.score.coefficients
    assert coefficients[0] > 0
    assert coefficients[1] / coefficients[0] == pytest.approx(0.3 / 0.8, abs=0.05)
    assert found.transformation.test(DATA[DATA.k == "T4"], arm="a").predicted.across_trials
    skewed, columns = DATA.assign(s=np.exp(DATA.s)), YSA | {"surrogate": ["s", "x"]}
    additive, linear = (
        js.meta_analysis(skewed, trial="k", **columns, score=kind).transformation
        for kind in ("additive", "linear")
    )
    assert (additive.to_dict()["version"], linear.to_dict()["version"]) == (4, 3)
    true = 0.8 * DATA.s + 0.3 * DATA.x
    agreement = [np.corrcoef(g.score(skewed), true)[0, 1] for g in (additive, linear)]
    assert agreement[0] > 0.99 > 0.9 > agreement[1]
