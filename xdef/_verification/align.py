"""Puts the truth into a forecast's own layout."""

import xarray as xr

from xdef._core.errors import warn
from xdef._data.recognition.axes import Horizontal, descriptive
from xdef._verification.forecasts import recipe
from xdef._verification.forecasts.foreign import Openable, as_forecast
from xdef._verification.forecasts.regrid import is_coarser
from xdef._verification.forecasts.selection import labels_of
from xdef._verification.forecasts.space import space_of
from xdef._verification.truth import opening


def align(forecast: xr.Dataset, truth: Openable) -> xr.Dataset:
    """Lazy where ``truth`` is."""
    forecast, truth = as_forecast(forecast), opening.open_truth(truth)
    forecast = opening.at_its_stations(forecast, truth)
    ours, theirs = space_of(forecast), space_of(truth)
    reader = opening.truth_reader(forecast, truth)
    if (
        isinstance(ours, Horizontal)
        and isinstance(theirs, Horizontal)
        and is_coarser(theirs.grid, ours.grid)
    ):
        warn(
            f"The truth is {theirs.grid}, which is coarser than the forecast, {ours.grid}. The "
            "detail that it lacks will count as error. score works on the coarser grid instead."
        )
    aligned = reader.read(forecast)
    for name, array in aligned.items():
        attrs = forecast[name].attrs
        array.attrs = descriptive(attrs) | recipe.history(attrs)
    return aligned.assign_coords(labels_of(forecast, aligned.dims))


def on_common_grid(forecast: xr.Dataset, truth: Openable) -> xr.Dataset:
    """``forecast`` where `score` would score it: at the truth's stations, or the coarser grid."""
    return opening.on_common_grid(as_forecast(forecast), opening.open_truth(truth))
