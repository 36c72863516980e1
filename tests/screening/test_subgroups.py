"""PTE and RP within subgroups."""

import json

import numpy as np
import pandas as pd
import pytest
from common import YSA
from scipy import optimize, stats

import jaxsurrogate as js

Z = stats.norm.isf(0.025)


@pytest.fixture(scope="module")
def groups(trial):
    other = js.simulate("1", n=2000, seed=1)
    return pd.concat([trial.assign(sex="F"), other.assign(sex="M")], ignore_index=True)


@pytest.fixture(scope="module")
def screen(groups):
    return js.screen(groups, **YSA, by="sex")


def test_each_subgroup_is_its_own_analysis(screen, fit):
    assert screen.fit("s", subgroup="F").pte == fit.pte
    names = ["pte", "rp_50", "pte_predictive"]
    np.testing.assert_allclose(
        screen.to_frame().loc["F", "s"].loc[names], fit.to_frame().loc[names]
    )
    with pytest.raises(js.InputError, match="subgroup 'F' and 's' in subgroup 'M'"):
        screen.fit("s")


def test_the_test_for_pte_is_the_likelihood_ratio_test(screen):
    fits = [screen.fit("s", subgroup=label) for label in "FM"]

    def deviance(common):
        return sum(
            (fit.delta_g.value - common * fit.delta.value) ** 2
            / np.sum((fit.influence().delta_g - common * fit.influence().delta) ** 2)
            for fit in fits
        )

    least = optimize.minimize_scalar(deviance, bounds=(0, 2)).fun
    found = screen.tests.loc["s", "pte"]
    assert found.statistic == pytest.approx(least, rel=0.03, abs=0.01)
    assert found.p_value == pytest.approx(stats.chi2.sf(found.statistic, 1))


def test_normal_intervals_give_walds_test_and_intervals(groups):
    third = js.simulate("2", n=2000, seed=2).assign(sex="X")
    screen = js.screen(pd.concat([groups, third]), **YSA, by="sex", interval="normal")
    for name in ("pte", "rp_50"):
        value, se = screen.to_frame().xs(name, level="estimand")[["value", "se"]].to_numpy().T
        wald = np.sum(((value - np.average(value, weights=se**-2)) / se) ** 2)
        assert tuple(screen.tests.loc["s", name])[:2] == pytest.approx((wald, 2), rel=2e-3)
        gap, error = value[0] - value[2], np.hypot(se[0], se[2])
        expected = gap, error, gap - Z * error, gap + Z * error
        np.testing.assert_allclose(screen.differences.loc["F", "X", "s", name], expected, atol=1e-4)


def test_power_is_for_the_whole_trials_direction(trial, fit):
    harmed = trial.assign(sex="M", y=-0.5 * trial.y)
    screen = js.screen(pd.concat([trial.assign(sex="F"), harmed]), **YSA, by="sex")
    assert screen.fit("s", subgroup="M").effect_size_y.value == pytest.approx(
        -fit.effect_size_y.value
    )


@pytest.mark.parametrize("size", [20, 1])
def test_copies_within_clusters_do_not_differ(trial, size):
    """Each cluster holds the same patients twice, once in each subgroup."""
    sites = trial.assign(site=np.arange(len(trial)) // size)
    both = pd.concat([sites.assign(sex="F"), sites.assign(sex="M")], ignore_index=True)
    screen = js.screen(both, **YSA, by="sex", cluster="site", interval="normal")
    assert screen.fit("s", subgroup="F").pte.se > 0.01
    np.testing.assert_allclose(screen.differences, 0, atol=1e-5)
    assert screen.tests.p_value.min() > 0.99


def test_a_subgroup_without_a_clear_effect_gives_an_unbounded_difference(trial):
    means = trial.groupby("a").y.transform("mean")
    flat = trial.assign(sex="M", y=trial.y - means + 0.001 * trial.a)
    screen = js.screen(pd.concat([trial.assign(sex="F"), flat]), **YSA, by="sex")
    assert tuple(screen.differences.loc["F", "M", "s", "pte"])[2:] == (-np.inf, np.inf)
    json.dumps(screen.to_dict(), allow_nan=False)


def test_the_forest_plot_shows_each_subgroups_interval(screen):
    ax = screen.plot("rp_50")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["sex = F", "sex = M"]
    assert tuple(ax.lines[0].get_xdata()) == pytest.approx(screen.fit("s", subgroup="F").rp(50).ci)
    assert f"{screen.tests.p_value['s', 'rp_50']:.3f}" in ax.get_title("left")


def test_a_matrix_of_weights_is_refused(groups):
    with pytest.raises(js.InputError, match="by="):
        js.screen(groups, **YSA, by="sex", weights=np.ones((3, len(groups))))


def test_the_command_compares_subgroups(command, groups, screen, trial_file, tmp_path):
    groups.to_csv(tmp_path / "trial.csv", index=False)
    start = "compare", tmp_path / "trial.csv", *trial_file[1:], "--by", "sex"
    assert command(*start, "--plot", tmp_path / "forest.svg")[1] == f"{screen}\n"
    assert "sex = M" in (tmp_path / "forest.svg").read_text(encoding="utf-8")
    printed = json.loads(command(*start, "--json")[1])
    assert [each["subgroup"] for each in printed["analyses"]] == ["F", "M"]
    expected = screen.tests.p_value["s", "rp_50"]
    assert printed["tests"][0]["rp"]["50"]["p_value"] == pytest.approx(expected)
