"""Nothing is copied to the device, or read back from it, at each step.

Torch's meta device stands in for a GPU. Its tensors hold no values, so reading one back fails.
"""

import pickle
import sys
from unittest import mock

import pytest
import torch
import xarray as xr
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import xdef
from tests.contract import with_attrs
from xdef._rollout.perturbation_check import PerturbationCheck
from xdef._rollout.planning import Request, plan
from xdef._rollout.writer import BlockWriter
from xdef._training.calibration.days import CalibrationDays
from xdef._training.calibration.spectra import SpectrumSums
from xdef._training.calibration.trials import Scorer

INIT = "2002-10-09"


class Uploads(TorchDispatchMode):
    """Notes each operation that takes a tensor of the CPU, and gives one of the meta device."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        inputs = [each for each in tree_leaves((arguments, options)) if torch.is_tensor(each)]
        is_on_device = any(getattr(each, "is_meta", False) for each in tree_leaves(result))
        if is_on_device and any(each.is_cpu and each.ndim for each in inputs):
            self.operations.append(str(function))
        return result


@pytest.fixture
def uploads(monkeypatch):
    """Runs a block as a store does, up to its writer, and returns the uploads after lead one."""

    def count(ds, **options):
        job = plan(ds, Request(6, 2, init=INIT, device="meta", **options))
        counter, before_each_lead = Uploads(), []

        def add(writer, fields, rows, lead):
            assert fields.is_meta
            before_each_lead.append(len(counter.operations))

        monkeypatch.setattr(BlockWriter, "add", add)
        arrays, share = [None] * len(job.shapes), job.core_share(1)
        with counter:
            job.runner.fill(job.initial_conditions(0), range(2), arrays, (slice(0, 2),), share)
        assert len(before_each_lead) == 6 and before_each_lead[0] > 0
        return counter.operations[before_each_lead[0] :]

    return count


def test_a_models_own_forecaster(uploads, sim):
    selection = {"variables": ["t850", "tp", "z500"], "region": "europe"}
    assert uploads(sim, model="speedy", perturber="none", **selection) == []


@pytest.mark.parametrize("sea_varies", [True, False])
def test_a_network_with_forcings_and_constants_and_its_own_orientation(uploads, pair, sea_varies):
    land = with_attrs(xr.zeros_like(pair["t850"].isel(time=0, drop=True)), units="1")
    sea = with_attrs(xr.full_like(pair["t850"], 290), units="K").rename("sst")
    network = torch.nn.Sequential(torch.nn.Flatten(1, 2), torch.nn.Conv2d(8, 3, 1))
    forecaster = xdef.adapters.from_torch(
        network,
        ["t850", "z500"],
        forcings=["sst", "lsm"],
        outputs=["tp"],
        history=2,
        latitude="descending",
        std=2,
    )
    options = {"forecaster": forecaster, "perturber": "none", "model": "starter"}
    forcings = sea if sea_varies else sea.isel(time=0, drop=True)
    assert uploads(pair.assign(lsm=land), forcings=forcings, **options) == []


def test_a_worker_imports_the_forecaster_before_it_uses_the_device(pair, tmp_path, monkeypatch):
    (tmp_path / "imported_late.py").write_text("def still(ds): return ds")
    monkeypatch.setattr(sys, "path", list(sys.path))
    request = Request(1, 1, forecaster=f"{tmp_path}/imported_late.py:still", perturber="none")
    job = plan(pair, request)
    sent = pickle.dumps(job.runner)
    del sys.modules["imported_late"]
    was_imported = []

    def choose_device(device):
        was_imported.append(sys.modules.pop("imported_late", None) is not None)
        return torch.device("cpu")

    monkeypatch.setattr("xdef._rollout.runner.choose_device", choose_device)
    pickle.loads(sent).unperturbed_step(job.initial_conditions(0), 0)
    assert was_imported == [True]


@pytest.mark.parametrize("perturber", ["diffusion", "spectral", "gaussian", "bred"])
def test_a_calibrated_models_noise(uploads, sim, perturber):
    assert uploads(sim, model="speedy", perturber=perturber, control=True) == []


def test_subgrid_noise_and_the_projection_onto_a_coarser_model(uploads, pair, monkeypatch):
    monkeypatch.setattr("xdef._training.calibration.errors.MAX_VALUES", 2**14)
    network = torch.nn.Conv2d(2, 2, 1, groups=2, bias=False)
    torch.nn.init.ones_(network.weight)
    forecaster = xdef.adapters.from_torch(network, ["t850", "z500"])
    config = {"preset": "tiny", "denoiser": {"steps": 1}, "variables": ["z500"], "grid": "16x8"}
    model = xdef.fit(pair, forecaster=forecaster, config=config, budget=60, progress=False)
    monkeypatch.setattr(PerturbationCheck, "_compare", lambda *_: None)  # reads once a forecast
    assert uploads(pair, model=model, forecaster=forecaster) == []


def test_calibration_scores_and_transforms_on_the_device_without_reading_back(sim):
    job = plan(sim, Request(1, 2, init=INIT, model="speedy"))
    days, meta = CalibrationDays(job.inputs, mock.Mock()), torch.device("meta")
    scorer, sums = Scorer(days, meta), SpectrumSums(12, days.grid, meta)
    states, truth = [torch.empty(2, 12, 32, 64, device=meta)], torch.empty(12, 32, 64, device=meta)
    with Uploads() as counter:
        assert scorer.scores(states, truth).shape == (4, 12)
        sums.add(slice(0, 12), truth, truth.isfinite())
    assert counter.operations == []
