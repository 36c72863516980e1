import html
import re

import numpy as np
import pytest
from common import YSA
from matplotlib.figure import Figure

import jaxsurrogate as js


def test_the_reports_settings_repeat_the_analysis(trial, tmp_path):
    fit = js.evaluate(trial, **YSA, seed=5, level=0.9, n_bar=[70])
    fit.report(tmp_path / "report.html")
    table = (tmp_path / "report.html").read_text(encoding="utf-8").split("Repeating")[1]
    cells = [
        html.unescape(re.sub("<.*?>", "", cell)) for cell in re.findall("<t[hd] .*?</t[hd]>", table)
    ]
    keywords = {name: eval(value) for name, value in zip(cells[::2], cells[1::2], strict=True)}
    assert js.evaluate(trial, **keywords).to_dict() == fit.to_dict()


def test_the_overview_shows_the_fits_own_numbers(fit):
    transformation, power, *_ = fit.plot().axes
    s, g = transformation.lines[0].get_data()
    assert g == pytest.approx(fit.transformation(s))
    n, rp = power.lines[0].get_data()
    assert rp[9] == pytest.approx(fit.rp(n[9]).value)
    design = fit.sample_size(50)
    marks = [line.get_xdata()[0] for line in power.lines[-2:]]
    assert marks == [design.n_for_assurance, design.n_for_assurance_y]
    assert "n*" not in " ".join(power.get_legend_handles_labels()[1])
    asked = fit.plot("power", ax=Figure().subplots(), n_bar=50)
    assert asked.lines[-1].get_xdata()[0] == design.n


@pytest.mark.parametrize("centre", [600, -600])
def test_an_outcome_far_from_zero_does_not_flatten_the_c2_plot(trial, centre):
    fit = js.evaluate(trial.assign(y=trial.y + centre), **YSA)
    ax = fit.plot("c2", ax=Figure().subplots())
    added = float("".join(ax.get_ylabel().split()[-2:]).replace("−", "-"))
    assert ax.lines[0].get_ydata() - added == pytest.approx(fit.check_conditions().c2.treated)
    assert np.ptp(ax.get_ylim()) < 3


@pytest.mark.parametrize(
    ("setting", "options", "words"),
    [
        ("discrete", {}, "5 levels"),
        ("2", {}, "cannot say"),
        ("paradox", {}, "must not stand in"),
        ("1", {"transformation": "identity"}, "given transformation"),
    ],
)
def test_reports_of_other_kinds_of_fit(setting, options, words, tmp_path):
    data = js.simulate(setting)
    data = data.assign(y=np.arange(2000) % 7) if setting == "2" else data
    js.evaluate(data, **YSA, **options).report(tmp_path / "report.html")
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_bad_plot_requests(fit):
    for kind, options in [("pie", {}), ("power", {"nbar": 5}), ("draws", {"estimand": "rp"})]:
        with pytest.raises(js.InputError):
            fit.plot(kind, **options)
