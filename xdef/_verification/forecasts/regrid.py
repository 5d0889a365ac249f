"""Moves fields from a grid to stations, or to the coarser of two grids."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._core.errors import InputError
from xdef._core.grid import TOLERANCE, Grid
from xdef._core.remap import conservative_matrices, remap
from xdef._data.recognition.axes import Horizontal
from xdef._data.recognition.variables import may_be_masked
from xdef._verification.forecasts.space import STATION, Stations, held_fields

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
