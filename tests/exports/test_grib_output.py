"""GRIB forecasts as cfgrib and ecCodes read them."""

import cftime
import eccodes
import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import GRAVITY, refuses
from xdef._conventions.variables import TABLE
from xdef._io import grib_export
from xdef._rollout.runner import Runner


def cfgrib(path, **keys):
    options = {"indexpath": "", "filter_by_keys": keys, "errors": "raise"}
    return xr.load_dataset(path, engine="cfgrib", backend_kwargs=options, decode_timedelta=True)


def keys_of(path, *names):
    rows = []
    with path.open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            rows.append(tuple(eccodes.codes_get(handle, name) for name in names))
            eccodes.codes_release(handle)
    return rows


@pytest.fixture
def one(fc):
    return fc.isel(init=[0], member=[0], lead=[0])


def test_cfgrib_reads_a_stored_forecast_to_the_bit(sim, fc, request_options, tmp_path, monkeypatch):
    monkeypatch.setattr(grib_export, "_BLOCK_BYTES", 4 * 12 * 4 * 2048)  # two leads at once
    path = tmp_path / "fc.GRIB2"
    returned = sim.defens.rollout(**request_options, control=True, store=path)
    assert list(tmp_path.iterdir()) == [path] and returned.attrs == fc.attrs
    xr.testing.assert_allclose(returned, fc, rtol=2e-7, atol=0)
    aloft, ground = cfgrib(path, typeOfLevel="isobaricInhPa"), cfgrib(path, typeOfLevel="surface")
    found = xr.merge([aloft, ground], compat="equals").sortby(["latitude", "isobaricInhPa"])
    found = found.transpose("time", "number", ...)
    for theirs, ours in {
        **{"time": "init", "number": "member", "step": "lead", "valid_time": "valid_time"},
        **{"isobaricInhPa": "level", "latitude": "latitude", "longitude": "longitude"},
        **{"z": "geopotential", "t": "temperature", "q": "specific_humidity"},
        **{"u": "u_component_of_wind", "v": "v_component_of_wind", "sp": "surface_pressure"},
    }.items():
        np.testing.assert_array_equal(found[theirs], fc[ours])
    assert found["tp"].attrs["units"] == "kg m**-2"
    np.testing.assert_allclose(found["tp"], 1000 * fc["total_precipitation_6hr"], rtol=2e-7)
    rows = keys_of(path, "shortName", "stepRange", "number", "typeOfEnsembleForecast")
    assert [row[1] for row in rows if row[0] == "tp"][:6:2] == ["0-6", "6-12", "12-18"]
    assert {row[2:] for row in rows} == {(0, 5), (5, 6)}


def test_a_grib_export_opens_as_the_forecast_again(fc, tmp_path):
    fc.defens.to_grib(tmp_path / "fc.grib2")
    found = xdef.open_forecast(tmp_path / "fc.grib2").sortby(["latitude", "isobaricInhPa"])
    np.testing.assert_array_equal(found["valid_time"], fc["valid_time"])
    np.testing.assert_array_equal(found["t"], fc["temperature"])
    np.testing.assert_allclose(found["tp"], 1000 * fc["total_precipitation_6hr"], rtol=1e-6)


def test_a_grib_store_is_reopened_or_overwritten_as_others_are(pair, tmp_path, monkeypatch):
    options = {"steps": 1, "members": 2, "model": "starter", "store": tmp_path / "fc.grb2"}
    first = pair.defens.rollout(**options).load()
    with monkeypatch.context() as patch:
        patch.delattr(Runner, "fill")
        xr.testing.assert_identical(pair.defens.rollout(**options), first)
        with refuses("different request", FileExistsError):
            pair.defens.rollout(**options, guidance=0.3)
    assert pair.defens.rollout(**options, seed=5, overwrite=True).attrs["seed"] == 5
    (path := options["store"]).write_bytes(path.read_bytes()[:-9])
    with refuses("truncated"):
        pair.defens.rollout(**options)
    path.write_bytes(b"GRIB of someone else's")
    with refuses("left alone", FileExistsError):
        pair.defens.rollout(**options, overwrite=True)
    with refuses("exists", FileExistsError):
        first.defens.to_grib(path, overwrite=True)


