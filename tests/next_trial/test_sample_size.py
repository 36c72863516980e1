import json
import math

import numpy as np
import pytest
from common import YSA, codes, warning, words
from scipy import stats
from statsmodels.stats.power import TTestIndPower

import jaxsurrogate as js

Z = stats.norm.isf(0.025)


@pytest.fixture(scope="module")
def paper(trial):
    return js.evaluate(trial, **YSA, method="paper", se="delta")


def test_n_is_the_worst_case_over_the_one_sided_ellipse(trial):
    # A g of one's own has no noise of fitting, so the public effect sizes are the ones in use.
    fit = js.evaluate(trial, **YSA, transformation=lambda s: -np.exp(-((s - 5) ** 2) / 8))
    names = ["effect_size_g", "effect_size_y"]
    angle = np.linspace(0, 2 * np.pi, 5000)
    root = np.linalg.cholesky(fit.covariance().loc[names, names])
    centre = np.array([[fit.effect_size_g.value], [fit.effect_size_y.value]])
    e_g, e_y = centre + stats.norm.isf(0.05) * root @ [np.cos(angle), np.sin(angle)]

    def needed(e_g, e_y):
        power = 0.9 * stats.norm.cdf(120**0.5 * e_y - Z)
        return math.ceil(np.max(((Z + stats.norm.ppf(power)) / e_g) ** 2))

    design = fit.sample_size(120, 0.9, shrinkage=[0, 0.3])
    assert (design.n, design.reason) == (needed(e_g, e_y), None)
    assert design.n_point == needed(*centre)
    assert design.n_shrunk == {0: design.n, 0.3: needed(0.7 * e_g, e_y)}


def test_the_bound_also_holds_with_g_held_fixed(fit, trial):
    # To first order that is the bound for ĝ taken as given, which here is the stricter one.
    given = js.evaluate(trial, **YSA, transformation=fit.transformation)
    designs = [each.sample_size(200) for each in (fit, given)]
    margins = [design.n / design.n_point for design in designs]
    assert margins[0] == pytest.approx(margins[1], rel=0.03)


def test_the_papers_method_uses_its_wald_bound(paper):
    n = paper.sample_size(100).n
    bounds = [
        paper.rp(k, 100).value - stats.norm.isf(0.05) * paper.rp(k, 100).se for k in (n - 1, n)
    ]
    assert bounds[0] < 1 <= bounds[1]


def test_sizes_for_a_target_power(fit):
    design = fit.sample_size(power=0.9, alpha=0.01)
    shift = stats.norm.isf(0.005) + stats.norm.ppf(0.9)
    pairs = (design.n_for_power_g, design.effect_size_g), (design.n_for_power_y, fit.effect_size_y)
    for size, effect in pairs:
        expected = [math.ceil((shift / e) ** 2) for e in (effect.value, *effect.ci[::-1])]
        assert [size.n, *size.ci] == expected
    assert design.effect_size_g.value < fit.effect_size_g.value


def test_another_allocation_is_that_of_a_refit(fit, trial):
    moved = fit.sample_size(200, allocation=0.25)
    assert moved.to_dict() == js.evaluate(trial, **YSA, allocation=0.25).sample_size(200).to_dict()
    variance = trial.groupby("a").y.var(ddof=0) @ [1 / 0.75, 1 / 0.25]
    assert moved.effect_size_y.value == pytest.approx(fit.delta.value / variance**0.5)


def test_the_direction_of_the_effect_changes_nothing(fit, trial):
    flipped = js.evaluate(trial.assign(y=3 - 2 * trial.y), **YSA)
    assert flipped.sample_size().n == fit.sample_size().n
    np.testing.assert_allclose(
        flipped.check_conditions().c1.upper[::-1], fit.check_conditions().c1.upper, atol=0.01
    )
    bands = fit.transformation_bands([2, 5]), flipped.transformation_bands([2, 5])
    np.testing.assert_allclose(bands[1].lower, 3 - 2 * bands[0].upper, atol=1e-6)


