import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import YSA
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.simulation import Missing
from jaxsurrogate.simulation import study as runner
from jaxsurrogate.simulation.replicate import draw_replication
from jaxsurrogate.simulation.settings import find_setting

SAVED = Path(__file__).parents[1] / "fixtures" / "checkpoint_v1.json"


@pytest.mark.slow
def test_the_default_intervals_cover():
    """The short version of the validation runs: 150 trials allow 0.95 − 3 Monte Carlo errors."""
    table = js.study(["1", "2b", "3", "4", "5"], replications=150, seed=7).to_frame()
    table = table[~table.estimand.isin(["delta", "pte_predictive"])]
    assert table.coverage.min() >= 0.95 - 3 * (0.95 * 0.05 / 150) ** 0.5
    assert 0.93 <= table.coverage.mean() <= 0.97
    assert 0.9 <= (table.ase / table.ese).mean() <= 1.1
    assert (table.bias.abs() < 0.5 * table.ese).all()


def test_a_replication_is_what_evaluate_gives_and_the_summary_is_their_moments():
    study = js.study("2", replications=12, comparators=True)
    data, seed = draw_replication(find_setting("2"), 2000, 0, 5)
    fit = js.evaluate(data, **YSA, seed=seed)
    rows = study.replicates.set_index(["estimand", "replication"])
    columns = ["value", "se", "lower", "upper"]
    assert list(rows.loc[("rp_50", 5), columns]) == pytest.approx(list(fit.to_frame().loc["rp_50"]))
    assert rows.value["pte_predictive", 5] == pytest.approx(fit.pte_predictive.value)
    assert study.to_frame().estimand.iloc[-1] == "pte_predictive"
    assert rows.value["pte_parast", 5] == pytest.approx(js.compare(data, **YSA).value["pte_parast"])

    pte, summary = rows.loc["pte"], study.to_frame().set_index("estimand").loc["pte"]
    assert summary.truth == pytest.approx(1.1628, abs=1e-3)
    assert [summary["mean"], summary.mean_error] == pytest.approx(
        [pte.value.mean(), pte.value.sem()]
    )
    assert summary.coverage == np.mean((pte.lower < 1.1628) & (pte.upper > 1.1628))
    assert 0 < summary.unbounded == np.isinf(pte.upper).mean()
    assert "Coverage" in str(study)
    json.dumps(study.to_dict(), allow_nan=False)


def test_a_study_reads_each_trial_by_its_design(monkeypatch):
    read = []

    def refuse(trial, options):
        read.append(trial)
        raise js.InputError("Seen.")

    monkeypatch.setattr("jaxsurrogate.simulation.replicate.set_up", refuse)
    with pytest.raises(js.InputError, match=r"Every replication .* Seen"):
        js.study("untidy", replications=2, missing="weight")
    trial = read[0]
    assert len(trial) == 2000 and trial.unrecorded.any() and len(trial.clusters.labels) == 80
    assert trial.covariates.sources == ("age", "region", "region")


@pytest.mark.parametrize(
    "options",
    [{"interval": "normal"}, {"se": "bootstrap", "interval": "percentile", "resamples": 20}],
)
def test_the_comparators_have_the_inference_that_was_asked_for(options):
    rows = js.study("2", replications=2, comparators=True, **options).replicates
    data, seed = draw_replication(find_setting("2"), 2000, 0, 1)
    expected = js.compare(data, **YSA, seed=seed, **options)
    found = rows.query("replication == 1").set_index("estimand").loc[expected.index]
    assert found[expected.columns].to_numpy() == pytest.approx(expected.to_numpy())


def test_a_stopped_study_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, original, calls = tmp_path / "study.json", runner.replicate, []

    def counted(trials, *rest):
        calls.append(len(trials))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return original(trials, *rest)

    whole = js.study("2", replications=40).replicates
    monkeypatch.setattr(runner, "replicate", counted)
    with pytest.raises(KeyboardInterrupt):
        js.study("2", replications=40, checkpoint=path)
    resumed = js.study("2", replications=40, checkpoint=path).replicates
    assert calls == [32, 8, 8]
    pd.testing.assert_frame_equal(resumed, whole, check_exact=True)
    with pytest.raises(js.InputError, match="its seed is '0', not '1'"):
        js.study("2", replications=40, checkpoint=path, seed=1)


def test_a_version_1_checkpoint_opens_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "replicate", None)
    rows = js.study("2", replications=4, checkpoint=shutil.copy(SAVED, tmp_path)).replicates
    saved = json.loads(SAVED.read_text())["cells"]["2 robust"]["records"]
    expected = np.array([record["delta"]["pte"] for record in saved], float)
    assert np.isinf(expected).any()
    assert (rows[rows.estimand == "pte"][["value", "se", "lower", "upper"]] == expected).all(
        axis=None
    )


def test_a_version_1_checkpoint_resumes_and_its_gaps_are_no_misses(tmp_path):
    path = shutil.copy(SAVED, tmp_path)
    with pytest.raises(js.InputError, match="its setting is"):
        js.study(replace(find_setting("2"), missing=Missing(0.1)), checkpoint=path)
    study = js.study("2", replications=7, checkpoint=path)
    numbers = study.replicates.groupby("estimand").replication.agg(list)
    assert numbers.pte == list(range(7)) and numbers.pte_predictive == [4, 5, 6]
    assert not study.to_frame().failed.any()
    (gap,) = (w.message for w in study.warnings if w.code == "partial_checkpoint")
    assert "first 4 replications in setting '2' (robust) have no pte_predictive" in gap


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace("0.01937734465870376", "9" * 400), "damaged"),
        (lambda text: "y,s,a\n", "no study checkpoint"),
        (lambda text: text.replace('"format":1', '"format":3'), "newer"),
    ],
)
def test_an_unusable_checkpoint_is_refused_and_left_alone(tmp_path, spoil, cause):
    path, text = tmp_path / "study.json", spoil(SAVED.read_text())
    path.write_text(text)
    with pytest.raises(js.InputError, match=cause):
        js.study("2", replications=4, checkpoint=path)
    assert path.read_text() == text


def test_a_users_setting_with_failures_counts_them_as_misses(tmp_path):
    def setting(rate):
        return js.Setting(stats.norm(1), stats.norm(), lambda s: rate, lambda s: 0.0)

    path = tmp_path / "study.json"
    study = js.study(setting(0.001), replications=12, checkpoint=path)
    row = study.to_frame().iloc[0]
    assert row.truth == pytest.approx(0.001)
    assert 0 < row.failed < 12 and round(12 * row.coverage) <= 12 - row.failed
    (warning,) = study.warnings
    assert warning.code == "failed_replications"
    assert warning.message.startswith(f"{row.failed} of 12 replications in setting 'custom'")
    with pytest.raises(js.InputError, match="another study"):
        js.study(setting(0.002), replications=12, checkpoint=path)


def test_the_command(command, tmp_path):
    output = tmp_path / "summary.csv"
    status, text, _ = command("study", "1", "--replications", 3, "--json", "--output", output)
    assert status == 0
    assert [row["mean"] for row in json.loads(text)["rows"]] == pytest.approx(
        list(pd.read_csv(output)["mean"])
    )
    status, _, error = command("study", "7")
    assert status == 2 and "no setting '7'" in error
