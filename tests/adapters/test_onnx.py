import pickle
import sys

import distributed
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import xarray as xr

import xdef
from tests.adapters import graphs
from tests.contract import AdapterContract, stepper_of
from tests.helpers import refuses
from tests.rollout.kills import die_while_writing
from xdef.adapters import from_onnx

ALOFT, SURFACE = ["z500", "z850", "t500", "t850"], ["sp"]


@pytest.fixture
def weather(sim):
    return sim[["geopotential", "temperature", "surface_pressure"]].isel(time=slice(3))


@pytest.fixture
def pangu(tmp_path):
    return graphs.like_pangu(tmp_path / "toy.onnx", 1.001, (2, 2, 32, 64), (1, 32, 64))


def step(ds, forecaster, **options):
    fc = ds.defens.rollout(1, 1, forecaster=forecaster, perturber="none", levels="flat", **options)
    return fc.squeeze()


class TestTwoInputs(AdapterContract):
    @pytest.fixture
    def forecaster(self, pangu):
        return from_onnx(pangu, ALOFT + SURFACE)


@pytest.mark.parametrize("by_name", [False, True])
def test_each_field_goes_to_its_input_and_comes_from_its_output(weather, pangu, by_name):
    channels = {"input_surface": SURFACE, "input": ALOFT} if by_name else ALOFT + SURFACE
    outputs = {"output_surface": SURFACE, "output": ALOFT} if by_name else ()
    forecaster = from_onnx(pangu, channels, outputs=outputs, std=100)
    found, last = pickle.loads(pickle.dumps(forecaster))(weather), weather.isel(time=-1)
    assert forecaster.name == "toy"
    np.testing.assert_allclose(found["surface_pressure"], last["surface_pressure"] + 100.1, 1e-6)
    for name in ("geopotential", "temperature"):
        np.testing.assert_allclose(found[name], last[name] * 1.001, rtol=1e-6)


def test_history_forcings_outputs_row_order_and_half_precision(pair, tmp_path):
    """The graph gives its older t850 plus the forcing, and each row's number as rain."""
    path = graphs.save(
        tmp_path / "toy.onnx",
        [
            ("Gather", "state first", "older", {"axis": 1}),
            ("Gather", "sea last", "newer", {"axis": 1}),
            ("Add", "older newer", "next"),
            ("Identity", "rows", "rain"),
        ],
        {"state": ("batch", 2, 1, "y", "x"), "sea": ("batch", "history", "field", "y", "x")},
        {"next": None, "rain": (32, 64)},
        onnx.TensorProto.FLOAT16,
        first=0,
        last=1,
        rows=np.repeat(np.arange(32, dtype="float16")[:, None], 64, 1),
    )
    forecaster = from_onnx(
        path,
        {"state": "t850", "sea": "sst"},
        forcings="sst",
        outputs="tp",
        mean=[270, 280, 0],
        std=[10, 5, 0.001],
        history=2,
        latitude="descending",
    )
    sea = xr.full_like(pair["t850"], 280) + xr.DataArray(range(124), dims="time")
    fc = step(pair, forecaster, init=pair["time"][3], forcings=sea.rename("sst"))
    np.testing.assert_allclose(fc["t850"], pair["t850"][2] + 3 / 5 * 10, atol=0.05)
    np.testing.assert_allclose(fc["tp"][:, 0], np.arange(31, -1, -1) / 1000, rtol=1e-6)


def test_mistakes(weather, pangu, tmp_path, monkeypatch):
    with refuses("no ONNX file", FileNotFoundError):
        from_onnx(tmp_path / "absent.onnx", ALOFT)
    with refuses("Cannot load .*test_onnx.py"):
        from_onnx(__file__, ALOFT)
    with refuses(r"input_surface has the shape \[1, 32, 64\], which does not fit 2 fields"):
        from_onnx(pangu, [*ALOFT, "sp", "msl"])
    with refuses("Unknown input of the graph 'surface'"):
        from_onnx(pangu, {"input": ALOFT, "surface": SURFACE})
    with refuses(r"ends in \(32, 64\), and the data has 16 latitudes"):
        step(weather.isel(latitude=slice(None, None, 2)), from_onnx(pangu, ALOFT + SURFACE))
    shapes = {"a": (4, 32, 64), "b": (1, 32, 64)}
    nodes = [("Identity", "a", "c"), ("Identity", "b", "d")]
    swapped = graphs.save(tmp_path / "s.onnx", nodes, shapes, {"d": shapes["b"], "c": shapes["a"]})
    with refuses(r"outputs \(d, c\) do not hold as many"):
        from_onnx(swapped, ALOFT + SURFACE)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with refuses("needs onnxruntime.*install", ImportError):
        from_onnx(pangu, ALOFT + SURFACE)


def test_the_provider_follows_the_device(weather, pangu, monkeypatch):
    """With a mock, since no GPU is at hand."""
    forecaster, asked, real = from_onnx(pangu, ALOFT + SURFACE), [], onnxruntime.InferenceSession

    def session(path, options, providers):
        asked.append(providers[0])
        return real(path, options, providers=providers[-1:])

    monkeypatch.setattr(onnxruntime, "InferenceSession", session)
    stepper = stepper_of(forecaster, weather)
    assert stepper.place(torch.device("cuda", 1)).type == "cpu"
    with pytest.warns(xdef.XdefWarning, match="cannot use cuda:1"):
        stepper.network(torch.zeros(1, 1, 5, 32, 64))
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider"])
    stepper.place(torch.device("cuda", 2))
    with pytest.warns(xdef.XdefWarning, match="cuda:2, and has fallen back to the CPU") as caught:
        for _ in range(2):
            stepper.network(torch.zeros(1, 1, 5, 32, 64))
    assert len(caught) == 1
    assert asked == ["CPUExecutionProvider", ("CUDAExecutionProvider", {"device_id": 2})]


def test_it_runs_on_a_cluster_and_a_killed_worker_loses_nothing(weather, pangu, tmp_path):
    forecaster, store = from_onnx(pangu, ALOFT + SURFACE), tmp_path / "fc.zarr"
    forecaster(weather)  # opens a session, which cannot be pickled

    def run(**options):
        common = {"model": "starter", "perturber": "paper", "seed": 0, "batch_size": 1}
        return weather.defens.rollout(3, 6, forecaster=forecaster, **common, **options)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(die_while_writing, store, finished_blocks=2)
        found = run(store=store).compute()
    assert (tmp_path / "killed").exists()
    xr.testing.assert_allclose(found, run(), rtol=1e-6)
