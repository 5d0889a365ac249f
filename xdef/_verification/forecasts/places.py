"""A forecast at chosen places."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xdef._core.errors import InputError, unknown
from xdef._data.recognition.axes import Horizontal
from xdef._verification.forecasts import recipe
from xdef._verification.forecasts.regrid import inside, to_stations
from xdef._verification.forecasts.space import Stations, described, is_at_stations

_METHODS = ("linear", "nearest")


def at(
    ds: xr.Dataset,
    latitude: ArrayLike,
    longitude: ArrayLike,
    *,
    method: str = "linear",
    names: Sequence[str] | None = None,
) -> xr.Dataset:
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    if is_at_stations(ds):
        raise InputError("This Dataset is at stations already. Choose among them with sel.")
    stations, grid = _stations(latitude, longitude, names), Horizontal.find(ds).grid
    if (outside := ~inside(grid, stations)).any():
        raise InputError(f"Station {described(stations.take(outside))} is outside the grid {grid}.")
    return interpolated(ds, stations, method)


def interpolated(ds: xr.Dataset, stations: Stations, method: str = "linear") -> xr.Dataset:
    moved, step = to_stations(ds, stations, method), recipe.Interpolated(method)
    return moved.assign(
        {name: moved[name].assign_attrs(recipe.with_step(ds[name].attrs, step)) for name in moved}
    )


def _stations(latitude: ArrayLike, longitude: ArrayLike, names: Sequence[str] | None) -> Stations:
    north, east = _degrees("latitude", latitude), _degrees("longitude", longitude)
    labels = None if names is None else np.atleast_1d(np.asarray(names))
    if labels is None and isinstance(latitude, xr.DataArray) and latitude.ndim:
        labels = latitude[latitude.dims[0]].values
    if len(north) != len(east) or (labels is not None and len(labels) != len(north)):
        raise InputError("latitude, longitude and any names must have one entry for each place.")
    return Stations.of(north, east, labels)


def _degrees(name: str, values: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(np.asarray(values))
    numeric = array.ndim == 1 and array.size and array.dtype.kind in "iuf"
    if not numeric or not np.isfinite(array).all():
        raise InputError(
            f"{name} must be a number of degrees or a list of them, not {values!r:.60}."
        )
    return array.astype(float)
