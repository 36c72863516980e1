"""Studies of a user's own design."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import warning
from conftest import YSA

import jaxsurrogate as js
from jaxsurrogate.simulation import sources
from jaxsurrogate.simulation import study as runner

SAVED = Path(__file__).parents[1] / "fixtures" / "checkpoint_v2.json"
# Δ = 0.8 × 0.5 + 0.3, and a normal shift of d has 1 − PTE = (1 − predicted share) exp(−d²).
TRUE = {"delta": 0.7, "pte_predictive": 4 / 7, "pte": 1 - 3 / 7 * np.exp(-0.25)}


def design(n, seed, direct=0.3, limit=np.inf):
    rng = np.random.default_rng(seed)
    a = np.arange(n) % 2
    s = rng.normal(0.5 * a)
    y = 0.8 * s + direct * a + rng.normal(size=n)
    return pd.DataFrame({"y": y, "s": np.minimum(s, limit), "a": a})


def study(generator=design, **changes):
    return js.study(generator, **{"n": 2000, "replications": 4, "truth": TRUE} | YSA | changes)


@pytest.fixture
def small_large_draw(monkeypatch):
    monkeypatch.setattr(sources, "_FEWEST_LARGE", 0)
    monkeypatch.setattr(sources, "_MOST_LARGE", 0)


def test_a_replication_is_what_evaluate_gives_with_the_same_keywords():
    def untidy(n, seed):
        trial = design(n, seed)
        return trial.assign(a=np.where(trial.a, "new", "old"), s=trial.s.mask(trial.index < 9, -99))

    keywords = {"treated": "new", "missing_values": [-99], "level": 0.8, "n_bar": [40]}
    found = study(untidy, truth={"pte": TRUE["pte"]}, **keywords)
    trial = found.trials.iloc[2]
    fit = js.evaluate(untidy(2000, trial.trial_seed), **YSA, **keywords, seed=trial.seed)
    rows = found.replicates.query("replication == 2").set_index("estimand")
    expected = fit.to_frame().loc[["delta", "pte", "rp_40", "pte_predictive"]]
    assert rows[expected.columns].to_numpy() == pytest.approx(expected.to_numpy())
    assert trial.warnings == {each.code: each.severity for each in fit.warnings}
    summary = found.to_frame().set_index("estimand")
    assert summary.coverage.notna().tolist() == [False, True, False, False]
    assert found.warnings == []
    assert found.settings["truth"] == {"pte": TRUE["pte"]} and found.settings["treated"] == "new"
    json.dumps(found.to_dict(), allow_nan=False)


def test_it_counts_each_warning_by_severity():
    def sometimes_null(n, seed):
        return design(n, seed, direct=-0.4 if seed % 2 else 0.3)

    found = study(sometimes_null, replications=12)
    delta = found.replicates.query("estimand == 'delta'")
    z = (delta.value / delta.se).abs()
    rates = found.warning_rates().set_index("code")
    weak = rates.loc["weak_effect"]
    assert 0 < weak.caution == np.mean(z < 3) < 1 and weak.serious == np.mean(z < 1.96)
    assert weak.caution_error == pytest.approx(np.sqrt(weak.caution * (1 - weak.caution) / 12))
    assert rates.caution["any"] == weak.caution and "weak_effect" in str(found)


def test_without_true_values_one_large_draw_gives_them_and_its_error(small_large_draw):
    drawn = {}

    def watched(n, seed):
        drawn[n] = design(n, seed)
        return drawn[n]

    found = study(watched, n=200, truth=None)
    rows = found.to_frame().set_index("estimand")
    assert rows.truth["delta"] == pytest.approx(drawn[2000].groupby("a").y.mean().diff()[1])
    assert rows.truth_error["delta"] == pytest.approx(np.sqrt(4 * 1.64 / 2000), rel=0.05)
    note, caution = (each for each in found.warnings if each.code == "estimated_truth")
    assert "one draw of 2,000 patients" in note.message and "truth=" in note.message
    assert caution.severity == "caution" and "itself uncertain by" in caution.message


@pytest.mark.slow
def test_the_large_draw_is_precise():
    found = study(n=300, truth=None)
    rows = found.to_frame().set_index("estimand")
    assert abs(rows.truth["pte"] - TRUE["pte"]) < 3 * rows.truth_error["pte"] < 0.02
    assert warning(found, "estimated_truth", "200,100 patients").severity == "note"


@pytest.mark.slow
def test_clusters_that_grow_with_n_give_rp_no_truth(small_large_draw):
    def forty_sites(n, seed):
        return design(n, seed).assign(site=np.arange(n) % 40)

    found = study(forty_sites, n=200, truth=None, cluster="site")
    assert found.to_frame().set_index("estimand").truth.isna().to_dict()["rp_50"]
    assert any("clusters of 'forty_sites' grow with n" in each.message for each in found.warnings)


def test_a_generator_may_name_its_arguments_in_any_order_and_reuse_a_file(tmp_path):
    def through_a_file(seed, n, name="trial.csv"):
        design(n, seed).to_csv(tmp_path / name, index=False, sep=";", decimal=",")
        return tmp_path / name

    expected = study().replicates.value
    assert study(through_a_file, decimal=",").replicates.value.tolist() == pytest.approx(expected)


def test_it_resumes_only_if_every_saved_trial_is_drawn_again(tmp_path, monkeypatch):
    path = tmp_path / "study.json"
    whole = study(replications=6)
    study(checkpoint=path)
    resumed = study(replications=6, checkpoint=path)
    pd.testing.assert_frame_equal(resumed.replicates, whole.replicates)
    pd.testing.assert_frame_equal(resumed.trials, whole.trials)

    monkeypatch.setattr(runner, "replicate", None)
    highest = [design(2000, seed).s.max() for seed in whole.trials.trial_seed]
    one_patient = partial(design, limit=max(highest) - 1e-3)
    with pytest.raises(js.InputError, match=f"another trial in replication {np.argmax(highest)}"):
        study(one_patient, checkpoint=path)
    with pytest.raises(js.InputError, match="its surrogate is 's', not 'y'"):
        study(checkpoint=path, outcome="s", surrogate="y")
    assert study(checkpoint=path, truth={"pte": 5}).to_frame().coverage[1] == 0


def test_a_changed_transformation_does_not_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "replicate", lambda trials, *_: [{"trial": x.mark} for x in trials])
    call = partial(study, checkpoint=tmp_path / "study.json")
    for _ in range(2):
        call(transformation=lambda s: np.minimum(s, 3))
    with pytest.raises(js.InputError, match="its transformation is"):
        call(transformation=lambda s: np.minimum(s, 3.5))


def test_a_version_2_checkpoint_opens_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "replicate", None)
    found = study(n=200, checkpoint=shutil.copy(SAVED, tmp_path))
    saved = json.loads(SAVED.read_text())["cells"]["design robust"]["records"]
    assert list(found.trials.warnings) == [each["warnings"]["delta"] for each in saved]
    values = found.replicates.query("estimand == 'pte'").value
    assert list(values) == [each["delta"]["pte"][0] for each in saved]


@pytest.mark.parametrize(
    ("generator", "changes", "cause"),
    [
        (design, {"arm": None}, "Give arm="),
        (design, {"surrogate": "marker"}, "None of the first 20 trials of 'design'.*'marker'"),
        (design, {"truth": {"rp_60": 1}}, "names 'rp_60', and this study has delta, pte, rp_50"),
        (design, {"truth": {"pte": np.nan}}, "The true pte must be a number"),
        (design, {"truth": 0.7}, "must map estimands to values"),
        ([design, lambda n, seed: design(n, seed)], {}, "is of one design"),
        (design(100, 0), {}, "not one trial"),
        (lambda n: None, {}, r"must take \(n, seed\), and this takes \(n\)"),
        (lambda n, seed: None, {}, "None of the first 20"),
        (lambda n, seed: design(n, 0), {}, "the same trial for every seed"),
        (lambda n, seed: design(n, None), {"checkpoint": "x.json"}, "for the same seed"),
        (lambda n, seed: design(99, seed), {"truth": None}, "only 99 patients. Give the true"),
        ("base", {}, "names its own columns, so leave out 'surrogate', 'arm', 'outcome'"),
    ],
)
def test_a_mistake_is_refused_before_any_analysis(generator, changes, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "replicate", None)
    with pytest.raises(js.InputError, match=cause):
        study(generator, **changes)


def test_the_command_takes_a_function_in_a_file(command, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    script = tmp_path / "mine.py"
    script.write_text(
        "import jaxsurrogate as js\n\ndef draw(n, seed):\n    return js.simulate('base', n, seed)\n"
    )
    flags = ["--outcome", "y", "--surrogate", "s", "--arm", "a", "--replications", 2, "--json"]
    status, text, _ = command("study", f"{script}:draw", *flags, "--truth", "pte=0.6,delta=0.7")
    assert status == 0
    assert [row["truth"] for row in json.loads(text)["rows"][:3]] == [0.7, 0.6, None]
    for arguments, cause in [
        ([f"{script}:other"], "defines no function 'other'"),
        ([script], "FILE.py:FUNCTION"),
        ([f"{script}:draw", "--truth", "0.6"], "pairs such as pte=0.77"),
        ([f"{script}:draw", "--output", script], "already uses"),
    ]:
        status, _, error = command("study", *arguments, *flags)
        assert status == 2 and cause in " ".join(error.split())
