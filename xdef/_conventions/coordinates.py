"""Finds a Dataset's latitude, longitude, pressure levels and ensemble members.

Each is found by its CF attributes, through cf-xarray, or by its usual names. `Horizontal` ties the
Dataset's own latitude and longitude, in whatever order and range, to a sorted `Grid`.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import cf_xarray  # noqa: F401  (registers .cf)
import numpy as np
import xarray as xr

from xdef._conventions import units
from xdef._core.errors import InputError, listing
from xdef._core.grid import TOLERANCE, Grid
from xdef._core.remap import Reordering

_NAMES = {
    "latitude": r"(g\d_)?lat(itude)?s?(_\d+)?",
    "longitude": r"(g\d_)?lon(g|gitude)?s?(_\d+)?",
    "member": r"members?|member_id|number|realization|ensemble|ensemble_member|ens",
    "level": r"(p|pressure_?)?lev(el)?s?(ist)?|pressure|pres|isobaric.*|lv_isbl\d+|air_pressure",
}
_NOT_PRESSURE = re.compile(r"hybrid|sigma|model.level|depth|soil|height|altitude")


def _named(obj: xr.Dataset | xr.DataArray, role: str) -> list[Hashable]:
    """Return the dimensions and coordinates that have one of the usual names for ``role``."""
    names = dict.fromkeys([*obj.dims, *obj.coords])
    return [name for name in names if re.fullmatch(_NAMES[role], str(name).lower())]


def _horizontal_axis(ds: xr.Dataset, role: str) -> Hashable:
    """Return the name of the latitude or the longitude coordinate."""
    found = [*ds.cf.coordinates.get(role, []), *_named(ds, role)]
    axes = {name for name in found if name in ds.coords and ds[name].ndim == 1}
    if len(axes) > 1:  # a staggered grid: take the one that most variables lie on
        uses = {name: sum(name in ds[var].dims for var in ds.data_vars) for name in axes}
        axes = {name for name in axes if uses[name] == max(uses.values())}
    if len(axes) != 1:
        raise InputError(
            f"The data needs one {role} axis with coordinates, and has "
            f"{listing(sorted(map(str, axes)))} among its dimensions ({listing(ds.dims)}). "
            "xdef reads latitude-longitude grids only."
        )
    return axes.pop()


def not_a_grid() -> InputError:
    """Return the error for data at stations where a grid is needed."""
    return InputError(
        "The data is a list of points, such as stations, and not a grid. "
        "Remap it to a regular latitude-longitude grid first."
    )


@dataclass(frozen=True)
class Horizontal:
    """A Dataset's own horizontal axes, and the sorted grid that they stand for.

    Attributes:
        grid: The distinct points, from south to north and from west to east.
        latitude: The Dataset's latitude coordinate.
        longitude: Its longitude coordinate, which may repeat a meridian, as 0 and 360 do.
        rows: For each latitude of ``grid``, its position in the Dataset.
        columns: The same for each longitude.
        user_rows: For each latitude of the Dataset, its position in ``grid``.
        user_columns: The same for each longitude.
    """

    grid: Grid
    latitude: xr.DataArray
    longitude: xr.DataArray
    rows: np.ndarray
    columns: np.ndarray
    user_rows: np.ndarray
    user_columns: np.ndarray

    @classmethod
    def find(cls, ds: xr.Dataset) -> "Horizontal":
        """Find the axes of ``ds``. Data that is not on a latitude-longitude grid is refused."""
        latitude, longitude = (
            ds[_horizontal_axis(ds, role)].reset_coords(drop=True).compute()
            for role in ("latitude", "longitude")
        )
        if latitude.dims == longitude.dims:
            raise not_a_grid()
        north, rows, user_rows = np.unique(
            latitude.values.astype(float), return_index=True, return_inverse=True
        )
        east, columns, user_columns = _unwrap(longitude.values.astype(float))
        grid = Grid(tuple(north.tolist()), tuple(east.tolist()))
        return cls(grid, latitude, longitude, rows, columns, user_rows, user_columns)

    @classmethod
    def of(cls, grid: Grid) -> "Horizontal":
        """Return the axes ``latitude`` and ``longitude`` of a grid, in its own order."""
        coords = {
            name: (name, list(axis), {"standard_name": name, "units": f"degrees_{direction}"})
            for name, axis, direction in (
                ("latitude", grid.latitude, "north"),
                ("longitude", grid.longitude, "east"),
            )
        }
        return cls.find(xr.Dataset(coords=coords))

    @cached_property
    def to_grid_order(self) -> Reordering:
        """Takes planes from the Dataset's order of points to that of `grid`."""
        return Reordering(self.rows, self.columns)

    @cached_property
    def to_user_order(self) -> Reordering:
        """Takes planes from the order of `grid` to the Dataset's, a repeated meridian included."""
        return Reordering(self.user_rows, self.user_columns)

    @property
    def dims(self) -> tuple[Hashable, Hashable]:
        return self.latitude.dims[0], self.longitude.dims[0]

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        """The Dataset's two coordinates, with only their `descriptive` attributes."""
        return {
            axis.name: xr.Variable(axis.dims, axis.values, descriptive(axis.attrs))
            for axis in (self.latitude, self.longitude)
        }

    @property
    def weights(self) -> xr.DataArray:
        """Cell areas with mean 1. A repeated meridian shares its weight."""
        repeats = np.bincount(self.user_columns)[self.user_columns]
        area = np.outer(self.grid.weights[self.user_rows], 1 / repeats)
        return xr.DataArray(area / area.mean(), self.coords, self.dims, name="weights")


