"""What a new trial's marker predicts for its outcome."""

import copy
import json
import pickle
import random

import numpy as np
import optax
import pandas as pd
import pytest
from common import FIXTURES, YSA, random_entry
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.next_trial.file import _checksum
from jaxsurrogate.next_trial.predictor import LowRankCovariance


def levelled(n, effect, seed):
    rng, a = np.random.default_rng(seed), np.arange(n) % 2
    s = rng.binomial(2, 0.35 + effect * a)
    return pd.DataFrame({"a": a, "s": s, "y": rng.normal(np.array([0, 1, 3])[s] + 0.3 * a)})


OLD, NEW = levelled(2000, 0.25, 0), levelled(2000, 0.15, 1)


def by_hand(old, weights, shares):
    """The three predictions from cell means. `shares` is the new arms' difference at each level."""

    def mean(values, rows):
        return np.average(values[rows], weights=weights[rows])

    y, s, a = (old[name].to_numpy() for name in "ysa")
    m = np.array([mean(y, (a == 1) & (s == level)) for level in range(3)])
    delta, through = (mean(x, a == 1) - mean(x, a == 0) for x in (y, m[s]))
    new = shares @ m
    return np.array([new, new + delta - through, new * delta / through]), m, delta / through


@pytest.fixture(scope="module")
def g():
    return js.evaluate(OLD, **YSA).transformation


def test_predictions_and_both_trials_noise_agree_with_cell_means(g):
    shares = pd.crosstab(NEW.a, NEW.s, normalize="index").diff().iloc[1].to_numpy()
    values, m, ratio = by_hand(OLD, np.ones(len(OLD)), shares)
    steps = 1 + 1e-5 * np.eye(len(OLD))
    old = np.sum([((by_hand(OLD, w, shares)[0] - values) / 1e-5) ** 2 for w in steps], 0)
    new = NEW.assign(m=m[NEW.s]).groupby("a").m.sem().pow(2).sum() * np.array([1, 1, ratio**2])
    predicted = g.test(NEW, arm="a").predicted
    found = list(predicted.estimates.values())
    np.testing.assert_allclose([each.value for each in found], values, rtol=1e-6)
    np.testing.assert_allclose([each.se for each in found], np.sqrt(old + new), rtol=1e-3)
    assert predicted.across_trials is None and predicted.benefit_shown
    limit = values[0] - stats.norm.ppf(0.975) * np.sqrt(old + new)[0]
    assert predicted.tipping_point == pytest.approx(-limit, rel=1e-3)
    assert predicted.residual.value == pytest.approx(values[1] - values[0])


def test_an_outcome_that_should_fall_mirrors_one_that_should_rise(g):
    up = g.test(NEW, arm="a").predicted
    down = js.evaluate(OLD.assign(y=5 - 10 * OLD.y), **YSA).transformation.test(NEW, arm="a")
    assert down.predicted.tipping_point == pytest.approx(-10 * up.tipping_point, rel=1e-4)
    for name, each in down.predicted.estimates.items():
        np.testing.assert_allclose(each.ci[::-1], -10 * np.array(up.estimates[name].ci), rtol=1e-4)
    harmful = g.test(NEW.assign(a=1 - NEW.a), arm="a").predicted
    assert not harmful.benefit_shown and "No benefit through the marker" in str(harmful)


def test_the_same_proportion_is_unbounded_if_the_earlier_marker_did_not_move():
    g = js.evaluate(levelled(2000, 0, 2), **YSA).transformation
    predicted = g.test(NEW, arm="a").predicted
    assert predicted.same_proportion.ci == (-np.inf, np.inf) and "unbounded" in str(predicted)
    assert np.isfinite(predicted.marker_only.ci).all() and predicted.plot().get_yticklabels()


def test_a_treated_arm_without_events_predicts_no_effect_and_still_tests():
    old = OLD.assign(y=(OLD.y < 0) * (1 - OLD.a))
    result = js.evaluate(old, **YSA).transformation.test(NEW, arm="a")
    assert result.predicted.marker_only.value == pytest.approx(0, abs=1e-6)
    assert result.predicted.same_proportion.ci == (-np.inf, np.inf)
    assert json.dumps(result.to_dict(), allow_nan=False) and str(result)


def test_the_earlier_trial_predicts_its_own_effect(fit, trial):
    predicted = fit.transformation.test(trial, arm="a").predicted
    delta = trial.groupby("a").y.mean().diff().iloc[1]
    assert predicted.same_residual.value == pytest.approx(delta)
    assert predicted.same_proportion.value == pytest.approx(delta)


