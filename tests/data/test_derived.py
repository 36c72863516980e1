"""Variables that are derived while reading: differences, dates, windows, pooled arms and labels."""

import gzip
import json
import zlib
from functools import partial

import numpy as np
import pandas as pd
import pytest
from data.loading import assert_says, codes, load
from numpy.testing import assert_array_equal

from jaxsurrogate.data.formats import sources
from jaxsurrogate.data.load import load_trials
from jaxsurrogate.data.request import Columns
from jaxsurrogate.engine.metadata import covariates_as_read
from jaxsurrogate.support.problems import InputError

ROW = np.arange(60)
S, Y, DAYS = 20 + ROW / 8, ROW * 7 % 11 + 0.5, 30 + ROW * 37 % 400
FRAME = pd.DataFrame({"id": [f"P{i}" for i in ROW], "a": ROW % 2, "s": S, "y": Y})
START = pd.Series(pd.Timestamp("2021-01-04") + pd.to_timedelta(3 * ROW, "D"))
END = START + pd.to_timedelta(DAYS, "D")
GRADES = np.array(["PD", "SD", "PR", "CR"])[ROW // 2 % 4]
VISITS = {0: S - 3, 31: S + 1, 60: S, 85: np.nan, 120: S + 9}
LONG = pd.concat([FRAME.assign(day=day + ROW % 3, s=s) for day, s in VISITS.items()])
LONG = LONG.assign(line=np.arange(300), date=lambda x: START[0] + pd.to_timedelta(x.day, "D"))


def days(source):
    return load(source, surrogate="end - start").marker


def saved(frame, folder):
    frame.to_csv(folder / "trial.csv", index=False)
    return folder / "trial.csv"


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%d",
        "%Y/%m/%d 00:00",
        "%Y%m%d",
        "%d%m%Y",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%y",
        "%d%b%Y",
        "%d-%b-%y",
        "%Y年%m月%d日",
        "%d%b%Y:14:30:00",
        "%B %d, %Y",
        "%A, %d %B %Y",
        "%m/%d/%Y 2:30 PM",
        "%Y-%m-%dT09:00:00+01:00",
        "%Y-%m-%dT10",
        "%Y%m%dT1030",
        "%Y%m%dT103015,5+0100",
        "%Y-%m-%dT24:00",
        "%G-W%V-%u",
    ],
)
def test_written_dates(tmp_path, style):
    frame = FRAME.assign(start=START.dt.strftime(style), end=END.dt.strftime(style))
    assert_array_equal(days(saved(frame, tmp_path)), DAYS)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "dta", "sav", "xpt", "zoned", "utc", "clock"])
def test_stored_dates(tmp_path, kind):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame, path = FRAME.assign(start=START, end=END), tmp_path / f"trial.{kind}"
    zoned = {name: frame[name].dt.tz_localize("Europe/Berlin") for name in ("start", "end")}
    in_memory = {
        "zoned": frame.assign(**zoned),
        "utc": frame.assign(**{name: x.dt.tz_convert("UTC") for name, x in zoned.items()}),
        "clock": frame.assign(start=START + pd.Timedelta(hours=14)),
    }
    stata = frame.rename(columns={"end": "stop"})  # "end" is reserved there.
    writers = {
        "xlsx": frame.to_excel,
        "parquet": frame.assign(end=END.dt.date).to_parquet,
        "dta": lambda path: stata.to_stata(path, convert_dates={"start": "td", "stop": "tc"}),
        "sav": lambda path: pyreadstat.write_sav(frame.assign(end=END.dt.date), str(path)),
        "xpt": lambda path: pyreadstat.write_xport(frame.assign(end=END.dt.date), str(path)),
    }
    if kind in writers:
        writers[kind](path)
    text = "stop - start" if kind == "dta" else "end - start"
    assert_array_equal(load(in_memory.get(kind, path), surrogate=text).marker, DAYS)


@pytest.mark.parametrize(
    ("end", "says"),
    [
        ([f"{1 + i % 12}/{1 + i % 5}/2023" for i in ROW], "either way round"),
        (["01/13/2023", *END.dt.strftime("%d/%m/%Y")[1:]], "other way round"),
        (END.dt.strftime("%y-%m-%d"), "day and year could be either"),
        ([x if x.day <= 12 else x.strftime("%d/%m/%Y") for x in END], "may have swapped"),
        (END.dt.strftime("%Y%m").astype(int), "partial date"),
        *(([x, *END[1:]], "partial date") for x in ("2022-03", "2022", "UNMAR2022", "Mar 2022")),
        (["2022-02-30", *END[1:]], "is not a date"),
        (DAYS, "is not a date"),
    ],
)
def test_dates_that_are_refused(end, says):
    with pytest.raises(InputError, match=says):
        days(FRAME.assign(start=START, end=end))