def test_no_size_comes_with_its_reason(fit):
    power = stats.norm.cdf(50**0.5 * fit.effect_size_y.value - Z)
    beyond, nearly = fit.sample_size(kappa=1.01 / power), fit.sample_size(kappa=0.95 / power)
    assert (beyond.n, beyond.n_point) == (None, None) and "no trial has such power" in str(
        beyond.reason
    )
    assert nearly.n is None and nearly.n_point and "but may be" in nearly.reason
    harmful = js.evaluate(js.simulate("paradox"), **YSA)
    design = harmful.sample_size()
    assert design.n is None and "may be zero" in design.reason
    assert design.n_for_power_g == (None, (None, None))
    assert design.warnings == harmful.warnings != []
    assert "no size is enough on the transformed" in words(design) and json.dumps(
        design.to_dict(), allow_nan=False
    )


@pytest.mark.parametrize(
    "wrong",
    [
        {"n_bar": 0},
        {"kappa": float("nan")},
        {"power": 80},
        {"shrinkage": 1},
        {"shrinkage": "half"},
        {"alpha": 0},
        {"allocation": 1},
        {"level": 0.4},
        {"dropout": 20},
        {"dropout": -0.1},
        {"effect": 0},
        {"effect": "five"},
        {"effect": 5},
        {"weighted": True},
    ],
    ids=str,
)
def test_a_bad_goal_is_refused_by_name(fit, wrong):
    with pytest.raises(js.InputError, match=next(iter(wrong))):
        fit.sample_size(**wrong)


def test_the_commands_size_and_then_test(command, fit, trial, trial_file, tmp_path):
    saved = tmp_path / "g.json"
    flags = "--n-bar", 80, "--shrinkage", 0.2, "--save-transformation", saved
    status, out, _ = command("design", *trial_file, *flags, "--json")
    expected = fit.sample_size(80, shrinkage=0.2)
    assert status == 0 and json.loads(out)["n_shrunk"] == {"0.2": expected.n_shrunk[0.2]}
    assert "transportability" in command("design", *trial_file, "--detail")[1]
    asked = command("design", *trial_file, "--effect", 0.1, "--dropout", 0.2)[1]
    assert asked.strip() == str(fit.sample_size(effect=0.1, dropout=0.2))
    assert command("design", *trial_file, "--detail", "--json")[0] == 2
    new = trial_file[0], *trial_file[3:], "--transformation"
    means = fit.transformation(trial.s).groupby(trial.a).mean()
    result = json.loads(command("test", *new, saved, "--json")[1])
    assert result["delta_g"]["value"] == pytest.approx(means[1] - means[0])
    status, _, error = command("test", *new, trial_file[0])
    assert status == 2 and "not a saved transformation" in error


@pytest.mark.slow
def test_a_cluster_trial_is_sized_for_the_t_test_of_its_clusters():
    fit = js.evaluate(js.simulate("clusters", n=2000), **YSA, cluster="cluster")
    design = fit.sample_size(n_bar=300)
    # The difference in SDs of a cluster's mean.
    effect = 2 * design.effect_size_g.value * 25**0.5
    each = np.ceil(TTestIndPower().solve_power(effect, alpha=0.05, power=0.8))
    assert design.in_clusters(design.n_for_power_g.n) == 2 * each
    assert design.n == 25 * design.clusters
    lossy = fit.sample_size(dropout=0.5)
    enrolled = lossy.enrolment_g
    assert enrolled.treated == 25 * enrolled.treated_clusters == lossy.n_for_assurance / 2
    assert enrolled.clusters / design.enrolment_g.clusters == pytest.approx(2, abs=0.15)


def test_a_design_of_a_few_patients_is_told_to_add_some(base, base_fit):
    design = js.evaluate(base.assign(s=base.s + base.a, y=base.y + base.a), **YSA).sample_size()
    n = math.ceil(((Z + stats.norm.ppf(0.8)) / design.effect_size_g.value) ** 2)
    finding = f"n = {n}, an arm has under 20 patients"
    warning(design, "small_design", finding, "add two or three patients to each arm")
    assert "small_design" not in codes(base_fit.sample_size(200))


SHIFT = Z + stats.norm.ppf(0.8)


