"""One state, spelled at random in the ways that files have it, gives one forecast."""

import cftime
import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import GRAVITY

# name, attributes, and the scale and offset from SI
HEIGHTS = [
    ("geopotential", {"units": "m2 s-2"}, 1, 0),
    ("Z", {"units": "m**2 s**-2"}, 1, 0),
    ("gh", {"units": "gpm"}, 1 / GRAVITY, 0),
    ("hgt", {"units": "m"}, 1 / GRAVITY, 0),
    ("zg", {"units": "dam"}, 0.1 / GRAVITY, 0),
    ("z", {}, 1, 0),
    ("mine", {"units": "m^2/s^2", "standard_name": "geopotential"}, 1, 0),
]
TEMPERATURES = [
    ("temperature", {"units": "K"}, 1, 0),
    ("air", {"units": "degK"}, 1, 0),
    ("T", {"units": "degC"}, 1, -273.15),
    ("ta", {"units": "Celsius"}, 1, -273.15),
    ("yours", {"units": "kelvin", "standard_name": "air_temperature"}, 1, 0),
]
LEVELS = [
    ("level", {}, 1),
    ("level", {"units": "millibars"}, 1),
    ("pressure_level", {"units": "hPa"}, 1),
    ("isobaricInhPa", {}, 1),
    ("plev", {"units": "Pa"}, 100),
    ("lev", {}, 100),
]


def spell(sim, rng):
    """The state at index 3, with others around it, and how to read a forecast of it back."""

    def pick(*options):
        return options[rng.integers(len(options))]

    ds = sim[["geopotential", "temperature"]].isel(time=slice(4)).astype("float64")
    spelled = {"z500": pick(*HEIGHTS), "t850": pick(*TEMPERATURES)}
    in_name = pick(True, False, False)
    arrays, names = {}, {}
    for (channel, (name, attrs, scale, offset)), array in zip(
        spelled.items(), ds.values(), strict=True
    ):
        array = array * scale + offset
        array.attrs = attrs
        if in_name:
            name = name + pick("", "_") + channel[1:] + pick("", "hPa")
            array = array.sel(level=int(channel[1:]), drop=True)
        arrays[name], names[channel] = array, name if in_name else channel
    ds = xr.Dataset(arrays)
    ds["sst"] = (
        next(iter(arrays.values())).isel(level=0, missing_dims="ignore", drop=True).drop_attrs()
        * np.nan
    )
    if not in_name:
        name, attrs, factor = pick(*LEVELS)
        ds = ds.assign_coords(level=("level", ds["level"].values * factor, attrs))
        ds = ds.isel(level=pick([0, 1], [1, 0])).rename(level=name)

    ds = ds.isel(latitude=slice(None, None, pick(1, -1)))
    ds = pick(
        ds,
        ds.assign_coords(longitude=(ds["longitude"] + 180) % 360 - 180).sortby("longitude"),
        ds.pad(longitude=(0, 1), mode="wrap").assign_coords(longitude=np.arange(65) * 5.625),
    )
    kind = pick("float32", "float64")
    north, east = pick(("latitude", "longitude"), ("lat", "lon"), ("LAT", "Lon"), ("y", "x"))
    for old, new, units in (
        ("latitude", north, "degrees_north"),
        ("longitude", east, "degrees_east"),
    ):
        attrs = {"units": units} if len(new) == 1 else {}
        ds = ds.assign_coords({old: (old, ds[old].values.astype(kind), attrs)}).rename({old: new})

    if calendar := pick(None, None, "noleap", "360_day"):
        dates = [
            cftime.datetime(*time.timetuple()[:4], calendar=calendar) for time in ds.indexes["time"]
        ]
        ds = ds.assign_coords(time=dates)
    ds = ds.isel(time=pick(3, [3], [0, 1, 2, 3], [2, 3, 0, 3, 1])).rename(
        time=pick("time", "valid_time")
    )
    ds = pick(
        ds,
        ds.assign_coords(number=0, expver="0001"),
        ds.expand_dims(number=[0]),
        xr.concat(
            [ds * np.nan, ds], "expver", data_vars="all", combine_attrs="drop_conflicts"
        ).assign_coords(expver=[1, 5]),
    )
    ds = ds.transpose(*rng.permutation(list(ds.dims)))

    def read(forecast, channel):
        _, attrs, scale, offset = spelled[channel]
        array = forecast[names[channel]]
        assert array.attrs["units"] == attrs.get("units", "m2 s-2")
        np.testing.assert_array_equal(array[north], ds[north])
        np.testing.assert_array_equal(array[east], ds[east])
        array = array.assign_coords({east: array[east] % 360}).drop_duplicates(east)
        return (array.sortby([north, east]).values - offset) / scale

    return ds, read


@pytest.fixture(scope="module")
def expected(pair, tiny):
    return pair.isel(time=3).defens.rollout(2, 2, model=tiny, seed=1)


@pytest.mark.parametrize("seed", range(40))
def test_one_state_gives_one_forecast(sim, tiny, expected, seed, tmp_path):
    ds, read = spell(sim, np.random.default_rng(seed))
    if seed % 4 == 0:
        ds.drop_encoding().to_netcdf(tmp_path / "state.nc")
        ds = xdef.open_dataset(tmp_path / "state.nc")
    forecast = ds.defens.rollout(2, 2, model=tiny, seed=1)
    np.testing.assert_allclose(read(forecast, "z500"), expected["z500"], atol=0.2)
    np.testing.assert_allclose(read(forecast, "t850"), expected["t850"], atol=2e-3)


@pytest.mark.parametrize("seed", range(40, 50))
def test_one_truth_aligns_one_way(sim, pair, tiny, seed):
    forecast = pair.isel(time=2).defens.rollout(1, 1, model=tiny)
    aligned = forecast.defens.align(spell(sim, np.random.default_rng(seed))[0])
    for name in pair:
        np.testing.assert_allclose(aligned[name][0], pair[name][3], rtol=1e-6)
