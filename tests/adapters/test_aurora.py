"""Against the real Aurora code, in its small class with random weights: `make test-aurora`.

This shows that the fields reach the right places. It says nothing of Aurora's skill.
"""

import datetime

import aurora
import numpy as np
import pytest
import torch
import xarray as xr
from aurora.insolation import insolation

import xdef
from tests.contract import AdapterContract, with_attrs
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
    land = with_attrs((weather["t2m"][0] > 280).astype("float32")).drop_vars("time")
    return xr.Dataset({"lsm": land, "orography": 500 * land, "slt": 2 * land})


@pytest.fixture
def forecaster(network, static):
    return xdef.adapters.from_aurora(network, static)


class TestAurora(AdapterContract):
    pass


def tensor(array):
    return torch.tensor(array.isel(latitude=slice(None, None, -1)).values.copy())


def batch_of(weather, static, **surface):
    names = {"2t": "t2m", "10u": "u10", "10v": "v10", "msl": "msl"}
    aloft = dict(zip("ztuvq", list(weather)[:5], strict=True))
    return aurora.Batch(
        {key: tensor(weather[name])[None] for key, name in names.items()} | surface,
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


def test_a_step_is_auroras_own(network, forecaster, weather, static):
    with torch.no_grad():
        expected = network(batch_of(weather, static))
    found = forecaster(weather)
    np.testing.assert_allclose(tensor(found["t2m"]), expected.surf_vars["2t"][0, 0], rtol=1e-4)
    np.testing.assert_allclose(
        tensor(found["geopotential"]), expected.atmos_vars["z"][0, 0], rtol=1e-4
    )


def test_it_gets_only_its_own_levels(forecaster, weather):
    more = weather.isel(level=[0, 0, 1, 1]).assign_coords(level=[500, 550, 850, 875])
    xr.testing.assert_equal(forecaster(more), forecaster(weather))


def tiny(kind, **options):
    """With every weight at random, since those of LoRA and of the noise start at zero."""
    torch.manual_seed(0)
    depths = {"encoder_depths": (1, 1), "decoder_depths": (1, 1)}
    heads = {"encoder_num_heads": (2, 2), "decoder_num_heads": (2, 2), "num_heads": 2}
    model = kind(embed_dim=32, autocast=False, **depths, **heads, **options)
    for weight in model.parameters():
        weight.data += 0.05 * torch.randn_like(weight)
    return model.eval()


def rollout(model, weather, static, members=1, **options):
    forecaster = xdef.adapters.from_aurora(model, static)
    return weather.defens.rollout(3, members, forecaster=forecaster, perturber="none", **options)


def test_a_rollout_counts_its_steps_for_the_fine_tuned_weights(weather, static):
    model = tiny(
        aurora.Aurora, lora_mode="all", positive_atmos_vars=("q",), clamp_at_first_step=True
    )
    weather = weather.assign(specific_humidity=weather["specific_humidity"].clip(min=0))
    with torch.no_grad():
        *_, expected = aurora.rollout(model, batch_of(weather, static), 3)
    found = rollout(model, weather, static)["t2m"][0, -1]
    np.testing.assert_allclose(tensor(found), expected.surf_vars["2t"][0, 0], rtol=1e-5)


VERSION_1P5 = {
    "surf_vars": ("2t", "10u", "10v", "msl", "tcc", "scaled_tp_1h", "blh", "insolation"),
    "output_only_surf_vars": ("scaled_tp_1h", "blh"),
    "static_vars": ("lsm", "z", "slt"),
    "positive_atmos_vars": ("q",),
    "clamp_at_first_step": True,
}


def test_version_1p5_keeps_the_fields_that_it_only_gives(weather, static):
    model, cloud = tiny(aurora.AuroraV1p5, **VERSION_1P5), (weather["t2m"] > 280).astype("float32")
    weather = weather.assign(specific_humidity=weather["specific_humidity"].clip(min=0))
    axes = weather["latitude"].values[::-1], weather["longitude"].values
    sun = insolation(weather.indexes["time"].to_pydatetime(), *axes, enforce_2d=True)
    more = {"tcc": tensor(cloud)[None], "insolation": torch.tensor(sun).float()[None]}
    with torch.no_grad():
        *_, expected = aurora.rollout(model, batch_of(weather, static, **more), 3)
    weather = weather.assign(total_cloud_cover=(100 * cloud).assign_attrs(units="%"))
    found = rollout(model, weather, static).isel(member=0, lead=-1)
    for ours, theirs in {"t2m": "2t", "blh": "blh", "tp1h": "scaled_tp_1h"}.items():
        wanted = expected.surf_vars[theirs][0, 0].clamp(min=0 if ours == "tp1h" else -np.inf)
        np.testing.assert_allclose(tensor(found[ours]), wanted, atol=1e-3 * float(wanted.std()))
    assert (found["tp1h"].units, found["tp1h"].accumulation_period) == ("m", "1h")


def test_its_own_noise_follows_the_seed_and_the_member(weather, static):
    model = tiny(aurora.AuroraV1p5Ensemble, **VERSION_1P5)
    weather = weather.assign(tcc=xr.zeros_like(weather["t2m"]).assign_attrs(units="1"))
    whole = rollout(model, weather, static, 2, seed=1)["t2m"]
    assert whole.std("member").mean() > 0
    np.testing.assert_array_equal(rollout(model, weather, static, [1], seed=1)["t2m"][0], whole[1])


def test_a_grid_with_both_poles_keeps_its_rows(network, weather, static):
    rows = {"latitude": np.linspace(90, -90, 33)}
    weather, static = (
        ds.sel(rows, method="nearest").assign_coords(rows) for ds in (weather, static)
    )
    found = xdef.adapters.from_aurora(network, static)(weather)["t2m"]
    np.testing.assert_array_equal(found[-1], found[-2])
    assert not np.array_equal(found[0], found[1])
