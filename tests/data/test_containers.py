"""Sheets as people keep them, compressed files, R files and pipes."""

import bz2
import gzip
import lzma
import os
import struct
import tempfile
import threading
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data.loading import assert_says, assert_values, codes, load, r_vector, write_r_frame
from numpy.testing import assert_array_equal

from jaxsurrogate.data.formats import sources
from jaxsurrogate.support.problems import InputError

openpyxl, pyreadstat, rdata, xlwt, _, _ = map(
    pytest.importorskip, ("openpyxl", "pyreadstat", "rdata", "xlwt", "xlrd", "pyarrow")
)

ROW = np.arange(40)
FRAME = pd.DataFrame({"who": [f"P{i}" for i in ROW], "a": ROW // 20 * 1.0, "s": ROW**2 / 8})
FRAME["y"] = ROW * 7 % 11 + 0.5
FOR_R = FRAME.astype({"who": object})  # rdata cannot write the strings of pandas 3.
ROWS = FRAME.to_numpy().tolist()
CSV = FRAME.to_csv(index=False).encode()
WRITERS = {
    "csv": lambda path: FRAME.to_csv(path),
    "xlsx": lambda path: FRAME.to_excel(path),
    "parquet": lambda path: FRAME.to_parquet(path),
    "dta": lambda path: FRAME.to_stata(path, version=114),
    "sav": lambda path: pyreadstat.write_sav(FRAME, str(path)),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, str(path)),
    "rds": lambda path: rdata.write_rds(path, FOR_R),
    "RData": lambda path: rdata.write_rda(path, {"x": ROW / 2, "trial": FOR_R}, compression="xz"),
}


def assert_clean(trial, *expected):
    assert_values(trial, FRAME)
    assert codes(trial) == list(expected)


def archive(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def sheet(path, rows, hidden=(), merged=None):
    """A file of the rows. `merged` is the first and last row of a merged cell in column 1."""
    if path.suffix == ".csv":
        pd.DataFrame(rows).to_csv(path, header=False, index=False)
        return path
    book = xlwt.Workbook() if path.suffix == ".xls" else openpyxl.Workbook()
    if path.suffix == ".xls":
        page = book.add_sheet("Sheet")
        for i, row in enumerate(rows):
            page.row(i).hidden = i in hidden
            for j, cell in enumerate(row):
                if not (merged and j == 1 and merged[0] < i <= merged[1]):
                    page.write(i, j, cell)
        if merged:
            page.merge(*merged, 1, 1)
    else:
        for i, row in enumerate(rows):
            book.active.append(row)
            book.active.row_dimensions[i + 1].hidden = i in hidden
        if merged:
            book.active.merge_cells(f"B{merged[0] + 1}:B{merged[1] + 1}")
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_hidden_rows_and_merged_arms(tmp_path, suffix):
    trial = load(sheet(tmp_path / f"t.{suffix}", [list(FRAME), *ROWS], (3, 4), (1, 20)))
    assert_clean(trial, "hidden_rows")
    assert_says(trial, "hidden_rows", "(2, from row 4)", "read like the others", "--where")


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "csv"])
def test_headers_of_two_rows(tmp_path, suffix):
    header = [["Trial 7"], ["who", "a", "Week 8", None, "Week 52", None], [None, None, *"snsn"]]
    path = sheet(tmp_path / f"t.{suffix}", header + [[*row[:3], 0, row[3], 0] for row in ROWS])
    assert_clean(load(path, surrogate="Week 8 s", outcome="week 52 s"))


@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
@pytest.mark.parametrize(
    "extra",
    [
        [["Mean", 0, 1, 2], ["SD", 0, 1, 2], ["n", 0, 20, 20]],
        [["Total (arm 0):", 0, 5, 5]],
        [[None, "Grand total", 5, 5]],
    ],
)
def test_summary_rows_are_left_out(tmp_path, suffix, extra):
    trial = load(sheet(tmp_path / f"t.{suffix}", [list(FRAME), *ROWS[:20], *extra, *ROWS[20:]]))
    assert_clean(trial, "summary_rows")
    assert trial.counts()["summary_rows"] == len(extra)
    assert_says(trial, "summary_rows", f"left out ({len(extra)}, from ", " 22")


