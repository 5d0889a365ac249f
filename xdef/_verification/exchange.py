"""A forecast in the layouts of climpred and WeatherBench 2."""

import numpy as np
import xarray as xr

from xdef._core.errors import InputError
from xdef._data.packing.layout import Layout
from xdef._verification.align import forecast_layout


def _with_time_dims(forecast: xr.Dataset) -> xr.Dataset:
    if not {"init", "lead"} <= set(forecast.coords):
        raise InputError("This Dataset has no init and lead, so it is not a forecast from rollout.")
    for dim in ("lead", "init"):
        forecast = forecast if dim in forecast.dims else forecast.expand_dims(dim)
    return forecast


def to_climpred(forecast: xr.Dataset) -> xr.Dataset:
    # climpred makes its own valid_time.
    forecast = _with_time_dims(forecast).drop_vars("valid_time", errors="ignore")
    minutes = forecast["lead"].values // np.timedelta64(1, "m")
    lead, units = (minutes, "minutes") if (minutes % 60).any() else (minutes // 60, "hours")
    attrs = {"units": units, "standard_name": "forecast_period"}
    return forecast.assign_coords(lead=("lead", lead, attrs))


def to_weatherbench(forecast: xr.Dataset) -> xr.Dataset:
    layout, forecast = forecast_layout(forecast), _with_time_dims(forecast)
    packed = layout.pack(forecast, keep=("init", "lead"))
    plain = Layout.plain(layout.channels, layout.grid, layout.step)
    names = {"member": "realization", "init": "time", "lead": "prediction_timedelta"}
    dims = [names[str(dim)] for dim in packed.dims[:-3]]
    coords = {new: forecast[old].values for old, new in names.items() if new in dims}
    ds = plain.unpack(packed.data, plain.groups("stack"), dims, coords)
    if "level" in ds.coords and (ds["level"] % 1 == 0).all():
        ds = ds.assign_coords(level=ds["level"].astype(int))
    return ds.transpose("time", ..., "longitude", "latitude").assign_attrs(forecast.attrs)
