"""A meta-analysis of published effects, as a user meets it."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from common import codes, warning, words
from matplotlib.figure import Figure
from meta_effects import programme
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.meta.checks import homogeneity_p_values
from jaxsurrogate.meta.effects import TrialEffects
from jaxsurrogate.meta.options import MetaOptions

COLUMNS = {"marker_effect": "x", "marker_se": "x_se", "outcome_effect": "y", "outcome_se": "y_se"}


def published(count=14, correlation=0.95, **options):
    _, values, covariances, _ = programme(np.random.default_rng(1), count, correlation, **options)
    ses = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    columns = {"x": values[:, 0], "x_se": ses[:, 0], "y": values[:, 1] - 0.7, "y_se": ses[:, 1]}
    return pd.DataFrame({"study": [f"T{k}" for k in range(count)], **columns, "r": 0.6})


def analyse(table, **options):
    return js.MetaAnalysis.from_effects(table, **COLUMNS | {"correlation": 0.6} | options)


@pytest.fixture(scope="module")
def meta():
    return analyse(published(), trial="study")


def test_at_the_threshold_the_prediction_interval_just_reaches_no_effect(meta):
    assert meta.correlated and not meta.warnings
    assert meta.predict(meta.threshold, 0).ci[0] == pytest.approx(0, abs=1e-6)
    assert meta.predict(meta.threshold + 0.1, 0).ci[0] > 0 > meta.predict(meta.threshold, 0.3).ci[0]
    assert " ".join(str(meta).split("\n\n")[1].split()) == meta.conclusion


@pytest.mark.parametrize(("marker", "outcome"), [(-100, 1), (1, -0.01), (-1, -1)])
def test_the_threshold_follows_the_signs_and_units(meta, marker, outcome):
    table = published()
    table[["x", "x_se", "y", "y_se"]] *= [marker, abs(marker), outcome, abs(outcome)]
    found = analyse(table, correlation=0.6 * np.sign(marker * outcome))
    assert found.threshold == pytest.approx(marker * meta.threshold, rel=1e-5)
    assert found.beneficial_side == ("above" if marker > 0 else "below")
    assert found.r2.ci == pytest.approx(meta.r2.ci, abs=1e-5)


def test_benefit_and_level_are_the_user_s_to_choose():
    found = analyse(published(), benefit="lower", level=0.8)
    assert found.predict(found.threshold, 0).ci[1] == pytest.approx(0, abs=1e-6)
    assert (found.settings["benefit"], found.settings["level"]) == ("lower", 0.8)


def test_correlated_errors_are_not_taken_for_a_trial_level_correlation():
    table = published(60, 0, sd=0.2, error_correlation=0.9)
    assert stats.linregress(table.x, table.y).pvalue < 0.05
    found = analyse(table, correlation=0.9)
    assert found.identified and not found.correlated
    assert found.threshold is None and found.r2.ci[0] == 0
    assert "depends on the unknown" in analyse(table, correlation=(-0.9, 0.9)).conclusion


def test_an_unknown_error_correlation_gives_intervals_that_span_its_range(meta):
    found = analyse(published(), correlation=(0.2, 0.6))
    warning(found, "unknown_error_correlation", "is unknown.", "from 0.2 to 0.6")
    assert meta.sensitivity is None
    assert found.sensitivity.loc[(0.6, "slope"), "lower"] == pytest.approx(meta.slope.ci[0])
    for each in (meta, analyse(published(), correlation=0.2)):
        wide, narrow = found.predict(2, 0.1).ci, each.predict(2, 0.1).ci
        assert wide[0] <= narrow[0] < narrow[1] <= wide[1]
        assert found.threshold >= each.threshold - 1e-8
    partly = analyse(published().assign(r=[None] + [0.6] * 13), correlation="r")
    warning(partly, "unknown_error_correlation", "is unknown in 1 of 14 trials.")


def test_few_trials_do_not_identify_the_correlation_and_like_effects_are_a_caution():
    few, table = analyse(published(5)), published(sd=0)
    alike = analyse(table)
    assert "not identified" in few.conclusion and few.threshold is None
    assert alike.identified and not alike.correlated
    warning(few, "few_trials", "With 5 trials", "Go by the prediction intervals.")
    for column, name in (("x", "marker"), ("y", "outcome")):
        effects, weights = table[column], table[f"{column}_se"] ** -2
        q = weights @ (effects - np.average(effects, weights=weights)) ** 2
        finding = f"on the {name} (p = {stats.chi2.sf(q, len(table) - 1):.2f})"
        warning(alike, "homogeneous_effects", finding, "takes larger trials")


def test_like_effects_on_the_outcome_do_not_veto_a_finding():
    x = np.linspace(-1, 1, 20)
    found = analyse({"x": x, "x_se": [0.05] * 20, "y": 1 + 0.2 * x, "y_se": [0.1] * 20})
    assert warning(found, "homogeneous_effects", "on the outcome").severity == "caution"
    assert found.correlated and found.threshold is not None


def test_cochran_s_q_allows_for_shared_control_arms():
    table = published(12, sd=0).assign(arm=np.arange(12) // 3)
    same = np.equal.outer(*[table.arm.to_numpy()] * 2)
    errors = (same + np.eye(12)) / 2 * np.outer(table.y_se, table.y_se)
    q = sm.GLS(table.y, np.ones(12), errors).fit().ssr
    found = homogeneity_p_values(analyse(table, control_group="arm").trials)
    assert found[1] == pytest.approx(stats.chi2.sf(q, 11))


def test_a_finding_that_one_trial_makes_is_a_caution_and_is_in_the_conclusion():
    table = published(13, 0, error_correlation=0)
    table.loc[4, ["x", "y"]] += 5
    found = analyse(table, trial="study", correlation=0)
    rest = analyse(table.drop(index=4), correlation=0).correlation
    figures = f"without 'T4' the correlation is {rest:.2f} ({rest.ci[0]:.2f} to {rest.ci[1]:.2f})"
    assert warning(found, "influential_trial", figures, "Check its figures").severity == "caution"
    assert found.correlated and figures in found.conclusion


def test_so_is_a_correlation_that_one_trial_hides():
    table = published()
    table.loc[4, ["x", "y"]] = 2, -2
    warning(analyse(table, trial="study"), "influential_trial", "One trial hides", "'T4'")


def test_the_direction_of_benefit_is_not_guessed_from_noise():
    table = published()
    table["y"] += 0.05 - np.average(table.y, weights=table.y_se**-2)
    found = analyse(table)
    assert found.correlated and (found.benefit, found.threshold) == (None, None)
    warning(found, "benefit_unclear", "not clearly above or below 0", "benefit=")
    assert "direction of benefit is unclear" in found.conclusion
    assert found.predict(1, 0.1).probability_of_benefit is None
    assert analyse(table, benefit="higher").threshold > table.x.mean()


@pytest.mark.parametrize(
    ("name", "scale", "benefit", "said"),
    [
        ("OS HR", "ratio", "lower", "a hazard ratio on the outcome below 1, as is usual"),
        ("os", "ratio", "lower", "a hazard ratio on the outcome below 1, as is usual"),
        ("logHR_os", "difference", "lower", "an effect on the outcome below 0, as is usual"),
        ("mortality RR", "ratio", "lower", "a risk ratio on the outcome below 1, as is usual"),
        ("HR for recovery", "ratio", "higher", "above 1, like the trials' mean"),
        ("OR", "ratio", "higher", "an odds ratio on the outcome above 1, like the trials' mean"),
        ("HR change", "difference", "higher", "above 0, like the trials' mean"),
    ],
)
def test_a_survival_outcome_sets_the_direction_whatever_the_mean(name, scale, benefit, said):
    table = published().eval("y = y + 0.2")
    table[name] = np.exp(table.y) if scale == "ratio" else table.y
    found = analyse(table, outcome_effect=name, outcome_scale=scale)
    assert found.benefit == benefit and said in words(found)


def test_with_an_unknown_correlation_the_estimates_are_those_of_one_model():
    table = published()
    found, middle = analyse(table, correlation=None), analyse(table, correlation=0.45)
    assert found.r2.value == pytest.approx(found.correlation.value**2)
    assert found.slope.value == middle.slope.value and "Median at 0.45" in str(found)
    assert [*found.threshold_sensitivity] == [0, 0.225, 0.45, 0.675, 0.9]
    assert found.threshold_sensitivity[0.45] == middle.threshold
    opposite = analyse(table.eval("x = -x"), correlation=None)
    assert opposite.correlation.ci[::-1] == pytest.approx(-np.array(found.correlation.ci))


def test_the_weighted_regression_is_statsmodels_s(meta):
    table = published()
    fitted = sm.WLS(table.y, sm.add_constant(table.x), table.y_se**-2).fit()
    assert meta.regression.r2.value == pytest.approx(fitted.rsquared)
    for found, name in ((meta.regression.intercept, "const"), (meta.regression.slope, "x")):
        expected = fitted.params[name], *fitted.conf_int().loc[name]
        assert (found.value, *found.ci) == pytest.approx(expected)


def test_the_methods_paragraph_says_what_was_done(meta):
    assert "14 trials" in meta.methods() and "taken to be 0.6" in meta.methods()
    text = analyse(
        published().assign(arm=np.arange(14) // 2), control_group="arm", correlation=(0, 0.5)
    ).methods()
    assert "varied from 0 to 0.5" in text and "14 comparisons that shared a control arm" in text


def test_the_unshrunk_prediction_follows_the_line_and_adds_the_new_trial_s_error():
    table = published(300)
    found = analyse(table)
    slope, exact, far = found.slope.value, found.predict(4, 0), found.predict(4, 0.5)
    assert far.unshrunk.value == pytest.approx(found.intercept.value + 4 * slope, abs=0.01)
    assert far.unshrunk.se == pytest.approx(np.hypot(exact.se, 0.5 * slope), rel=0.01)
    # The true effects' variance equals the new trial's, so its effect is pulled halfway to 1.
    assert far.value == pytest.approx(found.predict(2.5, 0).value, abs=0.15)
    phrases = (
        "is unlike the trials'",
        f"as it stands {far.unshrunk.value:.3g}",
        "Go by the unshrunk",
    )
    warning(far, "unlike_other_trials", *phrases)
    assert not found.predict(1.3, 0.2).warnings


def test_the_chance_of_benefit_at_the_threshold_is_the_interval_s(meta):
    predicted = meta.predict(meta.threshold, 0)
    assert isinstance(predicted, js.Estimate)
    assert predicted.probability_of_benefit == pytest.approx(0.975, abs=1e-5)


@pytest.fixture(scope="module")
def of_ratios():
    table = published()
    table[["x", "y"]] = np.exp(table[["x", "y"]])
    return analyse(table, marker_scale="ratio", outcome_scale="ratio")


def test_ratios_are_given_and_returned_as_ratios(meta, of_ratios):
    logs = meta.predict(np.log(2), np.log(4) / (2 * stats.norm.ppf(0.975)))
    assert of_ratios.threshold == pytest.approx(np.exp(meta.threshold))
    for found in (
        of_ratios.predict(2, ci=(1, 4)),
        of_ratios.predict(2, ci="1 to 4"),
        of_ratios.predict("2.0 (1.0–4.0)"),
        of_ratios.predict(2, logs.marker_effect.se),
    ):
        assert found.ci == pytest.approx(np.exp(logs.ci))
        assert found.unshrunk.ci == pytest.approx(np.exp(logs.unshrunk.ci))
    for kind in ("effects", "forest"):
        assert of_ratios.plot(kind, Figure().subplots()).get_xscale() == "log"
    bubbles = of_ratios.plot(ax=Figure().subplots()).collections[-1]
    np.testing.assert_allclose(bubbles.get_offsets(), np.exp(meta.trials.values))
    np.testing.assert_allclose(
        np.ptp(bubbles.get_sizes() * meta.trials.ses[:, 1] ** 2), 0, atol=1e-9
    )


@pytest.mark.parametrize(
    ("effect", "keywords", "message"),
    [
        (0.7, {}, "one standard error or one interval"),
        (0.7, {"se": 0.1, "ci": (0.6, 0.8)}, "one standard error or one interval"),
        ("0.7 (0.1)", {}, "one standard error or one interval"),
        ("big", {}, "cannot be read"),
        (-0.3, {"se": 0.1}, "as a ratio"),
        (0.7, {"ci": (0.8, 0.9)}, "between them"),
        (0.7, {"ci": (0.05, 0.85)}, "far from the middle"),
    ],
)
def test_a_new_trial_s_bad_figures_are_refused(of_ratios, effect, keywords, message):
    with pytest.raises(js.InputError, match=message):
        of_ratios.predict(effect, **keywords)


def test_a_threshold_beyond_the_trials_is_flagged():
    table = published().eval("y = y + 3")
    seen = f"({table.x.min():.3g} to {table.x.max():.3g})"
    warning(analyse(table), "threshold_extrapolated", seen, "extending a straight line")


def test_an_outlying_trial_is_not_covered():
    table = published()
    table.loc[3, "y"] += 3
    covered = analyse(table, trial="study").leave_one_out.covered
    assert list(covered.index[~covered]) == ["T3"]


def test_ratios_without_their_logarithm_are_pointed_out():
    logs = np.linspace(-0.6, 0.1, 8)

    def found(name, values):
        table = {"x": logs, "x_se": [0.1] * 8, name: values, "se": [0.12] * 8}
        columns = {"marker_effect": "x", "marker_se": "x_se", "outcome_se": "se"}
        return js.MetaAnalysis.from_effects(table, **columns, outcome_effect=name, correlation=0.5)

    for name, severity in (("OS HR", "serious"), ("os", "caution")):
        phrases = f"The effects in '{name}' look like ratios", "give their logarithms"
        assert warning(found(name, np.exp(logs)), "unlogged_ratios", *phrases).severity == severity
    for name, values in (("OS HR", logs), ("log OR", logs + 1), ("months", logs + 3)):
        assert "unlogged_ratios" not in codes(found(name, values))


def test_a_file_s_totals_gaps_and_other_rows_are_named_or_left_out(meta, tmp_path):
    extra = pd.DataFrame({"study": ["Gap", "Other", "Overall"], "x": 1, "x_se": 1, "y_se": 1})
    extra = extra.assign(y=[-99, 1, 1], kind=["a", "b", "a"])
    table = pd.concat([published().assign(kind="a"), extra])
    table.to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    options = {"where": {"kind": "a"}, "missing_values": [-99], "correlation": "r"}
    found = analyse(tmp_path / "t.csv", trial="study", **options)
    assert codes(found) == {"summary_rows", "trials_left_out"}
    pd.testing.assert_frame_equal(found.effects, meta.effects)
    warning(found, "summary_rows", "left out (1)", "'Overall'")
    warning(found, "trials_left_out", "1 trial is left out. 'Gap':")
    twice = published().iloc[[0, *range(8)]].assign(study=list("ABCDEFGHI"))
    found = analyse(twice.to_dict("list"), trial="study")
    warning(found, "duplicate_trials", "as another: 'A', 'B'.", "remove a row")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": [1, 2] + [None] * 12}, {}, "3 trials or more, not 2.*left out"),
        ({"x_se": 0}, {}, "not a positive standard error"),
        ({"y": "big"}, {}, "not a number"),
        ({"r": 1.2}, {"correlation": "r"}, "not a correlation"),
        ({}, {"correlation": 2}, "from -1 to 1"),
        ({}, {"outcome_effect": "x"}, "given as both"),
        ({}, {"marker_se": "xse"}, "Did you mean 'x_se'"),
        ({}, {"marker_se": None}, "hold no intervals"),
        ({}, {"marker_se": 3}, "column's name"),
    ],
)
def test_bad_input_is_refused_by_name(change, options, message):
    with pytest.raises(js.InputError, match=message):
        analyse(published().assign(**change), **options)


def test_covariances_and_effect_sizes_can_be_handed_in(meta):
    trials = TrialEffects.from_covariances(
        marker="s",
        outcome="y",
        names=meta.trials.names,
        values=meta.trials.values,
        covariances=meta.trials.covariances(0),
    )
    sizes = [js.Estimate(0.3 + 0.1 * (-1) ** k, 0.05, (0, 1)) for k in range(14)]
    pairs = [(each.value, each.se) for each in sizes]
    found = js.MetaAnalysis(trials, MetaOptions(), settings={}, effect_sizes=pairs)
    assert found.slope.ci == pytest.approx(meta.slope.ci)
    assert found.to_frame().value["effect_size_mean"] == pytest.approx(0.3)
    assert "effect size" in str(found)


def test_the_json_the_plots_and_the_report_hold_the_results(meta, tmp_path):
    saved = json.loads(json.dumps(meta.to_dict(), allow_nan=False))
    assert saved["threshold"] == meta.threshold and saved["leave_one_out"][0]["trial"] == "T0"
    lines = meta.plot(ax=Figure().subplots()).lines
    assert any(list(line.get_xdata()) == [meta.threshold] * 2 for line in lines)
    table = published(4).assign(study=["<script>", "$a_$", "c", "d"])
    analyse(table, trial="study").report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2 and "&lt;script&gt;" in page and "<script" not in page
