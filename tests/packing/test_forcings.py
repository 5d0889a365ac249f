import cftime
import numpy as np
import pandas as pd
import pvlib
import pytest
import xarray as xr

from xdef._core.grid import Grid
from xdef._packing.forcings import Forcings, find_constants, phases, radiation

GRID = Grid((-80.0, -30.0, 5.0, 52.0), (0.0, 100.0, 250.0))


@pytest.mark.parametrize(
    "time", ["1959-01-02T00", "2021-03-20T06", "2002-06-21T12", "2020-10-15T18"]
)
def test_radiation_matches_pvlib_over_the_preceding_hour(time):
    end = pd.Timestamp(time, tz="UTC")
    minutes = pd.date_range(end=end - pd.Timedelta("1min"), periods=30, freq="2min")
    sun = pvlib.irradiance.get_extra_radiation(minutes, solar_constant=1361, method="nrel")

    def expected(latitude, longitude):
        zenith = pvlib.solarposition.get_solarposition(minutes, latitude, longitude)["zenith"]
        return (sun * np.cos(np.deg2rad(zenith)).clip(lower=0)).mean()

    oracle = [[expected(north, east) for east in GRID.longitude] for north in GRID.latitude]
    np.testing.assert_allclose(radiation(phases([end]), GRID)[0], oracle, atol=14)  # 1% of the sun


def test_a_date_has_the_same_forcings_in_every_calendar():
    dates = [
        kind(2020, 7, 9, 6) for kind in (pd.Timestamp, cftime.DatetimeNoLeap, cftime.Datetime360Day)
    ]
    assert np.ptp(phases(dates), axis=1).tolist() == [0, 0]


def test_all_eleven_forcings_and_constants_that_are_lacking():
    grid, rng = Grid.equiangular(8, 4), np.random.default_rng(0)
    names = ["lsm", "geopotential_at_surface", "lai_hv", "lai_lv", "forecast_albedo"]
    ds = xr.Dataset(
        {name: (("lat", "lon"), rng.random(grid.shape)) for name in names},
        {"lat": list(grid.latitude), "lon": list(grid.longitude)},
    )
    constants = find_constants(ds, grid)
    assert Forcings(grid, constants).at(phases([pd.Timestamp("2020-01-01")])).shape == (1, 11, 4, 8)
    leaves = (ds["lai_hv"] + ds["lai_lv"]).values
    np.testing.assert_allclose(
        constants["leaf_area_index"], (leaves - leaves.mean()) / leaves.std(), atol=1e-5
    )
    lacking = ds.drop_vars("forecast_albedo").assign(
        lai_hv=ds["lsm"] * np.nan, lai_lv=ds["lsm"] * np.nan
    )
    assert list(find_constants(lacking, grid)) == ["land_sea_mask", "orography"]
