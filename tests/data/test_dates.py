"""Time zones, leap seconds and dates that stand for none."""

import numpy as np
import pandas as pd
import pytest
from common import FIXTURES
from data.loading import assert_says, codes, load, r_vector, write_r_frame
from numpy.testing import assert_allclose, assert_array_equal

from jaxsurrogate.support.problems import InputError

pyreadstat, _, _ = map(pytest.importorskip, ("pyreadstat", "rdata", "pyarrow"))

ROW = np.arange(60)
FRAME, DAYS = pd.DataFrame({"a": ROW % 2, "y": ROW * 7 % 11 + 0.5}), 30 + ROW * 37 % 400
START = pd.Timestamp("2021-01-04") + pd.to_timedelta(ROW, "D")  # All in one winter.
END = START + pd.to_timedelta(DAYS, "D")
DIFFERENCE = {"surrogate": "end - start"}
FROM_R = {"arm": "arm", "outcome": "outcome"}


def since_1970(stamps, unit):
    return ((stamps - pd.Timestamp(0, tz=stamps.tz)) / pd.Timedelta(1, unit)).to_numpy()


def posixct(clock, zone, tzone=None):
    named = {} if tzone is None else {"tzone": [tzone]}
    seconds = since_1970(clock.tz_localize(zone), "s")
    return r_vector(seconds, **{"class": ["POSIXct", "POSIXt"]}, **named)


@pytest.fixture
def from_r(tmp_path):
    def read(end, start=None, **given):
        start = start or r_vector(since_1970(START, "D"), **{"class": ["Date"]})
        columns = {name: r_vector(FRAME[name] * 1.0) for name in FRAME}
        path = write_r_frame(tmp_path / "trial.rds", columns | {"start": start, "end": end})
        return load(path, **DIFFERENCE | given)

    return read


@pytest.mark.parametrize("name", ["local_midnight", "offset_zone", "posixlt"])
def test_files_that_r_wrote(name):
    path = FIXTURES / "dates" / f"{name}.rds"
    trial = load(path, **FROM_R, **DIFFERENCE)
    assert_array_equal(trial.marker, load(path, **FROM_R, surrogate="days").marker)
    assert codes(trial) == (["time_zone"] if name == "local_midnight" else [])


def test_the_year_9999_is_named_and_can_be_declared_missing():
    path = FIXTURES / "dates" / "far_date.rds"
    with pytest.raises(InputError, match=r"'9999-12-31.* too far off .* missing_values="):
        load(path, **FROM_R, **DIFFERENCE)
    trial = load(path, **FROM_R, **DIFFERENCE, missing_values=["9999-12-31"])
    assert 0 < trial.dropped.missing < 10
    assert_array_equal(trial.marker, load(path, **FROM_R, surrogate="days").marker[trial.index])


@pytest.mark.parametrize("far", ["9999-12-31", "0001-01-01", "2999-12-31"])
def test_a_written_date_that_stands_for_none(far):
    source = FRAME.assign(start=START, end=[far, *END.strftime("%Y-%m-%d")[1:]])
    with pytest.raises(InputError, match=f"'{far}' is too far off"):
        load(source, **DIFFERENCE)
    assert len(load(source.assign(s=DAYS), where=["end>=0001-01-01"])) == 60


@pytest.mark.parametrize("tzone", [None, "", "UTC", "Europe/Berlin", "GMT+5"])
def test_the_last_second_of_9999_in_r(from_r, tzone):
    end = posixct(END, "UTC", tzone)
    end.value = np.array([253402300799.0 - 3600, *end.value[1:]])
    with pytest.raises(InputError, match=r"row 1: '9999-12-31.* too far off"):
        from_r(end)


