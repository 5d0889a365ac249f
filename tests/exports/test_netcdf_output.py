"""netCDF and zarr forecasts as cftime and cdo read them."""

import shutil
import subprocess

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import xdef
from tests.helpers import refuses
from xdef._commands import main
from xdef._io import exports


def dates(values, attrs):
    found = cftime.num2date(np.ravel(values), attrs["units"], attrs["calendar"])
    return [each.isoformat() for each in found]


@pytest.mark.parametrize("name", ["fc.zarr", "fc.NC", "saved.nc"])
def test_a_forecast_of_one_time_follows_cf(pair, tmp_path, name):
    state, path = pair.isel(time=[1]), tmp_path / name
    options = {"steps": 1, "members": 1, "model": "starter"}
    if name == "saved.nc":
        state.defens.rollout(**options).to_netcdf(path)
    else:
        bare = {axis: state[axis].values for axis in ("latitude", "longitude")}
        state.assign_coords(bare).defens.rollout(**options, store=path).close()
    if name == "fc.zarr":
        group = zarr.open_group(path)
        attrs, held = group.attrs, {key: (each[...], each.attrs) for key, each in group.arrays()}
    else:
        with netCDF4.Dataset(path) as file:
            attrs = vars(file)
            held = {key: (each[...], vars(each)) for key, each in file.variables.items()}
            assert file["z500"].dimensions == ("member", "lead", "latitude", "longitude")
    assert attrs["Conventions"].startswith("CF-") and "starter" in attrs["history"]
    assert dates(*held["init"]) == ["2002-10-01T06:00:00"]
    assert dates(*held["valid_time"]) == ["2002-10-01T12:00:00"]
    assert (held["lead"][0].tolist(), held["lead"][1]["units"]) == ([6], "hours")
    assert held["latitude"][1]["units"] == "degrees_north"


def test_another_calendar_and_odd_minutes_survive(pair, tmp_path):
    state = pair.isel(time=[0]).assign_coords(time=[cftime.Datetime360Day(2001, 2, 29, 23, 20)])
    state.defens.rollout(1, 1, model="starter", store=tmp_path / "fc.nc").close()
    with netCDF4.Dataset(tmp_path / "fc.nc") as file:
        assert dates(file["valid_time"][:], vars(file["valid_time"])) == ["2001-02-30T05:20:00"]


def test_a_name_never_hides_a_zarr_folder(pair, tmp_path):
    options = {"steps": 1, "members": 1, "model": "starter"}
    with refuses("writes no .h5"):
        pair.defens.rollout(**options, store=tmp_path / "fc.H5")
    first = pair.defens.rollout(**options, store=tmp_path / "fc.zarr").load()
    (tmp_path / "fc.zarr").rename(tmp_path / "fc.grib2")  # as release 1.0 left it
    xr.testing.assert_identical(pair.defens.rollout(**options, store=tmp_path / "fc.grib2"), first)


@pytest.mark.parametrize("loaded", [0, 2**28])
def test_the_export_has_a_file_for_each_run(fc, tmp_path, monkeypatch, loaded):
    monkeypatch.setattr(exports, "_LOADED_BYTES", loaded)
    paths = fc.chunk().defens.to_cdo(tmp_path)
    assert [path.name for path in paths][1:3] == [
        "2002-10-01T0600_member005.nc",
        "2002-10-30T1800_member000.nc",
    ]
    found, run = xr.load_dataset(paths[2]), fc.isel(init=1, member=0)
    assert found["temperature"].dims == ("time", "level", "latitude", "longitude")
    np.testing.assert_array_equal(found["time"], run["valid_time"])
    np.testing.assert_array_equal(found["temperature"], run["temperature"])