def test_differences_tie_as_their_decimals_do():
    frame = FRAME.assign(**{"week-8": (ROW + ROW % 3) / 10, "week-0": ROW / 10})
    for text in ("week-8 - week-0", "week-8-week-0", "WEEK-8 − week-0"):
        assert_array_equal(load(frame, surrogate=text).marker, ROW % 3 / 10)
    assert_array_equal(load(frame.assign(**{"s - y": ROW}), surrogate="s - y").marker, ROW)


@pytest.mark.parametrize(
    ("given", "marker"),
    [
        ({"surrogate": "s[day>=20, day<=90, last:day]"}, S),
        ({"surrogate": "s[day > 2, first:date]"}, S + 1),
        ({"surrogate": "s[date<2021-04-15, last:day]"}, S),
        ({"surrogate": "s[last:day]", "where": ["day<=90"]}, S),
        ({"surrogate": "s[last:day]", "where": {"day": "<=90"}}, S),
        ({"surrogate": "s[day<=90, last:day] - y[first:day]"}, S - Y),
        ({"surrogate": "s", "where": {"day>=": 50, "day<": 70}}, S),
    ],
)
def test_windows(tmp_path, given, marker):
    shuffled = LONG.sample(frac=1, random_state=0)
    for source in (shuffled, saved(shuffled, tmp_path), [LONG[:100], LONG[100:]]):
        trial = load(source, id="id", **given)
        assert_array_equal(pd.Series(trial.marker, trial.index)[FRAME.id], marker)


def test_a_label_that_looks_like_a_comparison_is_a_label():
    frame = FRAME.assign(group=np.where(ROW < 30, "<65", ">=65"), age=35 + ROW)
    for where in (["group=<65"], {"group": "<65"}, ["age<65"]):
        assert_array_equal(load(frame, where=where).marker, S[:30])


@pytest.mark.parametrize(
    ("source", "given", "says"),
    [
        (LONG, {"id": "id"}, r"differ in 'day', 'date'\. .* 's\[last:day\]'"),
        (LONG, {"id": "id", "surrogate": "s[day>500]"}, "No row has 'day' > '500'"),
        (LONG, {"id": "id", "surrogate": "s[day>x]"}, "compared with a number"),
        (LONG.assign(day=1), {"id": "id", "surrogate": "s[last:day]"}, "more than one value"),
        (LONG.replace({"day": {0: None}}), {"id": "id", "surrogate": "s[last:day]"}, "not known"),
        (FRAME, {"where": ["a=>0"]}, "No row has 'a' = '>0'"),
        (FRAME, {"surrogate": "s - yy"}, "no column 'yy'"),
        (FRAME, {"surrogate": "s - y + 1"}, "only arithmetic"),
        (FRAME, {"surrogate": "s - y - a"}, "only arithmetic"),
        (FRAME, {"outcome": "y - a", "outcome_value": 0.5}, "combined with a difference"),
        (FRAME, {"categorical": "y"}, "in both"),
        (FRAME, {"treated": [0, 1], "control": 0}, "both name the arm '0'"),
        (FRAME.assign(s=GRADES), {}, "surrogate_levels.*outcome_value"),
        (FRAME.assign(s=GRADES), {"surrogate_levels": ["PD", "SD", "PR"]}, "'CR' is not among"),
        (FRAME.assign(y=GRADES), {"outcome_value": ["CR", "RP"]}, "'RP', which column 'y' never"),
        (FRAME.assign(s=["<15", "<18", *S[2:]]), {}, "'<18' is a limit, but 15 lies beyond"),
        (FRAME.assign(y=["<0.1", *Y[1:]]), {}, "is a limit, not a number"),
    ],
)
def test_refusals(source, given, says):
    with pytest.raises(InputError, match=says):
        load(source, **given)


def test_pooled_arms():
    frame = FRAME.assign(a=np.array(["Low", "Placebo", "High"])[ROW % 3])
    trial = load(frame, treated=("low", "High"))
    assert_array_equal(trial.treated, ROW % 3 != 1)
    assert (trial.treated_label, trial.control_label) == ("Low + High", "Placebo")
    assert_array_equal(load(frame, control=["Low", "Placebo"]).treated, ROW % 3 == 2)


