"""What the exports of a forecast share."""

import xarray as xr

from xdef._core.errors import InputError, listing
from xdef._data.recognition import axes
from xdef._data.writing.targets import REQUEST

AXES = ("init", "member", "lead")
_LOADED_BYTES = 2**28


def over_all_axes(forecast: xr.Dataset) -> xr.Dataset:
    """``forecast`` over `AXES` first, though one entry of some was selected."""
    if absent := [name for name in AXES if name not in forecast.coords]:
        raise InputError(
            f"This Dataset has no {listing(absent)}, so it is not an ensemble forecast. "
            "A statistic of the members is saved with to_netcdf."
        )
    forecast = forecast.drop_vars("valid_time", errors="ignore")
    forecast.attrs = {key: value for key, value in forecast.attrs.items() if key != REQUEST}
    forecast = forecast.expand_dims([name for name in AXES if name not in forecast.dims])
    return forecast.transpose(*AXES, ..., *axes.Horizontal.find(forecast).dims)


def loaded_if_small(forecast: xr.Dataset) -> xr.Dataset:
    """An export reads member by member, and each read of a lazy forecast would run all of them."""
    return forecast.compute() if forecast.nbytes <= _LOADED_BYTES else forecast