def test_an_export_replaces_only_an_export_and_all_of_it(fc, tmp_path):
    (tmp_path / "mine.nc").touch()
    fc.defens.to_cdo(tmp_path)
    one = fc.isel(init=0, member=1, lead=2, level=0)
    with refuses("member000.nc.*overwrite", FileExistsError):
        one.defens.to_cdo(tmp_path)
    (path,) = one.defens.to_cdo(tmp_path, overwrite=True)
    assert sorted(tmp_path.iterdir()) == [path, tmp_path / "mine.nc"]
    np.testing.assert_array_equal(xdef.open_dataset(path)["temperature"][0], one["temperature"])
    with refuses("name a folder"):
        one.defens.to_cdo(tmp_path / "one.nc")
    (path,) = fc.isel(init=0).mean("member").defens.to_cdo(tmp_path, overwrite=True)
    assert sorted(tmp_path.iterdir()) == [path, tmp_path / "mine.nc"]


def cdo(*arguments):
    done = subprocess.run(["cdo", "-s", *map(str, arguments)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.skipif(not shutil.which("cdo"), reason="cdo is not installed")
def test_cdo_opens_the_exports(fc, tmp_path):
    (fc := fc.isel(init=0)).to_netcdf(tmp_path / "fc.nc")
    for out in ("members", "fc.grib2"):
        assert main(["export", str(tmp_path / "fc.nc"), "--out", str(tmp_path / out)]) == 0
    cdo("ensmean", *sorted((tmp_path / "members").iterdir()), mean := tmp_path / "mean.nc")
    stamps = ["2002-10-01T12:00:00", "2002-10-01T18:00:00", "2002-10-02T00:00:00"]
    assert cdo("showtimestamp", mean) == cdo("showtimestamp", tmp_path / "fc.grib2") == stamps
    found = cdo("outputf,%.4f", "-fldmean", "-sellevel,850", "-selname,temperature", mean)
    warmth = fc["temperature"].sel(level=850).astype(float).weighted(fc.defens.weights)
    expected = warmth.mean(["member", "latitude", "longitude"])
    np.testing.assert_allclose(np.array(found, float), expected, atol=0.02)


@pytest.mark.skipif(not shutil.which("cdo"), reason="cdo is not installed")
def test_cdo_opens_aggregates_and_stations(fc, tmp_path):
    warmth = fc[["temperature"]].isel(init=0, member=0, drop=False).sel(level=850)
    highest = warmth.defens.aggregate("12h", "max")
    highest.defens.to_grib(grib := tmp_path / "max.grib2")
    for path in (grib, *highest.defens.to_cdo(tmp_path / "max")):
        assert cdo("showtimestamp", path) == ["2002-10-01T18:00:00"]
        found = float(*cdo("outputf,%.4f", "-fldmax", path))
        assert found == pytest.approx(float(warmth["temperature"][:2].max()), abs=1e-3)
    stations = warmth.defens.at([60, 40], [10, 20], names=[1001, 1002])
    found = cdo("outputf,%.4f", *stations.defens.to_cdo(tmp_path / "stations"))
    np.testing.assert_allclose(
        np.array(found, float), stations["temperature"].values.ravel(), atol=1e-3
    )


@pytest.mark.parametrize("window", [None, "12h"])
def test_the_export_opens_as_the_forecast_that_it_was(fc, tmp_path, window):
    fc = fc[["temperature"]].defens.aggregate(window, "max") if window else fc
    fc.defens.to_cdo(tmp_path)
    found = xdef.open_forecast(tmp_path)
    for name, array in fc.items():
        xr.testing.assert_equal(found[name].variable, array.variable)
        assert found[name].attrs.get("cell_methods") == array.attrs.get("cell_methods")
    for name in ("init", "lead", "member"):
        np.testing.assert_array_equal(found[name], fc[name])


@pytest.mark.filterwarnings("error::FutureWarning")
def test_stacked_members_are_numbered(fc, tmp_path):
    run = fc[["temperature"]].isel(init=0).rename(member="draw")
    stacked = xr.concat([run, run + 1], "model").stack(member=["model", "draw"])
    with pytest.warns(xdef.XdefWarning, match="numbered from 0"):
        paths = stacked.defens.to_cdo(tmp_path)
    np.testing.assert_array_equal(
        xr.load_dataset(paths[2])["temperature"], run["temperature"].isel(draw=0) + 1
    )
