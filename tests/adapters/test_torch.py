import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import xarray as xr

import xdef
from tests.contract import AdapterContract, stepper_of, with_attrs
from tests.helpers import QUICK, refuses
from xdef._rollout.stepper import StepContext

SCALES = {"mean": [53000, 270], "std": [3000, 15]}


class Northward(torch.nn.Module):
    """Adds a tenth of the difference to the row before, so that the rows' order matters."""

    def forward(self, x):
        return 0.1 * (torch.cat([x[..., :1, :], x[..., :-1, :]], -2) - x)


@pytest.fixture
def weather(pair):
    return pair.isel(time=slice(3))


class TestModule(AdapterContract):
    @pytest.fixture
    def forecaster(self):
        return xdef.adapters.from_torch(Northward(), ["z500", "t850"], residual=True, **SCALES)


class TestExportedProgramWithHistory(AdapterContract):
    @pytest.fixture(scope="class")
    @staticmethod
    def forecaster():
        class Mean(torch.nn.Module):
            def forward(self, x):
                return x.mean(1)

        batch = {0: torch.export.Dim("batch")}
        program = torch.export.export(
            Mean(), (torch.zeros(2, 2, 2, 32, 64),), dynamic_shapes=(batch,)
        )
        return xdef.adapters.from_torch(program, ["z500", "t850"], history=2, **SCALES)


@pytest.mark.parametrize(("latitude", "shift"), [("ascending", 1), ("descending", -1)])
def test_normalisation_residual_and_latitude_order(weather, latitude, shift):
    forecaster = xdef.adapters.from_torch(
        Northward(), ["t850", "z500"], mean=3, std=[2, 9], residual=True, latitude=latitude
    )
    last = weather["t850"][-1]
    expected = last + 0.1 * (last.shift(latitude=shift).fillna(last) - last)
    np.testing.assert_allclose(forecaster(weather)["t850"], expected, rtol=1e-6)


def test_singular_vectors_pass_through_a_module(pair):
    forecaster = xdef.adapters.from_torch(Northward(), ["z500", "t850"], residual=True, **SCALES)
    model = xdef.fit(
        pair,
        forecaster=forecaster,
        config=QUICK | {"calibration": {"perturbers": ["singular"]}},
        progress=False,
    )
    perturbed = pair.defens.perturb(3, model=model, forecaster=forecaster, perturber="singular")
    assert perturbed["z500"].std("member").mean() > 1


