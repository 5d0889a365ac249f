"""One training step of each of the paper's networks at full size: `make paper-step`.

The 85 channels hold random numbers, since only sizes and times are measured. It takes 12 GB.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr

from benchmarks.publish import publish, table
from xdef._conventions import variables
from xdef._conventions.coordinates import Horizontal
from xdef._core.grid import Grid
from xdef._training.data import cache_states
from xdef._training.initialisation import untrained_model
from xdef._training.plan import FitPlan
from xdef._training.processes import ProcessGroup
from xdef._training.settings import resolve
from xdef._training.stages import WindowSampler, plan_stages
from xdef._training.training_loop import BatchLoader, StageTrainer

settings = resolve(None, preset="paper")
grid, rng = Horizontal.of(Grid.equiangular(64, 32)), np.random.default_rng(0)
ds = xr.Dataset(coords={"time": pd.date_range("2020", periods=120, freq="6h"), **grid.coords})
for name in settings.variables:
    variable, level = variables.resolve(name)
    typical = np.mean(variables.plausible_mean(variable.channel(level)) or 0) or 1
    ds[name] = ("time", *grid.dims), typical * rng.normal(1, 0.01, (120, 32, 64)).astype("float32")
for name in ("lsm", "orography", "lai", "albedo"):
    ds[name] = grid.dims, rng.random((32, 64))

plan, rows = FitPlan.of(settings, ds, None, None, None), []
with tempfile.TemporaryDirectory() as folder:
    series = cache_states(plan.training, Path(folder), "training", False)
    first = series.read(0)
    model = untrained_model(plan, plan.training, series)
    windows = WindowSampler.for_model(model, [series], 0)
    group = ProcessGroup(0, 1, torch.device("cpu"))
    for loss, stage, own in plan_stages(model, windows, settings, False):
        before = loss.network.network.head.weight.clone()
        start, one = time.perf_counter(), replace(stage, steps=1, batch_size=1, rate_factors=(1, 1))
        (share,) = BatchLoader(windows, loss, one, 0, group).batches(range(1))
        StageTrainer(loss, one, own, group).step(share)
        taken = time.perf_counter() - start
        assert not torch.equal(before, loss.network.network.head.weight)
        parameters = sum(weight.numel() for weight in loss.network.parameters())
        rows.append([stage.name, f"{parameters / 1e6:.0f} M", f"{taken:.1f} s"])

model.freeze()
state, forcings = torch.from_numpy(first), torch.zeros(1, len(model.config.forcings), 32, 64)
for line, evaluate in zip(
    rows,
    (
        lambda: model.forecaster(state, forcings, None),
        lambda: model.denoiser(torch.randn_like(state), 1.0),
    ),
    strict=True,
):
    start = time.perf_counter()
    evaluate()
    line.append(f"{time.perf_counter() - start:.1f} s")
assert (len(model.channel_names), len(model.config.forcings)) == (85, 11)
publish(
    "performance.md",
    "paper step",
    table(["Network", "Parameters", "A training step of one sample", "An evaluation"], rows),
)