def test_levels_apply_to_the_markers_that_have_them():
    given = {"arm": "a", "outcome": "y", "surrogate_levels": ["pd", "SD", "PR", "CR"]}
    requests = [Columns(surrogate=name, **given) for name in ("grade", "s")]
    graded, plain = load_trials(FRAME.assign(grade=GRADES), requests)
    assert_array_equal([graded.marker, plain.marker], [ROW // 2 % 4, S])


def test_limits_of_detection():
    trial = load(FRAME.assign(s=["<20", "≤ 20", *S[2:-1], "> 28.5"]))
    assert_array_equal(trial.marker, [20, 20, *S[2:-1], 28.5])
    assert codes(trial) == ["detection_limit"]
    assert_says(
        trial, "detection_limit", "in 3 of the rows ('<20', '≤ 20', '> 28.5')", "that limit"
    )


def test_how_covariates_are_read():
    frame = FRAME.assign(x=101 + ROW // 2 % 4, age=40 + ROW % 13, SITEID=1 + ROW // 20)
    trial = load(frame, covariates=["x", "age", "SITEID"])
    assert codes(trial) == ["possible_categorical"] * 2
    for name, numbers in {
        "x": "4 whole numbers, from 101 to 104",
        "SITEID": "3 whole numbers, from 1 to 3",
    }.items():
        assert_says(trial, "possible_categorical", f"'{name}'", numbers, "--categorical")
    assert not load(frame.assign(x=152 + 23 * (ROW // 2 % 4)), covariates="x").notices
    trial = load(frame, covariates=["x", "age"], categorical="X")
    assert not trial.notices
    assert covariates_as_read(trial) == "x (categorical, 4 levels), age (numeric)"


@pytest.mark.parametrize(
    ("above", "below"),
    [
        ('# exported,"by a,s,y\n#1,2,3,4\n#ID,A,S,Y\n', ""),
        ("# setting\n" * 300, ""),
        ("# ", ""),
        ("", ",,mg/L,\n"),
        ("", 'Patient,Group,CRP at week 8,Score\n"{""ImportId"":""id""}",{a},{s},{y}\n'),
    ],
)
def test_rows_that_are_not_data(tmp_path, above, below):
    header, body = FRAME.to_csv(index=False).split("\n", 1)
    (path := tmp_path / "trial.csv").write_text(f"{above}{header}\n{below}{body}")
    trial = load(path, id="id")
    assert_array_equal([trial.marker, trial.outcome], [S, Y])
    assert codes(trial) == (["label_rows"] if below else [])
    if below:
        assert_says(trial, "label_rows", f"left out ({len(below.splitlines())}, from line 2)")


def test_a_first_patient_with_words_is_no_row_of_labels(tmp_path):
    frame = FRAME.assign(a=np.where(ROW % 2, "Drug", "Placebo"), s=["ND", *S[1:]], y=["ND", *Y[1:]])
    with pytest.raises(InputError, match="line 2: 'ND' is not a number"):
        load(saved(frame, tmp_path))


TYPES = {"id": "string", "a": "integer", "s": "decimal", "y": "double"}
DATASET = {
    "datasetJSONVersion": "1.1.0",
    "records": 60,
    "columns": [{"name": name, "dataType": kind} for name, kind in TYPES.items()],
    "rows": FRAME.assign(s=[f"{1000 * x:,}" for x in S]).to_numpy().tolist(),
}


def test_dataset_json_by_lines(tmp_path):
    lines = [{key: x for key, x in DATASET.items() if key != "rows"}, *DATASET["rows"]]
    (path := tmp_path / "trial.ndjson").write_text("\r\n".join(map(json.dumps, lines)))
    assert_array_equal(load(path).marker, 1000 * S)


@pytest.mark.parametrize("name", ["trial.dsjc", "trial"])
@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        *(partial(zlib.compress, level=level) for level in (0, 1, 3, 9)),
        partial(zlib.compress, wbits=10),
        lambda text: b"\x1f\x8b\x08\0\0\0\0\0" + zlib.compress(text),
    ],
)
def test_compressed_dataset_json_whole_and_cut_short(tmp_path, name, pack):
    lines = [{key: x for key, x in DATASET.items() if key != "rows"}, *DATASET["rows"]]
    packed = pack("\n".join(map(json.dumps, lines)).encode())
    (path := tmp_path / name).write_bytes(packed)
    assert_array_equal(load(path).marker, 1000 * S)
    path.write_bytes(packed[:-2])
    with pytest.raises(InputError, match="cannot be unpacked"):
        load(path)


def test_zlib_unpacks_within_the_limit_and_text_is_not_taken_for_it(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MOST", 2 * sources.MIB)
    (path := tmp_path / "trial.dsjc").write_bytes(zlib.compress(b'{"a":' + b" " * 5_000_000))
    with pytest.raises(InputError, match="unpacks to more than 2 MiB"):
        load(path)
    assert_array_equal(load(saved(FRAME.rename(columns={"id": "x^2"}), tmp_path)).marker, S)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (FRAME.to_json(orient="records"), "JSON, but not CDISC Dataset-JSON"),
        (json.dumps(DATASET)[:-9], "cut short"),
        (json.dumps(DATASET | {"records": 61}), "has 60 rows"),
        (json.dumps(DATASET | {"datasetJSONVersion": "1.0.0"}), "only 1.1 is read"),
        (json.dumps(DATASET | {"records": 1, "rows": [[1]]}), "row 1 is not an array of 4"),
        (
            json.dumps(DATASET | {"records": 1, "rows": [["P", 1, "2,5", 1]]}),
            "'2,5' in the decimal",
        ),
    ],
    ids=range(6),
)
def test_json_that_is_refused(tmp_path, text, says):
    (path := tmp_path / "trial.json").write_text(text)
    with pytest.raises(InputError, match=says):
        load(path)