@pytest.mark.parametrize(
    "labels",
    [
        ["Max", "SD", "Total knee replacement", *FRAME.who[3:]],
        np.where(ROW % 13 == 0, "Total", "Partial"),
        np.where(ROW == 5, "Average", "Good"),
    ],
)
def test_patients_are_not_taken_for_summaries(labels):
    assert_clean(load(FRAME.assign(who=labels)))


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_an_unlabelled_summary_is_pointed_out(statistic):
    source = pd.concat([FRAME, FRAME.groupby("a", as_index=False)[["s", "y"]].agg(statistic)])
    trial, word = load(source), {"sum": "total", "mean": "mean"}[statistic]
    assert codes(trial) == ["possible_summary_row"] * 2
    for index in (0, 1):
        assert_says(
            trial, "possible_summary_row", f"(index '{index}') holds the {word}", "delete it"
        )


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_packed_and_piped(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"trial.{suffix}"
    WRITERS[suffix](path)
    content = path.read_bytes()
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert_clean(load(path))
    for module in (gzip, bz2, lzma):
        (tmp_path / "packed").write_bytes(module.compress(content))
        assert_clean(load(tmp_path / "packed"))
    members = {f"../{path.name}": content, "README.txt": "Notes", "__MACOSX/._x": "\0"}
    assert_clean(load(archive(tmp_path / "trial.zip", members)))
    if hasattr(os, "mkfifo"):
        os.mkfifo(pipe := tmp_path / "pipe")
        threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
        assert_clean(load(pipe))
    assert not list(scratch.iterdir())


def test_choosing_among_the_tables_of_an_archive_or_an_r_file(tmp_path):
    interim = FRAME[5:].to_csv()
    assert_clean(load(archive(tmp_path / "t.zip", {"sites.csv": "k,v\n1,2\n", "final.csv": CSV})))
    archive(tmp_path / "t.zip", {"interim.csv": interim, "final.csv": CSV})
    rdata.write_rda(tmp_path / "t.rda", {"interim": FOR_R[5:], "final": FOR_R})
    for name, final in (("t.zip", "final.csv"), ("t.rda", "final")):
        with pytest.raises(InputError, match=r"'interim.*'final.*--sheet"):
            load(tmp_path / name)
        assert_clean(load(tmp_path / name, reading={"sheet": final}))


def test_unpacking_stops_at_the_limit_in_little_memory(tmp_path):
    path = tmp_path / "bomb.gz"
    path.write_bytes(gzip.compress(gzip.compress(bytes(16 * sources.MIB)) * 4000))
    tracemalloc.start()
    with pytest.raises(InputError, match=r"more than \d+ MiB"):
        load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * sources.MIB


@pytest.mark.parametrize("name", ["t.csv", "[Content_Types].xml"])
def test_the_limit_holds_for_archives_and_workbooks(tmp_path, monkeypatch, name):
    monkeypatch.setattr(sources, "LEAST", sources.MIB)
    with pytest.raises(InputError, match="more than 1 MiB"):
        load(archive(tmp_path / "bomb", {name: bytes(2 * sources.MIB)}))


def test_what_cannot_be_read_is_named(tmp_path):
    path = tmp_path / "trial"
    nested = CSV
    for _ in range(5):
        nested = gzip.compress(nested)
    for content, message in {gzip.compress(CSV)[:-9]: "damaged", nested: "many times"}.items():
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            load(path)
    pyreadstat.write_por(FRAME, str(path))
    with pytest.raises(InputError, match=r"\.por"):
        load(path)
    rdata.write_rds(path, ROW / 2)
    with pytest.raises(InputError, match="no data frame"):
        load(path)


def test_r_classes_keep_their_meaning(tmp_path):
    labels = r_vector([0.0, 1.0], names=["Drug", "Placebo"])
    columns = {
        "a": r_vector(1 - FRAME.a, labels=labels, **{"class": ["haven_labelled", "double"]}),
        "s": r_vector(FRAME.s * 24, units=["hours"], **{"class": ["difftime"]}),
        "y": r_vector(FRAME.y),
        "day": r_vector(FRAME.y, **{"class": ["Date"]}),
        "grade": r_vector(
            np.int32(ROW % 2 + 1), levels=["low", "high"], **{"class": ["ordered", "factor"]}
        ),
    }
    path = write_r_frame(tmp_path / "trial.rds", columns)
    assert_clean(load(path), "recoded")
    assert_array_equal(load(path, surrogate="grade").marker, ROW % 2)
    with pytest.raises(InputError, match="is a date"):
        load(path, surrogate="day")


def test_an_spss_files_own_weight(tmp_path):
    path = tmp_path / "trial.sav"
    source = FRAME.assign(who="a long text" * 2, frequency=2.0, other=1.0)
    pyreadstat.write_sav(source, str(path), column_labels={"a": "Arm"}, missing_ranges={"s": [-9]})
    assert_clean(load(path))
    content = bytearray(path.read_bytes())
    struct.pack_into("<i", content, 76, 7)  # The text takes three records.
    path.write_bytes(content)
    weighted = load(path)
    assert_clean(weighted, "file_weight")
    assert_says(weighted, "file_weight", "weighted by 'frequency'", "--counts", "--case-weights")
    counted = load(path, counts="FREQUENCY")
    assert (len(counted), counted.notices) == (80, ())
    path.write_bytes(content.replace(b"FREQUENC\x02", b"\0\0\0\0\0\0\0X\x02", 1))
    assert_says(load(path), "file_weight", "its damaged header hides")
    for place in (-1, 1, 2, 99):  # None, the text, the middle of the text, and past the end.
        struct.pack_into("<i", content, 76, place)
        path.write_bytes(content)
        assert_says(load(path), "file_weight", "its damaged header hides")
        assert not load(path, counts="frequency").notices


@pytest.mark.parametrize("quoted", ["", '"'])
def test_row_names_between_tabs(tmp_path, quoted):
    lines = [f"{quoted}{row[0]}{quoted}\t" + "\t".join(map(str, row[1:])) for row in ROWS]
    Path(path := tmp_path / "t.tsv").write_text("\n".join(["a\ts\ty", *lines]))
    assert_clean(load(path))


@pytest.mark.parametrize(
    ("suffix", "reading"),
    [("csv", {"sheet": 2}), ("xlsx", {"delimiter": ";"}), ("parquet", {"decimal": ","})],
)
def test_an_option_that_does_not_apply_is_pointed_out(tmp_path, suffix, reading):
    WRITERS[suffix](path := tmp_path / f"trial.{suffix}")
    trial, (name,) = load(path, reading=reading), reading
    assert_clean(trial, "unused_option")
    assert_says(trial, "unused_option", f"(--{name}) does not apply", "has no effect")