@pytest.mark.parametrize("tzone", [None, "", "CEST"])
@pytest.mark.parametrize(
    ("zone", "leads"),
    [
        ("Europe/London", "UTC+0 or UTC+1"),
        ("Asia/Kolkata", "UTC+5.5"),
        ("Pacific/Auckland", "UTC+12 or UTC+13"),
        ("America/New_York", "UTC-5 or UTC-4"),
        ("Pacific/Honolulu", "UTC-10"),
    ],
)
def test_local_midnights_without_their_zone(from_r, zone, leads, tzone):
    end = posixct(END, zone, tzone)
    trial = from_r(end)
    assert_array_equal(trial.marker, DAYS)
    assert_says(trial, "time_zone", f"midnights at {leads}.", "with its time zone")
    both = from_r(end, posixct(START, zone, tzone))
    assert_array_equal(both.marker, DAYS)
    assert not both.notices
    later = from_r(end, where=[f"end>={END[5]:%Y-%m-%d}"])
    assert len(later) == np.sum(END[5] <= END)


def test_times_of_day_without_their_zone(from_r):
    end = posixct(END + pd.to_timedelta(ROW * 23 + 181, "min"), "Asia/Tokyo")
    assert_says(from_r(end), "time_zone", "counted in UTC", "one off")
    both = from_r(end, posixct(START, "Asia/Tokyo"))
    assert_allclose(both.marker, DAYS + (ROW * 23 + 181) / 1440)
    assert not both.notices


@pytest.mark.parametrize(
    ("tzone", "zone"),
    [
        ("UTC+3", "Etc/GMT+3"),
        ("GMT-9", "Asia/Tokyo"),
        ("IST-5:30", "Asia/Kolkata"),
        ("EST5EDT", "America/New_York"),
        ("UTC", "UTC"),
    ],
)
def test_a_named_zone_gives_the_day_at_any_hour(from_r, tzone, zone):
    trial = from_r(posixct(END + pd.to_timedelta(ROW % 2 * 1439, "min"), zone, tzone))
    assert_array_equal(trial.marker, DAYS)
    assert not trial.notices


def test_midnights_that_were_converted_to_utc_are_pointed_out():
    end = END.tz_localize("Europe/Berlin").tz_convert("UTC")
    trial = load(FRAME.assign(start=START, end=end), **DIFFERENCE)
    assert_says(trial, "time_zone", "midnights at UTC+1 or UTC+2", "a day early")


@pytest.mark.parametrize("tzone", [["", "CET", "CEST"], ["Europe/Berlin"]])
def test_posixlt_with_short_fields_days_that_carry_over_and_gaps(from_r, tzone):
    fields = {"sec": [0.0], "min": [0.0], "hour": [0.0], "mday": START.day + DAYS * 1.0}
    fields |= {"mon": START.month - 1.0, "year": [np.nan, *[121.0] * 59], "isdst": [-1.0]}
    parts = {name: r_vector(values) for name, values in fields.items()}
    trial = from_r(r_vector(parts, tzone=tzone, **{"class": ["POSIXlt", "POSIXt"]}))
    assert_array_equal(trial.marker, DAYS[1:])


def test_iso_times_without_minutes_or_colons():
    start, end = START.strftime("%Y-%m-%dT10"), END.strftime("%Y%m%dT1630")
    source = FRAME.assign(start=start, end=end)
    assert_allclose(load(source, **DIFFERENCE).marker, DAYS + 6.5 / 24)
    assert len(load(source, **DIFFERENCE, where=["start>2021-01-04T09"])) == 60


@pytest.mark.parametrize(
    ("day", "leap_seconds"),
    [
        ("1972-06-30", 0),
        ("1972-07-01", 1),
        ("1999-01-01", 22),
        ("2016-12-31", 26),
        ("2022-06-10", 27),
    ],
)
def test_statas_times_with_leap_seconds(tmp_path, day, leap_seconds):
    """Atomic time led UTC by 10 s in 1972, by 32 s in 1999, and by 37 s from 2017."""
    days = (pd.Timestamp(day) - pd.Timestamp("1960-01-01")).days
    clock = np.where(ROW % 3, 0, 86_399) + leap_seconds
    source = FRAME.assign(start=days - DAYS * 1.0, stop=1000.0 * (86_400 * days + clock))
    path = tmp_path / "trial.dta"
    pyreadstat.write_dta(source, str(path), variable_format={"start": "%td", "stop": "%tC"})
    assert_array_equal(load(path, surrogate="stop - start").marker, DAYS)
