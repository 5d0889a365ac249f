"""Valid and initial times are found in every archive's layout."""

import numpy as np
import pytest
import xarray as xr

import xdef
from tests.files import (
    HOUR,
    HOURLY,
    RAIN,
    T850,
    assert_rain,
    at,
    by_cfgrib,
    fallen,
    member,
    put,
    run,
    series,
    span,
    totals,
)
from tests.helpers import refuses
from xdef._conventions.forecast_times import by_lead
from xdef._conventions.forecasts import totals_between_leads
from xdef._conventions.time_axis import standardise_times
from xdef._io.grib_reading import open_grib
from xdef._io.merging import merge

HOURS = [6, 12, 18]
OFFSETS = np.array([0, 6, 12], "m8[h]").astype("m8[ns]")


def warming():
    return series(np.reshape(HOURS, (3, 1, 1)).astype(float), HOURS, "t850")


def graphcast(offsets=OFFSETS):
    ds = warming().assign_coords(time=offsets).expand_dims("batch")
    return ds.assign_coords(datetime=(("batch", "time"), at(HOURS).values[None]))


def stepped(**coords):
    return warming().drop_vars("time").rename(time="step").assign_coords(coords)


LAYOUTS = {
    "graphcast": graphcast,
    "graphcast undecoded": lambda: graphcast(("time", [0, 6, 12], {"units": "hours"})),
    "graphcast squeezed": lambda: graphcast().squeeze("batch"),
    "offsets from a date": lambda: warming().assign_coords(time=OFFSETS, reftime=at([6])[0]),
    "steps": lambda: stepped(time=at([6])[0], step=OFFSETS),
    "steps undecoded": lambda: stepped(
        time=at([6])[0], step=("step", [0, 6, 12], {"units": "hours"})
    ),
    "cf": lambda: warming().assign_coords(forecast_reference_time=at([6])[0]),
    "cf with a dimension": lambda: warming().expand_dims(reftime=at([6])),
    "weatherbench": lambda: (
        stepped(step=OFFSETS).rename(step="prediction_timedelta").expand_dims(time=at([6]))
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_forecast_in_each_layout(layout):
    ds = standardise_times(LAYOUTS[layout]())
    assert ds.indexes["time"].equals(at(HOURS))
    assert ds["t850"].values.mean((-2, -1)).ravel().tolist() == HOURS
    xr.testing.assert_identical(standardise_times(ds), ds)
    forecast = by_lead(LAYOUTS[layout]())
    assert forecast.indexes["init"].equals(at([6]))
    np.testing.assert_array_equal(forecast["lead"], OFFSETS)
    assert forecast["t850"].values.mean((-2, -1)).ravel().tolist() == HOURS
    xr.testing.assert_identical(by_lead(forecast), forecast)


def test_one_time_of_graphcasts_layout():
    assert standardise_times(graphcast().isel(time=2)).indexes["time"].equals(at([18]))


@pytest.mark.parametrize(
    ("origin", "calendar", "spoil"),
    [
        ("1900-01-01", "standard", np.float32),
        ("1900-01-01", "noleap", np.float32),
        ("0001-01-01", "proleptic_gregorian", np.float64),
        ("2002-01-01", "standard", lambda days: days.round(4)),
    ],
)
def test_fractions_of_days_are_whole_hours(origin, calendar, spoil):
    hours, units = np.arange(1, 13), f"days since {origin}"
    dates = xr.date_range("2002-10-01", periods=1, calendar=calendar, use_cftime=True)
    first = xr.coding.times.encode_cf_datetime(dates, units, calendar)[0][0]
    time = ("time", spoil(first + hours / 24), {"units": units, "calendar": calendar})
    ds = standardise_times(xr.decode_cf(series(HOURLY[:12], hours).assign_coords(time=time)))
    stamps = [
        (each.hour, each.minute, each.second, each.microsecond) for each in ds.indexes["time"]
    ]
    assert stamps == [(hour, 0, 0, 0) for hour in hours]
    if calendar != "noleap":
        assert_rain(ds, [6, 12])


@pytest.mark.parametrize("seconds", [[0, 20, 40], [420, 840, 1260], [60, 3660, 7260]])
def test_times_that_are_truly_off_the_hour_stay(seconds):
    stamps = at([0]).values + np.array(seconds, "m8[s]")
    np.testing.assert_array_equal(
        standardise_times(warming().assign_coords(time=stamps))["time"], stamps
    )


def test_of_repeated_times_the_newest_forecast_is_kept():
    ds = warming().assign_coords(
        time=at([18] * 3), forecast_reference_time=("time", at([0, 12, 6]))
    )
    assert standardise_times(ds)["t850"].mean() == 12


@pytest.mark.parametrize("opened", ["one file", "files", "cfgrib"])
def test_forecasts_keep_their_initial_times_leads_and_members(tmp_path, opened):
    leads = [0, 3, 6, 9, 12, 18, 24]
    for start in (0, 6):
        for number in (0, 1):
            path = tmp_path / f"{start + number if opened == 'files' else 0}.grib2"
            for lead in leads:
                put(path, start + number + lead / 100, member(number), T850, run(start), step=lead)
                values = (1 + number) * fallen(start, start + lead)
                put(path, values, RAIN, span(0, lead, number=number), run(start))
    if opened == "cfgrib":
        parts = [by_cfgrib(path, filter_by_keys={"shortName": name}) for name in ("t", "tp")]
    else:
        parts = [open_grib(path, forecast=True) for path in tmp_path.iterdir()]
    ds = parts[0] if opened == "one file" else merge([("", p) for p in parts], forecast=True)
    ds = totals_between_leads(ds).squeeze().transpose("init", "number", "lead", ...)
    assert ds["valid_time"][1, -1] == at([30])[0]
    assert ds["tp"].attrs["accumulation_period"] == "6h"
    for (row, start), number in ((each, n) for each in enumerate((0, 6)) for n in (0, 1)):
        one = ds.isel(init=row, number=number)
        np.testing.assert_allclose(one["t"][:, 0, 0], start + number + np.divide(leads, 100), 1e-6)
        expected = (1 + number) * totals(np.add(start, leads[2:]))
        np.testing.assert_allclose(one["tp"][2:], expected, atol=1e-3)
        assert one["tp"][:2].isnull().all()


def test_a_period_of_the_callers(tmp_path):
    for end in (3, 6, 9, 12):
        first = (end - 1) // 6 * 6
        put(path := tmp_path / "a.grib2", fallen(first, end), RAIN, span(first, end))
    ds = open_grib(path, forecast=True)
    np.testing.assert_allclose(
        totals_between_leads(ds)["tp"][0], totals([3, 6, 9, 12], 3), atol=1e-3
    )
    half_day = totals_between_leads(ds, 12 * HOUR)["tp"][0]
    np.testing.assert_allclose(half_day[-1], fallen(0, 12), atol=1e-3)
    assert half_day[:-1].isnull().all()


def test_forecasts_listed_field_by_field():
    listed = warming().assign_coords(forecast_reference_time=("time", at([0, 0, 12])))
    found = by_lead(listed)["t850"].mean(["latitude", "longitude"])
    np.testing.assert_array_equal(found, [[6, 12], [18, np.nan]])
    with refuses("does not say when it began"):
        by_lead(warming())


def test_overlapping_runs_in_one_dataset_are_refused(tmp_path):
    for start in (0, 6):
        for step in (0, 6):
            put(path := tmp_path / "a.grib2", 280, T850, run(start), step=step)
    with refuses("archive of forecasts"):
        standardise_times(xdef.open_dataset(by_cfgrib(path)))
