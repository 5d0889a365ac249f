"""What earlier releases wrote, and what programs written against them call. Only ever add here."""

import functools
import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xdef
from tests import world
from tests.helpers import assert_same
from xdef._commands import parser

V1 = Path(__file__).parent / "formats" / "v1"
V2, V3 = V1.with_name("v2"), V1.with_name("v3")
REQUEST = {"steps": 3, "members": 3, "init": ["2002-10-25", "2002-10-26"], "seed": 1}


@pytest.mark.parametrize(
    "perturber", ["diffusion", "paper", "none", "gaussian", "spectral", "bred", "lagged"]
)
def test_a_version_1_model_gives_its_saved_outputs(pair, perturber):
    saved = xr.load_dataset(V1 / "outputs.nc", decode_timedelta=True).sel(perturber=perturber)
    assert_same(pair.defens.rollout(2, 2, model=V1 / "model", perturber=perturber, seed=1), saved)


def test_a_version_2_model_gives_its_saved_outputs():
    """It has noise for missing scales and fields, rain treated at the output, and a mask."""
    state = xr.load_dataset(V2 / "state.nc")
    fc = state.defens.rollout(5, 2, model=V2 / "model", forecaster=world.FORECASTER, seed=1)
    assert_same(fc, xr.load_dataset(V2 / "outputs.nc", decode_timedelta=True))


@pytest.mark.parametrize("perturber", ["diffusion", "gaussian"])
def test_a_version_3_model_gives_its_saved_outputs(perturber):
    """It has error sequences, a systematic error, subgrid noise, scattered rain and a mask."""
    options = {"model": V3 / "model", "forecaster": world.FORECASTER, "perturber": perturber}
    fc = xr.load_dataset(V2 / "state.nc").defens.rollout(5, 2, seed=1, **options)
    saved = xr.load_dataset(V3 / "outputs.nc", decode_timedelta=True).sel(perturber=perturber)
    assert_same(fc, saved)
    assert xdef.load_model(V3 / "model").report["tp"].notnull().all()


def test_a_version_1_model_saved_again_is_the_same_model(pair, tmp_path):
    old = xdef.load_model(V1 / "model")
    old.save(tmp_path / "model")
    forecasts = [
        pair.defens.rollout(5, 2, model=each, seed=1) for each in (old, tmp_path / "model")
    ]
    xr.testing.assert_identical(*forecasts)
    assert old.spread_skill["field"].values.tolist() == ["median"]
    assert not old.report.data_vars and "not measured" in old.report.attrs["comment"]


def test_a_version_1_store_opens_whole_and_is_reproduced(pair):
    stored = xdef.open_dataset(V1 / "forecast.zarr")
    again = xr.load_dataset(V1 / "states.nc").defens.rollout(model=V1 / "model", **REQUEST)
    assert_same(stored, again)
    for name in again.coords:
        xr.testing.assert_identical(stored[name], again[name])
    assert stored.attrs["model_hash"] == again.attrs["model_hash"]
    assert stored.defens.score(pair)["count"].values.tolist() == [2, 2, 2]


def test_an_unfinished_version_1_store_resumes(tmp_path):
    """Its initial states are the fixture's own, since a remapping may differ in its last bit."""
    store = shutil.copytree(V1 / "unfinished.zarr", tmp_path / "fc.zarr")
    states = xr.load_dataset(V1 / "states.nc")
    resumed = states.defens.rollout(model=V1 / "model", store=store, **REQUEST)
    assert_same(resumed, xr.open_zarr(V1 / "forecast.zarr"))


@pytest.mark.parametrize("name", ["unfinished.zarr", "forecast.nc"])
def test_a_store_of_a_packaged_model_goes_on_with_the_calibration_that_it_had(sim, name, tmp_path):
    written = shutil.copytree(V1.with_name("v1-speedy"), tmp_path / "written")
    request = {"model": "speedy", "seed": 1, "save_every": 2, "variables": ["tp"], "batch_size": 1}
    run = functools.partial(sim.isel(time=0).defens.rollout, 2, 2, **request)
    then = xr.load_dataset(written / "forecast.nc", decode_timedelta=True).to_dataarray()
    np.testing.assert_allclose(run(store=written / name).to_dataarray(), then, atol=1e-6)
    anew = run(store=written / name, overwrite=True).to_dataarray()
    np.testing.assert_array_equal(anew, run().to_dataarray())
    assert abs(anew.values - then.values).max() > 1e-3


def public_interface():
    """Each public name with its arguments, and each command with its flags."""
    forecast = xr.Dataset().defens
    owners = {"xdef": xdef, "xdef.metrics": xdef.metrics, "xdef.adapters": xdef.adapters}
    owners |= {"defens": type(forecast), "defens.plot": type(forecast.plot), "Model": xdef.Model}
    for prefix, owner in owners.items():
        for name in getattr(owner, "__all__", [name for name in dir(owner) if name[0] != "_"]):
            value = getattr(owner, name)
            yield f"{prefix}.{name}"
            if inspect.isfunction(value) or value is xdef.Forecaster:
                for place, each in enumerate(inspect.signature(value).parameters.values()):
                    position = "*" if each.kind is each.KEYWORD_ONLY else place
                    yield f"{prefix}.{name} {position} {each.replace(annotation=each.empty)}"
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        yield from (f"xdef {name} {flag}" for flag in command._option_string_actions)


def test_the_released_interface_is_kept():
    released = set(Path(__file__).with_name("released_interface.txt").read_text().splitlines())
    assert len(released) > 300
    assert released - set(public_interface()) == set()
