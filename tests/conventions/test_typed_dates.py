"""What a typed date, period or stride picks."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from xdef._commands import main
from xdef._conventions import times
from xdef._training.plan import as_period

YEAR = pd.date_range("1988-01-01", "1988-12-31T18", freq="6h")


def picked(wanted, index=YEAR):
    return times.labels(times.select(index, wanted, "init"))


def days(calendar, start="1988-01-01"):
    return xr.date_range(start, periods=360, calendar=calendar, use_cftime=True)


@pytest.mark.parametrize(
    "typed",
    [
        *("1988-06-25T18", "1988-6-25 18:00", " 1988-06-25T18:00:00.000000000 ", "1988/06/25 18Z"),
        *("1988062518", "19880625T1800", "1988-06-25_18:00:00", "1988.06.25 6pm"),
        *("1988-06-25T20:00+02:00", "1988-06-25 12:30-0530", "1988-06-26T03+09"),
        *("25.06.1988 18:00", "6/25/1988 18:00", "25 June 1988 18:00 UTC"),
        "Sat, 25 Jun 1988 20:00 +0200",
        np.datetime64("1988-06-25T17:59:59.9999"),
        pd.Timestamp("1988-06-25T20:00+02:00"),
    ],
)
def test_spellings_of_one_time(typed):
    assert picked(typed) == ["1988-06-25T18:00"]
    assert times.is_single(typed)


@pytest.mark.parametrize(
    ("typed", "first", "count"),
    [
        *((month, "1988-06-01", 120) for month in ("1988-06", "1988-6", "June 1988", "1988 Jun")),
        *((day, "1988-06-02", 4) for day in ("1988-6-2", "19880602", "1988/6/2", "2 Jun 1988")),
        ("1988-6/1988-7", "1988-06-01", 244),
        ("1988/06/01/1988/06/03", "1988-06-01", 12),
        ("1988-06-01 / 1988-06-01T06", "1988-06-01", 2),
        ("/1988-1", "1988-01-01", 124),
        ("1988-12-31/", "1988-12-31", 4),
        ("1988", "1988-01-01", 1464),
    ],
)
def test_a_period_covers_all_that_it_spells(typed, first, count):
    found = times.within(YEAR, typed, "period")
    assert list(found) == list(pd.date_range(first, periods=count, freq="6h"))


@pytest.mark.parametrize(
    "typed", ["01/10/1988", "01.10.1988", "1-10-1988 06:00", "1988-01/01/10/1988", ["10/1/1988"]]
)
def test_a_date_that_reads_both_ways_is_refused_with_both(typed):
    with refuses("1 October or 10 January. Write it as 1988-10-01 or 1988-01-10"):
        picked(typed)


@pytest.mark.parametrize(
    "typed",
    [
        *("1988-02-31", "1988-02-30", "1987-02-29", "1988-13", "1988-00-01", "1988-06-01T25"),
        *("01.10.88", "1/10/88", "880601", "198806", "1988/06", "10/1988", "1988.5", "1 June"),
        *("1 Jun 88", "1 June 1988 12:00 CST", "1988-06-01T12 EST", "June 1988 12:00", "01101988"),
        *(1988, np.datetime64("NaT"), ""),
    ],
)
def test_what_is_no_date_is_refused_with_the_form(typed):
    for wanted in (typed, slice("1987", typed)):
        with refuses("2021-04-19T06:00"):
            picked(wanted)


def test_other_calendars_have_their_own_days_and_the_usual_ends():
    assert picked("1988-02-30", days("360_day")) == ["1988-02-30T00:00"]
    assert len(picked("1988-01-01/1988-01-31", days("360_day"))) == 30
    assert len(picked("1988-02-01/1988-02-29", days("noleap"))) == 28
    with refuses("no such date"):
        picked("1988-02-01/1988-02-30", days("noleap"))


@pytest.mark.parametrize(
    "wanted",
    [
        "1988-02-22/1988-03-07/7D",
        "1988-02-22/1988-03-13/1W",
        slice("1988-02-22", "1988-03-07", "168h"),
        slice("1988-02-22", "1988-03-07", datetime.timedelta(7)),
        slice("1988-02-22", "1988-03-07", np.timedelta64(7, "D")),
        slice("1988-02-22", "1988-03-07", np.int64(28)),
        ["1988-02-22/1988-03-01/7D", "1988-03-07"],
    ],
)
def test_a_stride(wanted):
    assert picked(wanted) == ["1988-02-22T00:00", "1988-02-29T00:00", "1988-03-07T00:00"]


def test_a_stride_counts_from_its_start_whatever_the_data_lacks():
    assert picked("1987-12-28T06/1988-01-12/7D") == ["1988-01-04T06:00", "1988-01-11T06:00"]
    assert picked("/1988-01-02/36h") == ["1988-01-01T00:00", "1988-01-02T12:00"]
    noon = days("noleap", "1988-01-01T12")
    assert picked("1988-02-22/1988-03-07/7D", noon) == ["1988-02-22T12:00", "1988-03-01T12:00"]
    with pytest.warns(xdef.XdefWarning, match="lacks 1988-01-08T00:00"):
        found = picked("1988-01-01/1988-01-15/7D", YEAR[YEAR.day != 8])
    assert found == ["1988-01-01T00:00", "1988-01-15T00:00"]
    assert picked("1988-01-08/1988-01-15/7D", YEAR[YEAR.day != 8]) == ["1988-01-15T00:00"]


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        *((f"1988/1988/{stride}", "duration") for stride in ("7", "1.5", "1,5D", "1M", "P1M")),
        *((f"1988/1988/{stride}", "multiple of the 6 h") for stride in ("9h", "0D", "-7D", "1m")),
        (slice("1988", "1988", 0), "not be 0"),
        ("1988-01-01T03/1988/1D", "every 1D, holds no time"),
        ("1988-07/1988-06", "before it starts"),
        ("1988/1988/1D/2", "START/END/STRIDE"),
    ],
)
def test_a_period_that_makes_no_sense(wanted, message):
    with refuses(message):
        picked(wanted)


def test_a_training_slice_keeps_its_step():
    assert as_period(slice("1988-6", "1988-7-1", "12h")) == "1988-06/1988-07-01/12h"
    with refuses("step of a period must be a duration"):
        as_period(slice("1988", "1989", 4))


def test_the_commands_take_strides_and_refuse_doubtful_dates(tmp_path, capsys):
    mondays = pd.to_datetime(["2002-10-07", "2002-10-14", "2002-10-21", "2002-10-28"])
    forecast = ["forecast", "speedy-sample", "--model", "speedy", "--steps", "1", "--members", "1"]
    for command, dim in (
        ([*forecast, "--init"], "init"),
        (["copy", "speedy-sample", "--period"], "time"),
        (["train", "--data", "speedy-sample", "--train"], None),
    ):
        out = ["--out", str(tmp_path / command[0])]
        assert main([*command, "01.10.2002/2002-10-20", *out]) == 1
        assert "2002-10-01 or 2002-01-10" in capsys.readouterr().err
        if dim:
            assert main([*command, "2002-10-07/2002-10/7D", *out]) == 0
            assert list(xr.open_zarr(out[1]).indexes[dim]) == list(mondays)
