"""A user's names and labels stay text in a terminal, a notebook, a report and a plot."""

import base64
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsurrogate as js

MARKER, OUTCOME = "<script>document.title='run'</script>", r"$cost \frac in US$ 値"


KINDS = ["transformation", "power", "comparators", "c1", "c2", "bandwidth", "draws", "influence"]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def named(trial):
    """The marker has its words from a label, and the outcome from its column's name."""
    data = {"s": trial.s, OUTCOME: trial.y, "arm": np.where(trial.a, "<b>new", "old\x1b[0m")}
    arms = {"arm": "arm", "treated": "<b>new", "control": "old\x1b[0m"}
    labels = {"s": MARKER, "arm": "_$arm$\x1b[2J\n<b>"}
    return js.evaluate(data, surrogate="s", outcome=OUTCOME, labels=labels, **arms)


@pytest.fixture(scope="module")
def report(named, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    named.report(path)
    return path


def test_names_stay_text_in_a_terminal_and_a_notebook(named):
    assert MARKER in str(named) and "\x1b" not in str(named)
    page = Page(named._repr_html_())
    assert "table" in page.tags and not {"script", "b"} & page.tags
    assert MARKER in page.text and OUTCOME in page.text


def test_the_report_is_self_contained_and_complete(report, named):
    page = Page(report.read_text(encoding="utf-8"))
    assert not {"script", "b", "link"} & page.tags
    assert len(page.links) == 7 and all(link.startswith("data:") for link in page.links)
    for words in (MARKER, OUTCOME, f"{named.pte.value:.0%}", "seed", js.__version__, "assurance"):
        assert words in page.text
    methods = named.methods()
    assert " ".join(page.text.split()).endswith(" ".join(methods.split()))
    picture = ElementTree.fromstring(base64.b64decode(page.links[0].split(",")[1]))
    assert MARKER in picture.itertext()
    assert OUTCOME in " ".join(" ".join(picture.itertext()).split())


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_in_chromium(report, tmp_path):
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "dump-dom"]
    flags += ["disable-background-networking", "disable-component-update"]
    flags += [f"user-data-dir={tmp_path}"]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    call = ["chromium", *(f"--{flag}" for flag in flags), report.as_uri()]
    shown = subprocess.run(call, capture_output=True, encoding="utf-8", timeout=200).stdout
    assert Page(re.search("<title>.*</title>", shown)[0]).text.startswith(MARKER)
    assert "script" not in Page(shown).tags


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("kind", KINDS)
def test_each_plot_draws_on_the_axes_it_is_given(named, kind):
    ax = Figure().subplots()
    assert named.plot(kind, ax=ax) is ax
    ax.figure.savefig(os.devnull, format="png")
    assert ax.has_data() and ax.get_xlabel()
