import json

import numpy as np
import pandas as pd
import pytest
from common import YSA

import jaxsurrogate as js


@pytest.fixture(scope="module")
def check(fit):
    return fit.check_variance(resamples=300)


def test_the_jackknife_of_delta_is_its_closed_form(check, trial):
    arms = trial.groupby("a").y
    variance = (arms.var() / (arms.size() - 1)).sum() * (len(trial) - 1) / len(trial)
    assert check.se.jackknife["delta"] == pytest.approx(variance**0.5)
    assert (check.monte_carlo_error.jackknife == 0).all()


def test_a_linear_estimand_has_monte_carlo_error_and_no_curvature(check):
    # A stratified bootstrap moves a difference of means exactly along its tangent.
    assert check.curvature.bootstrap["delta"] == pytest.approx(1)
    assert check.ratio.bootstrap["delta"] != pytest.approx(1)
    assert check.monte_carlo_error.bootstrap["delta"] == pytest.approx(600**-0.5, rel=0.3)
    assert check.agrees[["delta", "delta_g", "sigma"]].all()


def test_holding_g_gives_the_two_sample_se_of_g(check, fit, trial):
    arms = pd.Series(fit.transformation(trial.s)).groupby(trial.a)
    expected = (arms.var() / arms.size()).sum() ** 0.5
    assert check.from_g.se_fixed_g["delta_g"] == pytest.approx(expected, rel=0.03)
    assert check.from_g.share["delta"] == pytest.approx(0, abs=1e-12)


def test_the_most_influential_patient_is_the_one_whose_removal_matters_most(check, fit):
    moves = fit.pte.value - check.draws["jackknife"].pte
    top = check.influential
    assert list(top.influence) == pytest.approx(list(moves[top.index]), rel=0.03)
    assert abs(top.influence.iloc[0]) == pytest.approx(moves.abs().max(), rel=0.03)


def test_a_weak_effect_is_found_to_be_curved():
    check = js.evaluate(js.simulate("2", seed=1), **YSA).check_variance(methods="bootstrap")
    assert not check.agrees["pte"]
    assert "differ" in check.verdict and "PTE" in check.verdict


def test_it_prints_and_serialises(check, command, trial_file):
    assert all(word in str(check) for word in ("perturbation", "jackknife", "Verdict"))
    assert check.to_frame().loc["pte", "bootstrap_ratio"] == check.ratio.bootstrap["pte"]
    flags = "--json", "--methods", "bootstrap", "--resamples", 300
    status, output, _ = command("variance", *trial_file, *flags)
    assert status == 0
    assert json.loads(output)["se"]["pte"]["bootstrap"] == pytest.approx(check.se.bootstrap["pte"])


def test_bad_requests(fit):
    with pytest.raises(js.InputError, match="methods"):
        fit.check_variance(methods=["delta"])
    with pytest.raises(js.InputError, match="resamples"):
        fit.check_variance(resamples=np.inf)


@pytest.mark.slow
def test_the_variance_check_names_clusters_and_agrees():
    frame = js.simulate("clusters", n=2000)
    fit = js.evaluate(frame, **YSA, cluster="cluster")
    check = fit.check_variance(resamples=200)
    # For Δ and equal clusters, leaving one out is linear.
    assert check.curvature.loc["delta"].to_numpy() == pytest.approx(1, abs=0.04)
    assert check.ratio.jackknife.delta == pytest.approx(1, abs=0.02)
    top = fit.influence().pte.abs().idxmax()
    own = frame[frame.cluster.astype(str) == top]
    assert check.influential.index[0] == top
    assert check.influential.outcome.iloc[0] == pytest.approx(own.y.mean())
