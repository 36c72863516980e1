"""How a file stores a value does not change what is read."""

import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data import loading
from numpy.testing import assert_array_equal

from jaxsurrogate.data.formats import sources
from jaxsurrogate.support.problems import InputError

pa, pq, pl, xlwt, openpyxl, *_ = map(
    pytest.importorskip,
    ("pyarrow", "pyarrow.parquet", "polars", "xlwt", "openpyxl", "xlrd", "rdata", "pyreadstat"),
)

FOLDER = Path(__file__).parents[1] / "fixtures" / "cases" / "derived"
ROW = np.arange(80)
FRAME = pd.DataFrame({"arm": ROW % 2, "marker": 20 + ROW / 8, "outcome": ROW * 7 % 11 + 0.5})
TIMED = {"outcome": None, "time": "years", "event": "died", "horizon": 0.6}
YEARS, DIED = (ROW // 2 % 10 + 1) / 10, (ROW % 7 < 4) * 1
POOLS = []  # A memory pool must outlive whatever was allocated from it.
load = partial(loading.load, surrogate="marker", arm="arm", outcome="outcome")


@pytest.mark.parametrize("kind", ["dta", "parquet", "frame", "widened", "printed"])
@pytest.mark.parametrize("unit", [1, 12 / 7])
def test_single_precision_times_equal_the_horizon_and_the_landmark(tmp_path, kind, unit):
    years = YEARS * unit
    single = FRAME.assign(years=years.astype(np.float32), died=DIED)
    source = {"frame": single, "widened": single.astype(float)}.get(kind, tmp_path / "trial")
    if kind == "printed":
        single.astype(float).to_csv(source, float_format="%.8g")
    elif kind in ("dta", "parquet"):
        (single.to_stata if kind == "dta" else single.to_parquet)(source)
    horizon, landmark = 0.6 * unit, 0.3 * unit
    trial = load(source, **TIMED | {"horizon": horizon, "landmark": landmark})
    assert_array_equal(trial.early, (YEARS <= 0.3) & (DIED == 1))
    assert_array_equal(trial.outcome, (YEARS > 0.6) | ((YEARS == 0.6) & (DIED == 0)))


def test_two_columns_of_one_name_in_an_r_file():
    with pytest.raises(InputError, match="More than one column is named 'marker'"):
        load(FOLDER / "two_markers.rds")


@pytest.mark.parametrize("kind", ["parquet", "polars", "lists"])
def test_a_gap_does_not_merge_long_labels(tmp_path, kind):
    source = {name: [*FRAME[name].tolist(), 2] for name in FRAME}
    source["ward"] = [*(10**17 + row // 4 for row in range(80)), None]
    if kind == "polars":
        source = pl.DataFrame(source, strict=False)
    elif kind == "parquet":
        pq.write_table(pa.table(source), source := tmp_path / "trial.parquet")
    trial = load(source, cluster="ward", treated=1, control=0)
    assert_array_equal(trial.clusters.code, ROW // 4)


def test_long_labels_that_are_already_floats_are_refused():
    with pytest.raises(InputError, match="more digits than a floating-point"):
        load(FRAME.assign(ward=1e17 + 4.0 * ROW), cluster="ward")


@pytest.mark.parametrize("read", [Path, pd.read_parquet])
def test_rs_missing_value_is_an_ordinary_nan(read):
    trial = load(read(FOLDER / "r_missing.parquet"), missing="weight")
    assert np.nanmin(trial.marker) == trial.marker[:60].min()
    assert trial.counts()["missing_marker"] == 100


@pytest.mark.parametrize(
    "codes", [[-95, -96, -97, -98, -99], [-99, -88, -66, -55], [994, 995, 996, 998, 999]]
)
def test_codes_do_not_hide_each_other(codes):
    notices = load(FRAME.assign(marker=[*codes, *FRAME.marker[len(codes) :]])).notices
    assert {notice.code for notice in notices} == {"possible_missing_code"}
    assert [int(notice.message.split()[3]) for notice in notices] == sorted(codes)


@pytest.mark.parametrize(
    ("years", "died", "says"),
    [
        (np.where(DIED, YEARS, np.nan), DIED, "The censored patients have no time"),
        (np.where(DIED | (ROW < 9), YEARS, np.nan), DIED, "The censored patients have no time"),
        (np.where(DIED, np.nan, YEARS), DIED, "The patients with the event have no time"),
        (YEARS, np.where(DIED, 1, np.nan), "marks no patient as censored"),
    ],
)
def test_blanks_that_stand_for_one_kind_of_patient(years, died, says):
    with pytest.raises(InputError, match=says):
        load(FRAME.assign(years=years, died=died), **TIMED)


def test_scattered_gaps_in_the_times_are_dropped():
    trial = load(FRAME.assign(years=np.where(ROW % 5, YEARS, np.nan), died=DIED), **TIMED)
    assert trial.dropped.missing == 16


@pytest.mark.parametrize("suffix", ["xls", "xlsx"])
def test_a_formula_with_no_saved_result(tmp_path, suffix):
    rows, path = [list(FRAME), *FRAME.to_numpy().tolist()], tmp_path / f"trial.{suffix}"
    if suffix == "xls":
        rows[5][1], book = xlwt.Formula("A6*2"), xlwt.Workbook()
        sheet = book.add_sheet("Sheet")
        for i, j in np.ndindex(len(rows), 3):
            sheet.write(i, j, rows[i][j])
    else:
        rows[5][1], book = "=A6*2", openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
    book.save(path)
    with pytest.raises(InputError, match=r"Column B, row 6 .* formula with no saved result"):
        load(path)


def test_repeated_long_labels_in_parquet_are_held_once(tmp_path):
    rows = np.arange(2000)
    labels = pa.DictionaryArray.from_arrays(rows % 2, ["A" * 100_000, "B" * 100_000])
    table = pa.table({"arm": labels, "marker": rows / 8, "outcome": rows % 11})
    pq.write_table(table, path := tmp_path / "trial.parquet", store_schema=False)
    before, pool = pa.default_memory_pool(), pa.proxy_memory_pool(pa.default_memory_pool())
    POOLS.append(pool)
    pa.set_memory_pool(pool)
    tracemalloc.start()
    try:
        assert load(path, treated="B" * 100_000).treated.sum() == 1000
        assert pool.max_memory() + tracemalloc.get_traced_memory()[1] < 20e6  # Of 200 MB.
    finally:
        tracemalloc.stop()
        pa.set_memory_pool(before)


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY"])
def test_parquet_unpacks_within_the_limit(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(sources, "MOST", sources.MIB)
    table = pa.table(FRAME.assign(arm=["A" * 50_000] * 40 + ["B" * 50_000] * 40))
    options = {"use_dictionary": False, "column_encoding": {"arm": encoding}}
    pq.write_table(table, path := tmp_path / "trial.parquet", **options)
    with pytest.raises(InputError, match="unpacks to more than 1 MiB"):
        load(path, treated="B" * 50_000)


def test_a_workspace_with_objects_that_rdata_lacks():
    """R saved it: closures with the environments that a fitted model has, bytes and a frame."""
    assert_array_equal(load(FOLDER / "models.RData").marker, FRAME.marker)