class Of(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def run(ds, function, channels, steps=1, rollout=None, **options):
    forecaster = xdef.adapters.from_torch(Of(function), channels, **options)
    fc = ds.defens.rollout(steps, 2, forecaster=forecaster, perturber="none", **rollout or {})
    return fc.isel(member=1)


@pytest.mark.parametrize("residual", [False, True])
def test_fields_that_it_only_gives_are_kept(weather, residual):
    def warmer_and_wet(x):
        return torch.cat([torch.ones_like(x) if residual else x + 1, x], 1)

    scales = {"mean": [270, 0.001], "std": [10, 0.001], "residual": residual}
    fc = run(weather, warmer_and_wet, "t850", 2, outputs="tp06", **scales)
    np.testing.assert_allclose(fc["t850"][1], weather["t850"][-1] + 20, rtol=1e-6)
    rain = (weather["t850"][-1] + 10 - 270) / 1e4 + 0.001
    np.testing.assert_allclose(fc["tp06"][1], rain.clip(min=0), atol=1e-7)
    assert (fc["tp06"].units, fc["tp06"].accumulation_period) == ("m", "6h")


def test_forcings_come_at_the_input_times_and_in_the_networks_units(pair):
    celsius = xr.zeros_like(pair["t850"]) + xr.DataArray(np.arange(124) / 4, dims="time")
    sea = celsius.rename("sea_surface_temperature").assign_attrs(units="degC")
    ds = pair.assign(lsm=with_attrs(xr.full_like(pair["t850"][0], 50).drop_vars("time")))
    rollout = {"forcings": sea, "init": pair["time"][4]}
    # As a channel, the network's own forecast of it is set aside.
    fc = run(ds, lambda x: x[:, 0, [0, 0]], ["sst", "t850"], 2, rollout, history=2)
    assert list(fc) == ["t850"]
    np.testing.assert_allclose(fc["t850"][:, 0, 0], [273.15 + 3 / 4, 273.15 + 1], rtol=1e-6)
    fc = run(ds, lambda x: x[:, 1:2] + x[:, 2:], "t850", 2, rollout, forcings=["sst", "lsm"])
    np.testing.assert_allclose(fc["t850"][:, 0, 0], [274.65, 274.9], rtol=1e-6)
    with refuses("needs sst through the forecast"):
        run(ds.assign(sst=sea), lambda x: x[:, :1], "t850", forcings="sst")
    with refuses("takes none of the forcings"):
        run(ds, lambda x: x, "t850", 1, rollout)


def test_a_fraction_of_humidity_reaches_it_in_percent(weather):
    ds = weather.assign(r850=with_attrs(xr.full_like(weather["t850"], 0.5)))
    np.testing.assert_allclose(run(ds, lambda x: x + 10, "r850")["r850"], 0.6, rtol=1e-6)


def test_a_module_may_return_a_view_of_its_input_or_a_buffer_of_its_own(weather):
    fc = run(weather, lambda x: x[:, :1].expand_as(x), ["z500", "t850"], **SCALES)
    expected = (weather["z500"][-1] - 53000) / 3000 * 15 + 270
    np.testing.assert_allclose(fc["t850"][0], expected, rtol=1e-6)
    ones = torch.ones(2, 2, 32, 64)
    fc = run(weather, lambda x: ones, ["z500", "t850"], 2, **SCALES)
    assert (fc["t850"] == 285).all() and (ones == 1).all()
    fc = run(weather, torch.Tensor.zero_, ["z500", "t850"], residual=True, **SCALES)
    np.testing.assert_allclose(fc["t850"][0], weather["t850"][-1], rtol=1e-6)


def test_calls_never_overlap(weather):
    inside, most = [], []

    def slow(x):
        inside.append(1)
        time.sleep(0.005)
        most.append(len(inside))
        inside.pop()
        return x

    forecaster = xdef.adapters.from_torch(Of(slow), ["z500", "t850"])
    options = {"perturber": "none", "lazy": True, "batch_size": 1}
    weather.defens.rollout(2, 8, forecaster=forecaster, **options).compute(num_workers=8)
    assert most == [1] * 16


def test_a_module_is_copied_to_the_device_and_the_state_stays_there(weather):
    """The meta device stands in for a GPU: its tensors refuse to mix with the CPU's."""
    module, meta = torch.nn.Conv2d(2, 3, 1), torch.device("meta")
    options = {"latitude": "descending", "outputs": "tp", "mean": 1, "std": 2}
    forecaster = xdef.adapters.from_torch(module, ["z500", "t850"], **options)
    stepper = stepper_of(forecaster, weather)
    assert stepper.place(meta) == meta
    state = stepper(torch.zeros(1, 1, 2, 32, 64, device=meta), StepContext(None, [0]))
    assert (state.device, state.shape[1], module.weight.device.type) == (meta, 3, "cpu")
    forecaster = xdef.adapters.from_torch(module.to(meta), ["z500", "t850"], **options)
    stepper = stepper_of(forecaster, weather)
    assert stepper.place(torch.device("cpu")) == meta


def test_mistakes(weather):
    with refuses("wrap it with xdef.adapters.from_torch"):
        weather.defens.rollout(1, 1, forecaster=Northward())
    with refuses("mean has 3 values, for 2 channels"):
        xdef.adapters.from_torch(Northward(), ["z500", "t850"], mean=[1, 2, 3])
    with refuses("t850 is named twice"):
        xdef.adapters.from_torch(Northward(), ["z500", "t850"], outputs="t850")
    with refuses("takes t850 twice, as T850"):
        run(weather, None, ["t850", "T850"])
    with refuses("takes q850, msl, which the data lacks"):
        run(weather, None, ["q850", "t850", "msl"])
    with refuses(r"step 1.*returned \(1, 4096\)"):
        weather.defens.rollout(
            1,
            1,
            perturber="none",
            forecaster=xdef.adapters.from_torch(torch.nn.Flatten(), ["z500", "t850"]),
        )


@pytest.mark.parametrize("library", ["aurora", "earth2studio"])
def test_a_missing_library_is_named(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with refuses(f"needs {library}.*install", ImportError):
        getattr(xdef.adapters, f"from_{library}")(*[None] * (2 if library == "aurora" else 1))


@pytest.mark.parametrize("adapter", ["from_earth2studio", "to_earth2studio"])
def test_earth2studio_before_1_is_refused_by_its_version(adapter, monkeypatch):
    monkeypatch.setitem(sys.modules, "earth2studio", SimpleNamespace(__version__="0.18.0"))
    with refuses(r"needs earth2studio 1\.0 or later, and this is 0\.18\.0", ImportError):
        getattr(xdef.adapters, adapter)("starter")
