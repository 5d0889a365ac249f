"""Puts a field of the user's, such as weights or thresholds, on the points that are scored.

A forecast at chosen places.

Moves fields from a grid to stations, or to the coarser of two grids.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xdef._conventions import post_processing
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.places import (
    SAME_PLACE,
    STATION,
    Space,
    Stations,
    degrees_apart,
    described,
    held_fields,
    is_at_stations,
    position_names,
    space_of,
    with_stations,
)
from xdef._conventions.variables import may_be_masked
from xdef._core.errors import InputError, unknown
from xdef._core.grid import TOLERANCE, Grid
from xdef._core.remap import conservative_matrices, remap

# A grid is coarser if its step is this much longer. Gaussian and even grids of one size are not.
_COARSER = 1.1
_SLIVER = 1e-3  # a share of a cell that only the rounding of its edges gives
_STREAMED_BYTES = 2**27


def streamed(ds: xr.Dataset) -> xr.Dataset:
    """A large forecast on dask, since one that was opened without it would be read whole."""
    lazy = any(array.chunks for array in ds.values())
    large = ds.sizes.get("init", 1) > 1 and ds.nbytes > _STREAMED_BYTES
    return ds.chunk(init=1) if large and not lazy else ds


def inside(grid: Grid, stations: Stations) -> np.ndarray:
    """Whether each station lies in a cell of ``grid``."""
    south, north = grid.latitude_edges[[0, -1]]
    west, east = grid.longitude_edges[[0, -1]]
    latitude, longitude = stations.latitude.values, stations.longitude.values
    return (south <= latitude) & (latitude <= north) & ((longitude - west) % 360 <= east - west)


@dataclass(frozen=True)
class Interpolation:
    """The rows and columns around each station, and their weights, all over ``(2, station)``."""

    rows: np.ndarray
    columns: np.ndarray
    row_weights: np.ndarray
    column_weights: np.ndarray

    @classmethod
    def between(cls, source: Horizontal, stations: Stations, method: str) -> "Interpolation":
        """Beyond the outermost points their values hold, and outside the cells there is NaN."""
        grid, west = source.grid, source.grid.longitude[0]
        east = np.array([*grid.longitude, west + 360] if grid.periodic else grid.longitude)
        start = west if grid.periodic else grid.longitude_edges[0]
        longitude = (stations.longitude.values - start) % 360 + start
        rows, by_row = _neighbours(np.array(grid.latitude), stations.latitude.values, method)
        columns, by_column = _neighbours(east, longitude, method)
        by_row = np.where(inside(grid, stations), by_row, np.nan)
        return cls(source.rows[rows], source.columns[columns % grid.shape[1]], by_row, by_column)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        corners = values[..., self.rows[:, None], self.columns[None]]
        return (corners * (self.row_weights[:, None] * self.column_weights[None])).sum((-3, -2))


def _neighbours(axis: np.ndarray, wanted: np.ndarray, method: str) -> tuple[np.ndarray, np.ndarray]:
    """A neighbour of no weight is replaced by the other, so that its NaN spoils nothing."""
    place = np.interp(np.nan_to_num(wanted), axis, np.arange(len(axis)))
    place = place.round() if method == "nearest" else place.round(6)
    return np.array([np.floor(place), np.ceil(place)], int), np.array([1 - place % 1, place % 1])


def mapped(
    variable: xr.Variable,
    function: Callable[[np.ndarray], np.ndarray],
    dims: tuple[Hashable, ...],
    sizes: Mapping[Hashable, int],
) -> xr.Variable:
    """``function`` of each plane over ``dims``, which gives one of ``sizes``. Lazy on dask."""
    dtype = np.result_type(variable.dtype, "float32")
    return xr.apply_ufunc(
        lambda values: function(values).astype(dtype),
        variable.chunk(dict.fromkeys(dims, -1)) if variable.chunks else variable,
        input_core_dims=[list(dims)],
        output_core_dims=[list(sizes)],
        exclude_dims=set(dims),
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"output_sizes": sizes},
        keep_attrs=True,
    )


def to_stations(ds: xr.Dataset, stations: Stations, method: str = "linear") -> xr.Dataset:
    source = Horizontal.find(ds)
    function = Interpolation.between(source, stations, method)
    sizes: dict[Hashable, int] = {STATION: len(stations.names)}
    return _moved(ds, source, lambda _: function, sizes).assign_coords(stations.coords)


def to_grid(ds: xr.Dataset, grid: Grid, by_blocks: bool = False) -> xr.Dataset:
    """Averages by area, under the names that ``ds`` gives its axes.

    With ``by_blocks``, cells that are whole blocks of its own get the plain means of those.
    """
    source = Horizontal.find(ds)
    if source.grid.matches(grid):
        return ds
    matrices = conservative_matrices(source.grid, grid)
    blocks = [matrix > _SLIVER for matrix in matrices]
    if by_blocks and all(each.sum(0).max() == 1 for each in blocks):
        rows, columns = (each / each.sum(1, keepdims=True) for each in blocks)
        matrices = rows, columns
    masked = {field.name for field in held_fields(ds) if may_be_masked(field.channel)}

    def average(name: Hashable, values: np.ndarray) -> np.ndarray:
        return remap(values[..., source.rows[:, None], source.columns], matrices, name in masked)

    sizes = dict(zip(source.dims, grid.shape, strict=True))
    axes = zip(source.coords.items(), (grid.latitude, grid.longitude), strict=True)
    coords = {name: (old.dims, list(new), old.attrs) for (name, old), new in axes}
    moved = _moved(ds, source, lambda name: functools.partial(average, name), sizes)
    return moved.assign_coords(coords)


def _moved(
    ds: xr.Dataset,
    source: Horizontal,
    function_for: Callable[[Hashable], Callable[[np.ndarray], np.ndarray]],
    sizes: Mapping[Hashable, int],
) -> xr.Dataset:
    """Coordinates that are fields, such as an anomaly's climatology, move with the variables."""
    ds = streamed(ds)
    moved = {
        name: mapped(variable, function_for(name), source.dims, sizes)
        for name, variable in ds.variables.items()
        if set(source.dims) <= set(variable.dims) and variable.dtype.kind in "iufb"
    }
    return ds.drop_dims(source.dims).assign(moved).set_coords(set(moved) & set(ds.coords))


