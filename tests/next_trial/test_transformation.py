import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, YSA, codes, figure_after, warning
from lifelines import KaplanMeierFitter
from scipy import stats
from validation.censored_trials import COLUMNS, SCENARIOS, draw

import jaxsurrogate as js

VERSION_1 = FIXTURES / "transformation_v1.json"
SA = {"surrogate": "s", "arm": "a"}


@pytest.fixture(scope="module")
def kept():
    """A g with a jump at 2, a level at 9, and early failures; see the values expected below."""
    return js.Transformation.load(VERSION_1)


@pytest.fixture(scope="module")
def censored():
    data = pd.DataFrame(draw(SCENARIOS["normal marker"], 2000, 0))
    return data, js.evaluate(data, **COLUMNS)


def test_a_version_1_file_keeps_its_meaning(kept):
    s = [-np.inf, 0, 1.5, 2, 3, 4, 6, 7, 9, np.inf, np.nan]
    np.testing.assert_allclose(kept(s), [0.8, 0.8, 0.75, 0.6, 0.45, 0.3, 0.3, 0.1, 0.1, 0.1, -0.2])
    assert (kept.lam, kept.direction, kept.levels) == (-0.1, 1, (9.0,))
    assert kept.pieces[0]._asdict() == {"low": 3, "high": 4, "junction": 3, "shift": -0.05}
    assert [each.code for each in kept.warnings] == ["poor_overlap"]


def test_calls_keep_the_kind_of_input(fit):
    g = fit.transformation
    series = g(pd.Series([2, None, 5], index=list("abc"), dtype="Int64"))
    assert list(series.index) == list("abc") and np.isnan(series["b"])
    assert isinstance(g(2), float) and g(2) == series["a"] == g([[2, 3]])[0, 0]
    assert g([]).shape == (0,)
    for wrong in ("high", [1j], [[1], [1, 2]], pd.to_datetime(["2020-01-01"])):
        with pytest.raises(js.InputError, match="as numbers"):
            g(wrong)


def test_g_is_flat_beyond_the_data_and_meets_its_constraint(fit, trial):
    g, control = fit.transformation, trial[trial.a == 0]
    assert g(1e9) == g(trial.s.max()) and g(-1e9) == g(trial.s.min())
    assert g(control.s).mean() == pytest.approx(control.y.mean(), abs=1e-9)


def test_an_early_failure_is_told_from_a_missing_marker(kept, fit):
    np.testing.assert_array_equal(
        kept([np.nan, np.nan, 1, 1], early=[True, False, True, False]), [-0.2, np.nan, -0.2, 0.8]
    )
    with pytest.raises(js.InputError, match="no value for patients who fail"):
        fit.transformation([np.nan], early=[True])


# λ = Δ01 / {K2 + K1 r(s*)} with r = 0.4, which the paper's kernel doubles at a hard edge.
@pytest.mark.parametrize(("method", "at_edge"), [("robust", 0.4), ("paper", 0.8)])
def test_each_piece_of_d0_has_its_junction_and_constant(method, at_edge):
    # With next to no noise, m_0 + c can be read off g.
    means = (lambda s: 1 + 0 * s), (lambda s: 0.5 + 0 * s)
    setting = js.Setting(stats.uniform(1, 2), stats.uniform(0, 5), *means, noise=1e-3)
    g = js.evaluate(js.simulate(setting), **YSA, method=method, se="delta").transformation
    np.testing.assert_allclose([p[:3] for p in g.pieces], [(0, 1, 1), (3, 5, 3)], atol=0.05)
    np.testing.assert_allclose([g.treated_support, g.control_support], [(1, 3), (0, 5)], atol=0.05)
    np.testing.assert_allclose(g([0.5, 4]) - 0.5, [p.shift for p in g.pieces], atol=2e-3)
    assert g.lam == pytest.approx(-0.5 / (0.16 + 0.6 * at_edge), rel=0.2)


