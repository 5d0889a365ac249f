"""Precipitation over one model step, from totals and rates over any intervals."""

import numpy as np
import pytest
import xarray as xr

import xdef
from tests.files import (
    HOURLY,
    RAIN,
    RAIN_RATE,
    T850,
    assert_rain,
    at,
    bounded,
    by_cfgrib,
    fallen,
    put,
    rain,
    run,
    series,
    span,
    totals,
)
from tests.helpers import refuses
from xdef._conventions.intervals import describe
from xdef._conventions.time_axis import standardise_times

DAY = [6, 12, 18, 24]
SCHEMES = {
    "run totals": [(0, end) for end in range(0, 25, 3)],
    "buckets": [((end - 1) // 6 * 6, end) for end in range(3, 25, 3)],
    "half days": [((end - 1) // 12 * 12, end) for end in range(1, 25)],
    "hours": [(end - 1, end) for end in range(1, 25)],
    "ever longer steps": [(0, end) for end in (1, 2, 3, 6, 9, 12, 18, 24)],
}


def resaved(path):
    by_cfgrib(path).to_netcdf(copy := path.with_suffix(".nc"))
    return xr.open_dataset(copy)


def copied(path):
    xdef.open_dataset(path).to_netcdf(copy := path.with_suffix(".nc"))
    return xr.open_dataset(copy).rename(tp="precip")


def by_valid_time(path):
    return by_cfgrib(path, time_dims=["valid_time"])


def warns(match):
    return pytest.warns(xdef.XdefWarning, match=match)


@pytest.mark.parametrize("opened", [xdef.open_dataset, by_cfgrib, by_valid_time, resaved, copied])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_grib_totals_however_they_were_opened(tmp_path, scheme, opened):
    for first, last in SCHEMES[scheme]:
        put(path := tmp_path / "a.grib2", fallen(first, last), RAIN, span(first, last))
    assert_rain(opened(path), DAY)


@pytest.mark.parametrize("opened", [xdef.open_dataset, by_cfgrib, resaved])
@pytest.mark.parametrize("scheme", ["run totals", "buckets"])
def test_mean_rates_over_buckets_or_the_whole_run(tmp_path, scheme, opened):
    for first, last in SCHEMES[scheme]:
        values = fallen(first, last) / (3600 * max(last - first, 1))
        put(path := tmp_path / "a.grib2", values, RAIN_RATE, span(first, last, "avg"))
    assert_rain(opened(path), DAY)


@pytest.mark.parametrize("opened", [xdef.open_dataset, by_cfgrib])
def test_grib_1_labels_running_totals_as_instants(tmp_path, opened):
    for end in (0, *DAY):
        keys = {"paramId": 228, "step": end, "sample": "regular_ll_sfc_grib1"}
        put(path := tmp_path / "a.grib", fallen(0, end) / 1000, **keys)
    assert_rain(opened(path), DAY)


@pytest.mark.parametrize("opened", [xdef.open_dataset, by_cfgrib])
def test_era5_in_grib_is_hours_of_short_forecasts(tmp_path, opened):
    for end in range(1, 25):
        start = (end - 7) // 12 * 12 + 6
        keys = span(end - start - 1, end - start)
        put(path := tmp_path / "a.grib2", fallen(end - 1, end), RAIN, keys, run(start))
    assert_rain(opened(path), DAY)


def test_era5_land_in_grib_runs_from_midnight_whatever_its_ranges_say(tmp_path):
    for end in DAY:
        keys = {
            "marsClass": "l5",
            "paramId": 228,
            "stepType": "accum",
            "stepRange": f"{end - 1}-{end}",
        }
        put(tmp_path / "a.grib", fallen(0, end) / 1000, keys, sample="regular_ll_sfc_grib1")
    assert_rain(tmp_path, DAY)


def test_steps_in_minutes(tmp_path):
    for minutes in (45, 360, 405, 720):
        put(tmp_path / "a.grib2", fallen(0, minutes // 60), RAIN, span("0m", f"{minutes}m"))
    assert_rain(tmp_path, [6, 12])


@pytest.mark.parametrize("apart", [False, True])
def test_a_new_runs_empty_total_does_not_replace_the_last_runs(tmp_path, apart):
    for start in (0, 12):
        for step in (0, 6, 12, 18):
            path = tmp_path / f"{start * apart}.grib2"
            stale = 2 if (start, step) == (0, 18) else 1
            put(path, stale * fallen(start, start + step), RAIN, span(0, step), run(start))
    assert_rain(tmp_path, [*DAY, 30])
    assert np.isnan(rain(tmp_path, [0])).all()


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("kind", ["accum", "avg"])
def test_a_long_run_goes_on_after_a_newer_short_one(tmp_path, apart, kind):
    for start, steps in ((0, (6, 12, 18, 24, 30)), (6, (6, 12))):
        for step in steps:
            values = fallen(start, start + step) / (3600 * step if kind == "avg" else 1)
            keys = (RAIN_RATE if kind == "avg" else RAIN, span(0, step, kind), run(start))
            put(tmp_path / f"{(start + step / 100) * apart}.grib2", values, *keys)
    assert_rain(tmp_path, [*DAY, 30])


def test_a_dry_spell_at_the_end_hides_nothing():
    hours = range(6, 241, 6)
    ds = series([fallen(0, min(end, 48)) for end in hours], hours)
    with warns("looks cumulative"):
        rain(ds, hours)
    ds = ds.rename(time="valid_time").assign_coords(forecast_reference_time=at([0])[0])
    ds["tp"].attrs["GRIB_stepType"] = "accum"
    expected = np.r_[totals(hours[:8]), np.zeros((32, 6, 12))]
    np.testing.assert_allclose(rain(ds, hours), expected, atol=1e-4)


def test_cell_methods_without_bounds():
    method = {"cell_methods": "time: sum (interval: 6 hours)"}
    assert_rain(series(totals(range(6, 25, 3)), range(6, 25, 3), **method), DAY)
    assert_rain(series(totals([6]), [6], **method), [6])
    with warns("taken as a 6 h total"):
        assert_rain(series(totals(DAY), DAY, cell_methods="time: sum (interval: 1 hr)"), DAY)
    with warns("lost the bounds.*time_bnds"):
        rain(bounded([(0, 6), (6, 12)], stamp=0)[["tp"]], [6])


def test_gaps_among_unstated_totals_do_not_lengthen_them():
    ends = [6, 12, 18, 30, 42, 48, 54, 60]
    assert_rain(series(totals(ends), ends), ends)


def test_gfs_gives_buckets_running_totals_and_instants_together(tmp_path):
    for end in (18, 24):
        for first in (0, end - 6):
            put(tmp_path / "a.grib2", fallen(first, end), RAIN, span(first, end))
        put(tmp_path / "b.grib2", 1.0, RAIN_RATE, step=end)
        put(
            tmp_path / "b.grib2", fallen(end - 6, end) / 21600, RAIN_RATE, span(end - 6, end, "avg")
        )
    for source in (tmp_path / "a.grib2", tmp_path / "b.grib2", tmp_path):
        assert_rain(source, [18, 24])


def test_running_totals_are_preferred_to_last_hours_that_leave_gaps(tmp_path):
    for end in DAY:
        for first in (end - 1, 0):
            put(tmp_path / "a.grib2", fallen(first, end), RAIN, span(first, end))
    assert_rain(tmp_path, DAY)


def test_differences_that_the_user_took(tmp_path):
    for end in (0, *DAY):
        put(path := tmp_path / "a.grib2", fallen(0, end), RAIN, span(0, end))
    running = xdef.open_dataset(path)
    assert describe(running["tp"]) == "totals over 6 to 24 h"
    taken = running.diff("time")
    taken["tp"].attrs = running["tp"].attrs
    with warns("stated to hold running totals, but they fall"):
        rain(taken, DAY)
    assert_rain(taken.assign(tp=taken["tp"].assign_attrs(accumulation_period="6h")), DAY)
    with refuses("running totals over periods that vary"):
        rain(running.reset_coords(drop=True), DAY)


def test_a_lone_running_total_is_scaled_and_says_so(tmp_path):
    put(tmp_path / "a.grib2", fallen(0, 24), RAIN, span(0, 24))
    with warns("24 h totals, which cannot be summed to 6 h"):
        np.testing.assert_allclose(rain(tmp_path, [24])[0], fallen(0, 24) / 4, atol=1e-3)


def test_packing_leaves_no_negative_rain(tmp_path):
    for end, bits in ((6, 24), (12, 10)):
        put(tmp_path / "a.grib2", fallen(0, 6), RAIN, span(0, end), bitsPerValue=bits)
    assert 0 == rain(tmp_path, [12]).min() < rain(tmp_path, [12]).max() < 0.02


@pytest.mark.parametrize("rate", [False, True])
@pytest.mark.parametrize("stamp", [0, 0.5, 1])
def test_cf_bounds_say_where_a_stamp_lies(stamp, rate):
    ds = bounded([(start, start + 3) for start in range(0, 24, 3)], stamp, rate)
    assert_rain(ds, DAY)
    assert standardise_times(ds).indexes["time"].equals(at(range(3, 25, 3)))


def test_states_keep_their_stamps_and_no_later_rain_is_read():
    ds = bounded([(start, start + 6) for start in (0, 6, 12)], stamp=0)
    states = series(280.0, [0, 6, 12], "t850")
    ds["tp"][2] = np.nan
    for source in (ds.assign(t850=states["t850"].variable), xdef.open_dataset([ds, states])):
        assert standardise_times(source).indexes["time"].equals(at([0, 6, 12]))
        assert_rain(source, [6, 12])
        assert np.isnan(rain(source, [0])).all()


def test_bounds_of_another_variable_do_not_apply():
    ds = bounded([(start, start + 6) for start in (0, 6, 12)], stamp=0, rate=True)
    ds["tp"].attrs["cell_methods"] = "time: point"
    np.testing.assert_allclose(rain(ds, [0, 6]), totals([6, 12]), rtol=1e-5)


def test_each_file_keeps_its_own_period():
    hourly = series(HOURLY[:12], range(1, 13), accumulation_period="1h")
    assert_rain([hourly, series(totals([18, 24]), [18, 24], accumulation_period="6h")], DAY)


def test_the_times_of_other_variables_are_not_a_totals_spacing():
    assert_rain([series(totals(DAY), DAY), series(280.0, range(25), "t850")], DAY)


def test_unstated_totals_whose_spacing_changes():
    ends = [3, 6, 9, 12, 18, 24]
    ds = series([fallen(*pair) for pair in zip([0, *ends], ends, strict=False)], ends)
    with warns("taken as a 3 or 6 h total"):
        assert_rain(ds, DAY)


def test_a_missing_hour_is_not_made_up():
    ds = series(HOURLY[:12], range(1, 13)).drop_isel(time=8)
    assert_rain(ds, [6])
    assert np.isnan(rain(ds, [12])).all()


def copernicus(values, hours, **attrs):
    ds = series(values, hours, GRIB_stepType="accum", **attrs).rename(time="valid_time")
    return ds.assign_coords(number=0, expver=("valid_time", ["0001"] * len(hours)))


def since_midnight(hours):
    return [fallen((end - 1) // 24 * 24, end) for end in hours]


def test_era5_from_copernicus_is_hourly_however_it_was_sampled():
    assert_rain(copernicus(HOURLY[:24], range(1, 25)), DAY)
    with warns("holds 1 h totals"):
        read = rain(copernicus(totals(DAY, 1), DAY), DAY)
    np.testing.assert_allclose(read, 6 * totals(DAY, 1), rtol=1e-5)
    ensemble = copernicus(totals(range(3, 25, 3), 3), range(3, 25, 3), GRIB_totalNumber=10)
    assert_rain(ensemble, DAY)


@pytest.mark.parametrize("gap", [1, 6])
def test_era5_land_runs_from_each_midnight(gap):
    hours, ends = range(gap, 49, gap), range(6, 49, 6)
    native = {"GRIB_iDirectionIncrementInDegrees": 0.1}
    assert_rain(copernicus(since_midnight(hours), hours, **native), ends)
    with warns("looks cumulative.*ERA5-Land"):
        assert_rain(copernicus(since_midnight(hours), hours), ends)
    assert_rain(copernicus(HOURLY[:24], range(1, 25), **native), DAY)


@pytest.mark.parametrize(
    ("cycle", "gap", "period"),
    [(96, 6, "running"), (24, 1, "running 24h"), (24, 6, "running 24h"), (6, 3, "running 6h")],
)
def test_totals_that_look_cumulative_warn_until_they_are_declared(cycle, gap, period):
    hours = range(gap, 31, gap)
    ds = series([fallen((end - 1) // cycle * cycle, end) for end in hours], hours)
    with warns("looks cumulative"):
        rain(ds, [30])
    ds["tp"].attrs["accumulation_period"] = period
    assert_rain(ds, [*DAY, 30])


def test_the_first_few_times_of_a_running_total_are_enough_to_warn():
    for ds in (
        series(np.reshape([0.0, 6, 12], (3, 1, 1)), [0, 6, 12]),
        series([fallen(0, 6), fallen(0, 12)], [6, 12]),
    ):
        with warns("looks cumulative"):
            rain(ds, [12])


def test_ncep_mean_rates_that_change_slowly_are_still_of_their_buckets():
    rates = np.reshape([1.0, 1.1, 0.9, 1.0], (4, 1, 1))
    ds = series(rates, DAY, units="mm/h", GRIB_stepType="avg").assign_attrs(GRIB_centre="kwbc")
    ds = ds.assign_coords(forecast_reference_time=at([0])[0])
    np.testing.assert_allclose(rain(ds, DAY)[:, 0, 0], 6 * rates.ravel(), rtol=1e-6)


def test_the_former_copernicus_service_gave_hourly_totals_too(tmp_path):
    history = (
        "2021-03-01 10:00:00 GMT by grib_to_netcdf-2.16.0: grib_to_netcdf -o /cache/data1/a.nc"
    )
    packed = {"tp": {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32767}}
    ds = series(totals(DAY, 1), DAY).assign_attrs(history=history)
    ds.to_netcdf(tmp_path / "a.nc", encoding=packed)
    with warns("holds 1 h totals"):
        np.testing.assert_allclose(rain(tmp_path, DAY), 6 * totals(DAY, 1), atol=0.01)


def test_judging_the_values_reads_nothing_after_the_last_time_wanted():
    hours, read = range(1, 25), []

    def spy(block, block_info):
        read.append(block_info[0]["chunk-location"][0] + 1)
        return block

    ds = series(HOURLY[:24], hours).chunk(time=1)
    ds["tp"].data = ds["tp"].data.map_blocks(spy, meta=np.empty((0, 0, 0)))
    assert_rain(ds, [12])
    assert max(read) == 12


def test_a_forecast_starts_from_buckets_as_from_their_total(sim, tmp_path):
    state = sim.isel(time=[2])
    total = state["total_precipitation_6hr"].isel(time=0, drop=True)
    running = xr.concat([total * 3, total * 3.5, total * 4], "time")
    stamps = state["time"].values + np.array([-6, -3, 0], "m8[h]")
    running = running.assign_coords(time=stamps).assign_attrs(accumulation_period="running 24h")
    ds = xdef.open_dataset([state.drop_vars(total.name), running.to_dataset(name="tp")])
    ours, expected = (each.defens.rollout(1, 1, model="speedy", seed=0) for each in (ds, state))
    np.testing.assert_allclose(ours["tp"], expected[total.name], atol=1e-6)
    assert ours["tp"].attrs["accumulation_period"] == "6h"


def test_a_state_at_the_start_of_a_run_has_no_rain_to_give(tmp_path):
    put(tmp_path / "a.grib2", 280, T850)
    put(tmp_path / "a.grib2", 0, RAIN, span(0, 0))
    with warns("over no time"):
        assert not rain(tmp_path, [0]).any()
