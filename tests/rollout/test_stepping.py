"""What a function may do besides map states to states: outputs, forcings and a state of its own."""

import threading
import time

import dask
import distributed
import numpy as np
import pytest
import torch
import xarray as xr

import xdef
from tests.contract import with_attrs
from tests.helpers import QUICK, assert_same, refuses
from xdef._commands import main

INIT = np.datetime64("2002-10-09", "ns")
STEP = np.timedelta64(6, "h")


@pytest.fixture
def run(pair):
    def rollout(forecaster, steps=3, members=2, ds=pair, **options):
        defaults = {"perturber": "none", "init": INIT, "model": "starter", "seed": 0}
        return ds.defens.rollout(steps, members, forecaster=forecaster, **(defaults | options))

    return rollout


@pytest.fixture
def sea(pair):
    """In degrees Celsius, north first, with land. It is the number of steps since the start."""
    steps = (pair["time"] - INIT) / STEP
    field = (xr.zeros_like(pair["t850"]) + steps).where(pair["longitude"] < 300)
    field = with_attrs(field, units="degC").rename("sst")
    return field.rename(latitude="lat").sortby("lat", ascending=False).to_dataset()


def raining(ds):
    rain = with_attrs(xr.ones_like(ds["t850"]) * (ds["member"] + 2))
    cloud = xr.concat([rain, 2 * rain], xr.DataArray([300, 700], dims="level"))
    cloud["level"].attrs["units"] = "hPa"
    return ds.assign(tp=rain.assign_attrs(units="mm"), cloud=cloud, kept=ds["z500"] + 1, note=1)