def test_a_discrete_g_is_the_formula_on_the_cell_means():
    data = js.simulate("discrete")
    data = data[(data.s > 0) | (data.a == 0)]
    g = js.evaluate(data, **YSA, method="paper", se="delta").transformation
    m = data.pivot_table("y", "s", "a")
    f = pd.crosstab(data.s, data.a, normalize="columns")
    r, gap = (f[0] / f[1]).loc[1:], (m[0] - m[1]).loc[1:]
    lam = (gap @ f[0].loc[1:] + f[0][0.0] * gap[1.0]) / (r @ f[0].loc[1:] + f[0][0.0] * r[1.0])
    c = lam * r[1.0] - gap[1.0]
    assert g.lam == pytest.approx(lam, abs=1e-6)
    np.testing.assert_allclose(g.pieces, [(0, 0, 1, c)], atol=1e-6)
    np.testing.assert_allclose(g(m.index), [m[0][0.0] + c, *(m[1].loc[1:] + lam * r)], atol=1e-6)
    assert g.test({"s": [1, 1.4, 2, 3], "a": [0, 0, 1, 1]}, **SA).outside == 0.25


def test_a_saved_g_gives_identical_values_and_holds_no_rows(fit, censored, trial, tmp_path):
    for g in (fit.transformation, censored[1].transformation):
        g.save(tmp_path / "g.json")
        again = js.Transformation.load(tmp_path / "g.json")
        s = np.append(np.linspace(-5, 30, 5001), [np.nan, *trial.s])
        np.testing.assert_array_equal(again(s), g(s))
        assert again.to_dict() == g.to_dict() and str(again) == str(g)
        assert len(g.to_dict()["knots"]) <= 48 and (tmp_path / "g.json").stat().st_size < 20_000


def test_reformatting_is_not_damage(kept, tmp_path):
    text = json.dumps(json.loads(VERSION_1.read_text()), indent=4, sort_keys=True)
    (tmp_path / "g.json").write_text(text.replace("9.0", "9"), encoding="utf-16")
    assert js.Transformation.load(tmp_path / "g.json")(1.5) == kept(1.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "newer jaxsurrogate"),
        ({"version": "x"}, "version is unknown"),
        ({"format": 1}, "not a saved transformation"),
        ({"lambda": -0.11}, "checksum"),
        ({"knots": [1, 3, 2, 4]}, "do not increase"),
        ({"left": [0.8]}, "wrong length"),
        ({"right": [0.7, float("nan"), 0.3]}, "not a finite number"),
        ({"pieces": 3}, "wrong form"),
        ({"origin": {}}, "wrong form"),
        ({"levels": ...}, "lacks 'levels'"),
        (VERSION_1.read_bytes()[:200], "not valid JSON"),
        (b"\x80\x04binary", "not valid JSON"),
        (b"[]", "not a saved transformation"),
    ],
    ids=lambda each: str(each)[:24],
)
def test_a_bad_file_gets_a_clear_error(change, message, tmp_path):
    if isinstance(change, dict):
        content = json.loads(VERSION_1.read_text()) | change
        change = json.dumps({k: v for k, v in content.items() if v is not ...}).encode()
    (tmp_path / "g.json").write_bytes(change)
    with pytest.raises(js.InputError, match=message):
        js.Transformation.load(tmp_path / "g.json")


def test_a_path_that_is_no_file_gets_a_clear_error(tmp_path):
    for path in (tmp_path, tmp_path / "absent.json"):
        with pytest.raises(js.InputError, match="Cannot read"):
            js.Transformation.load(path)


def test_the_new_trial_gets_welchs_test(fit):
    new, g = js.simulate("unequal", 60, seed=1).drop(columns="y"), fit.transformation
    result = g.test(new, **SA, level=0.9)
    welch = stats.ttest_ind(g(new.s[new.a == 1]), g(new.s[new.a == 0]), equal_var=False)
    assert (result.statistic, result.df) == pytest.approx((welch.statistic, welch.df))
    assert result.p_value == pytest.approx(welch.pvalue)
    assert result.delta_g.ci == pytest.approx(tuple(welch.confidence_interval(0.9)))


