"""Reduced Gaussian grids become regular ones."""

import eccodes
import numpy as np
import pytest
import xarray as xr

import xdef
from tests.files import T850, at, by_cfgrib, put
from xdef._conventions.time_axis import standardise_times

OCTAHEDRAL = np.r_[20 + 4 * np.arange(32), 20 + 4 * np.arange(32)[::-1]]


def field(north, east):
    """Smooth on the sphere, and like no turn or reflection of itself."""
    north, east = np.deg2rad(north), np.deg2rad(east)
    waves = np.cos(north) * np.sin(east + 1) + np.cos(north) ** 3 * np.cos(3 * east)
    return 270 + 20 * np.sin(north) + 10 * waves


def written(path, edition=2, **keys):
    sample = f"reduced_gg_pl_32_grib{edition}"
    handle = eccodes.codes_grib_new_from_samples(sample)
    count = int(keys.get("pl", eccodes.codes_get_array(handle, "pl")).sum())
    eccodes.codes_release(handle)
    points = by_cfgrib(put(path.with_suffix(".blank"), np.arange(count), keys, sample=sample))
    values = field(points["latitude"].values, points["longitude"].values)
    return put(path, values, keys, T850, sample=sample)


def assert_is_the_field(array, atol=0.04):
    expected = field(array["latitude"], array["longitude"])
    assert float(abs(array - expected).max(skipna=False)) < atol


def without_attributes(path):
    return xdef.open_dataset(by_cfgrib(path).drop_attrs().chunk())


@pytest.mark.parametrize(
    "opened", [xdef.open_dataset, lambda p: standardise_times(by_cfgrib(p)), without_attributes]
)
@pytest.mark.parametrize(
    "keys",
    [{"edition": 1}, {}, {"pl": OCTAHEDRAL, "longitudeOfLastGridPointInDegrees": 357.5}],
    ids=["N32 in GRIB 1", "N32", "O32"],
)
def test_reduced_grids_become_the_regular_one_of_their_order(tmp_path, keys, opened):
    array = opened(written(tmp_path / "a.grib", **keys))["t"]
    assert (array.sizes["latitude"], array.sizes["longitude"]) == (64, 128)
    assert_is_the_field(array)


def test_a_missing_point_spoils_only_its_neighbourhood(tmp_path):
    ds = by_cfgrib(written(tmp_path / "a.grib")).load()
    ds["t"][3056] = np.nan  # the first point of a row of 128
    assert standardise_times(ds)["t"].isnull().sum() == 1


def test_a_region_across_the_meridian(tmp_path):
    ds = by_cfgrib(written(tmp_path / "a.grib"))
    inside = (abs(ds["latitude"] - 45) < 15) & ((ds["longitude"] + 30) % 360 < 70)
    array = standardise_times(ds.isel(values=inside.values))["t"]
    assert -30 <= array["longitude"][0] < array["longitude"][-1] <= 40
    assert_is_the_field(array.isel(longitude=slice(2, -2)))


def test_a_forecast_from_a_reduced_grid_is_that_from_a_regular_one(tmp_path, tiny, pair):
    points = by_cfgrib(written(tmp_path / "a.grib")).drop_vars("isobaricInhPa")
    regular = standardise_times(points).squeeze()

    def forecast(ds):
        warmth = field(ds["latitude"], ds["longitude"]).drop_attrs(deep=False)
        state = xr.Dataset({"t850": warmth, "z500": warmth * 200})
        return state.defens.rollout(1, 1, model=tiny, perturber="none")

    xr.testing.assert_allclose(forecast(points), forecast(regular), rtol=2e-4)


@pytest.mark.parametrize("places", ["scattered", "on a lattice", "picked from a reduced grid"])
def test_stations_pass_untouched(tmp_path, places):
    rng = np.random.default_rng(0)
    north, east = rng.uniform(-80, 80, 48), rng.uniform(0, 360, 48)
    if places == "on a lattice":
        north, east = np.repeat([60.0, 20, -20, -60], 12), np.tile(30.0 * np.arange(12), 4)
    coords = {"time": at([0]), "latitude": ("station", north), "longitude": ("station", east)}
    ds = xr.Dataset({"t850": (("time", "station"), field(north, east)[None])}, coords)
    if places.startswith("picked"):
        ds = by_cfgrib(written(tmp_path / "a.grib")).isel(values=rng.choice(6000, 900, False))
        ds = ds.drop_vars(["step", "valid_time"]).expand_dims("time")
        ds["time"].attrs = {}
    xr.testing.assert_identical(standardise_times(xdef.open_dataset(ds)), ds)
