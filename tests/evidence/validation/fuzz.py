"""Damage inputs at random.

python tests/evidence/validation/fuzz.py TARGET [--seconds 600] [--seed 0]

Each must give a result or an `InputError`. Anything else is printed once, with its input.
"""

import argparse
import hashlib
import json
import random
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsurrogate as js
from jaxsurrogate.data.load import load_trial
from jaxsurrogate.data.patients.selectors import parse_selector
from jaxsurrogate.data.request import Columns
from jaxsurrogate.support.problems import InputError

FIXTURES = Path(__file__).parents[2] / "fixtures"
PIECES = [
    *"\",;\t|\n\r \0.-+eE[]='\x1a\x1b\ufeff\u2028−é٣²",
    *('""', "\r\n", "NA", "N", "Y", "inf", "1e999", "9" * 400, "-9", "TRUE", "Total", "3 days"),
    *("sep=;\n", "arm", "marker", "visit", "Week 8", "score", "patient", "1,5", "\n\n", ",,,\n"),
]
VALUES = [None, True, 0, -1, 2, 1e308, 10**400, float("nan"), "", "inf", "x", [], {}, [[]], [1, 2]]
LONG = {"id": "patient", "surrogate": "score[visit=Week 8]", "outcome": "score[visit=Week 52]"}
TIMED = {"outcome": None, "time": "days", "horizon": 365, "landmark": 30}
TEXTS = [
    ("clean.csv", {}),
    ("clean.csv", {"covariates": ["days", "died"], "where": {"response": [0, 1]}}),
    ("clean.csv", {"counts": "response", "missing": "weight", "case_weights": "days"}),
    ("write_table.tsv", {"cluster": "patient"}),
    ("event_rows.csv", {"id": "record_id", "missing_values": [-9]}),
    ("long_visits.csv", LONG),
    ("derived/dates.csv", TIMED | {"time": "ended - randomised", "event": "died"}),
    ("derived/irregular_visits.csv", {"id": "patient", "surrogate": "level[day<=90, last:day]"}),
    ("derived/below_limit.csv", {}),
    ("derived/label_row.csv", {}),
    ("derived/adeff.json", {}),
    ("event_codings.csv", TIMED | {"censored": "OS_CNSR"}),
    ("event_codings.csv", TIMED | {"event": "status", "event_value": 2}),
]


def damaged(rng, data):
    """The bytes after a few insertions, cuts and replacements, often near the start."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randint(0, rng.choice([min(len(data), 80), len(data)]))
        piece, end = rng.choice(PIECES).encode(), at + rng.choice([0, 0, 1, 3, 30])
        data = rng.choice(
            [
                data[:at] + piece + data[end:],
                data[:at] + piece + data[end:],
                data[:at] + rng.randbytes(rng.randint(0, 2)) + data[end:],
                data[:at] + data[rng.randint(0, at) :],
                data.replace(rng.choice([data[at : at + 1] or b",", b",", b"."]), piece[:9]),
                data[:at],
            ]
        )[:50_000]
    return data


def altered(rng, value):
    """JSON with one entry replaced or removed."""
    if not isinstance(value, dict | list) or not value or rng.random() < 0.15:
        return rng.choice(VALUES)
    copy, key = (
        value.copy(),
        rng.choice(list(value) if isinstance(value, dict) else range(len(value))),
    )
    copy[key] = altered(rng, value[key])
    if rng.random() < 0.1:
        del copy[key]
    return copy


def read(source, roles):
    roles = {"surrogate": "marker", "arm": "arm", "outcome": "outcome"} | roles
    trial = load_trial(source, Columns(**roles))
    assert np.isfinite(trial.outcome).all() and not np.isinf(trial.marker).any()
    assert all(notice.message.isprintable() for notice in trial.notices)


def delimited(rng, path):
    name, roles = rng.choice(TEXTS)
    path.write_bytes(damaged(rng, (FIXTURES / "cases" / name).read_bytes()))
    read(path, roles)


def selector(rng, path, frame=pd.read_csv(FIXTURES / "cases" / "long_visits.csv")):  # noqa: B008
    start = rng.choice(
        ["score[visit=Week 8]", 'score[visit="Week 8", arm=0, arm=1]', "a[b=,c='d']"]
    )
    path.write_bytes(text := damaged(rng, start.encode())[:3000])
    parsed = parse_selector(text.decode(errors="replace"))
    assert not parsed.conditions or parse_selector(str(parsed)) == parsed
    read(frame, LONG | {"surrogate": text.decode(errors="replace")})


def _saved(rng, name):
    data = (FIXTURES / name).read_bytes()
    if rng.random() < 0.3:
        return damaged(rng, data)
    content = altered(rng, json.loads(data))
    # With its checksum mended, a file gets past that guard to the others.
    if isinstance(content, dict) and content.pop("checksum", None):
        values = json.loads(json.dumps(content), parse_int=float)
        content["checksum"] = hashlib.sha256(
            json.dumps(values, sort_keys=True).encode()
        ).hexdigest()
    return json.dumps(content).encode()


def transformation(rng, path):
    names = sorted(each.name for each in FIXTURES.glob("transformation_v*.json"))
    path.write_bytes(_saved(rng, rng.choice(names)))
    js.Transformation.load(path).to_dict()


def checkpoint(rng, path):
    from jaxsurrogate.simulation.checkpoint import Checkpoint

    path.write_bytes(_saved(rng, "checkpoint_v1.json"))
    Checkpoint(path)


TARGETS = {each.__name__: each for each in (delimited, selector, transformation, checkpoint)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    rng, end = random.Random(arguments.seed), time.monotonic() + arguments.seconds
    tally, seen = {"results": 0, "refusals": 0, "faults": 0}, set()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input"
        while time.monotonic() < end:
            try:
                TARGETS[arguments.target](rng, path)
                tally["results"] += 1
            except InputError:
                tally["refusals"] += 1
            except Exception as error:
                tally["faults"] += 1
                frames = traceback.extract_tb(error.__traceback__)
                ours = [
                    f"{f.filename}:{f.lineno}" for f in frames if "site-packages" not in f.filename
                ]
                if ours[-1] not in seen:
                    seen.add(ours[-1])
                    print(f"{ours[-1]}: {error!r:.300}\n  {path.read_bytes()[:300]!r}", flush=True)
    print(arguments.target, tally)
    raise SystemExit(bool(seen))


if __name__ == "__main__":
    main()
