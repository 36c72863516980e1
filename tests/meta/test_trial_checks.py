"""What a meta-analysis of patients' data says of its trials, and of early survival."""

import numpy as np
import pandas as pd
import pytest
from common import YSA, codes, figure_after, warning, words
from validation import meta_survival
from validation.meta_checks import PLAIN, TIMED, programme

import jaxsurrogate as js

ONLY_THIRD = np.arange(8) == 3


def drawn(**faults):
    return programme(np.random.default_rng(0), 8, 280, **faults)


SOUND = drawn()
WHOLE = SOUND.assign(y=SOUND.y.fillna(0.8 * (SOUND.s - 5)))
SIMPLE = YSA | {"trial": "k"}


@pytest.mark.parametrize("keywords", [PLAIN, TIMED])
def test_sound_trials_get_no_caution_of_their_own(keywords):
    found = js.meta_analysis(SOUND, **keywords).warnings
    assert not [x for x in found if x.severity != "note" and x.message.startswith("In ")]
    assert "other_units" not in codes(found)


def test_each_cause_is_given_once_and_names_its_trials():
    data = drawn(missing=1.5 * ONLY_THIRD, imbalance=1.0 * (np.arange(8) > 5))
    found = js.meta_analysis(data, **PLAIN)
    lost = f"the {data.y[data.k == 3].isna().sum()} patients"
    warning(found, "informative_missing", "In trial '3':", lost, "Pass missing='weight'")
    warning(found, "covariate_imbalance", "In 2 of the 8 trials, such as '6':", "holds in '7'")


def test_heavy_censoring_in_one_trial_is_named():
    cut = (SOUND.k == 3) & (SOUND.t > 1.9) & (SOUND.index % 23 > 0)
    data = SOUND.assign(t=SOUND.t.mask(cut, 1.9), died=SOUND.died.mask(cut, 0))
    warning(js.meta_analysis(data, **TIMED), "extreme_weights", "In trial '3':", "earlier horizon")


@pytest.mark.parametrize(
    ("fault", "keywords", "code"),
    [
        ({"missing": 0.25}, PLAIN, "informative_missing"),
        ({"censoring": 0.2}, TIMED, "informative_censoring"),
        ({"imbalance": 0.2}, PLAIN, "covariate_imbalance"),
    ],
)
def test_a_fault_that_is_mild_in_each_trial_is_found_in_all(fault, keywords, code):
    warning(js.meta_analysis(drawn(**fault), **keywords), code, "taken together")


@pytest.mark.parametrize(
    ("column", "factor", "keywords"), [("s", 38.7, SIMPLE), ("y", 0.1, SIMPLE), ("t", 12, TIMED)]
)
def test_a_trial_in_other_units_is_named(column, factor, keywords):
    data = WHOLE.assign(**{column: WHOLE[column] * np.where(WHOLE.k == 3, factor, 1)})
    found = warning(js.meta_analysis(data, **keywords), "other_units", f"'{column}'", "trial '3'")
    shown = figure_after("are" if column == "t" else "has", found)
    assert found.severity == "serious" and 0.6 < shown / factor < 1.6


def test_other_units_are_seen_on_a_log_scale_in_codes_and_in_half_of_the_trials():
    third, high = WHOLE.k == 3, WHOLE.s > 5
    for marker, phrase in (
        (WHOLE.s / 4 + np.log(18) * third, "in trial '3', where the usual one"),
        (high + 1 * third, "is 0 or 1 in most trials, and has other values in trial '3'"),
        (WHOLE.s * np.where(WHOLE.k > 3, 18, 1), "the trials '4', '5', '6', '7'"),
    ):
        warning(js.meta_analysis(WHOLE.assign(s=marker), **SIMPLE), "other_units", phrase)


def test_its_g_sees_a_new_marker_in_smaller_units():
    g, new = js.meta_analysis(WHOLE, **SIMPLE).transformation, WHOLE[WHOLE.k == 0]
    assert "marker_less_spread" not in codes(g.test(new, arm="a"))
    found = warning(g.test(new.assign(s=5 + (new.s - 5) / 10), arm="a"), "marker_less_spread")
    assert 5 < figure_after("only about", found) < 15


def test_a_bad_row_is_left_out_and_many_leave_their_trial_out():
    data = SOUND.astype({"s": object})
    data.loc[5, "t"], data.loc[600, "s"], data.loc[data.k == 3, "died"] = -1, "oops", 2
    found = js.meta_analysis(data, **TIMED)
    rows = "2 rows", "In trial '0': Column 't'", "is negative", "In trial '2': Column 's'"
    assert warning(found, "unusable_rows", *rows).severity == "caution"
    assert warning(found, "trials_left_out", "'3'", "is not 0 or 1").severity == "caution"
    expected = js.meta_analysis(SOUND.drop([5, 600]).query("k != 3"), **TIMED)
    pd.testing.assert_frame_equal(found.effects, expected.effects)
    with pytest.raises(js.InputError, match=r"is not 0 or 1.*event_value"):
        js.meta_analysis(SOUND.assign(died=SOUND.died + 1), **TIMED)


def test_a_stray_arm_and_a_trial_whose_censored_patients_have_no_time_are_left_out():
    data = SOUND.assign(t=SOUND.t.mask((SOUND.k == 3) & (SOUND.died == 0)))
    data.loc[7, "a"] = 11
    found = js.meta_analysis(data, **TIMED)
    warning(found, "unusable_rows", "In trial '0':", "'11' is a third arm")
    warning(found, "trials_left_out", "'3': The censored patients have no time")
    with pytest.raises(js.InputError, match="third arm, which needs control="):
        js.meta_analysis(SOUND.assign(a=SOUND.index % 3), **TIMED)


def test_an_unusable_source_is_left_out_but_a_wrong_path_is_not(tmp_path):
    frames = [own for _, own in WHOLE.groupby("k")]
    frames[1], frames[2] = frames[1].drop(columns="s"), frames[2].assign(y="high")
    found = js.meta_analysis(frames, **YSA)
    warning(found, "trials_left_out", "2 trials", "'frame 2'", "'frame 3'", "is not a number")
    with pytest.raises(js.InputError, match="absent"):
        js.meta_analysis([*frames, tmp_path / "absent.csv"], **YSA)


def survival(marker):
    data = meta_survival.programme(np.random.default_rng(0), 20, 1000, marker)
    return js.meta_analysis(data, **meta_survival.COLUMNS)


def test_noise_is_not_credited_with_early_survival():
    meta = survival("noise")
    assert meta.correlation.ci[0] > 0.5 and not meta.correlated and meta.threshold is None
    alone, added = meta.early_survival
    assert alone.ci[0] > 0.5 and added.ci[0] < 0 < added.ci[1]
    found = warning(meta, "early_survival_only", f"{alone.value:.2f}", "whatever the marker is")
    assert found.severity == "serious" and "do not show that the marker adds" in meta.conclusion
    assert meta.to_dict()["early_survival_added"]["value"] == added.value
    assert "Early survival alone" in words(meta) and meta.benefit == "higher"


def test_a_marker_that_adds_to_early_survival_is_found():
    meta = survival("adds")
    assert meta.correlated and meta.early_survival.added.ci[0] > 0.5
    assert "early_survival_only" not in codes(meta) and "adds to" in meta.conclusion
