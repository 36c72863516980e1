"""`compare`: its table, its standard errors and its warnings."""

import json

import numpy as np
import pytest
from common import YSA, codes, warning
from comparator_reference import reference_comparators
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.comparison.assumptions import assumption_notices

ROWS = ["pte", "pte_wang2020", "pte_parast", "pte_wang_taylor", "pte_freedman"]


def assumptions(frame):
    """The comparators' warnings, without the cost of their estimates."""
    return list(assumption_notices(js.estimator(frame, **YSA)._setup))


def test_the_table_has_our_pte_and_the_comparators(trial, fit):
    table = js.compare(trial, **YSA)
    assert list(table.index) == ROWS
    assert list(table.columns) == ["value", "se", "lower", "upper"]
    assert list(table.loc["pte"]) == [fit.pte.value, fit.pte.se, *fit.pte.ci]
    expected = reference_comparators(*trial.to_numpy(float).T)
    np.testing.assert_allclose(table.value[1:], expected, atol=1e-3)
    assert "distributions_cross" in codes(table.attrs["warnings"])


def test_freedmans_interval_is_fiellers_from_the_two_regressions(trial):
    """At each end ρ, (1 − ρ) β_crude − β_adjusted is 1.96 sandwich errors from 0."""
    y, s, a = trial.to_numpy(float).T
    fits = []
    for design in (np.column_stack([a, a**0]), np.column_stack([a, a**0, s])):
        hat = np.linalg.pinv(design)
        fits.append((hat[0] @ y, hat[0] * (y - design @ (hat @ y))))
    (crude, crude_terms), (adjusted, adjusted_terms) = fits
    for end in js.compare(trial, **YSA).loc["pte_freedman", ["lower", "upper"]]:
        se = np.linalg.norm((1 - end) * crude_terms - adjusted_terms)
        assert abs((1 - end) * crude - adjusted) / se == pytest.approx(stats.norm.isf(0.025))


@pytest.mark.parametrize("se", ["perturbation", "bootstrap"])
def test_resampling_agrees_with_the_delta_method(se):
    frame = js.simulate("continuous", n=2000)
    resampled, linear = js.compare(frame, **YSA, se=se, resamples=200), js.compare(frame, **YSA)
    np.testing.assert_allclose(resampled.value, linear.value)
    assert not np.allclose(resampled.se, linear.se, rtol=1e-3)
    # Four Monte Carlo errors of an SD from 200 draws.
    np.testing.assert_allclose(resampled.se, linear.se, rtol=0.2)


def test_without_a_clear_effect_every_interval_is_unbounded(trial):
    table = js.compare(trial.assign(a=np.arange(len(trial)) % 2), **YSA)
    assert np.isinf(table[["lower", "upper"]]).all(axis=None)
    assert "weak_effect" in codes(table.attrs["warnings"])


def lines(treated_mean, control_mean):
    return js.Setting(stats.norm(0.5), stats.norm(), treated_mean, control_mean, noise=1.0)


@pytest.mark.parametrize(
    ("setting", "code", "phrases"),
    [
        ("2b", "not_monotone", ["both rises and falls", "Parast's estimator assumes"]),
        ("5", "distributions_cross", ["distributions cross", "stochastically ordered"]),
        ("skewed", "oversmoothed", ["Wang et al. 2020", "Try the marker's logarithm or ranks."]),
        ("unequal", "unequal_arms", ["differ in size", "changes with the allocation"]),
        (lines(np.exp, lambda s: s), "not_linear", ["Among the treated", "Wang and Taylor's"]),
        (lines(lambda s: s + 1, np.abs), "not_linear", ["Among the controls", "Freedman's"]),
        (
            lines(lambda s: 1 + s, lambda s: 0.5 * s),
            "arm_marker_interaction",
            ["differs between the arms", "assumes one slope"],
        ),
        (
            lines(lambda s: 3 * s - 0.7, lambda s: 3 * s),
            "residual_effect_reversed",
            ["against its overall effect", "may then exceed 1"],
        ),
    ],
)
def test_a_failed_assumption_gets_its_warning(setting, code, phrases):
    warning(assumptions(js.simulate(setting, n=2000)), code, *phrases)


def test_controls_beyond_the_treated_are_counted():
    frame = js.simulate("4", n=2000)
    control, treated = (arm for _, arm in frame.groupby("a").s)
    finding = f"{1 - control.between(treated.min(), treated.max()).mean():.0%} of the controls"
    warning(assumptions(frame), "controls_outside_support", finding, "its interval is too narrow")


def test_a_level_that_only_controls_have_is_outside_the_support():
    frame = js.simulate("discrete", n=2400)
    finding = f"{np.mean(frame.s[frame.a == 0] == 2):.0%} of the controls"
    warning(
        assumptions(frame[(frame.s != 2) | (frame.a == 0)]), "controls_outside_support", finding
    )


RARE = js.Setting(
    stats.beta(2, 1.5), stats.beta(1.5, 2), lambda s: 0.02 + 0.06 * s, lambda s: 0.01 + 0.06 * s
)


@pytest.mark.parametrize("setting", ["continuous", "discrete", "noise", RARE])
def test_warnings_are_rare_where_the_assumptions_hold(setting):
    assert (
        sum(bool(codes(assumptions(js.simulate(setting, 2000, seed)))) for seed in range(50)) <= 5
    )


def test_several_markers_are_pointed_to_screen(trial):
    with pytest.raises(js.InputError, match=r"js\.screen"):
        js.compare(trial, outcome="y", surrogate=["s", "s"], arm="a")


def test_the_command_prints_the_table_or_json(command, trial_file, fit):
    status, text, _ = command("compare", *trial_file)
    assert status == 0
    assert all(label in text for label in ("Wang 2020", "Parast", "Freedman", "distributions"))
    printed = json.loads(command("compare", *trial_file, "--json")[1])
    expected = fit.compare().to_frame().value
    assert [printed[name]["value"] for name in ROWS] == pytest.approx(list(expected))


def test_the_command_takes_a_quoted_name_with_a_comma(command, trial, tmp_path):
    trial.rename(columns={"s": "s, week 20"}).to_csv(tmp_path / "trial.csv", index=False)
    flags = "--outcome", "y", "--arm", "a", "--surrogate", '"s, week 20"', "--json"
    printed = json.loads(command("compare", tmp_path / "trial.csv", *flags)[1])
    assert printed["settings"]["surrogate"] == "s, week 20"
