"""The job of `large.py` under earth2studio: `DEGREES plain`, or `DEGREES noise` for each step."""

import json
import sys

from earth2studio import run
from earth2studio.io import KVBackend
from earth2studio.models.px import Persistence
from earth2studio.perturbation import Gaussian
from loguru import logger

from benchmarks.speed.large import LONG, NAMES, member_step, weather

logger.remove()
ds = weather(float(sys.argv[1])).compute(scheduler="synchronous")
fields = ds.to_dataarray("name").stack(variable=["name", "level"], create_index=False)
fields = fields.reset_coords(drop=True).assign_coords(variable=NAMES)
fields = fields.transpose("time", "variable", "lat", "lon").copy()
model = Persistence(NAMES, {name: fields[name].values for name in ("lat", "lon")})
if sys.argv[2] == "noise":
    model.front_hook = Gaussian(1e-4)


def forecast(steps, _):
    """It has no way to keep only some leads, so its peak includes them all."""
    times, source = ds["time"].values, lambda *_, **__: fields
    run.ensemble(times, steps, 1, model, source, KVBackend(), Gaussian(1e-4), verbose=False)


print(json.dumps(member_step(forecast, fields.values, LONG)))
