"""The new trial's test under dropout, covariates, clusters, weights and missing markers."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from common import codes, figure_after, warning
from lifelines import KaplanMeierFitter
from scipy import linalg, optimize, stats
from validation import illness_death
from validation.new_trial_designs import ALL, UNEQUAL, Design, G, without_early_value
from validation.new_trial_times import NEW, rescaled

import jaxsurrogate as js

WITH_EARLY = js.Transformation.load(G)
PLAIN = without_early_value(WITH_EARLY)
X = ["x1", "x2", "x3"]


def drawn(design, seed=0):
    return pd.DataFrame(design.draw(seed, -0.3))


def lin(data, weights):
    """The regression's design: the arm, the centred covariates, and their products."""
    x = (data[X] - np.average(data[X], axis=0, weights=weights)).to_numpy()
    return np.column_stack([np.ones(len(x)), data.a, x, x * data.a.to_numpy()[:, None]])


def test_unequal_dropout_is_no_treatment_effect():
    design = Design(2000, dropout=UNEQUAL)
    t = [WITH_EARLY.test(design.draw(k), **design.options()).statistic for k in range(200)]
    # Three Monte Carlo standard errors of a standard normal's mean and SD.
    assert abs(np.mean(t)) < 0.21 and abs(np.std(t) - 1) < 0.15


def test_with_dropout_the_se_is_greenwoods():
    data = drawn(Design(3000, dropout=UNEQUAL))
    data["t"] = np.ceil(data.t * 10) / 10
    mean, variance = [], 0
    for _, arm in data.groupby("a"):
        curve = KaplanMeierFitter().fit(arm.t, arm.e)
        alive, steps, g = curve.predict(1.0), curve.event_table.loc[:1.0], PLAIN(arm.s.dropna())
        greenwood = (steps.observed / steps.at_risk / (steps.at_risk - steps.observed)).sum()
        mean.append(-0.2 + alive * (g.mean() + 0.2))
        variance += alive**2 * (g.var() / len(g) + (g.mean() + 0.2) ** 2 * greenwood)
    result = WITH_EARLY.test(data, arm="a", time="t", event="e").delta_g
    assert result.value == pytest.approx(mean[1] - mean[0])
    assert result.se == pytest.approx(variance**0.5, rel=2e-3)


def test_the_se_includes_the_noise_of_the_weights():
    design = Design(600, adjusted=True, missing=True, sampled=True, dropout=UNEQUAL)
    data = drawn(design)
    result = WITH_EARLY.test(data, **design.options())
    step = 1e-4 * np.random.default_rng(0).choice([-1, 1], (200, len(data)))
    moved = [WITH_EARLY.test(data.assign(w=data.w * (1 + x)), **design.options()) for x in step]
    changes = np.array([each.delta_g.value for each in moved]) - result.delta_g.value
    # 200 random directions give the gradient's length to 5%.
    assert np.sqrt(np.mean(changes**2)) / 1e-4 == pytest.approx(result.delta_g.se, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [{}, {"adjusted": True, "missing": True}, {"dropout": UNEQUAL}, ALL | {"clusters": 40}],
    ids=lambda parts: " ".join(parts) or "plain",
)
def test_the_fit_and_the_test_give_one_effect_on_g(parts):
    design = Design(2000, **parts)
    data, g = drawn(design), WITH_EARLY if design.dropout else PLAIN
    generator = np.random.default_rng(1)
    if design.dropout:
        death, leaving = 1 + generator.exponential([[2], [4]], (2, len(data)))
        later = data.t > 1
        data.loc[later, "t"], data.loc[later, "e"] = (
            np.minimum(death, leaving)[later],
            (death < leaving)[later],
        )
        outcomes = [
            {"landmark": 1, "horizon": 2, "censoring": x} for x in ("independent", "marker")
        ]
    else:
        data["y"] = generator.normal(data.a)
        outcomes = [{"outcome": "y"}]
    tested = g.test(data, **design.options()).delta_g
    for outcome in outcomes:
        fit = js.evaluate(data, surrogate="s", transformation=g, **design.options(), **outcome)
        assert fit.delta_g.value == pytest.approx(tested.value, rel=1e-9)
        assert fit.delta_g.se == pytest.approx(tested.se, rel=0.03)


