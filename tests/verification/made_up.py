"""Random weather on a small grid, forecasts of it, and their scores in plain numpy."""

import numpy as np
import pandas as pd
import xarray as xr

LATITUDE, LONGITUDE = np.arange(-75.0, 76, 30), np.arange(0.0, 360, 30)
SPACE = ["latitude", "longitude"]
AREA = np.cos(np.deg2rad(LATITUDE))[:, None] * np.ones(len(LONGITUDE))
# The units, mean and deviation of each field.
FIELDS = {
    "t2m": ("K", 280, 4),
    "tp": ("m", 0.004, 0.001),
    "u": ("m s-1", 5, 5),
    "v": ("m s-1", 0, 5),
    "z": ("m2 s-2", np.array([55000, 14000])[:, None, None], 300),
}


def weather(names=("t2m",), days=4, seed=0, latitude=LATITUDE, longitude=LONGITUDE):
    rng, time = (
        np.random.default_rng(seed),
        pd.date_range("2021-03-01", periods=4 * days, freq="6h"),
    )
    ds = xr.Dataset(coords={"time": time, "latitude": latitude, "longitude": longitude})
    for name in names:
        (units, mean, deviation), dims = FIELDS[name], ("time", *SPACE)
        if name in "uvz":
            ds, dims = ds.assign_coords(level=[500, 850]), ("time", "level", *SPACE)
        values = mean + deviation * rng.normal(size=[ds.sizes[dim] for dim in dims]).clip(-3, 3)
        ds[name] = dims, values.astype("float32"), {"units": units}
    if "tp" in ds:
        ds["tp"].attrs["accumulation_period"] = "6h"
    return ds


def forecast(truth, inits=(0, 4), steps=4, members=5, error=0.5, seed=1):
    """The truth and some noise, in a rollout's layout."""
    rng, init = np.random.default_rng(seed), truth["time"].values[list(inits)]
    lead = pd.to_timedelta(6 * np.arange(1, steps + 1), "h").values
    valid = xr.DataArray(init[:, None] + lead, {"init": init, "lead": lead})
    fc = truth.sel(time=valid).rename(time="valid_time").expand_dims(member=range(members))
    fc = fc.transpose("init", "member", "lead", ...)
    for name, array in fc.items():
        noise = error * FIELDS[name][2] * rng.normal(size=array.shape)
        fc[name] = array.copy(data=(array.values + noise).astype("float32"))
    return fc.assign_attrs(xdef_version="1.0")


def observed(truth, fc):
    return truth.sel(time=fc["valid_time"]).drop_vars("time")


def crps(members, observations, fair=False):
    """At each point, by its equation."""
    x = members.transpose("member", *observations.dims).values.astype(float)
    pairs = abs(x[:, None] - x).sum((0, 1)) / (2 * len(x) * (len(x) - fair))
    return observations.copy(data=abs(x - observations.values).mean(0) - pairs)


def mean(field, weights=None):
    """Over the initial times and the grid, by area."""
    area = np.cos(np.deg2rad(field["latitude"])) * (1 if weights is None else weights)
    return field.weighted(area).mean({"init", *SPACE} & set(field.dims))


def assert_close(found, expected, rtol=1e-4):
    found, expected = np.squeeze(np.asarray(found)), np.squeeze(np.asarray(expected))
    assert found.shape == expected.shape and np.isfinite(expected).any()
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-9)
