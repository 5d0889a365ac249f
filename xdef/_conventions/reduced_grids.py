"""Interpolates reduced grids to regular latitude-longitude ones.

A reduced grid, such as ERA5's native N320, has fewer points in the rows nearer the poles, and
files hold it as one list of points. Each row is interpolated linearly in longitude. The latitudes
are kept.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import roots_legendre

from xdef._core.grid import TOLERANCE

GRID_TYPES = ("reduced_gg", "reduced_ll")


@dataclass(frozen=True)
class RowInterpolation:
    """The interpolation from the points of one reduced grid to a regular grid.

    Attributes:
        latitude: The latitudes of the regular grid, from north to south.
        longitude: Its longitudes.
        west: For each regular point, the position of the source point to its west.
        east: The position of the source point to its east.
        east_weight: The weight of the eastern point.
    """

    latitude: np.ndarray
    longitude: np.ndarray
    west: np.ndarray
    east: np.ndarray
    east_weight: np.ndarray

    @classmethod
    def of(cls, north: np.ndarray, east: np.ndarray) -> "RowInterpolation":
        """Build the interpolation from the latitude and the longitude of each source point."""
        rows = _rows(north, east)
        latitude = np.array([north[row[0]] for row in rows], float)
        periodic = all(_circles_the_globe(east[row]) for row in rows)
        if periodic:
            # The regular Gaussian grid of the same order has twice as many columns as rows.
            count = 2 * len(rows) if _is_gaussian(latitude) else max(map(len, rows))
            longitude = np.arange(count) * 360 / count
        else:
            east = _in_one_run(east)
            count = max(map(len, rows))
            widest = east[max(rows, key=len)]
            longitude = np.linspace(widest.min(), widest.max(), count)
        sides = [_neighbours(row, east[row], longitude, periodic) for row in rows]
        return cls(latitude, longitude, *map(np.stack, zip(*sides, strict=True)))

    def fill(self, values: np.ndarray) -> np.ndarray:
        """Interpolate ``values`` from ``(..., point)`` to ``(..., latitude, longitude)``."""
        west = values[..., self.west].astype(np.result_type(values, "float32"))
        return west + self.east_weight * (values[..., self.east] - west)


def regular(ds: xr.Dataset) -> xr.Dataset:
    """Return ``ds`` on a regular grid if it is on a reduced one, and otherwise unchanged."""
    names = [_coordinate(ds, *each) for each in (("latitude", "lat"), ("longitude", "lon"))]
    if None in names or ds[names[0]].ndim != 1 or ds[names[0]].dims != ds[names[1]].dims:
        return ds
    (dim,), (north, east) = ds[names[0]].dims, (ds[name].values.astype(float) for name in names)
    stated = any(array.attrs.get("GRIB_gridType") in GRID_TYPES for array in ds.values())
    if not _is_reduced(north, east, stated):
        return ds
    rows = RowInterpolation.of(north, east)
    without_points = ds.drop_vars([name for name in ds.coords if dim in ds[name].dims])
    without_points = without_points.drop_vars(names, errors="ignore")
    filled = {
        name: _filled(without_points[name].variable, dim, rows)
        for name in without_points
        if dim in ds[name].dims
    }
    return without_points.assign(filled).assign_coords(
        latitude=("latitude", rows.latitude, {"units": "degrees_north"}),
        longitude=("longitude", rows.longitude, {"units": "degrees_east"}),
    )


def _coordinate(ds: xr.Dataset, *spellings: str) -> Hashable | None:
    return next((name for name in ds.variables if str(name).lower() in spellings), None)


def _filled(variable: xr.Variable, dim: Hashable, rows: RowInterpolation) -> xr.Variable:
    if variable.chunks is None and variable.nbytes > 2**26:  # or a lazy file is read whole
        variable = variable.chunk({each: -1 if each == dim else "auto" for each in variable.dims})
    filled: xr.Variable = xr.apply_ufunc(
        rows.fill,
        variable,
        input_core_dims=[[dim]],
        output_core_dims=[["latitude", "longitude"]],
        dask="parallelized",
        output_dtypes=[np.result_type(variable.dtype, "float32")],
        dask_gufunc_kwargs={
            "output_sizes": {"latitude": len(rows.latitude), "longitude": len(rows.longitude)},
            "allow_rechunk": True,
        },
    )
    outdated = ("GRIB_gridType", "GRIB_pl", "GRIB_numberOfPoints", "coordinates")
    filled.attrs = {key: value for key, value in variable.attrs.items() if key not in outdated}
    filled.encoding = {key: variable.encoding[key] for key in {"source"} & set(variable.encoding)}
    return filled


def _rows(north: np.ndarray, east: np.ndarray) -> list[np.ndarray]:
    """Return the positions of the points of each latitude, from north to south."""
    order = np.lexsort((east % 360, -north))
    return np.split(order, np.flatnonzero(np.diff(north[order])) + 1)


def _is_reduced(north: np.ndarray, east: np.ndarray, stated: bool) -> bool:
    """Whether the points form a reduced grid.

    That GRIB's attributes state one is not enough, since stations picked from it keep them.
    """
    if north.size < 16 or not np.isfinite([north, east]).all():
        return False
    rows = _rows(north, east)
    if not 4 <= len(rows) <= north.size / 4:
        return False
    latitude = north[[row[0] for row in rows]]
    if all(_circles_the_globe(east[row]) for row in rows) and _is_gaussian(latitude):
        return True
    east = _in_one_run(east)
    return stated and _is_even(latitude, 0.05) and all(_is_even(east[row], 0.05) for row in rows)


def _is_even(axis: np.ndarray, slack: float) -> bool:
    gaps = np.diff(np.sort(axis))
    return gaps.size == 0 or bool(np.ptp(gaps) <= slack * gaps.mean())


def _circles_the_globe(east: np.ndarray) -> bool:
    """Whether a row's points go evenly round the globe."""
    east = np.sort(east % 360)
    return bool(np.abs(np.diff(east, append=east[0] + 360) - 360 / len(east)).max() < 2 * TOLERANCE)


def _is_gaussian(latitude: np.ndarray) -> bool:
    gaussian = np.rad2deg(np.arcsin(roots_legendre(len(latitude))[0]))[::-1]
    return bool(np.abs(latitude - gaussian).max() < 5 * TOLERANCE)


def _in_one_run(east: np.ndarray) -> np.ndarray:
    """Return the longitudes of a region with no jump of 360 degrees inside it."""
    distinct = np.unique(east % 360)
    west = distinct[np.diff(distinct, prepend=distinct[-1] - 360).argmax()]
    return np.where(east % 360 < west, 360, 0) + east % 360 - 360 * (west >= 180)


def _neighbours(
    row: np.ndarray, east: np.ndarray, longitude: np.ndarray, periodic: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the western and eastern point, and the eastern weight, for each new longitude."""
    if periodic:
        east = east % 360
        row, east = np.r_[row[-1], row, row[0]], np.r_[east[-1] - 360, east, east[0] + 360]
    else:
        row, east = row[east.argsort()], np.sort(east)
    # Rounded, so that a longitude that coincides with a source point takes no NaN from the next.
    position = np.interp(longitude, east, np.arange(len(row))).round(4)
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    return row[below], row[above], (position - below).astype("float32")
