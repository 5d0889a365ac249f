"""What a member is: pooled and lagged ensembles, repeated numbers, and hindcasts."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests import files
from tests.helpers import refuses
from tests.verification import made_up
from tests.verification.made_up import assert_close, crps, mean, observed

TRUTH = made_up.weather(["t2m", "tp", "z"], days=6)
OURS = made_up.forecast(TRUTH, inits=(4, 6, 8), steps=6, members=2)
DAILY = made_up.forecast(TRUTH, inits=(0, 4, 8), steps=6, members=3, seed=2)
HOUR = np.timedelta64(1, "h")


def run(fc, init, valid):
    """The members that start at the index ``init``, at some valid times."""
    one = fc.isel(init=init)
    return one.swap_dims(lead="valid_time").sel(valid_time=valid.values)


def test_each_forecast_adds_its_newest_run_by_valid_time():
    pooled = xdef.pool([OURS, DAILY])
    assert pooled["member"].values.tolist() == [0, 1, 2, 3, 4]
    assert pooled["source"].values.tolist() == [0, 0, 1, 1, 1]
    assert (pooled["lead"] / HOUR).values.tolist() == [6, 12, 18, 24]
    assert pooled["lag_hours"].isel(member=-1).values.tolist() == [0, 12, 0]
    for index, theirs in enumerate([1, 1, 2]):
        valid = pooled["valid_time"][index]
        for name in OURS:
            expected = np.concatenate(
                [run(OURS, index, valid)[name], run(DAILY, theirs, valid)[name]]
            )
            np.testing.assert_array_equal(pooled[name][index], expected)
    expected = mean(crps(pooled["t2m"], observed(TRUTH, pooled)["t2m"]))
    assert_close(pooled.defens.score(TRUTH, metrics="crps")["t2m"], expected)


def test_lags_within_one_set_of_hindcasts():
    for given in (OURS, [OURS]):
        pooled = xdef.pool(given, lags=["0h", "12h"])
        assert list(pooled["init"].values) == list(OURS["init"].values[1:])
        assert pooled["lag_hours"].values.tolist() == [0, 0, 12, 12]
        np.testing.assert_array_equal(pooled["z"][:, :2], OURS["z"][1:, :, :4])
        np.testing.assert_array_equal(pooled["z"][:, 2:], OURS["z"][:-1, :, 2:])
    again = xdef.pool([OURS.isel(init=2), pooled.isel(init=0)])
    assert again["lag_hours"].values.tolist() == [0, 0, 12, 12, 24, 24]


def test_a_deterministic_run_with_other_names_units_levels_and_steps():
    single = DAILY.isel(init=1, member=0, lead=[1, 3, 5], drop=True).astype(float)
    theirs = xr.Dataset(
        {
            "2m_temperature": (single["t2m"] - 273.15).assign_attrs(units="degC"),
            "gh500": (single["z"].sel(level=500, drop=True) / 9.80665).assign_attrs(units="gpm"),
            "total_precipitation": (1000 * DAILY["tp"][1, 0].cumsum("lead")[1::2])
            .reset_coords(drop=True)
            .assign_attrs(units="mm", accumulation_period="running"),
        }
    ).drop_vars("valid_time")
    theirs = theirs.rename(lead="step", latitude="lat").assign_coords(time=DAILY["init"].values[1])
    ours = OURS.isel(init=0)
    pooled = xdef.pool({"ours": ours, "theirs": theirs.isel(lat=slice(None, None, -1))})
    assert pooled["t2m"].dims == ours["t2m"].dims and pooled["level"].values.tolist() == [500]
    assert pooled["source"].values.tolist() == ["ours", "ours", "theirs"]
    np.testing.assert_allclose(pooled["t2m"][2], single["t2m"], rtol=1e-12)
    assert_close(pooled["z"][2], single["z"].sel(level=500))
    assert pooled["tp"].attrs["accumulation_period"] == "12h"
    both = np.concatenate([ours["tp"], DAILY["tp"][1, :1]])
    assert_close(pooled["tp"], both[:, ::2] + both[:, 1::2])


def test_a_level_that_one_forecast_lacks_for_one_variable_is_empty_for_all():
    ours = made_up.forecast(made_up.weather(["z", "u"]), members=2)
    theirs = ours[["z"]].assign(u850=ours["u"].sel(level=850, drop=True))
    pooled = xdef.pool([ours, theirs])
    assert pooled["u"].sel(level=500).isnull().all() and pooled["z"].notnull().all()
    np.testing.assert_array_equal(pooled["u"].sel(level=850)[:, 2:], theirs["u850"])


@pytest.mark.parametrize("coarse_first", [False, True])
def test_the_coarsest_grid_is_taken(coarse_first):
    fine = OURS[["t2m"]]
    coarse = fine.coarsen(longitude=2).mean(keep_attrs=True)
    pooled = xdef.pool([coarse, fine] if coarse_first else [fine, coarse])
    np.testing.assert_array_equal(pooled["longitude"], coarse["longitude"])
    assert_close(pooled["t2m"], np.concatenate([coarse["t2m"]] * 2, 1), rtol=1e-6)


def test_forecasts_at_stations_and_daily_values():
    places = ([50, -10], [10, 100])
    pooled = xdef.pool([OURS, OURS.defens.at(*places)])
    assert_close(pooled["t2m"], np.concatenate([OURS.defens.at(*places)["t2m"]] * 2, 1))
    highs = OURS[["t2m"]].defens.aggregate("24h", "max")
    pooled = xdef.pool([highs, OURS])
    np.testing.assert_array_equal(pooled["t2m"][:, 2:], highs["t2m"])
    assert_close(*(each.defens.score(TRUTH, metrics="crps")["t2m"] for each in (pooled, highs)))


def test_stores_are_pooled_without_reading_and_export_as_any_forecast(tmp_path):
    paths = [tmp_path / "ours.zarr", tmp_path / "daily.zarr"]
    for path, fc in zip(paths, (OURS, DAILY), strict=True):
        fc.chunk(init=1).to_zarr(path, zarr_format=2)
    computed = []

    def noting(graph, keys, **options):
        computed.extend(results := dask.get(graph, keys))
        return results

    with dask.config.set(scheduler=noting):
        pooled = xdef.pool(paths)
    assert all(np.size(each) < 50 for each in computed)  # no more than coordinates
    assert all(array.chunksizes["init"] == (1, 1, 1) for array in pooled.values())
    xr.testing.assert_equal(pooled, xdef.pool([OURS, DAILY]))
    assert len(pooled.defens.to_cdo(tmp_path / "cdo")) == 15
    pooled.to_netcdf(tmp_path / "pooled.nc")
    xr.testing.assert_equal(xdef.open_forecast(tmp_path / "pooled.nc"), pooled)
    pooled.defens.to_grib(tmp_path / "pooled.grib2")
    assert xdef.open_forecast(tmp_path / "pooled.grib2").sizes["member"] == 5


def test_every_models_training_days_still_warn():
    trained = DAILY.assign_attrs(model="theirs", training_periods="2021-03-01/2021-03-31")
    pooled = xdef.pool([OURS.assign_attrs(model="ours"), trained])
    assert "model" not in pooled.attrs
    with pytest.warns(xdef.XdefWarning, match="trained on some of these days"):
        pooled.defens.score(TRUTH, metrics="rmse")


def test_initial_times_without_a_run_are_named():
    with pytest.warns(xdef.XdefWarning, match="1 of 3 initial times .*2021-03-01T00:00"):
        assert xdef.pool([DAILY, OURS]).sizes["init"] == 2


@pytest.mark.parametrize(
    ("forecasts", "lags", "message"),
    [
        ([], None, "at least one forecast"),
        ([OURS[["t2m"]], OURS[["z"]]], None, "share no field.*t2m; z500, z850"),
        ([OURS.isel(init=0), OURS.isel(init=1)], None, "share no valid time.*newest first"),
        ([OURS.isel(init=2), DAILY.isel(init=0)], None, "share no valid time"),
        ([OURS, TRUTH], None, "not a forecast"),
        (DAILY, ["0h", "6h", "12h"], "Two lags give the same run"),
        (OURS, ["0h", "-12h"], "how much earlier"),
        (OURS, ["0h", "0D"], "different durations"),
        (OURS, [0, 12], "must be a duration"),
        ([OURS, DAILY], ["0h", "12h"], "one set of hindcasts"),
    ],
)
def test_mistakes(forecasts, lags, message):
    with refuses(message):
        xdef.pool(forecasts, lags=lags)


def test_repeated_member_numbers_lose_no_member():
    joined = xr.concat([OURS, OURS + 1], "member")[["t2m"]]
    with pytest.warns(xdef.XdefWarning, match="member 0, 1 comes more than once.*xdef.pool"):
        opened = xdef.open_forecast(joined)
    assert opened["member"].values.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(opened["t2m"], joined["t2m"])


def joined_runs():
    runs = [OURS.isel(init=index).assign_coords(member=[index, 5 + index]) for index in (1, 2)]
    return xr.concat(runs[::-1], "member", coords="different", compat="equals")


def in_cf():
    valid = OURS["valid_time"][2, :4]
    runs = [run(OURS, index, valid).drop_vars("lead") for index in (2, 1)]
    ds = xr.concat(runs, "member", coords="different", compat="equals").drop_vars("member")
    return ds.rename(member="realization", valid_time="time", init="forecast_reference_time")


LAGGED = {
    "xr.concat": joined_runs,
    "cfgrib": lambda: joined_runs().rename(init="time", lead="step", member="number"),
    "CF": in_cf,
}


@pytest.mark.parametrize("layout", LAGGED)
def test_members_with_their_own_reference_times_are_one_ensemble(layout, tmp_path):
    expected = xdef.pool(OURS, lags=["0h", "12h"]).isel(init=-1)
    lagged = LAGGED[layout]()
    for name in lagged:
        lagged[[name]].to_netcdf(tmp_path / f"{name}.nc")
    for opened in (xdef.open_forecast(source).squeeze() for source in (lagged, tmp_path)):
        assert opened["init"] == expected["init"]
        np.testing.assert_array_equal(opened["valid_time"], expected["valid_time"])
        for name in OURS:
            np.testing.assert_array_equal(opened[name], expected[name])
    errors = mean(crps(expected["t2m"], observed(TRUTH, expected)["t2m"]))
    assert_close(lagged.defens.score(TRUTH, metrics="crps")["t2m"], errors)


def test_files_of_runs_with_their_own_members_are_one_ensemble(tmp_path):
    for index, members in ((2, [0, 1]), (1, [2, 3])):
        OURS.isel(init=index).assign_coords(member=members).to_netcdf(tmp_path / f"{index}.nc")
    expected = xdef.pool(OURS, lags=["0h", "12h"]).isel(init=-1)
    np.testing.assert_array_equal(xdef.open_forecast(tmp_path)["z"], expected["z"])


def test_grib_members_with_their_own_dates_are_one_ensemble(tmp_path):
    for number, start in enumerate([6, 0]):
        for step in (6, 12, 18):
            keys = files.T850, files.run(start), files.member(number + 1)
            files.put(
                path := tmp_path / "lagged.grib2", 270 + start + step + number, *keys, step=step
            )
    opened = xdef.open_forecast(path)
    np.testing.assert_allclose(opened["t"].squeeze()[..., 0, 0], [[282, 288], [283, 289]])
    assert opened["lag_hours"].values.tolist() == [0, 6]


def test_each_lagged_members_running_total_starts_at_its_own_time():
    lagged = joined_runs()[["tp"]]
    running = lagged["tp"].cumsum("lead").assign_attrs(units="m", accumulation_period="running")
    opened = xdef.open_forecast(lagged.assign(tp=running))
    assert_close(opened["tp"], xdef.open_forecast(lagged)["tp"])


@pytest.mark.parametrize(
    "hdate",
    [[20190301, 20200301], ["2019-03-01", "2020-03-01"], [2019, 2020], "dates"],
    ids=["numbers", "text", "years", "dates"],
)
def test_hindcasts_start_at_their_hdate(hdate):
    starts = pd.to_datetime(["2019-03-01T12", "2020-03-01T12"])
    runs = OURS[["t2m"]].isel(init=[0, 1]).drop_vars(["init", "valid_time"])
    runs = runs.rename(init="hdate", lead="step", member="number")
    version = pd.Timestamp("2021-03-01T12")
    runs = runs.assign_coords(hdate=starts.floor("D") if hdate == "dates" else hdate, time=version)
    for ds in (runs, runs.assign_coords(valid_time=runs["time"] + runs["step"])):
        opened = xdef.open_forecast(ds)
        assert opened.indexes["init"].equals(starts)
        np.testing.assert_array_equal(opened["valid_time"][:, 0], starts + 6 * HOUR)
        np.testing.assert_array_equal(opened["t2m"], OURS["t2m"][:2])
    assert xdef.open_forecast(runs.isel(hdate=1))["init"] == starts[1]
    with refuses(r"hindcast date \(hdate\) 7 cannot be read"):
        xdef.open_forecast(runs.assign_coords(hdate=[7, 8]))


def test_hindcast_years_for_several_dates():
    runs = xr.concat([OURS[["t2m"]], OURS[["t2m"]] + 1], pd.Index([2001, 2002], name="hdate"))
    opened = xdef.open_forecast(runs)
    assert list(opened["init"].dt.year) == [2001] * 3 + [2002] * 3
    np.testing.assert_array_equal(opened["t2m"][3:], OURS["t2m"] + 1)
