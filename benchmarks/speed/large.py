"""xdef's own cost on a state of 65 fields. Each job runs in its own process, and prints JSON.

    large fit DEGREES DAYS FOLDER     fits a model to a forecaster that does nothing
    large step DEGREES MODEL KIND     times a member step of a "function" or a torch "module"
    large store DEGREES MODEL         runs a forecaster that sleeps, as if on a GPU, into a store
    large copies DEGREES              times a copy of the state

All of the weather is generated.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import torch
import xarray as xr

import xdef
from benchmarks.speed.timing import STEPS, fastest, peak_megabytes, resident_megabytes, seconds

LEVELS = np.array([50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000])
MEANS_AND_SIZES = {
    "z": (434730 * (1 - (LEVELS / 1013.25) ** 0.1903), 300),  # the standard atmosphere
    "t": (210 + 0.075 * LEVELS, 2),
    "u": (0 * LEVELS, 5),
    "v": (0 * LEVELS, 5),
    "q": (0 * LEVELS + 4e-3, 5e-4),
}
NAMES = [f"{variable}{level}" for variable in MEANS_AND_SIZES for level in LEVELS]
SHORT, LONG = 1, 5  # steps. Their difference leaves out what a rollout does once
SLEEP = 2.0  # seconds a step, at 0.25°


def weather(degrees, times=1):
    """Lazy, with latitude descending as published models have it."""
    coords = {
        "time": pd.date_range("2021-03-01", periods=times, freq="6h"),
        "level": ("level", LEVELS, {"units": "hPa"}),
        "lat": np.linspace(90, -90, round(180 / degrees) + 1),
        "lon": np.arange(0, 360, degrees),
    }
    shape, rng = (
        (times, len(LEVELS), len(coords["lat"]), len(coords["lon"])),
        dask.array.random.default_rng(0),
    )
    fields = {}
    for name, (mean, size) in MEANS_AND_SIZES.items():
        unit = rng.random(shape, "float32", chunks=(1, *shape[1:])) - 0.5
        fields[name] = list(coords), unit * size + mean.astype("float32")[:, None, None]
    return xr.Dataset(fields, coords)


def still(ds):
    return ds


def member_step(run, state, peak_steps, repeats=5):
    """Returns the seconds a step of ``run(steps, save_every)`` takes, and its peak in states."""
    peak = peak_megabytes(lambda: run(peak_steps, peak_steps)) / (state.nbytes / 2**20)
    runs = {steps: lambda steps=steps: run(steps, 1) for steps in (SHORT, LONG)}
    times = fastest(runs, repeats=repeats)
    return [(times[LONG] - times[SHORT]) / (LONG - SHORT), peak]


def copies(degrees):
    """Returns the seconds of a copy of the state into new memory, and into memory in use."""
    state = np.ascontiguousarray(weather(degrees).to_dataarray().values)
    target = state.copy()
    return list(fastest({"new": state.copy, "used": lambda: np.copyto(target, state)}, 20).values())


def fit(degrees, days, folder):
    """Returns the peak memory and the size of the model's folder, in MB, and the seconds taken."""
    ds, config = weather(degrees, 4 * int(days)), {"denoiser": {"steps": 20}}
    options = {"grid": "64x32", "budget": 300, "out": folder, "overwrite": True}
    taken = seconds(lambda: xdef.fit(ds, forecaster=still, config=config, **options))
    size = sum(path.stat().st_size for path in Path(folder).rglob("*"))
    return [resident_megabytes(), size / 2**20, taken]


def step(degrees, model, kind):
    ds = weather(degrees).compute(scheduler="synchronous")
    module = xdef.adapters.from_torch(torch.nn.Identity(), NAMES, latitude="descending")
    options = {"model": xdef.load_model(model), "forecaster": module if kind == "module" else still}
    weather(2).defens.rollout(1, 1, **options)  # loads what the first rollout loads

    def run(steps, save_every):
        ds.defens.rollout(steps, 1, save_every=save_every, **options)

    return member_step(run, ds.to_dataarray().values, STEPS)


def store(degrees, model):
    """Returns the seconds of the forecast and of its sleep, and the peak memory in states."""
    ds, pause = weather(degrees).compute(scheduler="synchronous"), SLEEP * (0.25 / degrees) ** 2

    def sleeping(state):
        time.sleep(pause)
        return state

    # The name makes it the forecaster that the model was calibrated for.
    options = {
        "model": xdef.load_model(model),
        "forecaster": xdef.Forecaster(sleeping, name="still"),
    }
    with tempfile.TemporaryDirectory() as folder:
        weather(2).defens.rollout(1, 1, store=f"{folder}/warm.zarr", **options)
        start = time.perf_counter()
        peak = peak_megabytes(lambda: ds.defens.rollout(STEPS, 1, store=f"{folder}/fc", **options))
        return [time.perf_counter() - start, STEPS * pause, peak / (ds.nbytes / 2**20)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdef.XdefWarning)  # generated weather cannot be forecast
    job, degrees, *arguments = sys.argv[1:]
    jobs = {"fit": fit, "step": step, "store": store, "copies": copies}
    print(json.dumps(jobs[job](float(degrees), *arguments)))
