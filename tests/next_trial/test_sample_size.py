import json
import math

import numpy as np
import pytest
from common import YSA, codes, warning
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
    assert "No sample size" in str(design) and json.dumps(design.to_dict(), allow_nan=False)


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
    assert "transportability" in command("design", *trial_file)[1]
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


def test_a_design_of_a_few_patients_is_told_to_add_some(base, base_fit):
    design = js.evaluate(base.assign(s=base.s + base.a, y=base.y + base.a), **YSA).sample_size()
    n = math.ceil(((Z + stats.norm.ppf(0.8)) / design.effect_size_g.value) ** 2)
    finding = f"n = {n}, an arm has under 20 patients"
    warning(design, "small_design", finding, "add two or three patients to each arm")
    assert "small_design" not in codes(base_fit.sample_size(200))