def descriptive(attrs: dict) -> dict:
    """Return the attributes that still hold for a forecast of the variable.

    Those that describe the original file, or name its other variables, are dropped.
    """
    stale = re.compile(
        r"GRIB_.*|_.*|.*_range|valid_m..|bounds|coordinates|grid_mapping|cell_m.*|history|"
        r"missing_value|scale_factor|add_offset|ancillary_variables"
    )
    return {key: value for key, value in attrs.items() if not stale.fullmatch(str(key))}


def _unwrap(longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort longitudes into one eastward run with no jump, even across the prime meridian.

    Returns:
        The distinct longitudes, the position of each in the input, and the position of each input
        among them.
    """
    wrapped = (longitude + TOLERANCE) % 360 - TOLERANCE
    order = np.argsort(wrapped, kind="stable")
    distinct = np.r_[True, np.diff(wrapped[order]) > TOLERANCE]
    columns, positions = order[distinct], np.empty(len(order), int)
    positions[order] = np.cumsum(distinct) - 1
    east = wrapped[columns]
    gaps = np.diff(np.r_[east[-1] - 360, east])
    if len(east) > 1 and gaps.max() > 1.5 * np.sort(gaps)[-2]:  # regional: start after the gap
        start = int(gaps.argmax())
        columns, positions = np.roll(columns, -start), (positions - start) % len(east)
        east = np.r_[east[start:], east[:start] + 360]
        east -= 360 * (east[0] >= 180)
    return east, columns, positions


def member_dimension(ds: xr.Dataset) -> Hashable | None:
    """Return the name of the dimension of ensemble members, if there is one."""
    axes = {dim: ds.variables[dim].attrs for dim in ds.dims if dim in ds.variables}
    stated = [dim for dim, attrs in axes.items() if attrs.get("standard_name") == "realization"]
    return next((name for name in (*stated, *_named(ds, "member")) if name in ds.dims), None)


def first_state(ds: xr.Dataset) -> xr.Dataset:
    """Select the first time and the first member of ``ds``."""
    return ds.isel(dict.fromkeys({"time", member_dimension(ds)} & set(ds.dims), 0))


def pressure_axis(array: xr.DataArray) -> tuple[Hashable, np.ndarray] | None:
    """Return the name of the pressure coordinate of ``array`` and its values in hPa, if it has one.

    A dimension is preferred to a scalar coordinate.
    """
    found = _named(array, "level")
    # cf-xarray takes milliseconds for each variable, so it is asked only if the names leave doubt.
    by_units = [name for name, axis in array.coords.variables.items() if _in_pressure(axis.attrs)]
    if len({*found, *by_units}) > len(found[:1]):
        found = [*array.cf.standard_names.get("air_pressure", []), *found]
        found += array.cf.axes.get("Z", [])
    axes = [array[name] for name in dict.fromkeys(found) if name in array.coords]
    for axis in sorted(axes, key=lambda axis: -axis.ndim):
        description = " ".join(
            str(axis.attrs.get(key, "")) for key in ("standard_name", "long_name")
        )
        stated = str(axis.attrs.get("units", ""))
        numeric = axis.ndim < 2 and axis.dtype.kind in "iuf"
        if not numeric or (not stated and _NOT_PRESSURE.search(description.lower())):
            continue
        if not stated and axis.name not in _named(array, "level"):
            continue
        values = np.atleast_1d(axis.values).astype(float)
        try:
            scale, _ = units.conversion("", stated or ("Pa" if values.max() > 1100 else ""), "hPa")
        except InputError:
            continue
        return axis.name, (values * scale).round(3)
    return None


def _in_pressure(attrs: dict) -> bool:
    return units.is_pressure(str(attrs.get("units", "")))


def height_above_ground(array: xr.DataArray) -> float | None:
    """Return the height in metres that a coordinate with one value gives ``array``, if any."""
    for name, coord in array.coords.items():
        named = re.fullmatch(r"height(_?above_?ground)?\d*|lev(el)?", str(name).lower())
        if named and coord.size == 1 and coord.attrs.get("units", "m") == "m":
            return float(coord.values.item()) if coord.dtype.kind in "iuf" else None
    return None
