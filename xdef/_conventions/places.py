"""The points that a Dataset is for: a grid, or stations."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, fields
from xdef._core.errors import InputError, listing

STATION = "station"
# Degrees, about a kilometre, since tables round their positions.
SAME_PLACE = 0.01
_NAMES = {"latitude": r"(station_)?lat(itude)?s?", "longitude": r"(station_)?lon(g|gitude)?s?"}


@dataclass(frozen=True)
class Stations:
    """Places along the dimension ``station``, with the attributes that `Horizontal` has."""

    latitude: xr.DataArray
    longitude: xr.DataArray

    @classmethod
    def of(
        cls, latitude: np.ndarray, longitude: np.ndarray, names: np.ndarray | None = None
    ) -> "Stations":
        labels = {STATION: np.arange(len(latitude)) if names is None else names}
        return cls(
            xr.DataArray(latitude, labels, STATION, "latitude", {"units": "degrees_north"}),
            xr.DataArray(longitude, labels, STATION, "longitude", {"units": "degrees_east"}),
        )

    @property
    def dims(self) -> tuple[Hashable]:
        return (STATION,)

    @property
    def names(self) -> np.ndarray:
        return self.latitude[STATION].values

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        parts = (self.latitude[STATION], self.latitude, self.longitude)
        return {part.name: part.variable for part in parts}

    @property
    def weights(self) -> xr.DataArray:
        """Every station counts alike."""
        return xr.DataArray(np.ones(len(self.names)), self.coords, STATION, "weights")

    def take(self, which: np.ndarray) -> "Stations":
        return Stations(self.latitude[which], self.longitude[which])

    def among(self, others: "Stations") -> np.ndarray:
        """The position of each station in ``others``, or -1. Names decide between neighbours."""
        found = np.full(len(self.names), -1)
        north, east, names = others.latitude.values, others.longitude.values, others.names
        own = zip(self.latitude.values, self.longitude.values, self.names.astype(str), strict=True)
        for index, (latitude, longitude, name) in enumerate(own):
            apart = np.maximum(abs(north - latitude), degrees_apart(east, longitude))
            if (near := np.flatnonzero(apart <= SAME_PLACE)).size:
                found[index] = near[np.lexsort((names[near].astype(str) != name, apart[near]))[0]]
        return found


Space = coordinates.Horizontal | Stations


def degrees_apart(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    return abs((first - second + 180) % 360 - 180)


def position_names(ds: xr.Dataset) -> dict[str, Hashable]:
    """What ``ds`` calls its latitude and its longitude, of those that it has."""
    return {
        role: name
        for role, pattern in _NAMES.items()
        for name, variable in ds.variables.items()
        if re.fullmatch(pattern, str(name).lower()) or variable.attrs.get("standard_name") == role
    }


def is_at_stations(ds: xr.Dataset) -> bool:
    """Whether latitude and longitude lie along one dimension, or are one place."""
    dims = [ds[name].dims for name in position_names(ds).values()]
    reduced = any("reduced" in str(array.attrs.get("GRIB_gridType")) for array in ds.values())
    return len(dims) == 2 and dims[0] == dims[1] and len(dims[0]) < 2 and not reduced


def with_stations(ds: xr.Dataset) -> xr.Dataset:
    """Stations in any spelling, along ``station``. A grid is left as it is."""
    if not is_at_stations(ds):
        return ds
    latitude, longitude = (ds[name] for name in position_names(ds).values())
    dim = latitude.dims[0] if latitude.ndim else STATION
    if latitude.ndim and dim in ds.coords and ds[dim].dtype.kind in "MO" and _are_times(ds[dim]):
        raise InputError("The positions change with time. Give each station a dimension's entry.")
    identifiers = [
        name for name in ds.variables if ds[name].attrs.get("cf_role") == "timeseries_id"
    ]
    label = next((name for name in (*identifiers, dim, STATION) if name in ds.variables), None)
    stations = Stations.of(
        np.atleast_1d(latitude.values).astype(float),
        np.atleast_1d(longitude.values).astype(float),
        None if label is None else np.atleast_1d(ds[label].values),
    )
    if (abs(stations.latitude) > 90).any():
        raise InputError(
            f"A station has the latitude {float(abs(stations.latitude).max()):g}. "
            "Are latitude and longitude swapped?"
        )
    ds = ds.drop_vars({latitude.name, longitude.name, label, dim}, errors="ignore")
    if not latitude.ndim:
        ds = ds.expand_dims(STATION, -1)
    elif dim != STATION:
        ds = ds.rename_dims({dim: STATION})
    return ds.assign_coords(stations.coords)


def _are_times(axis: xr.DataArray) -> bool:
    return hasattr(axis.values.flat[0], "calendar") or axis.dtype.kind == "M"


def space_of(ds: xr.Dataset) -> Space:
    """The grid of ``ds``, or the stations that `with_stations` gave it."""
    if STATION not in ds.dims or not is_at_stations(ds):
        return coordinates.Horizontal.find(ds)
    return Stations.of(ds["latitude"].values, ds["longitude"].values, ds[STATION].values)


def as_grid(ds: xr.Dataset) -> xr.Dataset:
    """Stations as the columns of a made-up grid, so that `Layout` reads their names and units.

    A grid needs two rows and two columns, so values are repeated. `from_grid` undoes it.
    """
    if STATION not in ds.dims:
        return ds
    ds = ds[[name for name, array in ds.items() if STATION in array.dims]]
    ds = ds.drop_vars([name for name in ds.coords if STATION in ds[name].dims])
    ds = ds if ds.sizes[STATION] > 1 else ds.isel({STATION: [0, 0]})
    columns = np.linspace(0, 360, ds.sizes[STATION], endpoint=False)
    ds = ds.rename_dims({STATION: "longitude"}).assign_coords(longitude=columns)
    return ds.expand_dims(latitude=[-45.0, 45.0]).transpose(..., "latitude", "longitude")


def from_grid(packed: xr.Variable, positions: np.ndarray) -> xr.Variable:
    """The stations at ``positions`` of what was packed from `as_grid`, with NaN for -1."""
    row = packed.isel(latitude=0, longitude=positions.clip(min=0))
    blanks = np.where(positions < 0, np.nan, 1).astype("float32")
    return xr.Variable((*row.dims[:-1], STATION), row.data * blanks)


def held_fields(ds: xr.Dataset) -> list[fields.Field]:
    """The fields of a grid or of stations."""
    gridded = as_grid(ds)
    return fields.recognise(gridded, coordinates.Horizontal.find(gridded))


def described(stations: Stations) -> str:
    places = zip(stations.latitude.values, stations.longitude.values, stations.names, strict=True)
    return listing((f"{name} ({north:g}, {east:g})" for north, east, name in places), 5)
