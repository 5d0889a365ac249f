import sys

import eccodes
import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import GRAVITY, refuses
from xdef._commands import main


@pytest.fixture
def days(pair):
    return pair.isel(time=slice(8)).drop_encoding()


PACKED = {
    "z500": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 53000.0, "_FillValue": -32767},
    "t850": {"dtype": "int16", "scale_factor": 0.002, "add_offset": 270.0, "_FillValue": -32767},
}
WRITERS = {
    "classic.nc": lambda ds, path: ds.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "records.nc": lambda ds, path: ds.to_netcdf(
        path, format="NETCDF3_64BIT", unlimited_dims=["time"]
    ),
    "hdf.nc": lambda ds, path: ds.to_netcdf(path),
    "packed": lambda ds, path: ds.to_netcdf(path, encoding=PACKED),
    "two.zarr": lambda ds, path: ds.to_zarr(path, zarr_format=2),
    "three.zarr": lambda ds, path: ds.to_zarr(path, zarr_format=3, consolidated=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_open_lazily(days, tmp_path, name):
    WRITERS[name](days.rename(time="valid_time") if name == "hdf.nc" else days, tmp_path / name)
    opened = xdef.open_dataset(tmp_path / name)
    assert opened["z500"].chunks
    xr.testing.assert_allclose(opened, days, rtol=1e-5)


@pytest.mark.parametrize("name", ["classic.nc", "records.nc", "hdf.nc"])
@pytest.mark.parametrize("kept", [0.0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(days, tmp_path, name, kept):
    WRITERS[name](days, path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with refuses(f"{name}.* truncated"):
        xdef.open_dataset(path)


def test_files_merge_by_variable_and_time_in_any_orientation(days, tmp_path):
    days[["z500"]].isel(time=slice(3, 8)).to_netcdf(tmp_path / "a.nc")
    days[["z500"]].isel(time=slice(5)).to_netcdf(tmp_path / "b.nc")
    turned = (
        days[["t850"]]
        .isel(latitude=slice(None, None, -1))
        .rename(latitude="lat", time="valid_time")
    )
    for index in range(8):
        turned.isel(valid_time=index).to_netcdf(tmp_path / f"c{index}.nc")
    for source in (tmp_path, str(tmp_path / "*.nc"), sorted(tmp_path.iterdir())):
        xr.testing.assert_equal(xdef.open_dataset(source), days)


def test_files_of_single_levels_and_conflicting_names_merge(sim, days, tiny):
    part = sim.isel(time=slice(8))
    parts = [
        part[["geopotential"]].sel(level=500).rename(geopotential="z"),
        part[["temperature"]].sel(level=850).rename(temperature="t"),
        part[["temperature"]].sel(level=500).rename(temperature="t"),
        days[["z500"]].rename(z500="z").isel(time=[0]) * 0,
    ]
    merged = xdef.open_dataset(parts)
    xr.testing.assert_equal(merged["t"].transpose("time", ...), part["temperature"])
    assert "z_surface" in merged
    options = {"model": tiny, "seed": 0}
    xr.testing.assert_equal(
        merged.defens.rollout(1, 1, **options), days.defens.rollout(1, 1, **options)
    )


def test_sources_that_cannot_be_opened(days, tmp_path):
    with refuses("No file matches", FileNotFoundError):
        xdef.open_dataset(str(tmp_path / "*.nc"))
    with refuses("does not exist", FileNotFoundError):
        xdef.open_dataset(tmp_path / "absent.nc")
    with refuses("name of a source is empty"):
        xdef.open_dataset("")
    with refuses("is a catalog.*'mine.yaml#entry'"):
        xdef.open_dataset("mine.yaml")
    with refuses("Did you mean 'era5-sample'", FileNotFoundError):
        xdef.open_dataset("era5-sampel")
    with refuses("on the grid 32x32"):
        xdef.open_dataset([days, days.isel(longitude=slice(None, None, 2))])
    with refuses("both 'degC' and 'K'"):
        xdef.open_dataset([days, days.assign(t850=days["t850"].assign_attrs(units="degC"))])


def write_grib(path, edition, messages):
    """``messages`` are ecCodes keys with a field, stored from north to south."""
    with path.open("wb") as file:
        for keys, array in messages:
            handle = eccodes.codes_grib_new_from_samples(f"regular_ll_pl_grib{edition}")
            time = array["time"].dt
            grid = {
                "Ni": 64,
                "Nj": 32,
                "latitudeOfFirstGridPointInDegrees": 87.1875,
                "latitudeOfLastGridPointInDegrees": -87.1875,
                "longitudeOfFirstGridPointInDegrees": 0.0,
                "longitudeOfLastGridPointInDegrees": 354.375,
                "iDirectionIncrementInDegrees": 5.625,
                "jDirectionIncrementInDegrees": 5.625,
                "dataDate": int(time.strftime("%Y%m%d").item()),
                "dataTime": 100 * int(time.hour),
                "bitsPerValue": 24,
            }
            for key, value in (grid | keys).items():
                eccodes.codes_set(handle, key, value)
            eccodes.codes_set_values(handle, array.values[::-1].ravel().astype(float))
            eccodes.codes_write(handle, file)
            eccodes.codes_release(handle)


def on_level(name, level, **keys):
    return keys | {"typeOfLevel": "isobaricInhPa", "level": level, "shortName": name}


@pytest.mark.parametrize("edition", [1, 2])
def test_grib_of_mixed_level_types_leaves_nothing_beside_it(days, tiny, tmp_path, edition):
    messages = []
    for state in (days.isel(time=index) for index in (6, 7)):
        messages += [
            ({"typeOfLevel": "surface", "level": 0, "shortName": "t"}, state["t850"] + 9),
            ({"typeOfLevel": "surface", "level": 0, "shortName": "z"}, state["z500"] * 0),
            (on_level("gh", 500), state["z500"] / GRAVITY),
            (on_level("t", 850), state["t850"]),
            (on_level("t", 700), state["t850"] - 9),
        ]
    write_grib(tmp_path / "analysis", edition, messages)
    forecast = xdef.open_dataset(tmp_path / "analysis").defens.rollout(1, 2, model=tiny, seed=0)
    expected = days.defens.rollout(1, 2, model=tiny, seed=0)
    assert forecast["z500"].attrs["units"] == "gpm"
    np.testing.assert_allclose(forecast["z500"][..., ::-1, :] * GRAVITY, expected["z500"], atol=0.5)
    assert [path.name for path in tmp_path.iterdir()] == ["analysis"]


def test_a_grib_ensemble_starts_each_member_from_its_own_state(days, tiny, tmp_path):
    state, ensemble = days.isel(time=0), {"productDefinitionTemplateNumber": 1}
    messages = [
        (on_level(name[0], int(name[1:]), **ensemble, number=number), state[name] + number)
        for number in (0, 2, 5)
        for name in state
    ]
    write_grib(path := tmp_path / "ensemble.grib2", 2, messages)
    forecast = xdef.open_dataset(path).defens.rollout(1, model=tiny, include_initial=True)
    warmth = forecast["t850"].isel(lead=0).mean(["latitude", "longitude"]) - state["t850"].mean()
    assert forecast["member"].values.tolist() == [0, 2, 5]
    np.testing.assert_allclose(warmth, [0, 2, 5], atol=1e-3)
    path.write_bytes(path.read_bytes()[:-100])
    with refuses("truncated"):
        xdef.open_dataset(path)


def test_grib_without_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    (tmp_path / "a.grib").write_bytes(b"GRIB....")
    with refuses("'grib' extra", ImportError):
        xdef.open_dataset(tmp_path / "a.grib")


DESCRIPTIONS = {
    "cmip_noleap_daily.nc": [
        "5x6 regional",
        "every 24 h, noleap",
        "tas: 2m_temperature",
        "lacks z500, t850",
    ],
    "ecmwf_packed_int16.nc": ["360x181 global", "z: geopotential at 500, 850 hPa", "can forecast"],
    "era5_quarter_degree_precipitation.nc": ["1440x721 global", "tp: total_precipitation, in m"],
    "era5_scalar_coordinates.nc": ["u: u_component_of_wind at ", "lacks z500, t850"],
    "gfs_forecast.grib2": ["Time: 2011-01-15T12:00", "in gpm, converted to m2 s-2", "can forecast"],
    "weatherbench_constants.nc": ["Time: none", "lsm: land_sea_mask", "orography: orography"],
}


@pytest.mark.parametrize("name", DESCRIPTIONS)
def test_real_files_are_described(shared_data, name, capsys):
    assert main(["info", str(shared_data / "formats" / name)]) == 0
    printed = capsys.readouterr().out
    assert [text for text in DESCRIPTIONS[name] if text not in printed] == []


@pytest.mark.parametrize(
    ("name", "unit"), [("ecmwf_packed_int16.nc", GRAVITY), ("gfs_forecast.grib2", 1)]
)
def test_real_files_give_a_forecast(shared_data, name, unit):
    forecast = xdef.open_dataset(shared_data / "formats" / name).defens.rollout(
        4, 2, model="starter"
    )
    height = forecast["z500"].mean(["member", "lead", "longitude"]) / unit
    assert 5800 < height.sel(latitude=0, method="nearest") < 5900
    # Both are January states, so a flipped latitude would show.
    warmth = forecast["t850"].mean(["member", "lead", "longitude"])
    assert (
        warmth.sel(latitude=slice(45, 70)).mean() < warmth.sel(latitude=slice(-70, -45)).mean() - 3
    )


def test_grib_values_match_cfgrib(shared_data):
    path = shared_data / "formats" / "gfs_forecast.grib2"
    keys = {"filter_by_keys": {"typeOfLevel": "isobaricInhPa", "shortName": "v"}, "indexpath": ""}
    oracle = xr.open_dataset(path, engine="cfgrib", backend_kwargs=keys, decode_timedelta=True)["v"]
    ours = (
        xdef.open_dataset(path)["v"].isel(time=0).sel(isobaricInhPa=oracle["isobaricInhPa"].values)
    )
    np.testing.assert_array_equal(ours, oracle)


def test_an_unfinished_store_at_a_url_is_named(pair, tmp_path):
    def failing(state):
        if state["time"].max() > pair["time"][1]:
            raise RuntimeError("stopped")
        return state

    url, options = f"memory://{tmp_path.name}/fc.zarr", {"perturber": "none", "forecaster": failing}
    with pytest.raises(Exception, match="stopped"):
        pair.isel(time=[0]).defens.rollout(4, 1, store=url, **options)
    with refuses("is unfinished"):
        xdef.open_dataset(url)
