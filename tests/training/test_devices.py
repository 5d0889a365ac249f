"""The GPU path without a GPU: on mocks, on fake tensors, and on the meta device.

Autograd aborts on a fake GPU where torch is built without CUDA, so whole stages run on meta.
"""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.helpers import refuses
from tests.training import small
from xdef._training import processes
from xdef._training.data import cache_states
from xdef._training.initialisation import untrained_model
from xdef._training.plan import FitPlan
from xdef._training.processes import ProcessGroup
from xdef._training.settings import resolve
from xdef._training.stages import WindowSampler, plan_stages
from xdef._training.training_loop import BatchLoader, train_networks

CPU = ProcessGroup(0, 1, torch.device("cpu"))
LEARNED = {"sampler": {"conditional": "learned"}}


def prepared(data, folder, config):
    plan = FitPlan.of(resolve(small.CONFIG | config), data, None, None, None)
    series = cache_states(plan.training, folder, "training", False)
    return untrained_model(plan, plan.training, series), plan, series


@pytest.fixture
def denoising(pair, tmp_path):
    """The arguments of the denoiser's loader, but for the group."""
    model, plan, series = prepared(pair, tmp_path, LEARNED)
    windows = WindowSampler.for_model(model, [series], 0)
    loss, stage, _ = plan_stages(model, windows, plan.settings, False)[-1]
    return windows, loss, stage, 0


@pytest.fixture
def gpus(monkeypatch):
    """Four mock GPUs, of which only the third has bfloat16 in its hardware."""
    machine = SimpleNamespace(current=0, backends=[])

    @contextlib.contextmanager
    def using(device):
        before, machine.current = machine.current, device.index
        yield
        machine.current = before

    def choose(device):
        device = processes.parse_device(device)
        return torch.device("cuda", machine.current) if device == torch.device("cuda") else device

    for name, mock in {
        "is_available": lambda: True,
        "device_count": lambda: 4,
        "current_device": lambda: machine.current,
        "device": using,
        "get_device_properties": lambda index: SimpleNamespace(major=8 if index == 2 else 7),
        "_check_bf16_tensor_supported": lambda _: True,
    }.items():
        monkeypatch.setattr(torch.cuda, name, mock)
    for name, mock in {
        "init_process_group": lambda name, **_: machine.backends.append((name, machine.current)),
        "destroy_process_group": lambda: None,
        "get_rank": lambda: 6,
    }.items():
        monkeypatch.setattr(torch.distributed, name, mock)
    monkeypatch.setattr(processes, "choose_device", choose)
    return machine


@pytest.mark.parametrize(
    ("asked", "expected", "backend"),
    [
        (None, "cuda:2", ("nccl", 2)),
        ("cuda", "cuda:2", ("nccl", 2)),
        (torch.device("cuda"), "cuda:2", ("nccl", 2)),
        ("cuda:3", "cuda:3", ("nccl", 3)),
        ("cpu", "cpu", ("gloo", 0)),
    ],
)
def test_each_process_takes_its_own_gpu(gpus, monkeypatch, asked, expected, backend):
    for name, value in {"WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4", "LOCAL_RANK": "2"}.items():
        monkeypatch.setenv(name, value)
    with processes.join(asked) as group:
        assert group == ProcessGroup(6, 8, torch.device(expected))
    assert (gpus.backends, gpus.current) == ([backend], 0)


