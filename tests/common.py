"""What many tests share: the usual columns, recorded files, and ways to read a result."""

import re
from pathlib import Path

import pandas as pd
import pytest

YSA = {"outcome": "y", "surrogate": "s", "arm": "a"}
FIXTURES = Path(__file__).parent / "fixtures"
TRIALS = Path(__file__).parents[2] / "shared" / "trials"
PEERS = pd.read_csv(FIXTURES / "peer_values.csv").set_index(["data", "quantity"]).sort_index()


def _notices(result):
    return list(getattr(result, "warnings", result))


def codes(result):
    """The codes of a result's warnings, or of a list of them."""
    return {each.code for each in _notices(result)}


def warning(result, code, *phrases):
    """The one warning with this code. Its message must hold each phrase."""
    notices = _notices(result)
    found = [each for each in notices if each.code == code]
    assert len(found) == 1, f"Expected one {code} among {[each.code for each in notices]}"
    for phrase in phrases:
        # Whole words only, so that "5 patients" is not found in "15 patients" or "0.5 patients".
        whole = rf"(?<![\w.-]){re.escape(phrase)}(?!\w|\.\d)"
        assert re.search(whole, found[0].message), f"{phrase!r} is not in {found[0].message!r}"
    return found[0]


def figure_after(start, notice):
    """The number that follows these words in a warning's message."""
    found = re.search(rf"{re.escape(start)} ?(-?\d[\d,]*(\.\d+)?)", notice.message)
    assert found, f"No number follows {start!r} in {notice.message!r}"
    return float(found[1].replace(",", ""))


def words(result):
    """What a result prints, without its line breaks and alignment."""
    return " ".join(str(result).split())


def public_trial(name):
    if not (TRIALS / name).exists():
        pytest.skip(f"{name} is under the GPL and is not part of this repository")
    return TRIALS / name


def reference_trial(name):
    """Columns y, s and a of a trial on which the R packages' values, `PEERS`, were recorded."""
    if name == "pterp_example":
        frame = pd.read_csv(public_trial("pterp_example.csv"))[["yob", "sob", "aob"]]
    elif name == "actg175_cd4":
        frame = pd.read_csv(public_trial("actg175.csv")).query("arms < 2")
        frame = frame[["cd4_change_96", "cd4_change_20", "arms"]].dropna()
    else:
        frame = pd.read_csv(FIXTURES / f"{name}.csv")[["y", "s", "a"]]
    return frame.set_axis(["y", "s", "a"], axis=1)


def random_entry(node, rng):
    """A list or dictionary somewhere in nested JSON, and one of its keys."""
    while True:
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not isinstance(node[key], dict | list) or rng.random() < 0.3:
            return node, key
        node = node[key]