def test_covariates_give_lins_regression_with_hc2():
    data = drawn(Design(200))
    design = lin(data, None)
    value = PLAIN.test(data, arm="a", covariates=X).delta_g.value
    assert value == pytest.approx(sm.OLS(PLAIN(data.s), design).fit().params.iloc[1])
    # HC2 takes the covariates' mean as known, which costs nothing if the arms' slopes are equal.
    # From 2 to 4, g is a straight line.
    s = data.s - design[:, 5:] @ sm.OLS(data.s, design).fit().params.to_numpy()[5:]
    data["s"] = 2.5 + s / 5
    reference = sm.OLS(PLAIN(data.s), design).fit(cov_type="HC2")
    se = PLAIN.test(data, arm="a", covariates=X).delta_g.se
    assert se == pytest.approx(reference.bse.iloc[1])


def test_an_effect_that_follows_a_covariate_adds_that_covariates_noise():
    x, a = np.random.default_rng(0).uniform(1, 2, 400), np.arange(400) % 2
    # g falls by 0.1 from 1 to 2, so each patient's effect is 0.2 x and a constant.
    result = PLAIN.test({"s": np.where(a, 3 - x, x), "a": a, "x": x}, arm="a", covariates="x")
    assert result.delta_g.se == pytest.approx(0.2 * x.std() / 20)


def test_case_weights_agree_with_weighted_least_squares_at_any_scale():
    data = drawn(Design(2000, sampled=True))
    reference = sm.WLS(PLAIN(data.s), sm.add_constant(1.0 * data.a), data.w).fit(cov_type="HC2")
    for scale in (1, 1e-9):
        result = PLAIN.test(data.assign(w=data.w * scale), arm="a", case_weights="w").delta_g
        assert result.value == pytest.approx(reference.params.iloc[1])
        assert result.se == pytest.approx(reference.bse.iloc[1], rel=5e-3)


def calibrated(data):
    """For each arm: its rows, Lin's weights, and 1 over each patient's chance of a marker."""
    centred = (data[X] - data[X].mean()).to_numpy()
    terms = centred @ linalg.inv(linalg.sqrtm(np.cov(centred.T, bias=True)))
    everyone = np.average(terms, axis=0, weights=data.w)
    for rows in data.groupby("a").indices.values():
        x, w, known = terms[rows], data.w.to_numpy()[rows], data.s.notna().to_numpy()[rows]
        mean, covariance = np.average(x, axis=0, weights=w), np.cov(x.T, aweights=w, bias=True)
        lin_factor = 1 + (x - mean) @ np.linalg.solve(covariance, everyone - mean)
        floor = np.where(
            lin_factor < 0.1, 0.1 * np.exp(lin_factor.clip(max=1) / 0.1 - 1), lin_factor
        )
        share = w * floor / (w @ floor)

        def odds(slopes, x=x, share=share, known=known):
            return np.exp(x @ slopes) * share[~known].sum() / (share * known @ np.exp(x @ slopes))

        def imbalance(slopes, x=x, share=share, known=known):
            return share * (known * odds(slopes) - ~known) @ x + slopes / len(x)

        slopes = optimize.root(imbalance, np.zeros(3), tol=1e-12).x
        yield data.iloc[rows], w * lin_factor, 1 + odds(slopes)


def test_a_missing_marker_is_weighted_by_calibration():
    design = Design(600, adjusted=True, missing=True, sampled=True)
    data, means = drawn(design), []
    for arm, weights, inverse in calibrated(data):
        known = arm.s.notna().to_numpy()
        means.append(np.average(PLAIN(arm.s[known]), weights=(weights * inverse)[known]))
    result = PLAIN.test(data, **design.options())
    assert result.delta_g.value == pytest.approx(means[1] - means[0], rel=1e-6)
    assert result.n["missing_marker"] == data.s.isna().sum() and "have no marker" in str(result)


@pytest.mark.parametrize("within", [False, True])
def test_clusters_get_cr2_as_written_with_whole_matrices(within):
    data = drawn(Design(120, 6, within, uneven=0.7, correlation=0.5, sampled=True))
    x, y, w = np.column_stack([~data.a, data.a]) * 1.0, PLAIN(data.s.to_numpy()), data.w.to_numpy()
    solve = np.linalg.solve(x.T * w @ x, x.T * w)
    rest, roots = np.eye(120) - x @ solve, []
    for rows in data.groupby("site").indices.values():
        correction = linalg.inv(linalg.sqrtm(rest[rows] @ rest[rows].T))
        roots.append((solve[1] - solve[0])[rows] @ correction @ rest[rows])
    cell, e, roots = (2 * data.site + data.a).to_numpy(), rest @ y, np.array(roots)
    pairs = (cell[:, None] == cell) & ~np.eye(120, dtype=bool)
    rho = np.outer(e, e)[pairs].mean() / np.mean(e**2)
    gamma = roots @ (np.eye(120) + rho * pairs) @ roots.T
    result = PLAIN.test(data, arm="a", cluster="site", case_weights="w")
    assert rho > 0 and result.delta_g.se == pytest.approx(np.linalg.norm(roots @ y))
    assert result.df == pytest.approx(np.trace(gamma) ** 2 / np.sum(gamma**2))