def test_more_processes_than_gpus_are_refused(gpus, monkeypatch):
    for name, value in {"WORLD_SIZE": "5", "LOCAL_WORLD_SIZE": "5", "LOCAL_RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    with refuses("runs 5 processes.*--nproc-per-node 4"), processes.join("cuda"):
        pass


@pytest.mark.parametrize(("device", "mixed"), [("cuda:2", True), ("cuda:1", False), ("cpu", False)])
def test_bfloat16_only_where_it_is_native(gpus, device, mixed):
    with processes.join(device) as group, group.precision():
        assert torch.is_autocast_enabled("cuda") == mixed
        assert not mixed or torch.get_autocast_dtype("cuda") == torch.bfloat16
        assert not torch.is_autocast_enabled("cpu")


def test_mixed_precision_learns_much_the_same(pair, monkeypatch):
    config = LEARNED | {"forecaster": {"steps": 6, "rollout_share": 0.3}, "denoiser": {"steps": 3}}
    exact = small.fit(pair, config).history
    monkeypatch.setattr(ProcessGroup, "precision", lambda _: torch.autocast("cpu", torch.bfloat16))
    mixed = small.fit(pair, config).history
    for name in exact:
        assert not mixed[name].equals(exact[name])
        np.testing.assert_allclose(mixed[name], exact[name], rtol=0.02)


class Strict(TorchDispatchMode):
    """Makes meta refuse what CUDA or Apple's MPS would, and give 1 for any value that is read."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        given = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        if func is torch.ops.aten._local_scalar_dense.default and given[0].is_meta:
            return True if given[0].dtype == torch.bool else 1.0
        if func is not torch.ops.aten.copy_.default:
            assert len({each.is_meta for each in given if each.ndim}) < 2, f"{func} mixes devices"
        result = func(*args, **(kwargs or {}))
        for each in tree_leaves(result):
            if isinstance(each, torch.Tensor) and each.is_meta:
                assert each.dtype != torch.float64, f"{func} makes float64"
        return result


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ({"forecaster": {"steps": 2, "rollout_share": 0.5}}, list(small.STEPS)),
        (LEARNED | {"forecaster": {"steps": 0}, "normalisation": "instance"}, ["denoiser"]),
    ],
)
def test_every_stage_keeps_to_its_device_and_to_float32(pair, tmp_path, config, expected):
    model, plan, series = prepared(pair, tmp_path, config | {"denoiser": {"steps": 1}})
    group = ProcessGroup(0, 1, torch.device("meta"))
    with Strict():
        trained = train_networks(model, plan, [series], series, group, tmp_path, False)
    assert [record.stage for record in trained.history] == expected
    for network in (model.forecaster, model.denoiser):
        assert all(each.is_meta for each in network.state_dict().values())


def test_batches_reach_the_gpu_through_pinned_memory(denoising, monkeypatch):
    gpu, current, pinned = torch.device("cuda:1"), threading.local(), []
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: setattr(current, "gpu", device))
    fake = FakeTensorMode(allow_non_fake_inputs=True)

    def pin(tensor):
        pinned.append(current.gpu)
        return fake.from_tensor(tensor)  # torch 2.4 would really copy a real tensor to the GPU

    monkeypatch.setattr(torch.Tensor, "pin_memory", pin)
    with fake:
        (local,) = BatchLoader(*denoising, ProcessGroup(0, 1, gpu)).batches(range(1))
    parts = [*local.batch, *local.random_inputs.values()]
    assert [part.device for part in parts] == pinned == [gpu] * 8
    assert {part.dtype for part in parts} == {torch.float32, torch.bool}


def test_the_next_batches_load_while_one_is_learnt(denoising, monkeypatch):
    submitted, submit = [], ThreadPoolExecutor.submit

    def record(pool, load, step):
        submitted.append((step, submit(pool, load, step)))
        return submitted[-1][1]

    monkeypatch.setattr(ThreadPoolExecutor, "submit", record)
    loader = BatchLoader(*denoising, CPU)
    batches = loader.batches(range(5, 1000))
    first = next(batches)
    assert [step for step, _ in submitted] == [5, 6, 7]
    assert all(future.result(timeout=60) for _, future in submitted)  # though nothing asks for them
    ahead = [first, *(next(batches) for _ in range(3))]
    batches.close()
    assert not any(thread.name.startswith("xdef-loader") for thread in threading.enumerate())
    for step, local in enumerate(ahead, 5):
        (alone,) = loader.batches(range(step, step + 1))
        assert torch.equal(local.batch.states, alone.batch.states)
        assert torch.equal(local.random_inputs["noise"], alone.random_inputs["noise"])
