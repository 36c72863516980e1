"""Derivatives in the bandwidth against refits, and the `bandwidth` command."""

import json

import numpy as np
import pytest
from common import YSA, warning
from validation import censored_trials

import jaxsurrogate as js

STEP = 1e-4
SHOWN = ["pte", "rp_50", "rp_100", "rp_150"]
CASES = {
    "robust": YSA,
    "paper, perturbation": YSA | {"method": "paper", "resamples": 64},
    "censored, per arm": censored_trials.COLUMNS
    | {"method": "paper", "se": "delta", "bandwidth": (0.3, 0.2)},
}


@pytest.fixture(scope="module", params=CASES)
def case(request, trial):
    """A function that refits at a multiple of the bandwidth, and the sensitivity at 1."""
    options = CASES[request.param]
    data = (
        censored_trials.draw(censored_trials.SCENARIOS["normal marker"], 2000, 0)
        if "time" in options
        else trial
    )
    fit = js.evaluate(data, **options)

    def refit(factor):
        bandwidth = factor * np.array(fit.settings["bandwidth"])
        return js.evaluate(data, **options | {"bandwidth": bandwidth})

    return refit, fit.bandwidth_sensitivity()


def central_difference(refit, read):
    return (read(refit(np.exp(STEP))) - read(refit(np.exp(-STEP)))) / (2 * STEP)


def test_slopes_of_estimates_and_ses_match_central_differences(case):
    refit, sensitivity = case
    expected = central_difference(refit, lambda fit: fit.to_frame().loc[SHOWN, ["value", "se"]])
    np.testing.assert_allclose(sensitivity.to_frame()[["slope", "se_slope"]], expected, rtol=1e-5)


def test_the_slope_of_g_matches_central_differences(case):
    refit, sensitivity = case
    s = np.array([-50, 0.4, 1.3, 2.2, 5.1, 500, np.nan])
    expected = central_difference(refit, lambda fit: fit.transformation(s))
    np.testing.assert_allclose(sensitivity.transformation_slope(s), expected, rtol=1e-5, atol=1e-10)


def test_the_slopes_se_is_the_spread_of_differenced_refits(case):
    """Each patient's influence, or each draw, is differenced between two refits."""
    refit, sensitivity = case

    def deviations(fit):
        if fit.draws is None:
            return fit.influence()[SHOWN]
        return (fit.draws - fit.draws.mean())[SHOWN] / np.sqrt(len(fit.draws) - 1)

    expected = np.linalg.norm(central_difference(refit, deviations), axis=0)
    np.testing.assert_allclose(sensitivity.to_frame().slope_se, expected, rtol=1e-5)


@pytest.mark.parametrize("factor", [0.5, 1.0, 4.0])
def test_the_path_is_the_refits(case, factor):
    refit, sensitivity = case
    point, fit = sensitivity.path.query("factor == @factor").set_index("estimand"), refit(factor)
    expected = fit.to_frame().loc[SHOWN]
    np.testing.assert_allclose(point.loc[SHOWN, expected.columns], expected, rtol=1e-7)
    np.testing.assert_allclose(point.bandwidth, np.ravel(fit.settings["bandwidth"])[-1])


@pytest.mark.slow
def test_the_mixed_derivative_agrees_with_resampling(trial, fit):
    """The draws are differenced between refits, so autodiff has no part in them."""
    h = fit.settings["bandwidth"]

    def refit(factor):
        return js.evaluate(trial, **YSA, bandwidth=h * factor, se="perturbation", resamples=400)

    resampled = central_difference(refit, lambda fit: fit.draws.pte).std()
    assert fit.bandwidth_sensitivity().to_frame().slope_se.pte == pytest.approx(resampled, rel=0.2)


def test_it_warns_with_the_fit_when_doubling_moves_an_estimate_by_an_se(trial, fit):
    assert not fit.bandwidth_sensitivity().warnings
    wide = js.evaluate(trial, **YSA, bandwidth=0.4)
    sensitivity = wide.bandwidth_sensitivity()
    slope = sensitivity.to_frame().loc["pte"]
    assert slope.doubling == pytest.approx(np.log(2) * slope.slope / wide.pte.se)
    assert slope.doubling < -1

    def refit(factor):
        return js.evaluate(trial, **YSA, bandwidth=0.4 * factor)

    slopes = central_difference(refit, lambda fit: fit.to_frame().value[SHOWN])
    moves = np.log(2) * slopes.abs() / wide.to_frame().se[SHOWN]
    finding = f"by about {moves.max():.1f} standard errors"
    warning(sensitivity, "bandwidth_sensitive", finding, "Report the path beside the estimate.")
    # A fit looks at PTE and its first RP.
    finding = f"by about {moves[['pte', 'rp_50']].max():.1f} standard errors"
    warning(wide, "bandwidth_sensitive", finding, "See fit.bandwidth_sensitivity()")
    assert f"{slope.doubling:+.2f} SE" in str(sensitivity)


def test_the_path_stops_where_the_grid_does(trial):
    narrow = js.evaluate(trial, **YSA, bandwidth=0.05)
    path = narrow.bandwidth_sensitivity().path
    assert 0.25 < path.factor.min() < 1 and not path.duplicated(["factor", "estimand"]).any()
    with pytest.raises(js.InputError, match="raise knots"):
        narrow.bandwidth_sensitivity(factors=[0.25])


def test_own_factors_are_sorted_and_include_the_fit(fit):
    path = fit.bandwidth_sensitivity(factors=[9, 8, 7, 6, 5, 4, 3, 2, 2]).path
    assert list(path.query("estimand == 'pte'").factor) == list(range(1, 10))


@pytest.mark.parametrize("factors", [[], 2, "12", [0], [-1], [np.nan], ["a"], [[1, 2]], [1] * 201])
def test_bad_factors(fit, factors):
    with pytest.raises(js.InputError, match="factors"):
        fit.bandwidth_sensitivity(factors=factors)


def test_a_given_transformation_has_no_bandwidth(trial):
    with pytest.raises(js.InputError, match="no bandwidth"):
        js.evaluate(trial, **YSA, transformation="identity").bandwidth_sensitivity()


def test_the_command_puts_both_rules_side_by_side(command, trial_file, trial, fit):
    status, text, _ = command("bandwidth", *trial_file)
    assert status == 0 and max(map(len, text.splitlines())) <= 88
    for phrase in ("Doubling h", "this fit", "PTE, rule of thumb", "PTE, cross-validated"):
        assert phrase in text
    printed = json.loads(command("bandwidth", *trial_file, "--json")[1])
    chosen = js.evaluate(trial, **YSA, bandwidth="cv")
    assert printed["rules"]["scott"]["pte"]["value"] == pytest.approx(fit.pte.value)
    assert printed["rules"]["cv"]["pte"]["value"] == pytest.approx(chosen.pte.value)
    assert printed["selection"]["bandwidth"] == pytest.approx(chosen.settings["bandwidth"])
    assert printed["slopes"]["pte"]["se"] == pytest.approx(fit.pte.se)
    assert len(printed["path"]) == 9 * len(SHOWN)


def test_the_command_explains_a_discrete_marker(command, trial_file, tmp_path):
    js.simulate("discrete").to_csv(tmp_path / "levels.csv", index=False)
    status, text, error = command("bandwidth", tmp_path / "levels.csv", *trial_file[1:])
    assert (status, text) == (2, "")
    assert "discrete marker with 5 levels" in error and "no bandwidth" in error
