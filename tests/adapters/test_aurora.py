"""Against the real Aurora code, in its small class with random weights: `make test-aurora`.

This shows that the fields reach the right places. It says nothing of Aurora's skill.
"""

import datetime

import aurora
import numpy as np
import pytest
import torch
import xarray as xr

import xdef
from tests.contract import AdapterContract
from tests.helpers import GRAVITY


@pytest.fixture(scope="module")
def network():
    torch.manual_seed(0)
    return aurora.AuroraSmallPretrained()


@pytest.fixture(scope="module")
def weather(sim):
    """Simulated fields aloft, with the lowest level standing in for the surface."""
    ds = sim.isel(time=slice(2)).drop_vars(["surface_pressure", "total_precipitation_6hr"])
    low = ds.sel(level=850, drop=True)
    pressure = (1e5 + low["geopotential"] / 10).assign_attrs(units="Pa")
    return ds.assign(
        t2m=low["temperature"],
        u10=low["u_component_of_wind"],
        v10=low["v_component_of_wind"],
        msl=pressure,
    )


@pytest.fixture(scope="module")
def static(weather):
    land = (weather["t2m"][0] > 280).astype("float32").drop_attrs(deep=False).drop_vars("time")
    return xr.Dataset({"lsm": land, "orography": 500 * land, "slt": 2 * land})


@pytest.fixture
def forecaster(network, static):
    return xdef.adapters.from_aurora(network, static)


class TestAurora(AdapterContract):
    pass


def test_a_step_is_auroras_own(network, forecaster, weather, static):
    def tensor(array):
        return torch.tensor(array.isel(latitude=slice(None, None, -1)).values.copy())

    surface = {"2t": "t2m", "10u": "u10", "10v": "v10", "msl": "msl"}
    aloft = dict(zip("ztuvq", list(weather)[:5], strict=True))
    batch = aurora.Batch(
        {key: tensor(weather[name])[None] for key, name in surface.items()},
        {
            "lsm": tensor(static["lsm"]),
            "z": tensor(static["orography"]) * GRAVITY,
            "slt": tensor(static["slt"]),
        },
        {key: tensor(weather[name])[None] for key, name in aloft.items()},
        aurora.Metadata(
            tensor(weather["latitude"]),
            torch.tensor(weather["longitude"].values),
            (datetime.datetime(2002, 10, 1, 6),),
            (500, 850),
        ),
    )
    with torch.no_grad():
        expected = network(batch)
    found = forecaster(weather)
    np.testing.assert_allclose(tensor(found["t2m"]), expected.surf_vars["2t"][0, 0], rtol=1e-4)
    np.testing.assert_allclose(
        tensor(found["geopotential"]), expected.atmos_vars["z"][0, 0], rtol=1e-4
    )


def test_a_grid_with_both_poles_keeps_its_rows(network, weather, static):
    rows = {"latitude": np.linspace(90, -90, 33)}
    weather, static = (
        ds.sel(rows, method="nearest").assign_coords(rows) for ds in (weather, static)
    )
    found = xdef.adapters.from_aurora(network, static)(weather)["t2m"]
    np.testing.assert_array_equal(found[-1], found[-2])
    assert not np.array_equal(found[0], found[1])
