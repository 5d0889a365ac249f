"""Moves labelled fields from one set of points to another.

A `PointMap` takes a variable from a source `Space` to a target. There are three:

- `GridAverage` averages by area onto another grid, or only reorders the same grid.
- `StationInterpolation` interpolates from a grid to stations.
- `StationSelection` picks stations out of a longer list.

`point_map` chooses among them, and `move` applies one to a whole Dataset. All are lazy on dask,
and move directions as angles.

The module also finds the grid that two datasets can be compared on (`common_grid`), and puts a
user's weights, masks or thresholds on the points that are scored (`on_points`).
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xdef._conventions import post_processing
from xdef._conventions.contents import Contents
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import streamed
from xdef._conventions.places import (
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
from xdef._conventions.variables import may_be_masked
from xdef._core.errors import InputError, unknown
from xdef._core.grid import TOLERANCE, Grid
from xdef._core.remap import Regridding

Recognised = TypeVar("Recognised", bound=Contents)

_INTERPOLATION_METHODS = ("linear", "nearest")
# A grid is coarser if its step is longer by this factor. So a Gaussian grid and an equiangular one
# of the same size count as equally fine.
_COARSER = 1.1
_AXIS_ROUNDING = 5e-5  # degrees: float32 holds a longitude near 360 no better than this


@dataclass(frozen=True, eq=False)
class GridAverage:
    """Averages by area from one grid to another, in the target's own order and names.

    With ``by_blocks``, a target cell that is a whole block of source cells gets their unweighted
    mean, as xarray's ``coarsen`` computes it.
    """

    source: Horizontal
    target: Horizontal
    by_blocks: bool = False

    def apply(self, variable: xr.Variable, field: Field | None = None) -> xr.Variable:
        if self.source.grid.matches(self.target.grid):
            order = self.source.to_grid_order.then(self.target.to_user_order)
            variable = variable.isel(order.indexers(self.source.dims))
            names = dict(zip(self.source.dims, self.target.dims, strict=True))
            dims = [names.get(dim, dim) for dim in variable.dims]
            return xr.Variable(dims, variable.data, variable.attrs)
        return _map_planes(self, variable, field, self._average)

    def _average(self, planes: np.ndarray, masked: bool) -> np.ndarray:
        return self._regridding.apply(self.source.to_grid_order.apply(planes), masked)

    @cached_property
    def _regridding(self) -> Regridding:
        regridding = Regridding.conservative(self.source.grid, self.target.grid)
        regridding = regridding.by_blocks() if self.by_blocks else regridding
        return regridding.then(self.target.to_user_order)


@dataclass(frozen=True, eq=False)
class StationInterpolation:
    """Interpolates from a grid to stations, bilinearly or from the nearest point.

    Between the outermost points and the edge of their cells, the values of those points hold. A
    station outside all cells gets NaN. At a coast, a masked field such as sea surface temperature
    is interpolated from those of the four points that have a value.
    """

    source: Horizontal
    target: Stations
    method: str = "linear"

    def apply(self, variable: xr.Variable, field: Field | None = None) -> xr.Variable:
        return _map_planes(self, variable, field, self._interpolate)

    def _interpolate(self, planes: np.ndarray, masked: bool) -> np.ndarray:
        rows, columns, weights = self._corners
        corners = planes[..., rows, columns]
        if not masked or (valid := np.isfinite(corners)).all():
            return (corners * weights).sum((-3, -2))
        total, share = (
            (part * weights).sum((-3, -2)) for part in (np.where(valid, corners, 0), valid)
        )
        return total / np.where(share > 0, share, np.nan)

    @cached_property
    def _corners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and weights of the points around each station: ``(2, 2, station)``."""
        grid, first = self.source.grid, self.source.grid.longitude[0]
        east = np.array([*grid.longitude, first + 360] if grid.periodic else grid.longitude)
        west = first if grid.periodic else grid.longitude_edges[0] - TOLERANCE
        longitude = (self.target.longitude.values - west) % 360 + west
        rows, by_row = self._neighbours(np.array(grid.latitude), self.target.latitude.values)
        columns, by_column = self._neighbours(east, longitude)
        by_row = np.where(inside(grid, self.target), by_row, np.nan)
        rows, columns = self.source.rows[rows], self.source.columns[columns % grid.shape[1]]
        return rows[:, None], columns[None], by_row[:, None] * by_column[None]

    def _neighbours(self, axis: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the two indices around each place along ``axis``, and their weights.

        A place that lies on a point has that index twice, so a NaN beside it has no effect.
        """
        index = np.interp(np.nan_to_num(places), axis, np.arange(len(axis)))
        nearest = index.round()
        is_on_point = abs(axis[nearest.astype(int)] - places) <= _AXIS_ROUNDING
        index = np.where(is_on_point | (self.method == "nearest"), nearest, index.round(6))
        neighbours = np.array([np.floor(index), np.ceil(index)], int)
        return neighbours, np.array([1 - index % 1, index % 1])


@dataclass(frozen=True, eq=False)
class StationSelection:
    """Picks the target's stations out of the source's by position. An absent one gets NaN."""

    source: Stations
    target: Stations

    @cached_property
    def indices(self) -> np.ndarray:
        return self.target.indices_in(self.source)

    def apply(self, variable: xr.Variable, field: Field | None = None) -> xr.Variable:
        return take_or_nan(variable, STATION, self.indices)


PointMap = GridAverage | StationInterpolation | StationSelection


def point_map(source: Space, target: Space, role: str) -> PointMap:
    """Choose how data of some ``role``, such as "truth", is moved to a forecast's points."""
    if isinstance(source, Horizontal):
        if isinstance(target, Stations):
            return StationInterpolation(source, target)
        if not source.grid.covers(target.grid):
            raise InputError(f"The {role} is {source.grid}, which does not cover {target.grid}.")
        return GridAverage(source, target)
    if not isinstance(target, Stations):
        raise InputError(f"The {role} is at stations, and the forecast is on a grid.")
    selection = StationSelection(source, target)
    if (selection.indices < 0).all():
        raise InputError(f"The {role} has no station at any of the forecast's places.")
    return selection


def take_or_nan(variable: xr.Variable, dim: Hashable, indices: np.ndarray) -> xr.Variable:
    """Select ``indices`` along ``dim``, with NaN where an index is -1."""
    if not np.array_equal(indices, np.arange(variable.sizes[dim])):
        variable = variable.isel({dim: indices.clip(min=0)})
    if (indices < 0).any():
        variable = variable * xr.Variable([dim], np.where(indices < 0, np.nan, 1).astype("float32"))
    return variable


def _map_planes(
    points: PointMap,
    variable: xr.Variable,
    field: Field | None,
    function: Callable[..., np.ndarray],
) -> xr.Variable:
    """Apply ``function``, which averages arrays that end in the source's dimensions.

    ``field`` tells whether the values are directions, and whether a NaN among them is a mask or
    missing data. In values of no known field, such as a user's thresholds, it is a mask.
    """
    average = partial(function, masked=field is None or may_be_masked(field.channel))
    dims, dtype = points.source.dims, np.result_type(variable.dtype, "float32")
    sizes = {**points.target.latitude.sizes, **points.target.longitude.sizes}
    return xr.apply_ufunc(
        lambda values: post_processing.averaged(average, values, field).astype(dtype),
        variable.chunk(dict.fromkeys(dims, -1)) if variable.chunks else variable,
        input_core_dims=[list(dims)],
        output_core_dims=[list(sizes)],
        exclude_dims=set(dims),
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=True,
    )


# Whole Datasets


def move(data: Recognised, points: PointMap) -> Recognised:
    """Move every field to ``points.target``, and coordinates such as an anomaly's climatology."""
    ds, dims = streamed(data.ds), points.source.dims
    fields = {field.name: field for field in data.fields}
    fields |= {post_processing.climatology_coordinate(f.attrs): f for f in data.fields}
    moved = {
        name: points.apply(variable, fields.get(name))
        for name, variable in ds.variables.items()
        if set(dims) <= set(variable.dims) and variable.dtype.kind in "iufb"
    }
    ds = ds.drop_dims(dims).assign(moved).set_coords(set(moved) & set(ds.coords))
    return replace(data, ds=ds.assign_coords(points.target.coords), space=points.target)


def to_grid(data: Recognised, grid: Grid, by_blocks: bool = False) -> Recognised:
    """Average gridded data onto ``grid``. Its axes keep their names and attributes."""
    source = data.horizontal
    if source.grid.matches(grid):
        return data
    axes = zip(source.coords.items(), (grid.latitude, grid.longitude), strict=True)
    coords = {name: (old.dims, list(new), old.attrs) for (name, old), new in axes}
    return move(data, GridAverage(source, Horizontal.find(xr.Dataset(coords=coords)), by_blocks))


def to_stations(data: Recognised, stations: Stations, method: str = "linear") -> Recognised:
    """Interpolate gridded data to ``stations``, and record that as a post-processing step."""
    moved = move(data, StationInterpolation(data.horizontal, stations, method))
    step = post_processing.Interpolated(method)
    recorded = {
        name: array.assign_attrs(post_processing.with_step(array.attrs, step))
        for name, array in moved.ds.items()
    }
    return moved.with_data(moved.ds.assign(recorded))


def inside(grid: Grid, stations: Stations) -> np.ndarray:
    """Return whether each station lies in a cell of ``grid``, or on the edge of one."""
    south, north = grid.latitude_edges[[0, -1]] + [-TOLERANCE, TOLERANCE]
    west, east = grid.longitude_edges[[0, -1]] + [-TOLERANCE, TOLERANCE]
    latitude, longitude = stations.latitude.values, stations.longitude.values
    return (south <= latitude) & (latitude <= north) & ((longitude - west) % 360 <= east - west)


def at(
    data: Recognised,
    latitude: ArrayLike,
    longitude: ArrayLike,
    method: str = "linear",
    names: Sequence[str] | None = None,
) -> Recognised:
    """Interpolate to the places that a user names. This is ``ds.defens.at``."""
    if method not in _INTERPOLATION_METHODS:
        raise unknown("method", method, _INTERPOLATION_METHODS)
    if isinstance(data.space, Stations):
        raise InputError("This Dataset is at stations already. Choose among them with sel.")
    stations, grid = _named_places(latitude, longitude, names), data.space.grid
    if (outside := ~inside(grid, stations)).any():
        raise InputError(f"Station {stations.take(outside)} is outside the grid {grid}.")
    return to_stations(data, stations, method)


def _named_places(
    latitude: ArrayLike, longitude: ArrayLike, names: Sequence[str] | None
) -> Stations:
    north, east = _degrees("latitude", latitude), _degrees("longitude", longitude)
    labels = None if names is None else np.atleast_1d(np.asarray(names))
    if labels is None and isinstance(latitude, xr.DataArray) and latitude.ndim:
        labels = latitude[latitude.dims[0]].values
    if len(north) != len(east) or (labels is not None and len(labels) != len(north)):
        raise InputError("latitude, longitude and any names must have one entry for each place.")
    return Stations.of(north, east, labels)


def _degrees(name: str, values: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(np.asarray(values))
    is_numeric = array.ndim == 1 and array.size and array.dtype.kind in "iuf"
    if not is_numeric or not np.isfinite(array).all():
        raise InputError(
            f"{name} must be a number of degrees or a list of them, not {values!r:.60}."
        )
    return array.astype(float)


# The grid that two datasets share


def is_coarser(grid: Grid, than: Grid) -> bool:
    """Whether ``grid`` has the longer step in latitude or in longitude."""
    return bool((_steps(grid) > _COARSER * _steps(than)).any())


def _steps(grid: Grid) -> np.ndarray:
    return np.array([np.median(np.diff(axis)) for axis in (grid.latitude, grid.longitude)])


def common_grid(first: Grid, second: Grid) -> Grid:
    """Return the coarser of each axis, over the area that both cover. Ties go to ``first``."""
    (rows, other_rows), (columns, other_columns) = (
        (second, first) if second_is_coarser else (first, second)
        for second_is_coarser in _steps(second) > _COARSER * _steps(first)
    )
    latitude = _covered_cells(rows.latitude, rows.latitude_edges, other_rows.latitude_edges)
    longitude = _covered_longitudes(columns, other_columns)
    if min(len(latitude), len(longitude)) < 2:
        raise InputError(f"The grids {first} and {second} share too little to score on.")
    return Grid(latitude, longitude)


def _covered_longitudes(grid: Grid, other: Grid) -> tuple[float, ...]:
    if other.periodic:
        return grid.longitude
    centres, edges = np.array(grid.longitude), grid.longitude_edges
    runs = [
        _covered_cells(tuple((centres + turn).tolist()), edges + turn, other.longitude_edges)
        for turn in (-360, 0, 360)
    ]
    return sum(runs, ()) if grid.periodic else max(runs, key=len)


def _covered_cells(
    centres: tuple[float, ...], edges: np.ndarray, extent: np.ndarray
) -> tuple[float, ...]:
    """Keep the cells that lie wholly within ``extent``. Part of a cell would not give its mean."""
    whole = (edges[:-1] >= extent[0] - TOLERANCE) & (edges[1:] <= extent[-1] + TOLERANCE)
    return tuple(np.array(centres)[whole].tolist())


# A user's weights, masks and thresholds


def on_points(array: xr.DataArray, name: str, origin: Space, space: Space) -> xr.DataArray:
    """Put a user's weights, mask or thresholds on the points that are scored.

    Args:
        array: Values on ``space``, or on ``origin``, or values that do not vary in space.
        name: What a message calls the array.
        origin: The forecast's own points, before it was moved to a coarser grid or to stations.
        space: The points that are scored.

    Returns:
        The array over the dimensions of ``space``, with no spatial coordinates.
    """
    was_moved = origin is not space
    if was_moved and isinstance(origin, Horizontal) and not is_at_stations(_coords_of(array)):
        on_origin = _on_grid(array, origin)
        if on_origin is not None and not set(origin.dims).isdisjoint(on_origin.dims):
            whole = _without_spatial_coords(on_origin.broadcast_like(origin.weights), origin)
            return _moved_array(whole, point_map(origin, space, name))
    if isinstance(space, Stations):
        found, where = _at_stations(array, space), "at the forecast's stations"
    else:
        found, where = _on_grid(array, space), "on the grid of the forecast"
    if found is None:
        raise InputError(f"{name} is not {where}.")
    return found


def _moved_array(array: xr.DataArray, points: PointMap) -> xr.DataArray:
    moved = points.apply(array.variable.astype(float))
    coords = _without_spatial_coords(array, points.source).coords
    return xr.DataArray(moved, coords)


def _on_grid(array: xr.DataArray, space: Horizontal) -> xr.DataArray | None:
    """Select the points of ``space``, or return None if ``array`` lacks one.

    The array may have more points, in any order and under any of the usual names.
    """
    names = position_names(_coords_of(array))
    for role, target in (("latitude", space.latitude), ("longitude", space.longitude)):
        axis, dim = array.coords.get(names.get(role, target.name)), target.dims[0]
        if axis is None or not axis.ndim:
            if array.sizes.get(dim, target.size) != target.size:
                return None
            continue
        distance = degrees_apart(axis.values[None].astype(float), target.values[:, None])
        if axis.ndim > 1 or (distance.min(1) > SAME_PLACE).any():
            return None
        array = array.drop_vars([axis.name]).isel({axis.dims[0]: distance.argmin(1)})
        array = array if axis.dims[0] == dim else array.rename({axis.dims[0]: dim})
    return None if STATION in array.dims else _without_spatial_coords(array, space)


def _at_stations(array: xr.DataArray, space: Stations) -> xr.DataArray | None:
    """Select stations by position or by name, or interpolate a grid. None if a station lacks."""
    ds = array.to_dataset(name="field")
    ranks = [ds[name].ndim for name in position_names(ds).values()]
    if any(ranks) and is_at_stations(ds):
        ds = with_stations(ds)
        listed = space_of(ds)
        assert isinstance(listed, Stations)
        array, indices = ds["field"], space.indices_in(listed)
    elif ranks == [1, 1]:
        return _moved_array(array, StationInterpolation(Horizontal.find(ds), space))
    elif STATION in array.indexes:
        indices = array.indexes[STATION].get_indexer(space.names)
    else:
        fits = not any(ranks) and array.sizes.get(STATION, len(space.names)) == len(space.names)
        return _without_spatial_coords(array, space) if fits else None
    if np.any(indices < 0):
        return None
    return _without_spatial_coords(array.isel({STATION: indices}), space)


def _coords_of(array: xr.DataArray) -> xr.Dataset:
    return array.coords.to_dataset()


def _without_spatial_coords(array: xr.DataArray, space: Space) -> xr.DataArray:
    spatial: set[Hashable] = set(space.dims)
    return array.drop_vars([name for name in array.coords if spatial & set(array[name].dims)])
