"""A generated world whose forecaster is perfect but for the weather's own random kicks."""

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr

import xdef

DAYS = {"train": "/2001-01-10", "calibrate": "2001-01-11/2001-01-30"}
LATER = pd.date_range("2001-01-31", "2001-02-16", freq="30h")
STATE = ["smooth", "rough", "tracer", "sea"]
CONFIG = {
    "preset": "tiny",
    "budget": 670,
    "denoiser": {"steps": 3},
    "calibration": {"perturbers": ["diffusion"], "members": 2, "steps": 48, "evaluations": 1},
}


def drifted(values):
    return 0.9 * np.roll(values, 1, -1)


def drizzle(smooth):
    return 1e-3 * np.clip(smooth + 1, 0, None) ** 2 / 4


def forecast(ds):
    """It is not given rain, and makes too smooth a field of it."""
    dims, state = ("member", "latitude", "longitude"), {name: ds[name].values for name in STATE}
    state = {name: 0.9 * each if name == "sea" else drifted(each) for name, each in state.items()}
    rain = dims, drizzle(state["smooth"]), {"units": "m"}
    return xr.Dataset({"total_precipitation_6hr": rain} | {n: (dims, state[n]) for n in state})


FORECASTER = xdef.Forecaster(forecast, variables=STATE)


def world(regional=False, shape=(32, 64), days=50):
    rng, times = np.random.default_rng(0), pd.date_range("2001", periods=4 * days, freq="6h")
    latitude = (
        np.linspace(30, 60, shape[0]) if regional else np.linspace(-87.1875, 87.1875, shape[0])
    )
    longitude = np.arange(shape[1]) * (1 if regional else 360 / shape[1])
    fields = {}
    for name, blur in zip(STATE, (1.2, 0.4, 0.7, 0.7), strict=True):
        kicks = rng.standard_normal((len(times), *shape))
        kicks = scipy.ndimage.gaussian_filter(kicks, (0, blur, blur), mode="wrap")
        values = kicks * (0.44 / kicks.std())
        for time in range(1, len(times)):
            values[time] += 0.9 * values[time - 1] if name == "sea" else drifted(values[time - 1])
        fields[name] = values
    fields["sea"][:, 8:22, 6:30] = np.nan
    showers = np.clip(1 + rng.standard_normal(fields["smooth"].shape), 0, None)
    rain = np.clip(np.sqrt(drizzle(fields["smooth"])) * showers - 0.008, 0, None) ** 2
    dims = ("time", "latitude", "longitude")
    variables = {name: (dims, values.astype("float32")) for name, values in fields.items()}
    variables["total_precipitation_6hr"] = (dims, rain.astype("float32"), {"units": "m"})
    return xr.Dataset(variables, {"time": times, "latitude": latitude, "longitude": longitude})


def spread_skill(fc, ds):
    """By lead, from the definition."""
    area, over = np.cos(np.deg2rad(fc["latitude"])), ["init", "latitude", "longitude"]
    truth = ds[list(fc)].sel(time=fc["valid_time"])
    variance = fc.var("member", ddof=1).weighted(area).mean(over)
    error = ((fc.mean("member") - truth) ** 2).weighted(area).mean(over)
    return np.sqrt(variance / (error - variance / fc.sizes["member"]))
