"""The starter's forecaster under xdef and under earth2studio. Prints the seconds of each."""

import json
import tempfile

import numpy as np
import pandas as pd
import torch
from earth2studio import run
from earth2studio.io import ZarrBackend
from earth2studio.models.px import Persistence
from earth2studio.perturbation import Gaussian
from earth2studio.utils.cupy import from_torch
from loguru import logger

import xdef
from benchmarks.speed.timing import MEMBERS, STEPS, fastest, state
from xdef._model import parts_of
from xdef._rollout.stepper import StepContext, UNetStepper

logger.remove()
model, ds = xdef.load_model("starter"), state()
stepper = UNetStepper(parts_of(model))
fields = ds.defens.perturb(1, model=model, perturber="none").isel(member=0).reset_coords(drop=True)
fields = (
    fields.to_dataarray()
    .rename(latitude="lat", longitude="lon")
    .expand_dims(time=ds["time"].values)
)


class Starter(Persistence):
    """Persistence has all of the protocol, so only its arithmetic is replaced."""

    @torch.inference_mode()
    def _forward(self, x):
        values, _ = x.e2s.to_torch()
        time = pd.Timestamp(x["time"].values[0] + x["lead_time"].values[-1])
        return from_torch(
            stepper(values[:, 0], StepContext(time, ()))[:, None, None], self.output_coords(x)
        )

    def step(self, y, state):
        return self._forward(y), None


def theirs(batch_size):
    prognostic = Starter(
        list(model.channels), {name: fields[name].values for name in ("lat", "lon")}
    )
    noise = Gaussian(torch.tensor([100.0, 1.0])[:, None, None])
    with tempfile.TemporaryDirectory() as folder:
        io = ZarrBackend(f"{folder}/fc.zarr")
        run.ensemble(
            ds["time"].values,
            STEPS,
            MEMBERS,
            prognostic,
            lambda *_, **__: fields,
            io,
            noise,
            batch_size,
            verbose=False,
        )
        assert np.isfinite(io["z500"][-1]).all()


def ours():
    with tempfile.TemporaryDirectory() as folder:
        options = {"perturber": "gaussian", "when": "initial", "include_initial": True}
        ds.defens.rollout(STEPS, MEMBERS, model=model, store=f"{folder}/fc.zarr", **options)


times = fastest({"ours": ours, "16": lambda: theirs(16), "all": lambda: theirs(None)}, repeats=2)
print(json.dumps([times.pop("ours"), min(times.values())]))