def test_equal_clusters_give_the_t_tests_on_their_means():
    for within, test in ((False, stats.ttest_ind), (True, stats.ttest_rel)):
        data = drawn(Design(80, 4, within))
        means = PLAIN(data.s).groupby([data.a, data.site]).mean()
        expected = test(means.loc[True], means.loc[False])
        result = PLAIN.test(data, arm="a", cluster="site")
        assert (result.p_value, result.df) == pytest.approx((expected.pvalue, expected.df))
        figures = f"an arm has {len(means) // 2}", f"{expected.df:.1f} degrees of freedom"
        warning(result, "few_clusters", *figures, "the p-value is only approximate")


def test_many_clusters_agree_with_statsmodels():
    data = drawn(Design(2000, 200, uneven=0.7))
    reference = sm.OLS(PLAIN(data.s), lin(data, None)).fit("pinv", "cluster", {"groups": data.site})
    result = PLAIN.test(data, arm="a", cluster="site", covariates=X)
    assert result.delta_g.se == pytest.approx(reference.bse.iloc[1], rel=0.02)
    assert "few_clusters" not in codes(result)


def test_a_design_that_changes_nothing_gives_welchs_test():
    data = drawn(Design(50, treated=0.3)).assign(w=3.0, t=2.0, e=0)
    data.loc[:4, "s"] = np.nan
    welch = stats.ttest_ind(*(PLAIN(data.s[data.a == a].dropna()) for a in (1, 0)), equal_var=False)
    dropout = data.assign(t=np.where(data.s.isna(), 0.5, 2))
    for result in (
        PLAIN.test(data, arm="a", cluster="site", case_weights="w"),
        PLAIN.test(data, arm="a", missing="weight"),
        PLAIN.test(dropout, arm="a", time="t", event="e"),
    ):
        assert (result.statistic, result.df) == pytest.approx((welch.statistic, welch.df))


def test_everything_at_once_is_shown_and_recorded_and_ignores_the_rows_order():
    design = Design(1000, 20, **ALL)
    data = drawn(design)
    result, again = (WITH_EARLY.test(x, **design.options()) for x in (data, data[::-1]))
    assert (again.statistic, again.df) == pytest.approx((result.statistic, result.df))
    settings = json.loads(json.dumps(result.to_dict(), allow_nan=False))["settings"]
    assert design.options().items() <= settings.items()
    for label in ("Dropout", "Missing", "Adjusted for", "Clusters", "Weights"):
        assert f"\n{label} " in str(result)
    assert "Welch" not in str(result)


def test_what_does_not_apply_or_was_assumed_is_named():
    data, origin = drawn(Design(400, 20)), PLAIN.origin._replace(covariates=("x1",), cluster="site")
    result = PLAIN.test(data, arm="a", outcome="y", horizon=3, censoring="marker")
    ignored = [w.message.split("=")[0] for w in result.warnings if w.code == "option_ignored"]
    assert ignored == ["outcome", "horizon", "censoring"]
    horizon = [each for each in result.warnings if each.message.startswith("horizon=")]
    warning(horizon, "option_ignored", "does not apply to this test", "reads no outcome")
    assert result.p_value == PLAIN.test(data, arm="a").p_value
    g, assumed = replace(PLAIN, origin=origin), {"not_adjusted", "not_clustered"}
    plain = g.test(data, arm="a")
    warning(plain, "not_adjusted", "adjusted for 'x1'", "Name the columns with covariates=")
    warning(plain, "not_clustered", "had clusters ('site')", "give cluster= (--cluster)")
    assert not assumed & codes(g.test(data, arm="a", covariates=X, cluster="site"))


def test_patients_for_whom_nobody_can_stand_in_are_counted_though_they_have_no_marker():
    data = drawn(Design(400))
    data["s"] = data.s.where(data.x1 < 1)
    result = PLAIN.test(data, arm="a", missing="weight", covariates=X)
    unlikely = sum(np.sum(inverse > 10) for _, _, inverse in calibrated(data.assign(w=1.0)))
    figures = f"For {unlikely} patients", "is under 10%"
    warning(result, "extreme_weights", *figures, "the estimate may be biased")
    assert unlikely == pytest.approx(data.s.isna().sum(), rel=0.2)


