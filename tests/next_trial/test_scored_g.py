"""A g of several markers, and the files that hold one."""

import copy
import json
import pickle
import random
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from common import FIXTURES, codes, random_entry, warning
from scipy import stats

import jaxsurrogate as js
from jaxsurrogate.next_trial.file import _checksum
from jaxsurrogate.next_trial.score import LinearScore, OwnScore

FILES = [FIXTURES / f"transformation_v{k}.json" for k in (1, 2)]
# The same curve: SCORED's is of 1 + clip(cd4, 0, 400) / 100 − min(rna, 4) / 2.
PLAIN, SCORED = map(js.Transformation.load, FILES)
ROWS = np.array([[150, 2], [900, 9], [100, -2], [np.nan, 1], [np.nan, np.nan]])
VALUES = [0.75, 0.45, 0.45, np.nan, -0.2]
ADDITIVE = FIXTURES / "transformation_v4.json"


@pytest.fixture(scope="module")
def new():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"rna": rng.random(60), "cd4": rng.uniform(80, 280, 60), "a": [0, 1] * 30})


def test_a_version_2_file_keeps_its_meaning():
    np.testing.assert_allclose(SCORED(ROWS), VALUES)
    assert (SCORED.kind, PLAIN.kind, PLAIN.score) == ("treated_mean", "optimal", None)
    assert (SCORED.origin.covariates, SCORED.origin.cluster) == (("age",), "site")
    assert SCORED.of_score(1.5) == SCORED([150, 2]) == pytest.approx(0.75)
    assert SCORED.outside([[0, 4], [150, 2]]).tolist() == [True, False]


def test_a_version_4_file_keeps_its_meaning_under_jit_too():
    saved, g = json.loads(ADDITIVE.read_text()), js.Transformation.load(ADDITIVE)
    assert saved["version"] == 4 and g.to_dict() == saved
    score, rows = saved["score"], np.array([[0.3, 1], [2.5, -0.5], [np.inf, -50], [np.nan, 0]])
    expected = score["intercept"] + rows.clip(score["low"], score["high"]) @ score["coefficients"]
    for k, marker in enumerate(rows.T):
        curve = np.dot(score["bend_coefficients"][k], score["bends"][k])
        expected += np.interp(marker, score["knots"][k], curve)
    np.testing.assert_allclose(g.score(rows), expected)
    np.testing.assert_allclose(jax.jit(g)(rows), g(rows), rtol=1e-4)
    slope = (g(rows[0] + [1e-6, 0]) - g(rows[0])) / 1e-6
    assert jax.jit(jax.grad(g))(rows[0])[0] == pytest.approx(slope, rel=1e-3)
    assert "a curve about that line" in str(g)


def test_markers_are_matched_by_name():
    frame = pd.DataFrame({"other": "x", "rna": ROWS[:, 1], "cd4": ROWS[:, 0]}, index=list("abcde"))
    pd.testing.assert_series_equal(SCORED(frame), pd.Series(VALUES, frame.index))
    np.testing.assert_allclose(SCORED(frame.to_dict("list")), VALUES)
    assert np.isnan(SCORED(frame, early=[False] * 5)["e"]) and SCORED(frame[:0]).empty
    for wrong, message in (
        (frame[["rna"]], "lack 'cd4'"),
        (np.ones(3), "of_score"),
        ({"cd4": [1, 2], "rna": [1]}, "one length"),
    ):
        with pytest.raises(js.InputError, match=message):
            SCORED(wrong)


def test_a_file_has_the_lowest_version_that_holds_it(tmp_path):
    for g, path in zip((PLAIN, SCORED), FILES, strict=True):
        assert g.to_dict() == json.loads(path.read_text())
        assert pickle.loads(pickle.dumps(g)).to_dict() == g.to_dict()
    replace(SCORED, score=None).save(tmp_path / "g.json")
    again = js.Transformation.load(tmp_path / "g.json")
    assert again.to_dict()["version"] == 1
    assert (again.kind, again.origin) == (SCORED.kind, SCORED.origin)


def test_the_new_trial_is_read_by_the_scores_names(new):
    g = PLAIN(1 + new.cd4 / 100 - new.rna / 2)
    expected = stats.ttest_ind(g[new.a == 1], g[new.a == 0], equal_var=False).pvalue
    renamed = new.rename(columns={"cd4": "count"})
    for result in (
        SCORED.test(new, arm="a"),
        SCORED.test(new, arm="a", surrogate=["rna", "cd4"]),
        SCORED.test(renamed, arm="a", surrogate={"cd4": "count"}),
    ):
        assert result.p_value == pytest.approx(expected)
    for g, wrong in ((SCORED, ["count", "rna"]), (SCORED, "rna"), (PLAIN, ["count", "rna"])):
        with pytest.raises(js.InputError, match="is a function of"):
            g.test(renamed, arm="a", surrogate=wrong)


def test_a_marker_in_other_units_is_pointed_out(new):
    assert "marker_beyond_limits" not in codes(SCORED.test(new, arm="a"))
    result = SCORED.test(new.assign(cd4=3 * new.cd4), arm="a")
    assert np.mean(3 * new.cd4 > 400) > 0.25
    warning(result, "marker_beyond_limits", "over 25%", "within: 'cd4'. Check their units.")


def test_a_score_of_ones_own_is_tested_but_not_saved(new, tmp_path):
    g = replace(SCORED, score=OwnScore(("cd4", "rna"), lambda m: 1 + m[:, 0] / 100 - m[:, 1] / 2))
    result = g.test(new, arm="a")
    assert result.p_value == pytest.approx(SCORED.test(new, arm="a").p_value)
    assert result.to_dict()["settings"]["checksum"] is None and "your own" in str(g)
    with pytest.raises(js.InputError, match="score of your own"):
        g.save(tmp_path / "g.json")
    for function, message in ((lambda m: m, "one number"), (lambda m: np.nan * m[:, 0], "NaN")):
        with pytest.raises(js.InputError, match=message):
            replace(g, score=OwnScore(("cd4", "rna"), function)).test(new, arm="a")
    with pytest.raises(js.InputError, match="for each marker"):
        LinearScore(("cd4", "rna"), [1.0], [0, 0], [1, 1], 0)


def test_what_g_rests_on_is_shown_first(new):
    for shown in (str(SCORED), str(SCORED.test(new, arm="a"))):
        assert shown.index("telling") < shown.index("2,000 patients") < shown.index("overlap")
    assert "treated_mean" in str(SCORED) and "-0.500" in str(SCORED)


@pytest.mark.parametrize("additive", [False, True])
def test_an_altered_file_gives_a_usable_g_or_a_clear_error(tmp_path, additive):
    junk = [None, True, -1, 2, 1e308, 10**400, "", "own", [], [1], [[]], ["a", "a"], {}, {"a": 1}]
    path = ADDITIVE if additive else FILES[1]
    rng, original, loaded = random.Random(0), json.loads(path.read_text()), 0
    del original["checksum"]
    for _ in range(600):
        content = copy.deepcopy(original)
        node, key = random_entry(content["score"] if additive else content, rng)
        if rng.random() < 0.2:
            del node[key]
        else:
            node[key] = rng.choice(junk)
        (tmp_path / "g.json").write_text(json.dumps(content | {"checksum": _checksum(content)}))
        try:
            g = js.Transformation.load(tmp_path / "g.json")
        except js.InputError:
            continue
        loaded += 1
        assert str(g) and g.to_dict() and np.isfinite(g(ROWS[:1])).all()
    assert 0 < loaded < 300
