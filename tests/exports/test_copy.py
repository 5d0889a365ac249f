import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from xdef._commands import main
from xdef._core import resources

LEVELS = [50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000]
ALOFT = ["geopotential", "temperature", "specific_humidity", "vertical_velocity"]
ALOFT += ["u_component_of_wind", "v_component_of_wind"]
GROUND = ["10m_u_component_of_wind", "10m_v_component_of_wind", "2m_temperature"]
GROUND += ["mean_sea_level_pressure", "surface_pressure", "total_column_water"]
GROUND += ["total_precipitation_6hr"]


@pytest.fixture
def series():
    axes = {"time": pd.date_range("2020", periods=13, freq="h"), "lat": [0, 5], "lon": [0, 5]}
    return xr.DataArray(np.arange(13.0)[:, None, None] * np.ones((2, 2)), axes)


def copy(folder, *flags, out="copy.zarr"):
    return main(["copy", str(folder / "in.nc"), "--out", str(folder / out), "--quiet", *flags])


def test_the_papers_preset_takes_its_85_fields_and_the_constants(series, tmp_path):
    spare = ["total_precipitation_24hr", "total_precipitation_12hr", "sea_ice_cover"]
    ds = xr.Dataset(
        dict.fromkeys([*ALOFT, "vorticity"], series.expand_dims(level=[10, *LEVELS], axis=1))
        | dict.fromkeys([*spare, *GROUND, "leaf_area_index_low_vegetation"], series)
        | {"land_sea_mask": series[1].drop_vars("time")}
    )
    ds.to_netcdf(tmp_path / "in.nc")
    assert copy(tmp_path, "--preset", "paper", "--period", "2020-01-01T02/") == 0
    found = xr.open_zarr(tmp_path / "copy.zarr")
    constants = ["land_sea_mask", "leaf_area_index_low_vegetation"]
    expected = ds[ALOFT + GROUND].sel(level=LEVELS).isel(time=slice(2, None))
    xr.testing.assert_equal(found.drop_vars(constants), expected)
    assert sum(array.sizes.get("level", 1) for array in expected.values()) == 85
    assert [found[name].values.tolist() for name in constants] == [[[n, n]] * 2 for n in (1, 2)]


@pytest.mark.filterwarnings("default::xdef.XdefWarning")
def test_a_stride_keeps_the_period_of_totals(series, tmp_path, capsys):
    series.assign_attrs(units="mm").to_dataset(name="tp").to_netcdf(tmp_path / "in.nc")
    assert copy(tmp_path, "--period", "2020/2020/6h") == 0
    assert "tp states no period" in capsys.readouterr().err
    found = xdef.open_dataset(tmp_path / "copy.zarr")["tp"]
    assert found[:, 0, 0].values.tolist() == [0, 6, 12]
    assert found.attrs["accumulation_period"] == "1h"


def test_a_copy_that_cannot_be_made_is_refused_at_once(series, tmp_path, capsys, monkeypatch):
    series.to_dataset(name="t2m").to_netcdf(tmp_path / "in.nc")
    assert copy(tmp_path, out="copy.NC") == 1
    assert "end its name in .zarr" in capsys.readouterr().err
    monkeypatch.setattr(resources, "free_disk", lambda path: 400)
    assert copy(tmp_path) == 1
    assert "400 B is free" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]
