import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.helpers import refuses
from xdef._conventions.times import HOUR
from xdef._core.grid import Grid
from xdef._packing import checks
from xdef._packing.layout import Layout

TIMES = pd.date_range("2020-01-01", periods=5, freq="6h")
LEVELS = [1000, 850, 700, 500, 300]


def weather(rows=6, columns=8):
    """In the grid's own order, with temperature in Celsius and pressure in hPa."""
    rng, grid = np.random.default_rng(0), Grid.equiangular(columns, rows)
    dims = ("time", "level", "lat", "lon")
    values = rng.normal(size=(5, 5, rows, columns)).astype("float32")
    return xr.Dataset(
        {
            "t": (dims, values, {"units": "degC"}),
            "u": (dims, 3 * values, {"units": "m s-1"}),
            "msl": (("time", "lat", "lon"), 1000 + values[:, 0], {"units": "hPa"}),
        },
        {"time": TIMES, "level": LEVELS, "lat": list(grid.latitude), "lon": list(grid.longitude)},
    )


ORDERS = {
    "plain": {},
    "north first": {"lat": slice(None, None, -1)},
    "turned": {"lon": np.roll(np.arange(8), 3), "lat": slice(None, None, -1)},
    "repeated meridian": {"lon": np.arange(9) % 8},
    "shuffled": {"lon": [3, 0, 5, 2, 7, 4, 1, 6], "lat": [2, 5, 0, 3, 1, 4]},
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("order", ORDERS)
def test_packing_and_back_in_any_order(order, lazy):
    plain, when = weather(), TIMES[[0, 1, 4] if lazy else [1, 3]]
    ds = plain.isel(ORDERS[order]).transpose("lon", "level", "time", "lat")
    layout = Layout.infer(ds, 6 * HOUR, ["u300", "t500", "msl", "u850", "t850", "u700"])
    packed = layout.pack(ds.chunk(time=1, lon=3) if lazy else ds, when)
    t, u, msl = (plain[name].sel(time=when).values for name in plain)
    expected = [u[:, 4], t[:, 3] + 273.15, msl * 100, u[:, 1], t[:, 1] + 273.15, u[:, 2]]
    assert (packed.chunks is not None, packed.dtype) == (lazy, "float32")
    np.testing.assert_array_equal(packed, np.stack(expected, 1))

    back = layout.unpack(packed.data, layout.groups(), ["time"], {"time": when})
    wanted = ds.sel(time=when, level=back["level"]).transpose("time", "level", "lat", "lon")
    wanted["t"] = wanted["t"].where(wanted["level"].isin([500, 850]))
    wanted["u"] = wanted["u"].where(wanted["level"] != 500)
    xr.testing.assert_allclose(back.compute(), wanted, atol=1e-4)

    wider = np.concatenate([packed.values[:, ::-1], 0 * packed.values], 1)
    for group in layout.groups():
        out = np.zeros(back[group.name].shape, "float32")
        layout.values(wider, group, out, positions=range(5, -1, -1))
        np.testing.assert_array_equal(out, back[group.name])


def test_packing_makes_one_array_and_unpacking_none():
    ds = weather(180, 360).isel(lat=slice(None, None, -1)).roll(lon=180, roll_coords=True)
    layout = Layout.infer(ds, 6 * HOUR)
    tracemalloc.start()
    packed = layout.pack(ds, TIMES[1:3]).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.05 * packed.nbytes
    layout = Layout.infer(ds.sortby("lon"), 6 * HOUR)
    assert np.shares_memory(layout.unpack(packed, layout.groups(), ["time"])["u"].values, packed)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", ["float16", "int16"])
def test_narrow_types_are_widened_first(kind, lazy):
    ds = weather()[["msl"]].astype(kind)
    packed = Layout.infer(ds, 6 * HOUR).pack(ds.chunk() if lazy else ds, TIMES)
    np.testing.assert_array_equal(packed[:, 0], 100 * ds["msl"].values.astype(float))


def test_running_totals_of_another_field_than_rain_warn():
    ds = weather()[["msl"]].rename(msl="ssrd")
    ds["ssrd"].attrs = {"accumulation_period": "varying"}
    with pytest.warns(UserWarning, match="ssrd holds running totals"):
        Layout.infer(ds, HOUR).pack(ds, TIMES)


def test_a_time_that_is_lacking_is_not_taken_from_another():
    with refuses("msl lacks 2020-01-02T06"):
        Layout.infer(weather(), HOUR, ["msl"]).pack(weather(), TIMES + 6 * HOUR)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_coarse_cell_is_the_mean_of_its_sea_but_a_gap_stays_one(lazy):
    sea = np.array([[280, 282, np.nan, np.nan], [np.nan, 290, np.nan, np.nan]] * 2)
    coords = {"lat": [-0.03, -0.01, 0.01, 0.03], "lon": [0.5, 1.5, 2.5, 3.5]}
    field = (("lat", "lon"), sea, {"units": "K"})
    ds = xr.Dataset({"sst": field, "t2m": field}, coords)
    channels = Layout.infer(ds, HOUR).channels
    layout = Layout.match(ds, channels, Grid((-0.02, 0.02), (1, 3)), HOUR)
    sst, t2m = layout.pack(ds.chunk(lon=1) if lazy else ds).values
    np.testing.assert_allclose(sst, [[284, np.nan]] * 2, rtol=1e-6)
    assert np.isnan(t2m).all()


def test_a_masked_field_is_judged_by_its_valid_points():
    ds = weather()[["t"]].where(lambda ds: ds["lon"] > 90)
    layout = Layout.infer(ds, HOUR, ["t850"])
    states, ranges = layout.pack(ds, TIMES).values, np.array([[260], [290]])
    for fine in (states, states * np.nan):
        checks.require_plausible(fine, layout, "it")
        checks.require_in_range(fine, layout, ranges, "it")
    with refuses("averages 54"):
        checks.require_plausible(2 * states, layout, "it")
    with refuses("averages 33"):
        checks.require_in_range(states + 60, layout, ranges, "it")
    states[2, 0, 3, -1] = 700
    with refuses("reaches 700"):
        checks.require_in_range(states, layout, ranges, "it")
