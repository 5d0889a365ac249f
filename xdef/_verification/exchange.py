"""A forecast in the layouts of climpred and WeatherBench 2."""

import numpy as np
import xarray as xr

from xdef._core.errors import InputError
from xdef._data.packing.layout import Layout
from xdef._verification.forecasts import recipe
from xdef._verification.forecasts.foreign import as_forecast, over_init_and_lead
from xdef._verification.forecasts.selection import period_of
from xdef._verification.forecasts.space import STATION, held_fields

_TAKEN = ("", "time", "prediction_timedelta", "level", "latitude", "longitude")


def to_climpred(forecast: xr.Dataset) -> xr.Dataset:
    # climpred makes its own valid_time.
    forecast = over_init_and_lead(as_forecast(forecast)).drop_vars("valid_time")
    minutes = forecast["lead"].values // np.timedelta64(1, "m")
    lead, units = (minutes, "minutes") if (minutes % 60).any() else (minutes // 60, "hours")
    attrs = {"units": units, "standard_name": "forecast_period"}
    return forecast.assign_coords(lead=("lead", lead, attrs))


def to_weatherbench(forecast: xr.Dataset, member_dim: str = "realization") -> xr.Dataset:
    if not isinstance(member_dim, str) or member_dim in _TAKEN:
        raise InputError(f"member_dim must be a free name, such as 'number', not {member_dim!r}.")
    forecast = over_init_and_lead(as_forecast(forecast))
    if any(recipe.is_anomaly(array.attrs) for array in forecast.values()):
        raise InputError("WeatherBench 2 would take anomalies for the fields. Convert those.")
    if STATION in forecast.dims:
        raise InputError("WeatherBench 2's layout is for grids, and this forecast is at stations.")
    layout = Layout.infer(forecast, period_of(held_fields(forecast)))
    packed = layout.pack(forecast, keep=("init", "lead"))
    plain = Layout.plain(layout.channels, layout.grid, layout.step)
    names = {"member": member_dim, "init": "time", "lead": "prediction_timedelta"}
    dims = [names[str(dim)] for dim in packed.dims[:-3]]
    coords = {new: forecast[old].values for old, new in names.items() if new in dims}
    groups = plain.groups("stack")
    ds = plain.unpack(packed.data, groups, dims, coords)
    for group in groups:  # a daily maximum must still say that it is one
        attrs = layout.fields[next(at for at in group.positions if at is not None)].attrs
        ds[group.name].attrs |= recipe.history(attrs)
    if "level" in ds.coords and (ds["level"] % 1 == 0).all():
        ds = ds.assign_coords(level=ds["level"].astype(int))
    return ds.transpose("time", ..., "longitude", "latitude").assign_attrs(forecast.attrs)