def is_coarser(grid: Grid, than: Grid) -> bool:
    return bool((_steps(grid) > _COARSER * _steps(than)).any())


def _steps(grid: Grid) -> np.ndarray:
    return np.array([np.median(np.diff(axis)) for axis in (grid.latitude, grid.longitude)])


def common_grid(ours: Grid, theirs: Grid) -> Grid:
    """The coarser of each axis, as far as both grids reach."""
    rows, columns = (
        (theirs, ours) if coarser else (ours, theirs)
        for coarser in _steps(theirs) > _COARSER * _steps(ours)
    )
    latitude = _within(rows[0].latitude, rows[0].latitude_edges, rows[1].latitude_edges)
    longitude = _shared_longitudes(*columns)
    if min(len(latitude), len(longitude)) < 2:
        raise InputError(f"The grids {ours} and {theirs} share too little to score on.")
    return Grid(latitude, longitude)


def _shared_longitudes(chosen: Grid, other: Grid) -> tuple[float, ...]:
    if other.periodic:
        return chosen.longitude
    centres, edges = np.array(chosen.longitude), chosen.longitude_edges
    runs = [
        _within(tuple((centres + turn).tolist()), edges + turn, other.longitude_edges)
        for turn in (-360, 0, 360)
    ]
    return sum(runs, ()) if chosen.periodic else max(runs, key=len)


def _within(centres: tuple[float, ...], edges: np.ndarray, reach: np.ndarray) -> tuple[float, ...]:
    """The centres of the cells that lie wholly in ``reach``: a part would not be their mean."""
    whole = (edges[:-1] >= reach[0] - TOLERANCE) & (edges[1:] <= reach[-1] + TOLERANCE)
    return tuple(np.array(centres)[whole].tolist())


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
    moved, step = to_stations(ds, stations, method), post_processing.Interpolated(method)
    return moved.assign(
        {
            name: moved[name].assign_attrs(post_processing.with_step(ds[name].attrs, step))
            for name in moved
        }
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
                return _bare(to_stations(whole, space)["field"], space)
            return _bare(to_grid(whole, space.grid)["field"], space)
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
        return _bare(to_stations(ds.astype(float), space)["field"], space)
    elif STATION in array.indexes:
        positions = array.indexes[STATION].get_indexer(space.names)
    else:
        fits = not any(axes) and array.sizes.get(STATION, len(space.names)) == len(space.names)
        return _bare(array, space) if fits else None
    return None if np.any(positions < 0) else _bare(array.isel({STATION: positions}), space)


def _bare(array: xr.DataArray, space: Space) -> xr.DataArray:
    spatial: set[Hashable] = set(space.dims)
    return array.drop_vars([name for name in array.coords if spatial & set(array[name].dims)])
