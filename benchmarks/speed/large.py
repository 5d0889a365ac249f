"""xdef's own cost on a state of 65 fields, in a process of its own. Prints its figures as JSON.

`function`, `module` and `noise` step a forecaster that does nothing at 0.25°. `fit DAYS` calibrates
one at 1°. All of the weather is generated.
"""

import json
import sys
import warnings
from dataclasses import replace

import dask.array
import numpy as np
import pandas as pd
import torch
import xarray as xr

import xdef
from benchmarks.speed.timing import fastest, resident_megabytes
from xdef._model import parts_of
from xdef._models.config import Coverage, ScoredField
from xdef._models.noise import Spectra
from xdef._packing.layout import Layout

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


def with_noise_on_every_field(ds):
    """The starter, as if calibrated for this grid. The spectra's values do not change the time."""
    parts = parts_of("starter")
    layout, calibration = Layout.infer(ds, parts.config.step), parts.config.calibration
    spectra = Spectra(len(NAMES), layout.grid)
    spectra.missing.correlation = torch.eye(len(NAMES))
    for buffer in (spectra.missing.deviation, spectra.missing.zonal, spectra.missing.meridional):
        buffer.fill_(1e-2)
    tuning = replace(calibration.tunings["diffusion"], missing=dict.fromkeys(NAMES, (1.0,)))
    coverage = Coverage(layout.grid, tuple(map(ScoredField, layout.channels)), ())
    calibration = replace(
        calibration, tunings={"diffusion": tuning}, lead_hours=(6.0,), coverage=coverage
    )
    config = replace(parts.config, calibration=calibration)
    return xdef.Model(replace(parts, config=config, spectra=spectra))


def member_step(run, state, repeats=3):
    """Its seconds, those of one copy of the state, and the peak of a rollout in states."""
    before = resident_megabytes("VmRSS")
    run(LONG, LONG)
    peak = (resident_megabytes() - before) / (state.nbytes / 2**20)
    runs = {steps: lambda steps=steps: run(steps, 1) for steps in (SHORT, LONG)}
    times = fastest(runs | {"copy": state.copy}, repeats=repeats)
    return [(times[LONG] - times[SHORT]) / (LONG - SHORT), times["copy"], peak]


def stepping(kind):
    ds = weather(0.25).compute(scheduler="synchronous")
    model = with_noise_on_every_field(ds) if kind == "noise" else xdef.load_model("starter")
    module = xdef.adapters.from_torch(torch.nn.Identity(), NAMES, latitude="descending")
    options = {"model": model, "forecaster": module if kind == "module" else still}
    weather(2).defens.rollout(1, 1, **options)  # loads what the first rollout loads

    def run(steps, save_every):
        ds.defens.rollout(steps, 1, save_every=save_every, **options)

    # On a virtual machine, one slow allocation of memory outweighs many quick steps.
    return member_step(run, ds.to_dataarray().values, repeats=3 if kind == "noise" else 10)


def fitting(days):
    ds = weather(1, 4 * int(days))
    xdef.fit(ds, forecaster=still, grid="64x32", budget=300, config={"denoiser": {"steps": 20}})
    return resident_megabytes()


if __name__ == "__main__":
    warnings.simplefilter("ignore", xdef.XdefWarning)  # the starter is calibrated for another
    kind, *arguments = sys.argv[1:]
    print(json.dumps(fitting(*arguments) if kind == "fit" else stepping(kind)))
