"""Puts a field of the user's, such as weights or thresholds, on the points that are scored."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xdef._core.errors import InputError
from xdef._data.recognition.axes import Horizontal
from xdef._verification.forecasts import regrid
from xdef._verification.forecasts.space import (
    SAME_PLACE,
    STATION,
    Space,
    Stations,
    degrees_apart,
    is_at_stations,
    position_names,
    space_of,
    with_stations,
)


def placed(array: xr.DataArray, name: str, origin: Space, space: Space) -> xr.DataArray:
    """``array`` over the dimensions of ``space``, where it varies in space at all.

    It may be given there, or on the forecast's own grid, ``origin``, and then moves as that did.
    """
    if origin is not space and isinstance(origin, Horizontal):
        found = None if is_at_stations(array.coords.to_dataset()) else _on_grid(array, origin)
        if found is not None and not set(origin.dims).isdisjoint(found.dims):
            whole = found.broadcast_like(origin.weights).astype(float).to_dataset(name="field")
            whole = whole.assign_coords(origin.coords)
            if isinstance(space, Stations):
                return _bare(regrid.to_stations(whole, space)["field"], space)
            return _bare(regrid.to_grid(whole, space.grid)["field"], space)
    found = _at_stations(array, space) if isinstance(space, Stations) else _on_grid(array, space)
    if found is None:
        where = "at the forecast's stations" if isinstance(space, Stations) else None
        raise InputError(f"{name} is not {where or 'on the grid of the forecast'}.")
    return found


def _on_grid(array: xr.DataArray, space: Horizontal) -> xr.DataArray | None:
    """Its points may be in any order, under any names, and be more than are needed."""
    names = position_names(array.coords.to_dataset())
    axes = zip(("latitude", "longitude"), (space.latitude, space.longitude), strict=True)
    for role, wanted in axes:
        own, dim = array.coords.get(names.get(role, wanted.name)), wanted.dims[0]
        if own is None or not own.ndim:
            if array.sizes.get(dim, wanted.size) != wanted.size:
                return None
            continue
        apart = degrees_apart(own.values[None].astype(float), wanted.values[:, None])
        if own.ndim > 1 or (apart.min(1) > SAME_PLACE).any():
            return None
        array = array.drop_vars([own.name]).isel({own.dims[0]: apart.argmin(1)})
        array = array if own.dims[0] == dim else array.rename({own.dims[0]: dim})
    return None if STATION in array.dims else _bare(array, space)


def _at_stations(array: xr.DataArray, space: Stations) -> xr.DataArray | None:
    ds = array.to_dataset(name="field")
    axes = [ds[name].ndim for name in position_names(ds).values()]
    if any(axes) and is_at_stations(ds):
        ds = with_stations(ds)
        theirs = space_of(ds)
        assert isinstance(theirs, Stations)
        array, positions = ds["field"], space.among(theirs)
    elif axes == [1, 1]:
        return _bare(regrid.to_stations(ds.astype(float), space)["field"], space)
    elif STATION in array.indexes:
        positions = array.indexes[STATION].get_indexer(space.names)
    else:
        fits = not any(axes) and array.sizes.get(STATION, len(space.names)) == len(space.names)
        return _bare(array, space) if fits else None
    return None if np.any(positions < 0) else _bare(array.isel({STATION: positions}), space)


def _bare(array: xr.DataArray, space: Space) -> xr.DataArray:
    spatial: set[Hashable] = set(space.dims)
    return array.drop_vars([name for name in array.coords if spatial & set(array[name].dims)])