def test_a_named_effect_is_sized_in_this_trials_proportion(base, base_fit):
    today, design = base_fit.sample_size(), base_fit.sample_size(effect=0.2)
    sigma = (2 * base.groupby("a").y.var(ddof=0).sum()) ** 0.5
    on_g = today.effect_size_g.value * 0.2 / base.groupby("a").y.mean().diff()[1]
    assert design.n_for_power_y.n == math.ceil((SHIFT * sigma / 0.2) ** 2)
    assert design.n_for_power_g.n == math.ceil((SHIFT / on_g) ** 2)
    # Only σ is uncertain for the outcome, and its relative error is 1 / √(2n) for normal data.
    assert design.effect_size_y.se * sigma / 0.2 == pytest.approx(4000**-0.5, rel=0.1)
    assert design.n_for_power_y.n <= design.n_for_assurance_y < 1.01 * design.n_for_power_y.n
    assert "same proportion" in design.protocol() and design.to_dict()["settings"]["effect"] == 0.2
    lowered = js.evaluate(base.assign(y=-base.y), **YSA)
    for effect in (0.2, -0.2):
        assert lowered.sample_size(effect=effect).n_for_assurance == design.n_for_assurance


def test_the_error_of_a_named_effect_size_is_that_of_a_ratio(base):
    fit = js.evaluate(base, **YSA, transformation="identity")
    size = fit.sample_size(effect=0.2).effect_size_g
    rng, arms, draws = np.random.default_rng(0), base.groupby("a"), []
    for _, arm in arms:
        rows = rng.integers(len(arm), size=(1000, len(arm)))
        s, y = arm.s.to_numpy()[rows], arm.y.to_numpy()[rows]
        draws.append(np.array([s.mean(1), y.mean(1), s.var(1)]))
    (on_s, on_y, _), variance = draws[1] - draws[0], 2 * (draws[0][2] + draws[1][2])
    sizes = 0.2 * on_s / on_y / variance**0.5
    assert size.se == pytest.approx(sizes.std(), rel=0.08)
    n = fit.sample_size(effect=0.2).n_for_assurance
    assert stats.norm.cdf(n**0.5 * sizes - Z).mean() == pytest.approx(0.8, abs=0.005)


def test_an_effect_that_could_be_chance_sizes_only_the_outcome(base):
    fit = js.evaluate(base.assign(y=base.y - 0.68 * base.a), **YSA)
    design = fit.sample_size(effect=0.3)
    assert (design.n_for_assurance, design.n_for_power_g.n) == (None, None)
    assert design.n_for_power_y.n == math.ceil((SHIFT * fit.sigma.value / 0.3) ** 2)
    assert "cannot say how far the marker would move" in words(design)


def test_dropout_divides_every_size(fit):
    full, lossy = fit.sample_size(80), fit.sample_size(100, dropout=0.2)
    for name in ("n", "n_point", "n_for_assurance", "n_for_assurance_y"):
        assert getattr(lossy, name) == math.ceil(getattr(full, name) * 5 / 4)
    assert lossy.n_for_power_y.ci[1] == math.ceil(full.n_for_power_y.ci[1] * 5 / 4)
    assert lossy.power_y == pytest.approx(full.power_y)
    assert fit.conclusion.grade == "partial" and "does not show that the marker" in words(lossy)
    assert "20% of patients" in lossy.protocol() and "20% drop out" in words(lossy)


def test_a_binary_outcome_has_its_arms_and_expected_events(fit, trial):
    design = fit.sample_size(effect=0.1, dropout=0.1, allocation=2 / 3)
    n, enrolled = design.n_for_assurance_y, design.enrolment_y
    assert enrolled[:3] == (math.ceil(2 * n / 3), math.ceil(n / 3), None)
    risk = trial.y[trial.a == 0].mean()
    expected = 0.9 * (enrolled.control * risk + enrolled.treated * (risk + 0.1))
    assert enrolled.events == round(expected) and design.enrolment_g.events is None
    assert design.to_dict()["enrolment_y"]["events"] == enrolled.events


def test_an_effect_that_raises_a_rare_risk_raises_its_variance(base):
    data = base.assign(y=base.y > 2)
    low = data.y[data.a == 0].mean()
    high = low + 0.25
    n = SHIFT**2 * 2 * (low * (1 - low) + high * (1 - high)) / 0.25**2
    assert js.evaluate(data, **YSA).sample_size(effect=0.25).n_for_power_y.n == math.ceil(n)