def test_a_marker_in_smaller_units_is_pointed_out_though_it_is_in_range(fit):
    new = js.simulate("1", 200, seed=1)
    for scale, warned in ((1, False), (0.5, False), (0.1, True)):
        result = fit.transformation.test(new.assign(s=4 + scale * (new.s - 4)), **SA)
        assert ("marker_less_spread" in codes(result)) == warned
    found = warning(result, "marker_less_spread", "If its units differ", "convert it")
    assert figure_after("only about", found) == pytest.approx(100 * scale, rel=0.25)


def test_the_new_trial_is_warned_of_what_could_mislead(fit):
    new = js.simulate("1", 200, seed=1).assign(s=lambda d: d.s.clip(1, 10))
    new.loc[:29, "s"] = 500
    result = fit.transformation.test(new, **SA, treated=0, control=1, alpha=0.2)
    assert result.outside == 0.15 and "against the direction" in str(result)
    warning(result, "outside_range", "15% of the patients (30 of 200)", "the marker's units")
    warning(result, "opposite_direction", "Check which arm is the treated one.")
    assert fit.warnings
    for each in fit.warnings:
        warning(result, f"source_{each.code}", f"In the trial that g came from: {each.message}")
    with pytest.raises(js.InputError, match="units"):
        fit.transformation.test(new.assign(s=new.s + 1000), **SA)


def test_early_failures_in_the_new_trial(censored, fit):
    data, g = censored[0], censored[1].transformation
    with pytest.raises(js.InputError, match="time="):
        g.test(data, **SA)
    remedy = "include them, and give time= (--time) and event= (--event)"
    warning(g.test(data.dropna(), **SA), "no_early_failures", remedy)
    result = g.test(data, **SA, time="t", event="e")
    # Each arm's mean mixes the two kinds of patient in the Kaplan–Meier proportions.
    means = []
    for _, arm in data.groupby("a"):
        alive = KaplanMeierFitter().fit(arm.t, arm.e).predict(COLUMNS["landmark"])
        means.append(alive * g(arm.s.dropna()).mean() + (1 - alive) * g.early_value)
    assert result.delta_g.value == pytest.approx(means[1] - means[0])
    assert result.n["early_failures"] == (data.s.isna() & data.e).sum()
    assert result.n["censored"] == (data.s.isna() & ~data.e).sum()
    with pytest.raises(js.InputError, match="exclude"):
        fit.transformation.test(data, **SA, time="t", event="e", landmark=1)


def test_a_g_of_ones_own_is_not_fitted(fit, trial):
    own = js.evaluate(trial, **YSA, transformation=fit.transformation)
    assert own.transformation is fit.transformation
    with pytest.raises(js.InputError, match="no fitted g"):
        own.transformation_bands()


def test_a_saved_g_is_applied_without_jax(fit, tmp_path):
    fit.transformation.save(tmp_path / "g.json")
    script = (
        "import sys; sys.modules['jax'] = None; import jaxsurrogate as js; "
        "print(float(js.Transformation.load(sys.argv[1])(3.0)))"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "g.json"], capture_output=True)
    assert done.returncode == 0 and float(done.stdout) == fit.transformation(3.0), done.stderr


def test_a_saved_g_keeps_the_order_of_the_markers_labels(tmp_path):
    trial = js.simulate("discrete", n=2000)
    ranks = trial.s.rank(method="dense").astype(int) - 1
    labels = [f"grade {name}" for name in "EDCBAZYX"[: ranks.max() + 1]]
    pooled = np.where(trial.a == 1, np.where(trial.index % 2, "Low", "High"), "Placebo")
    worded = trial.assign(s=np.take(labels, ranks), a=pooled)
    arms = {"arm": "a", "treated": ["Low", "High"], "control": "Placebo"}
    fit = js.evaluate(worded, outcome="y", surrogate="s", surrogate_levels=labels, **arms)
    fit.transformation.save(tmp_path / "g.json")
    g = js.Transformation.load(tmp_path / "g.json")
    expected = g(ranks).groupby(trial.a).mean().diff().iloc[1]
    assert g.test(worded, **arms).delta_g.value == pytest.approx(expected)
    assert fit.settings["treated"] == ["Low", "High"]
    with pytest.raises(js.InputError, match="in the order"):
        g.test(worded, **arms, surrogate_levels=labels[::-1])