def test_a_new_trial_gets_the_checks_that_need_no_outcome():
    data = drawn(Design(400))
    result = PLAIN.test(data.assign(x1=data.x1 + data.a), arm="a", covariates=X)
    warning(result, "covariate_imbalance", "The arms differ in 'x1'", "leave it out of covariates=")


def test_a_constant_is_saved_without_error_and_a_file_with_its_rounding_opens(tmp_path):
    trial, path = illness_death.draw(2000, np.random.default_rng(0)), tmp_path / "g.json"
    g = js.evaluate(trial, **illness_death.COLUMNS).transformation
    ours, (se, factor) = g.test(trial, **NEW).predicted, g.predictor.get().covariance
    # Whoever dies by the landmark is dead at the horizon.
    assert se[-1] == 0 and not factor[:, -1].any()
    se[-1], factor[0, -1] = 1.5e-18, 3.66
    g.save(path)
    assert json.loads(path.read_text())["prediction"]["factor"][0][-1] == 3.66
    theirs = js.Transformation.load(path).test(trial, **NEW).predicted
    assert theirs.marker_only.se == pytest.approx(ours.marker_only.se)


def test_times_in_other_units_are_pointed_out(tmp_path):
    rng = np.random.default_rng(0)
    old, new = (illness_death.draw(2000, rng) for _ in range(2))
    js.evaluate(old, **illness_death.COLUMNS).transformation.save(tmp_path / "g.json")
    g = js.Transformation.load(tmp_path / "g.json")
    assert "other_time_units" not in codes(g.test(new, **NEW))
    found = warning(g.test(rescaled(new, 12), **NEW), "other_time_units", "convert them")
    hazards = illness_death.PROGRESSION + illness_death.DEATH
    assert figure_after("against", found) == pytest.approx(100 - 50 * np.exp(-hazards).sum(), abs=3)
    assert figure_after("", found) == pytest.approx(100 - 50 * np.exp(-hazards / 12).sum(), abs=1.5)
    older = replace(g, origin=g.origin._replace(landmark_events=None))
    assert "other_time_units" not in codes(older.test(new, **NEW))
    for each in (g, older):
        in_days = each.test(rescaled(new, 365.25), **NEW)
        assert warning(in_days, "other_time_units").severity == "serious"


def test_a_small_arm_is_counted():
    data = drawn(Design(40, treated=0.2))
    finding = f"The smaller arm has {data.a.sum()} patients"
    warning(PLAIN.test(data, arm="a"), "small_sample", finding, "the p-value is only approximate")


def test_another_landmark_is_pointed_out():
    data, timed = drawn(Design(400, dropout=UNEQUAL)), {"arm": "a", "time": "t", "event": "e"}
    assert "other_landmark" not in codes(WITH_EARLY.test(data, **timed))
    months = WITH_EARLY.test(data.assign(t=12 * data.t), **timed, landmark=12)
    warning(months, "other_landmark", "the landmark at 1.", "Check the units of time.")


def test_dropping_markers_beside_early_failures_is_pointed_out():
    whole = drawn(Design(400, dropout=UNEQUAL))
    gaps = whole.assign(s=whole.s.where(whole.x1 < 1))
    cases = (gaps, "drop", True), (gaps, "weight", False), (whole, "drop", False)
    for data, missing, warned in cases:
        result = WITH_EARLY.test(data, arm="a", time="t", event="e", missing=missing)
        assert ("early_failures_overweighted" in codes(result)) == warned
        if warned:
            warning(result, "early_failures_overweighted", "Set missing= (--missing) to 'weight'")


def test_a_design_with_no_answer_is_refused():
    data = drawn(Design(80, 4))
    with pytest.raises(js.InputError, match="too little variation between clusters"):
        PLAIN.test(data.assign(size=data.site % 2), arm="a", cluster="site", covariates="size")
    with pytest.raises(js.InputError, match="time="):
        WITH_EARLY.test(data.assign(s=data.s.where(data.x1 < 1)), arm="a", missing="weight")
    with pytest.raises(js.InputError, match="Nobody in the arm"):
        gone = data.assign(t=np.where(data.a, 0.5, 2), e=data.x1 > 0)
        WITH_EARLY.test(gone, arm="a", time="t", event="e")
