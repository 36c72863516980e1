"""The warning that names the patient or cluster on whom a fit turns."""

import pickle

import numpy as np
import pytest
from common import YSA, codes, figure_after, warning

import jaxsurrogate as js
from jaxsurrogate.checks.influence import standing_apart

CODE = "influential_patient"


def with_value(trial, column, rows, value):
    return trial.assign(**{column: trial[column].mask(trial.index.isin(rows), value)})


def test_a_slipped_decimal_point_is_named_with_what_it_changes(base):
    data = with_value(base, "y", [17], 140).set_axis(base.index + 1000)
    fit, without = js.evaluate(data, **YSA), js.evaluate(data.drop(1017), **YSA)
    n = int(float(f"{(2.8016 / without.effect_size_y.value) ** 2:.2g}"))
    change = f"RP({n}) from {fit.rp(n):.3g} to {without.rp(n):.3g}"
    found = warning(fit, CODE, "row 1017 ('y' = 140", change, "Check those data for a mistake")
    assert found.severity == "serious" and "row 1017" in str(fit.conclusion)
    assert CODE not in codes(without)
    assert pickle.loads(pickle.dumps(fit)).warnings == fit.warnings


def test_a_file_gives_the_line_or_the_identifier(base, tmp_path):
    data = with_value(with_value(base, "y", [17], 140), "y", [3], np.nan)
    data.assign(subject=[f"P{k}" for k in data.index]).to_csv(tmp_path / "t.csv", index=False)
    warning(js.evaluate(tmp_path / "t.csv", **YSA), CODE, "line 19")
    warning(js.evaluate(tmp_path / "t.csv", **YSA, id="subject"), CODE, "patient 'P17'")


def test_two_mistakes_do_not_hide_each_other(base):
    warning(js.evaluate(with_value(base, "y", [5, 9], 100), **YSA), CODE, "row 5", "row 9")


def test_an_outlying_marker_counts_only_where_it_matters(base):
    data = with_value(base, "s", [4], 300)
    assert CODE not in codes(js.evaluate(data, **YSA))
    warning(js.evaluate(data, **YSA, transformation="identity"), CODE, "row 4", "'s' = 300")


@pytest.mark.slow
def test_an_outlying_weight_is_named(base):
    data = base.assign(w=np.where(base.index == base.y.idxmax(), 200, 1))
    found = warning(js.evaluate(data, **YSA, case_weights="w"), CODE, "182 times the mean weight")
    rest = data.drop(base.y.idxmax()).groupby("a").y.mean().diff()[1]
    shown = figure_after("Δ from", found)
    assert f"Δ from {shown} to {rest:.3g}" in found.message


@pytest.mark.slow
def test_a_cluster_is_named_unless_one_patient_is_the_cause(base):
    data = base.assign(site=[f"S{k // 40}-{a}" for k, a in enumerate(base.a)])
    moved = data.assign(y=data.y + 8 * (data.site == "S3-1"))
    warning(js.evaluate(moved, **YSA, cluster="site"), CODE, "cluster 'S3-1'")
    warning(js.evaluate(with_value(data, "y", [8], 140), **YSA, cluster="site"), CODE, "row 8")


@pytest.mark.parametrize("n", [200, 2000])
def test_heavy_tails_seldom_stand_apart(n):
    rng = np.random.default_rng(0)
    for values in rng.standard_t(3, (400, n)), rng.lognormal(size=(400, n)) - np.exp(0.5):
        assert np.mean([len(standing_apart(each)) > 0 for each in values]) < 0.04