@pytest.mark.parametrize("options", [{}, {"lazy": True}, {"store": "fc.zarr"}])
def test_fields_that_a_function_only_returns_are_kept(run, pair, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fc = run(raining, include_initial=True, batch_size=1, **options)
    assert list(fc) == ["z500", "t850", "tp", "cloud300", "cloud700", "kept"]
    assert fc["tp"].attrs["units"] == "mm"
    assert fc["tp"].isel(lead=0).isnull().all()
    np.testing.assert_array_equal(fc["z500"][1, 0], pair["z500"].sel(time=INIT))
    np.testing.assert_allclose(fc["tp"][:, 1:, 5, 5], [[2] * 3, [3] * 3], rtol=1e-6)
    np.testing.assert_array_equal(
        fc[["cloud300", "cloud700"]].to_dataarray()[:, 1, -1, 0, 0], [3, 6]
    )
    np.testing.assert_array_equal(fc["kept"][:, 1:], fc["z500"][:, 1:] + 1)


def test_outputs_can_be_chosen_and_cost_no_step_in_memory(run):
    calls = []
    fc = run(lambda ds: calls.append(1) or raining(ds), variables=["tp"])
    assert list(fc) == ["tp"] and len(calls) == 3
    with refuses("step 2 .*its output lacks tp, which its first step gave"):
        run(lambda ds: raining(ds) if ds["time"] == INIT else ds)
    with pytest.warns(xdef.XdefWarning, match="soil is left out, since it varies along layer"):
        run(lambda ds: ds.assign(soil=ds["t850"].expand_dims(layer=4)))


def warmed_by_the_sea(ds):
    return ds.assign(t850=ds["t850"] + ds["sst"].fillna(0))


def test_a_step_gets_the_forcings_of_its_input_times(run, pair, sea):
    fc = run(warmed_by_the_sea, 4, forcings=sea.sel(time=slice(INIT, INIT + 3 * STEP)))
    change = fc["t850"][0] - pair["t850"].sel(time=INIT)
    np.testing.assert_allclose(change[:, 3, 0], [0, 1, 3, 6], atol=1e-4)
    assert not change[:, :, -1].any() and "sst" not in fc
    assert "sst: prescribed" in fc.attrs["forcings"] and "forcings" not in run(raining).attrs

    def two(ds):
        assert ds["sst"].attrs["units"] == "degC"
        np.testing.assert_allclose(ds["sst"][:, 0, 0], (ds["time"] - INIT) / STEP, atol=1e-4)
        return ds.isel(time=-1)

    assert run(xdef.Forecaster(two, history=2), forcings=sea).sizes["lead"] == 3


def test_forcings_replace_the_datas_own_field_and_may_be_constant(run, pair, sea):
    ds = pair.assign(sst=(xr.zeros_like(pair["t850"]) + 290).assign_attrs(units="K"))
    fc = run(warmed_by_the_sea, ds=ds, forcings=sea["sst"].sel(time=INIT + 2 * STEP, drop=True))
    change = fc["t850"][0] - pair["t850"].sel(time=INIT)
    np.testing.assert_allclose(change[:, 3, 0], [2, 4, 6], atol=1e-4)


def test_bad_forcings_are_refused_before_any_step(run, pair, sea, tmp_path):
    with refuses("forcings lack 2002-10-09T12:00, at which a step starts"):
        run(lambda ds: 1 / 0, forcings=sea.drop_sel(time=INIT + 2 * STEP))
    with refuses("forcings go with forecaster="):
        run(None, forcings=sea)
    with refuses("leaves none to forecast"):
        run(raining, forcings=pair)
    with refuses("sst is all NaN at 2002-10-09T06:00"):
        run(warmed_by_the_sea, forcings=sea.where(sea["time"] != INIT + STEP))
    run(warmed_by_the_sea, forcings=sea, store=tmp_path / "fc.zarr")
    with refuses("different request", FileExistsError):
        run(
            warmed_by_the_sea,
            forcings=sea.copy(data={"sst": sea["sst"] + 1}),
            store=tmp_path / "fc.zarr",
        )


def test_fit_and_the_commands_take_forcings(pair, sea, tmp_path):
    sea = sea.copy(data={"sst": sea["sst"] / 1000})
    sea.to_netcdf(tmp_path / "sea.nc")
    model = xdef.fit(pair, forecaster=warmed_by_the_sea, forcings=sea, config=QUICK, progress=False)
    model.save(tmp_path / "model")
    command = ["forecast", tmp_path / "pair.nc", "--model", tmp_path / "model"]
    command += ["--out", tmp_path / "fc"]
    command += ["--forecaster", f"{__name__}:WARMED", "--forcings", tmp_path / "sea.nc"]
    pair.drop_encoding().to_netcdf(tmp_path / "pair.nc")
    assert main([*map(str, command), "--steps", "2", "--init", "2002-10-09", "--seed", "0"]) == 0
    options = {"model": model, "forecaster": WARMED, "forcings": sea, "init": INIT, "seed": 0}
    assert_same(xr.open_zarr(tmp_path / "fc"), pair.defens.rollout(2, 16, **options))


WARMED = xdef.Forecaster(warmed_by_the_sea)


def accelerating(ds, speed):
    speed = (ds["member"] + 1 if speed is None else speed) * 2
    return ds.assign(t850=ds["t850"] + speed), speed


@pytest.mark.parametrize("options", [{}, {"batch_size": 1, "lazy": True}])
def test_a_function_may_carry_a_state_for_its_members(run, pair, options):
    fc = run(xdef.Forecaster(accelerating, carries_state=True), **options)
    change = (fc["t850"] - pair["t850"].sel(time=INIT))[:, :, 0, 0]
    np.testing.assert_allclose(change, [[2, 6, 14], [4, 12, 28]], atol=1e-4)
    with refuses("must return a Dataset and that state"):
        run(xdef.Forecaster(lambda ds, _: ds, carries_state=True))


@pytest.mark.parametrize("options", [{}, {"batch_size": 1}, {"batch_size": 1, "lazy": True}])
def test_a_forecaster_that_discards_the_perturbation_is_named_once(run, pair, options):
    normal = pair.mean("time")
    forgetful = xdef.Forecaster(lambda ds: normal + 0.01 * (ds - normal), name="forgetful")
    with pytest.warns(xdef.XdefWarning, match="forgetful .* discards.*at most 1%") as caught:
        run(forgetful, members=4, perturber="paper", init=[INIT, INIT + STEP], **options).compute()
    assert len(caught) == 1
    run(forgetful, guidance=1.0, perturber=lambda state, context: state)


def test_so_is_one_that_reads_its_input_only_once(run):
    def native(ds, state):
        state = (ds if state is None else state).roll(longitude=1)
        return state, state

    with pytest.warns(xdef.XdefWarning, match="discards the perturbation after its first step"):
        run(xdef.Forecaster(native, carries_state=True), perturber="paper")
    run(xdef.Forecaster(accelerating, carries_state=True), perturber="paper")


def test_a_function_that_reuses_its_buffers_is_safe(run, pair):
    kept = {}

    def thrifty(ds):
        for name in ds:
            kept.setdefault(name, ds[name].isel(time=1).copy()).values[:] = ds[name].mean("time")
            ds[name].values[:] = np.nan
        return xr.Dataset(kept)

    fc = run(xdef.Forecaster(thrifty, history=2), 2)
    before, now = (pair["t850"].sel(time=moment) for moment in (INIT - STEP, INIT))
    np.testing.assert_allclose(
        fc["t850"][0], [(before + now) / 2, (before + 3 * now) / 4], atol=1e-4
    )


def test_the_states_that_a_function_keeps_are_not_overwritten(run, pair):
    kept = []
    run(lambda ds: kept.append(ds["t850"].values[0, 3]) or ds + 1, 6)
    change = np.array(kept) - pair["t850"].sel(time=INIT).values[3]
    np.testing.assert_allclose(change.mean(1), range(6), atol=1e-3)


def test_calls_never_overlap(run):
    running, most = [], []

    class Slow(torch.nn.Module):
        def forward(self, state):
            running.append(1)
            time.sleep(0.01)
            most.append(len(running))
            running.pop()
            return state

    fc = run(xdef.adapters.from_torch(Slow(), ["z500", "t850"]), 2, 8, batch_size=1, lazy=True)
    with dask.config.set(scheduler="threads", num_workers=8):
        fc.compute()
    assert max(most) == 1 and len(most) == 16


class Unpicklable:
    def __init__(self):
        self.handle = threading.Lock()

    def __call__(self, ds):
        return raining(ds.roll(longitude=1))


UNPICKLABLE = Unpicklable()


def test_a_forecaster_that_cannot_be_pickled_runs_on_a_cluster_by_name(run, tmp_path):
    name, expected = f"{__name__}:UNPICKLABLE", run(UNPICKLABLE)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.Client(n_workers=1, **options):
        with refuses('cannot be pickled.*forecaster="module:name"'):
            run(UNPICKLABLE, store=tmp_path / "fc.zarr")
        xr.testing.assert_equal(run(name, store=tmp_path / "fc.zarr").compute(), expected)
        xr.testing.assert_equal(run(name, lazy=True).compute(), expected)


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_a_client_without_a_gpu_may_ask_for_one(run):
    fc = run(None, 1, 100, lazy=True, device="cuda")
    assert len([key for key in fc["z500"].data.dask if "_block" in str(key)]) == 2
    with refuses("Cannot use the device 'cuda'"):
        fc.compute()