def test_units_levels_and_gaps(one, tmp_path):
    warmth = one["temperature"].sel(level=850, drop=True)
    sea = warmth.where(one["latitude"] > 0)
    made = xr.Dataset(
        {
            "z500": (one["geopotential"].sel(level=500, drop=True) / GRAVITY).assign_attrs(
                units="m"
            ),
            "t2m": (warmth - 273.15).assign_attrs(units="degC"),
            "u100m": warmth.assign_attrs(units="m/s"),
            "t_0.4hpa": warmth,
            "sst": sea,
            "t925": warmth * np.nan,
        }
    )
    made.defens.to_grib(path := tmp_path / "fc.grib2")
    for keys, expected in (
        ({"shortName": "gh", "level": 500}, made["z500"]),
        ({"shortName": "2t"}, warmth),
        ({"typeOfLevel": "heightAboveGround", "level": 100}, warmth),
        ({"typeOfLevel": "isobaricInPa", "level": 40}, warmth),
        ({"shortName": "sst"}, sea),
        ({"level": 925}, made["t925"]),
    ):
        (found,) = cfgrib(path, **keys).values()
        np.testing.assert_allclose(found[::-1], expected.squeeze(), rtol=1e-6)
    xr.testing.assert_allclose(grib_export.GribForecast(made).read(path), made, atol=1e-4)


def test_every_parameter_of_the_table_is_written_under_its_own_name(one, tmp_path):
    plane = one["surface_pressure"].copy()
    plane.attrs = {}
    rows = sorted((row for row in TABLE if row.grib), key=lambda row: row.name)
    made = xr.Dataset(
        {row.name: plane.expand_dims(level=[500]) if row.kind == "upper" else plane for row in rows}
    )
    made["total_precipitation"] = plane.assign_attrs(accumulation_period="6h")
    made.defens.to_grib(path := tmp_path / "fc.grib2")
    assert [name for (name,) in keys_of(path, "shortName")] == [row.grib for row in rows]


def test_grids(era5, one, tmp_path):
    gaussian = one[["temperature"]].assign_coords(latitude=np.sort(era5["latitude"].values))
    west = one[["temperature"]].assign_coords(longitude=(one["longitude"] + 180) % 360 - 180)
    europe = west.sortby("longitude").sel(longitude=slice(-20, 30), latitude=slice(30, 70))
    for name, made in (("regular_gg", gaussian), ("regular_ll", europe.transpose())):
        made.defens.to_grib(path := tmp_path / name)
        found = cfgrib(path, level=850)["t"].sortby("latitude")
        assert found.attrs["GRIB_gridType"] == name
        expected = made["temperature"].sel(level=850).squeeze().transpose(*found.dims)
        np.testing.assert_array_equal(found, expected)
        np.testing.assert_allclose(found["latitude"], expected["latitude"], atol=1e-4)
        np.testing.assert_allclose(found["longitude"] % 360, expected["longitude"] % 360)


def test_large_ensembles_minutes_and_lead_zero(fc, tmp_path, monkeypatch):
    monkeypatch.setattr(grib_export, "_BLOCK_BYTES", 1)
    rain = fc[["total_precipitation_6hr", "surface_pressure"]].isel(init=1)
    leads = np.array([0, 90, 600 * 60], "m8[m]").astype("m8[ns]")
    rain.assign_coords(member=[255, 70_000], lead=leads).defens.to_grib(path := tmp_path / "fc")
    rows = keys_of(path, "number", "validityDate", "validityTime")
    valid = [(20021030, 1800), (20021030, 1930), (20021124, 1800)]
    assert rows == [(number, *when) for when in valid for number in (255, 70_000) for _ in rain]


def test_what_grib_cannot_hold_is_refused_before_any_work(pair, fc, one, tmp_path, monkeypatch):
    warmth = fc[["temperature"]]
    usual = warmth.isel(init=0, member=0, lead=0, drop=True)
    for made, message in (
        (one.rename(temperature="mine"), "no GRIB 2 code for mine"),
        (warmth.defens.aggregate("12h", "max"), "no GRIB 2 code for temperature"),
        (warmth.defens.derive("anomaly", climatology=usual), "no GRIB 2 code"),
        (one.isel(latitude=[0, 1, 5]), "evenly spaced or global Gaussian"),
        (one.isel(longitude=[0, 1, 3]), "evenly spaced longitudes"),
    ):
        with refuses(message):
            made.defens.to_grib(tmp_path / "fc.grib2")
    monkeypatch.delattr(Runner, "fill")
    state = pair.isel(time=[0]).assign_coords(time=[cftime.DatetimeNoLeap(2000, 2, 28)])
    with refuses("no noleap calendar"):
        state.defens.rollout(1, 1, model="starter", store=tmp_path / "fc.grib2")
    assert not any(tmp_path.iterdir())
