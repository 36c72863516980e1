"""Tables of effects as papers and software lay them out."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, codes, warning, words
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.data.reading import Reading
from jaxsurrogate.meta.options import EffectColumns
from jaxsurrogate.meta.published import read_effects

FOLDER = FIXTURES / "effects"
CASES = json.loads((FOLDER / "cases.json").read_text("utf-8"))
CLEAN = pd.read_csv(FOLDER / "clean.csv")
LOGS = {"marker_effect": "pfs", "marker_se": "pfs_se", "outcome_effect": "os"}
LOGS |= {"outcome_se": "os_se", "trial": "study"}
CELLS = {"marker_effect": "PFS HR (95% CI)", "outcome_effect": "OS HR (95% CI)", "trial": "study"}
CELLS |= {"marker_scale": "ratio", "outcome_scale": "ratio"}
LONG = {"marker_effect": "yi[endpoint=PFS]", "outcome_effect": "yi[endpoint=OS]", "trial": "study"}
LONG |= {"marker_se": "sei", "outcome_se": "sei"}
Z = stats.norm.ppf(0.975)


def table(name):
    return pd.read_csv(FOLDER / f"{name}.csv", keep_default_na=False)


def read(source, **keywords):
    return read_effects(source, EffectColumns(**keywords), Reading())


def analyse(source, **keywords):
    return js.MetaAnalysis.from_effects(source, **{"correlation": 0.6} | keywords)


def with_first_cell(cell, folder):
    """The first row of a file is the one that could be taken for labels."""
    frame = table("one_cell")
    frame.iloc[0, 1:] = cell
    frame.to_csv(folder / "t.csv", index=False)
    return folder / "t.csv"


@pytest.mark.parametrize("case", CASES, ids=[case["file"] for case in CASES])
def test_each_layout_gives_the_clean_result_or_says_what_is_wrong(case):
    found = js.MetaAnalysis.from_effects(FOLDER / case["file"], **case["keywords"])
    if "says" in case:
        said = " ".join(each.message for each in found.warnings if each.severity != "note")
        assert case["says"].lower() in said.lower()
        return
    rows = CLEAN[~CLEAN.study.isin(case.get("without_trials", []))]
    assert [name.lstrip("*") for name in found.effects.index] == rows.study.tolist()
    np.testing.assert_allclose(found.effects.iloc[:, :4], rows.iloc[:, 1:], atol=1e-4)
    assert found.slope.ci == pytest.approx(analyse(rows, **LOGS).slope.ci, abs=2e-3)


@pytest.mark.parametrize(
    "cell",
    [
        "0.72 (0.58-0.90)",
        "0·72 (0·58–0·90)",
        "0.72 (0.58 to 0.90)",
        "0.72 [0.58, 0.90]",
        "0.72[0.58,0.90]",
        "0.72 [0.58; 0.90]",
        "0.72 (0.58 — 0.90)",
        "0.72 (0.58 -0.90)",
        "0.72 (0.58~0.90)",
        "0.72 (0.58 0.90)",
        "0.72 [0.58,0.90",
        "0,72 (0,58-0,90)",
        "0,72 (0,58, 0,90)",
        "0,72 [IC 95 % : 0,58 à 0,90]",
        ".72 (.58–.90)",
        "0.72\u00a0(0.58\u2009–\u20090.90)",
        "0.72\n(0.58−0.90)",
        "０.７２（０.５８－０.９０）",
        "0.72 (0.58–0.90)*",
        "0.72† (0.58–0.90)",
        "0.72a (0.58–0.90)",
        "0.72 (0.58–0.90)b",
        "0.72 (0.58–0.90) [12]",
        "0.72 (95% CI 0.58–0.90)",
        "0.72 (95%CI: 0.58-0.90)",
        "0.72 (95% CI = 0.58, 0.90)",
        "0.72 (CI95% 0.58-0.90)",
        "HR=0.72 (CI95: 0.58-0.90)",
        "0.72, 0.58–0.90",
        "HR 0.72; 95% CI, 0.58 to 0.90; P<0.001",
        "HR=0.72 (0.58-0.90, p=0.004)",
        "aHR: 0.72 (0.58–0.90), p = .004",
        "0.72 (0.58–0.90) (P=0.004)",
        "0.72 (0.58–0.90), NS",
        "hazard ratio, 0.72; 95% confidence interval [CI], 0.58 to 0.90",
    ],
)
def test_a_ratio_with_its_interval_is_read_in_any_usual_spelling(cell, tmp_path):
    trials, notices, left_out = read(with_first_cell(cell, tmp_path), **CELLS)
    assert (trials.names[0], notices, left_out) == ("Trial A", [], {})
    assert trials.values[0, 0] == pytest.approx(math.log(0.72))
    assert trials.ses[0, 0] == pytest.approx(math.log(0.9 / 0.58) / (2 * Z))


@pytest.mark.parametrize(
    ("cell", "value", "se"),
    [
        ("-0.5 (-0.8--0.2)", -0.5, 0.3 / Z),
        ("−0·5 (−0·8 to −0·2)", -0.5, 0.3 / Z),
        ("–0.5 (–0.8 – –0.2)", -0.5, 0.3 / Z),
        ("-0.5 (-0.8 -0.2)", -0.5, 0.3 / Z),
        ("-0.3 (-0.8-0.2)", -0.3, 0.5 / Z),
        ("-0.3 (-0.8 - 0.2)", -0.3, 0.5 / Z),
        ("+3 (-1,7)", 3, 4 / Z),
        ("12% (5% to 19%)", 12, 7 / Z),
        ("1,200.5 (1,000.5 to 1,400.5)", 1200.5, 200 / Z),
        ("-0.5 (SE 0.1)", -0.5, 0.1),
        ("-0.5 (90% CI -0.8 to -0.2)", -0.5, 0.3 / stats.norm.ppf(0.95)),
        ("-0.5 (97.5% CI, -0.8 to -0.2)", -0.5, 0.3 / stats.norm.ppf(0.9875)),
    ],
)
def test_so_is_a_difference(cell, value, se):
    cells = {"x": [cell, "0.1 (-0.1 to 0.3)"], "y": ["0.1 (-0.1 to 0.3)", cell]}
    trials, _, _ = read(cells, marker_effect="x", outcome_effect="y")
    assert (trials.values[0, 0], trials.ses[0, 0]) == pytest.approx((value, se))


def test_a_column_s_name_can_give_the_level_or_say_that_brackets_hold_a_standard_error():
    cells = {"d (90% CI)": ["1 (0 to 2)"], "e (SE)": ["2.5 ± 0.3"], "f": [1.0], "g": ["2.5 (0.3)"]}
    cells |= {"5 %": [0.0], "95 %": [2.0]}
    for marker in (
        {"marker_effect": "d (90% CI)"},
        {"marker_effect": "f", "marker_ci": ["5 %", "95 %"]},
    ):
        trials, _, _ = read(cells, **marker, outcome_effect="e (SE)")
        assert trials.ses[0] == pytest.approx([1 / stats.norm.ppf(0.95), 0.3])
    with pytest.raises(js.InputError, match=r"'g' hold no intervals.*outcome_ci"):
        read(cells, marker_effect="e (SE)", outcome_effect="g")


@pytest.mark.parametrize(
    "cell",
    ["NR", "n.r.", "NE", "–", "Not reported", "NR*", "NR (NR–NR)", "0.72 (0.58–NE)", "0.72", ""],
)
def test_a_trial_that_does_not_report_an_effect_is_left_out_with_a_note(cell, tmp_path):
    found = analyse(with_first_cell(cell, tmp_path), **CELLS)
    note = warning(found, "trials_left_out", "1 trial is left out. 'Trial A':", "not reported")
    assert note.severity == "note" and len(found.effects) == 11


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("see text", "'see text' in column 'PFS HR (95% CI)' is not a number"),
        ("0.72 (0.90–0.58)", "out of order"),
        ("0.72 (0.00–0.90)", "must be above 0"),
        ("7.2 (0.58–0.90)", "seems to be mistyped"),
        ("-99", "looks like a code for a missing value"),
    ],
)
def test_an_unusable_row_is_left_out_with_a_caution(cell, cause):
    frame = table("one_cell")
    frame.iloc[4, 1] = cell
    found = analyse(frame, **CELLS)
    assert warning(found, "trials_left_out", "'Trial E':", cause).severity == "caution"
    assert found.correlation == analyse(frame.drop(index=4), **CELLS).correlation


def test_a_standard_error_of_0_no_longer_stops_the_analysis():
    found = analyse(CLEAN.assign(os_se=CLEAN.os_se.mask(CLEAN.index == 2, 0)), **LOGS)
    warning(found, "trials_left_out", "'Trial C':", "not a positive standard error")


def test_an_interval_a_little_off_its_middle_is_kept_with_a_caution(tmp_path):
    trials, notices, _ = read(with_first_cell("0.72 (0.58–1.02)", tmp_path), **CELLS)
    assert len(trials.names) == 12 and codes(notices) == {"lopsided_interval"}
    assert "'Trial A', the effect on the marker" in notices[0].message
    assert read(with_first_cell("0.9 (0.8–1.1)", tmp_path), **CELLS)[1] == []


@pytest.mark.parametrize(
    "label",
    [
        "Overall (I-squared = 45.2%, p = 0.02)",
        "Random effects model",
        "RE Model",
        "Pooled HR",
        "Subtotal (95% CI)",
        "D+L Overall",
        "All trials",
        "Summary estimate*",
    ],
)
@pytest.mark.parametrize("trial", ["study", None])
def test_a_pooled_row_is_no_trial(label, trial):
    frame = table("pooled_row").replace("Total (95% CI)", label)
    frame.loc[:2, "study"] = "RE-MODEL", "Total Therapy 2", "ALL-2005"
    trials, notices, _ = read(frame, **LOGS | {"trial": trial})
    assert len(trials.names) == 12
    warning(notices, "summary_rows", f"'{label}'")


def test_a_population_called_overall_is_no_pooled_row():
    frame = CLEAN.copy()
    frame.insert(1, "population", ["Overall"] * 3 + ["PD-L1 high"] * 9)
    assert len(read(frame, **LOGS)[0].names) == 12


def test_variances_given_as_standard_errors_are_seen_without_their_name():
    _, notices, _ = read(CLEAN.assign(pfs_se=CLEAN.pfs_se**2), **LOGS)
    found = warning(notices, "suspect_standard_errors", "'pfs_se'", "marker_variance=")
    assert found.severity == "caution"
    _, notices, _ = read(CLEAN, **LOGS | {"outcome_se": None, "outcome_variance": "os_se"})
    warning(notices, "suspect_standard_errors", "holds standard errors", "outcome_se=")


def test_ratios_read_as_differences_are_seen_by_their_limits():
    frame = table("one_cell").set_axis(["study", "x", "y"], axis=1)
    trials, notices, _ = read(frame, marker_effect="x", outcome_effect="y", outcome_scale="ratio")
    found = warning(notices, "unlogged_ratios", "'x'", "marker_scale=")
    assert found.severity == "serious" and len(trials.names) == 12


def test_rows_for_each_endpoint_are_paired_by_trial_and_then_in_order():
    long = table("row_per_endpoint").replace({"Trial B": "Trial A"}).drop(index=5)
    long = long.assign(r=np.where(long.endpoint == "OS", 0.4, np.nan)).sort_values(
        "endpoint", kind="stable"
    )
    trials, _, left_out = read(long, **LONG, correlation="r")
    assert trials.names[:3] == ["Trial A [1]", "Trial A [2]", "Trial D"] and [*left_out] == [
        "Trial C"
    ]
    np.testing.assert_allclose(trials.values, CLEAN[["pfs", "os"]].drop(index=2))
    np.testing.assert_allclose(trials.ses, CLEAN[["pfs_se", "os_se"]].drop(index=2))
    assert set(trials.correlations) == {0.4} and trials.sharing[0].tolist() == [0, 1]


def test_an_interim_row_is_not_paired_unless_the_selector_chooses():
    long = table("row_per_endpoint").assign(year=2020)
    long.loc[99] = "Trial A", "OS", 0.3, 0.2, 2018
    assert "2 of 'yi[endpoint=OS]'" in read(long, **LONG)[2]["Trial A"]
    trials, _, left_out = read(long, **LONG | {"outcome_effect": "yi[endpoint=OS, last:year]"})
    assert not left_out and (trials.values[0, 1], trials.ses[0, 1]) == (-0.2107, 0.0789)


def test_comparisons_share_a_control_arm_by_their_name_or_its_label():
    named = analyse(CLEAN.replace({"Trial B": "Trial A*"}), **LOGS)
    arms = CLEAN.assign(arm=["x", "x", *[None] * 10])
    assert analyse(arms, **LOGS, control_group="arm").slope == named.slope
    warning(named, "shared_control_arms", "2 comparisons", "one half", "control_group=")
    apart = CLEAN.replace({"Trial B": "Trial A"}).assign(arm=range(12))
    assert analyse(apart, **LOGS, control_group="arm").slope == analyse(CLEAN, **LOGS).slope
    assert named.slope != analyse(CLEAN, **LOGS).slope
    one_arm = analyse(CLEAN.assign(arm="placebo"), **LOGS, control_group="arm")
    assert warning(one_arm, "shared_control_arms").severity == "caution"
    assert "12 comparisons" in words(one_arm)


def test_a_workbook_may_mix_numbers_and_text(tmp_path):
    frame = table("limits").astype({"pfs": object})
    frame.loc[0, "pfs"], frame.loc[1, "pfs"] = "0·66*", "NR"
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    trials, _, left_out = read(tmp_path / "t.xlsx", **CASES[0]["keywords"])
    assert [*left_out] == ["Trial B"]
    np.testing.assert_allclose(trials.values, CLEAN[["pfs", "os"]].drop(index=1), atol=1e-4)


@pytest.mark.parametrize(
    ("source", "keywords", "message"),
    [
        (CLEAN, LOGS | {"marker_scale": "ratio"}, "not above 0 in 11 rows"),
        (CLEAN, LOGS | {"marker_scale": "log"}, "'difference', 'ratio'"),
        (CLEAN, LOGS | {"marker_ci": "os"}, "marker_se=.* cannot be combined with marker_ci="),
        (CLEAN, LOGS | {"marker_se": None, "marker_ci": list("abc")}, "lower and the upper"),
        (CLEAN.head(0), LOGS, "for each trial"),
        (table("row_per_endpoint"), LONG | {"trial": None}, "needs trial="),
        (table("row_per_endpoint"), LONG | {"outcome_effect": "yi[endpoint=DFS]"}, "'OS', 'PFS'"),
        (table("row_per_endpoint"), LONG | {"outcome_effect": "yi"}, "given as both"),
    ],
)
def test_what_is_wrong_with_a_whole_table_is_refused_in_its_own_words(source, keywords, message):
    with pytest.raises(js.InputError, match=message) as error:
        read(source, **keywords)
    assert "patient" not in str(error.value)


def test_one_command_prints_the_predicted_ratio_and_the_threshold_first(command, tmp_path):
    keywords = CASES[0]["keywords"] | {"marker_ci": "pfs_lo,pfs_hi", "outcome_ci": "os_lo,os_hi"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in keywords.items()]
    arguments = ["meta", FOLDER / "limits.csv", *flags, "--predict", "0.70 (0.58–0.85)"]
    status, out, _ = command(*arguments, "--report", tmp_path / "r.html")
    logs = analyse(CLEAN, **LOGS)
    expected = math.exp(logs.predict(math.log(0.7), math.log(0.85 / 0.58) / (2 * Z)).value)
    screen = " ".join(out.splitlines()[:15])
    assert status == 0 and f"{expected:.3f}" in screen
    assert f"threshold is {math.exp(logs.threshold):.3f}" in screen
    assert f"{expected:.3f}" in (tmp_path / "r.html").read_text("utf-8")
    saved = json.loads(command(*arguments, "--json")[1])
    assert saved["prediction"]["value"] == pytest.approx(expected, abs=1e-3)
    assert saved["outcome_scale"] == {"name": "hazard ratio", "is_ratio": True}