def test_it_is_computed_late_and_leaves_no_patients_behind(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr("jaxsurrogate.next_trial.learned.treated_mean_with_effects", None)
        g = js.evaluate(OLD, **YSA).transformation
        assert str(g) and g.test(NEW, arm="a").significant
    pickled = pickle.dumps(g)
    assert len(pickled) < 5000
    g.save(tmp_path / "g.json")
    for again in (pickle.loads(pickled), js.Transformation.load(tmp_path / "g.json")):
        assert again.test(NEW, arm="a").to_dict() == g.test(NEW, arm="a").to_dict()


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_file_says_why_it_cannot_predict(version):
    g = js.Transformation.load(FIXTURES / f"transformation_v{version}.json")
    rng, names = np.random.default_rng(0), g.score.names if g.score else [g.origin.surrogate]
    markers = {name: rng.uniform(1, 400 if name == "cd4" else 4, 40) for name in names}
    result = g.test(markers | {"a": [0, 1] * 20}, arm="a")
    assert result.predicted is None and result.to_dict()["predicted"] is None
    assert "version 3" in result.why_not_predicted and "not predicted" in str(result)
    with pytest.raises(js.InputError, match="version 3"):
        result.plot()


def test_a_version_3_file_keeps_its_meaning():
    path = FIXTURES / "transformation_v3.json"
    g, new = js.Transformation.load(path), {"s": [0, 1] * 100 + [1, 2] * 100}
    assert g.to_dict() == json.loads(path.read_text())
    predicted = g.test(new | {"a": [0] * 200 + [1] * 200}, arm="a").predicted
    # m_1 is 0, 1 and 3, with SEs of 0.1. Δ is 2 and the effect on m_1 is 1.6.
    values = [each.value for each in predicted.estimates.values()]
    assert values[:3] == pytest.approx([1.5, 1.9, 1.875])
    assert predicted.marker_only.se**2 == pytest.approx(1.25 / 199 + 2 * 0.05**2)
    assert predicted.across_trials.ci[0] < 1.9 < predicted.across_trials.ci[1]


def test_the_command_gives_and_draws_the_predictions(command, tmp_path):
    NEW.to_csv(tmp_path / "new.csv", index=False)
    flags = ["--transformation", FIXTURES / "transformation_v3.json", "--arm", "a", "--json"]
    status, out, _ = command("test", tmp_path / "new.csv", *flags, "--plot", tmp_path / "p.svg")
    expected = NEW.s.map({0: 0, 1: 1, 2: 3}).groupby(NEW.a).mean().diff()[1]
    assert status == 0 and "same residual" in (tmp_path / "p.svg").read_text("utf-8")
    assert json.loads(out)["predicted"]["marker_only"]["value"] == pytest.approx(expected)


def test_an_altered_prediction_gives_a_result_or_a_clear_error(tmp_path):
    junk = [None, True, -1, 0, 2, 10**400, "", [], [1], [[]], {}, {"a": 1}]
    original = json.loads((FIXTURES / "transformation_v3.json").read_text())
    rng, refused = random.Random(0), 0
    del original["checksum"]
    for _ in range(60):
        content = copy.deepcopy(original)
        node, key = random_entry(content["prediction"], rng)
        node[key] = rng.choice(junk)
        (tmp_path / "g.json").write_text(json.dumps(content | {"checksum": _checksum(content)}))
        try:
            assert str(js.Transformation.load(tmp_path / "g.json").test(NEW, arm="a"))
        except js.InputError:
            refused += 1
    assert 30 < refused < 60


@pytest.mark.parametrize("smooth", [True, False])
def test_the_factor_keeps_every_variance(smooth):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 300)
    se = rng.uniform(0.1, 10, 300)
    covariance = np.outer(se, se) * (np.exp(-30 * (x - x[:, None]) ** 2) if smooth else np.eye(300))
    found = LowRankCovariance.of(covariance)
    assert len(found.factor) <= (20 if smooth else 200)
    for gradient in (np.sin(6 * x), x - 0.5):
        parts = found.influence(gradient)
        assert parts @ parts == pytest.approx(gradient @ covariance @ gradient, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_a_score_carries_the_noise_of_its_coefficients(own):
    rng, a = np.random.default_rng(0), np.arange(2000) % 2
    u, v, w = rng.normal(size=(3, 2000))
    old = pd.DataFrame({"a": a, "u": u + a, "v": 50 + 5 * v, "y": u + a + w})
    # The new treatment moves a marker that says nothing of the outcome.
    new = old.assign(u=np.repeat(u[::2], 2), v=50 + 5 * (np.repeat(v[::2], 2) + 2 * a))
    new = pd.concat([new] * 20)
    score = (
        js.ScoreModel(lambda p, x: x @ p, np.array([0.5, 0.1]), optax.sgd(0.5), 30) if own else None
    )
    fit = js.evaluate(old, **YSA | {"surrogate": ["u", "v"]}, score=score, repeats=1)
    found = fit.transformation.test(new, arm="a").predicted.marker_only
    # Least squares gives v's coefficient an SE of 1 / √2000 for each SD.
    assert found.se == pytest.approx(np.sqrt(4 / 2000 + 4 / 40_000), rel=0.15)
    assert found.ci[0] < 0 < found.ci[1]
