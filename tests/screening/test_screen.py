"""Several markers and horizons on the same patients."""

import json

import numpy as np
import pytest
from common import YSA, warning
from scipy import stats
from validation.censored_trials import COLUMNS, SCENARIOS, draw

import jaxsurrogate as js

TWO = YSA | {"surrogate": ["s", "noisy"]}


@pytest.fixture(scope="module")
def markers(trial):
    return trial.assign(noisy=trial.s + np.random.default_rng(0).normal(size=len(trial)))


@pytest.fixture(scope="module")
def screen(markers):
    return js.screen(markers, **TWO)


def test_each_row_is_the_single_analysis(screen, markers):
    for name in ("s", "noisy"):
        fit, rows = js.evaluate(markers, **YSA | {"surrogate": name}), screen.to_frame().loc[name]
        for table in (fit.compare().to_frame(), fit.to_frame().loc[["delta", "rp_50", "rp_150"]]):
            np.testing.assert_allclose(rows.loc[table.index], table)
        assert screen.fit(name).pte == fit.pte


def test_differences_come_from_the_joint_influence_values(screen):
    first, second = screen.fit("s"), screen.fit("noisy")
    found = screen.differences.loc["s", "noisy"]
    assert list(found.index) == ["pte", "rp_50", "rp_100", "rp_150", "pte_predictive"]
    joint = (first.influence() - second.influence())[found.index]
    np.testing.assert_allclose(found.se, np.linalg.norm(joint, axis=0))
    np.testing.assert_allclose(
        found.value, (first.to_frame() - second.to_frame()).value[found.index]
    )
    assert found.se["pte"] < np.hypot(first.pte.se, second.pte.se)


def test_the_interval_for_a_pte_difference_is_fiellers(screen):
    first, second = screen.fit("s"), screen.fit("noisy")
    gap = first.influence().delta_g - second.influence().delta_g
    for end in screen.differences.loc[("s", "noisy", "pte"), ["lower", "upper"]]:
        value = first.delta_g.value - second.delta_g.value - end * first.delta.value
        se = np.linalg.norm(gap - end * first.influence().delta)
        assert abs(value) / se == pytest.approx(stats.norm.isf(0.025))


def test_the_rp_interval_reaches_zero_when_the_effect_sizes_just_differ(screen, markers):
    first, second = screen.fit("s"), screen.fit("noisy")
    se = np.linalg.norm(first.influence().effect_size_g - second.influence().effect_size_g)
    z = (first.effect_size_g.value - second.effect_size_g.value) / se
    found = js.screen(markers, **TWO, level=1 - 2 * stats.norm.sf(z)).differences
    assert found.lower["s", "noisy", "rp_50"] == pytest.approx(0, abs=2e-3)


def test_a_copy_of_a_marker_differs_by_nothing(trial):
    found = js.screen(trial.assign(noisy=2 * trial.s), **TWO).differences
    np.testing.assert_allclose(found, 0, atol=1e-6)


def test_resampled_differences_share_their_draws(markers):
    screen = js.screen(markers, **TWO, se="bootstrap", resamples=40, interval="percentile")
    draws = (screen.fit("s").draws - screen.fit("noisy").draws)[["pte", "rp_50"]]
    found = screen.differences.loc["s", "noisy"].loc[draws.columns]
    np.testing.assert_allclose(found.se, draws.std())
    np.testing.assert_allclose(found.upper, draws.quantile(0.975))
    np.testing.assert_allclose(screen.fit("s").draws.delta, screen.fit("noisy").draws.delta)


def test_a_row_that_lacks_one_marker_is_dropped_from_all(markers):
    screen = js.screen(markers.assign(noisy=markers.noisy.mask(markers.index < 30)), **TWO)
    assert screen.fit("s").n["dropped"] == 30
    assert screen.fit("s").pte == js.evaluate(markers[30:], **YSA).pte
    treated = markers.a[:30].sum()
    warning(
        screen,
        "rows_dropped",
        "30 rows",
        f"{treated} treated, {30 - treated} control",
        "30 in 'noisy'",
    )


def test_each_horizon_is_its_own_censored_analysis():
    data = draw(SCENARIOS["normal marker"], 2000, 0)
    screen = js.screen(data, **COLUMNS | {"horizon": [2, 3]})
    assert screen.to_frame().index.names == ["surrogate", "horizon", "estimand"]
    assert screen.differences.empty
    for horizon in (2, 3):
        assert (
            screen.fit("s", horizon).pte == js.evaluate(data, **COLUMNS | {"horizon": horizon}).pte
        )
    assert "t = 2" in repr(screen)
    with pytest.raises(js.InputError, match="It has 's' at 2, 3"):
        screen.fit("s", 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"surrogate": []}, "surrogate.* is empty"),
        ({"surrogate": ["s", "nosy"]}, "noisy"),
        ({"surrogate": ["s", "y"]}, "both"),
        ({"surrogate": ["s"] * 201}, "in groups"),
        ({"horizon": [1, 2]}, "cannot be combined"),
        ({"discrete": True}, "^'s': "),
        ({"resample": 5}, "resamples"),
    ],
)
def test_bad_requests_name_their_cause(markers, change, message):
    with pytest.raises(js.InputError, match=message):
        js.screen(markers, **TWO | change)


def test_the_command_takes_repeated_or_listed_markers(command, markers, screen, tmp_path):
    markers.to_csv(tmp_path / "trial.csv", index=False)
    start = "compare", tmp_path / "trial.csv", "--outcome", "y", "--arm", "a", "--surrogate"
    assert command(*start, "s", "--surrogate", "noisy")[1] == f"{screen}\n"
    (difference,) = json.loads(command(*start, "s, noisy", "--json")[1])["differences"]
    assert difference["rp"]["50"]["se"] == pytest.approx(screen.differences.se.iloc[1])


def test_one_command_screens_actg175(command, actg175):
    flags = "--surrogate cd4_change_20,cd8_change_20 --arm treat --time days --event event"
    flags += " --landmark 140 --horizon 365,730,1000 --json"
    printed = json.loads(command("compare", actg175, *flags.split())[1])
    assert [(each["surrogate"][:3], each["horizon"]) for each in printed["analyses"]] == [
        (marker, horizon) for marker in ("cd4", "cd8") for horizon in (365, 730, 1000)
    ]
    for each in printed["analyses"]:
        assert 0 < each["pte"]["value"] < 1 and 0 < each["pte_parast"]["value"] < 1
        assert list(each["rp"]) == ["50", "100", "150"]
    # CD4 is the established marker of the two.
    assert [each["pte"]["ci"][0] > 0 for each in printed["differences"]] == [True] * 3