@pytest.mark.parametrize("endpoint", ["survival", "rmst"])
def test_a_survival_trial_has_the_events_of_kaplan_and_meier(endpoint):
    data = js.simulate("dropout", n=2000)
    columns = {"surrogate": "s", "arm": "a", "time": "time", "event": "event"}
    fit = js.evaluate(data, **columns, horizon=2, landmark=0.5, endpoint=endpoint)
    enrolled = fit.sample_size().enrolment_y
    risks = [
        stats.ecdf(stats.CensoredData.right_censored(arm.time, arm.event == 0)).cdf.evaluate(2)
        for _, arm in data[data.s.notna() | (data.time <= 0.5)].groupby("a")
    ]
    assert enrolled.events == round(enrolled.treated * sum(risks))


def test_a_ratio_metric_is_sized_for_its_weighted_analysis(base):
    data = base.assign(w=np.random.default_rng(0).lognormal(0, 0.8, len(base)))
    fit = js.evaluate(data, **YSA, case_weights="w", transformation="identity")
    plain = fit.sample_size()
    design = plain.weighted
    assert plain.to_dict()["weighted"] == fit.sample_size(weighted=True).to_dict()
    assert "weighted by" not in str(fit.sample_size(weighted=False))
    for column, size in (("y", design.n_for_power_y), ("s", design.n_for_power_g)):
        means, variance = [], 0
        for _, arm in data.groupby("a"):
            means.append(np.average(arm[column], weights=arm.w))
            variance += 2 * np.mean((arm.w * (arm[column] - means[-1])) ** 2) / arm.w.mean() ** 2
        assert size.n == math.ceil(SHIFT**2 * variance / (means[1] - means[0]) ** 2)
    assert plain.n_for_power_y.n == math.ceil((SHIFT / fit.effect_size_y.value) ** 2)
    for text in (str(fit.conclusion), words(plain)):
        assert f"weighted by 'w' needs {design.n_for_assurance} patients" in text
        assert f"without weights, {plain.n_for_assurance} on the marker" in text


def test_a_design_fits_one_screen_whatever_its_warnings():
    data = js.simulate("irrelevant", n=2000)
    fit = js.evaluate(data, **YSA, labels={"s": " ".join(["a long label"] * 12)})
    design = fit.sample_size(100, effect=0.1, dropout=0.2)
    assert len(design.warnings) > 3 and len(str(design).splitlines()) <= 24
    assert design.warnings[0].headline in words(design)
    detail = words(design.summary(detail=True))
    assert all(words(each.message) in detail for each in design.warnings)
    assert words(design.protocol()) in detail


def test_a_weak_marker_leads_with_the_outcomes_size_everywhere(base):
    fit = js.evaluate(base.assign(y=base.y + base.a), **YSA)
    design = fit.sample_size()
    assert fit.conclusion.grade == "weak" and design.n_for_assurance
    for text in (str(fit.conclusion), words(design)):
        assert f"needs {design.n_for_assurance_y} patients in all on the outcome, or" in text


def test_an_n_star_that_nobody_asked_for_is_not_mentioned(base, tmp_path):
    noise = np.random.default_rng(0).normal(0, 2, len(base))
    fit = js.evaluate(base.assign(y=base.y + noise), **YSA)
    design = fit.sample_size()
    assert design.n < 40 < design.n_for_power_g.n
    fit.report(tmp_path / "report.html")
    small = js.evaluate(base.assign(s=base.s + base.a, y=base.y + base.a), **YSA).sample_size()
    for text in (design.summary(detail=True), (tmp_path / "report.html").read_text(), str(small)):
        assert "n* = " not in words(text)
    assert "the paper's n* = " in words(fit.sample_size(50))


def test_arms_that_add_up_to_more_than_the_total_are_explained(fit):
    odd, even = (fit.sample_size(dropout=dropout) for dropout in (0, 0.5))
    assert any(n % 2 for n in (odd.n_for_assurance, odd.n_for_assurance_y, odd.n_for_power_y.n))
    assert "each arm rounded up" in words(odd) and "rounded up" not in words(even)
