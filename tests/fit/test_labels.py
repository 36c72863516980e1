"""Labels change what people read, and nothing that programs read."""

import json

import pytest
from common import FIXTURES, YSA, words
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxsurrogate as js

LABELS = {
    "col_s": "CRP (mg/L)",
    "col_y": "distance (m)",
    "col_a": "treatment",
    "col_x": "ALT (U/L)",
}
COLUMNS = {role: f"col_{name}" for role, name in YSA.items()}


@pytest.fixture(scope="module")
def data(base):
    frame = base.assign(x=base.s / 2 + base.index % 7, g=base.index // 1000)
    return frame.add_prefix("col_")


@pytest.fixture(scope="module")
def labelled(data):
    return js.evaluate(data, **COLUMNS, labels=LABELS)


def assert_labelled(shown, *names):
    assert "col_" not in words(shown)
    for name in names:
        assert LABELS[f"col_{name}"] in words(shown)


def drawn(result, *kind):
    ax = result.plot(*kind, ax=Figure().subplots())
    return " ".join(each.get_text() for each in ax.findobj(Text))


def test_text_and_plots(labelled):
    for shown in (labelled, labelled.summary(detail=True), labelled.methods()):
        assert_labelled(shown, "s", "y", "a")
    for shown in (labelled.conclusion, labelled.sample_size(), labelled.check_conditions()):
        assert_labelled(shown, "s")
    for kind in ("transformation", "c2"):
        assert_labelled(drawn(labelled, kind), "s", "y", "a")


def test_long_labels_are_wrapped(data):
    fit = js.evaluate(data, **COLUMNS, labels={name: f"{x} " * 8 for name, x in LABELS.items()})
    assert max(map(len, str(fit).splitlines())) <= 88


def test_only_the_settings_record_them(data, labelled):
    plain, found = js.evaluate(data, **COLUMNS).to_dict(), labelled.to_dict()
    assert (plain["settings"].pop("labels"), found["settings"].pop("labels")) == (None, LABELS)
    assert found == plain


def test_a_saved_g_shows_them_and_finds_columns_by_name(data, labelled, tmp_path):
    labelled.transformation.save(path := tmp_path / "g.json")
    g = js.Transformation.load(path)
    assert (g.markers, g.origin.outcome) == (("col_s",), "col_y")
    assert_labelled(g, "s", "y")
    new = data[["col_s", "col_a"]]
    assert_labelled(g.test(new, arm="col_a"), "s", "y", "a")
    assert "g(hs-CRP)" in words(g.test(new, arm="col_a", labels={"col_s": "hs-CRP"}))
    path.write_text(json.dumps(g.to_dict() | {"labels": ["CRP"]}))
    with pytest.raises(js.InputError, match="its labels have the wrong form"):
        js.Transformation.load(path)


def test_a_kept_file_with_labels():
    g = js.Transformation.load(FIXTURES / "transformation_v3_labels.json")
    assert words(g).startswith("g(CRP (mg/L))") and g.markers == ("s",)


def test_screens(data):
    both = js.screen(data, **COLUMNS | {"surrogate": ["col_s", "col_x"]}, labels=LABELS)
    assert_labelled(both, "s", "x", "y", "a")
    assert_labelled(drawn(both), "s", "x")
    assert set(both.to_frame().index.get_level_values("surrogate")) == {"col_s", "col_x"}


@pytest.mark.slow
def test_subgroups_scores_and_several_trials(data):
    split = js.screen(data, **COLUMNS, by="col_g", labels=LABELS | {"col_g": "sex"})
    assert_labelled(split, "s", "y")
    assert "sex = 1" in words(split)
    score = js.evaluate(data, **COLUMNS | {"surrogate": ["col_s", "col_x"]}, labels=LABELS).score
    assert_labelled(score, "s", "x", "y")
    assert list(score.coefficients) == ["col_s", "col_x"]
    meta = js.meta_analysis(data.assign(t=data.index // 400), **COLUMNS, trial="t", labels=LABELS)
    assert_labelled(meta, "s", "y")
    assert meta.settings["labels"] == LABELS and meta.transformation.markers == ("col_s",)


def test_the_flag(command, trial_file):
    flags = ["--labels", "s=CRP, in mg/L", "--labels", "y=P(Y=1)"]
    status, output, _ = command("evaluate", *trial_file, *flags)
    assert status == 0 and output.startswith("CRP, in mg/L as a surrogate for P(Y=1)")
