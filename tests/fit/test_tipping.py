"""The tipping point for outcomes that are missing."""

import json

import numpy as np
import pytest
from common import YSA, figure_after, warning, words

import jaxsurrogate as js


def test_the_tipping_point_is_the_analysis_of_shifted_complete_data():
    """Each patient has a twin without an outcome, so the complete data are known."""
    half = js.simulate("base", n=1000)
    twins, lost = half.loc[np.arange(2000) % 1000].reset_index(drop=True), np.arange(2000) >= 1000
    fit = js.evaluate(twins.assign(y=twins.y.mask(lost)), **YSA, missing="weight")
    tipping = fit.tipping_point(shifts=[0.5, 1.5])
    path = tipping.path.set_index(["arm", "shift", "estimand"]).sort_index()
    for arm, moved in {"both": 1, "treated": twins.a, "control": 1 - twins.a}.items():
        direct = js.evaluate(twins.assign(y=twins.y - 0.5 * lost * moved), **YSA)
        found = path.loc[arm, 0.5]
        assert found.value.delta == pytest.approx(direct.delta.value)
        # The twins fall in other folds.
        assert found.value.pte == pytest.approx(direct.pte.value, abs=0.25 * found.se.pte)
        assert found.value.rp_50 == pytest.approx(direct.rp(50).value, rel=0.05)
    assert (tipping.tips["treated"]["delta"], tipping.tips["both"]["delta"]) == (1.5, None)


def test_a_tipping_point_needs_weighted_outcomes(fit):
    with pytest.raises(js.InputError, match="missing='weight'"):
        fit.tipping_point()


def test_a_shift_that_no_binary_outcome_can_make_gets_a_warning(gappy):
    frame = gappy.assign(y=(gappy.y > 0.5).where(gappy.y.notna()).astype(float))
    control, treated = frame.groupby("a").y.mean()
    shifts = [control - 0.05, control + 0.05]
    assert shifts[1] < treated - 0.05
    found = js.evaluate(frame, **YSA, missing="weight").tipping_point(shifts)
    remedy = f"Disregard the results that shift them by {shifts[1]:g}."
    notice = warning(found, "impossible_shift", "control arm", remedy)
    # The unknown outcomes are missing for no reason, so their mean is about the known ones'.
    limits = figure_after("from", notice), figure_after("to", notice)
    assert limits == pytest.approx((control - 1, control), abs=0.05)


@pytest.fixture(scope="module")
def gaps(trial):
    return trial.assign(y=trial.y.mask(trial.index % 4 == 0))


def test_the_tipping_point_is_printed_plotted_and_in_json(gaps, command, trial_file, tmp_path):
    fit = js.evaluate(gaps, **YSA, missing="weight")
    assert "500 lack the outcome" in words(fit.summary(detail=True))
    path = fit.tipping_point([0.1]).path.query("estimand == 'pte' and arm == 'treated'")
    np.testing.assert_allclose(fit.plot("tipping", shifts=[0.1]).lines[1].get_ydata(), path.value)
    gaps.to_csv(tmp_path / "gaps.csv", index=False)
    start = "evaluate", tmp_path / "gaps.csv", *trial_file[1:], "--shifts", 0.1
    assert command(*start)[0] == 2
    printed = json.loads(command(*start, "--missing", "weight", "--json")[1])
    assert {row["shift"] for row in printed["tipping_point"]["path"]} == {0, 0.1}
    share = fit.tipping_point([0.1]).path.query("estimand == 'pte_predictive'").value.iloc[3]
    text = command(*start, "--missing", "weight")[1]
    assert f"{share:.2f} (" in text and "RP(50)" not in text
