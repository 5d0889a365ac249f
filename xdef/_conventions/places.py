"""The places that a Dataset has values for: the points of a grid, or a list of stations.

A `Space` is either a `Horizontal` (a latitude-longitude grid) or `Stations`. Both have ``dims``,
``coords``, ``latitude``, ``longitude`` and ``weights``, so most code need not tell them apart.
`with_stations` puts station data of any naming on the dimension ``station``, and `space_of` then
returns the Dataset's space.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._conventions import units
from xdef._conventions.coordinates import Horizontal
from xdef._core.errors import InputError, listing

STATION = "station"
# Two positions this close, in degrees, are one place. It is about 1 km: tables round positions.
SAME_PLACE = 0.01
_POSITION_NAMES = {
    "latitude": r"(station_)?lat(itude)?s?",
    "longitude": r"(station_)?lon(g|gitude)?s?",
}
# The words for the positive and the negative direction of each axis.
_HEMISPHERES = {
    "latitude": (("n", "north"), ("s", "south")),
    "longitude": (("e", "east"), ("w", "west")),
}


@dataclass(frozen=True)
class Stations:
    """A list of named places along the dimension ``station``."""

    latitude: xr.DataArray
    longitude: xr.DataArray

    @classmethod
    def of(
        cls, latitude: np.ndarray, longitude: np.ndarray, names: np.ndarray | None = None
    ) -> "Stations":
        """Make stations from positions in degrees. Without ``names`` they are numbered from 0."""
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
        """A weight of 1 for every station."""
        return xr.DataArray(np.ones(len(self.names)), self.coords, STATION, "weights")

    def take(self, which: np.ndarray) -> "Stations":
        """Select stations by a boolean mask or by their indices."""
        return Stations(self.latitude[which], self.longitude[which])

    def indices_in(self, others: "Stations") -> np.ndarray:
        """Find each station in ``others`` by its position. The index is -1 where it is absent.

        Of two stations that are equally near, the one with the same name is taken.
        """
        indices = np.full(len(self.names), -1)
        north, east = others.latitude.values, others.longitude.values
        other_names = others.names.astype(str)
        rows = zip(self.latitude.values, self.longitude.values, self.names.astype(str), strict=True)
        for index, (latitude, longitude, name) in enumerate(rows):
            distance = np.maximum(abs(north - latitude), degrees_apart(east, longitude))
            if (near := np.flatnonzero(distance <= SAME_PLACE)).size:
                indices[index] = near[np.lexsort((other_names[near] != name, distance[near]))[0]]
        return indices

    def __str__(self) -> str:
        """The first few stations for a message, as in ``Oslo (59.9, 10.8), Bergen (60.4, 5.3)``."""
        rows = zip(self.latitude.values, self.longitude.values, self.names, strict=True)
        return listing((f"{name} ({north:g}, {east:g})" for north, east, name in rows), 5)


Space = Horizontal | Stations


def space_of(ds: xr.Dataset) -> Space:
    """Find the grid of ``ds``, or the stations that `with_stations` has labelled."""
    if STATION not in ds.dims or not is_at_stations(ds):
        return Horizontal.find(ds)
    return Stations.of(ds["latitude"].values, ds["longitude"].values, ds[STATION].values)


def degrees_apart(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    """The difference of two angles the short way round, from 0 to 180 degrees."""
    return abs((first - second + 180) % 360 - 180)


def in_degrees(values: np.ndarray, axis: str, stated: str, name: Hashable) -> np.ndarray:
    """Convert positions in the ``stated`` units to degrees north or east.

    Examples:
        >>> in_degrees(np.array([1055]), "longitude", "0.1 degrees W", "lon")
        array([-105.5])
    """
    if re.search(r"dms|ddmm|\bmin(ute)?s?\b", stated, re.IGNORECASE):
        raise InputError(f"{name} is in degrees and minutes. Give it in decimal degrees.")
    # Split at any non-ASCII character too, since the degree sign is often mistyped or misdecoded.
    words = re.split(r"(?:[\s_,/]|[^ -~])+|(?<=[a-z])(?=[NSEW]$)", stated)
    positive, negative = ([w for w in words if w.lower() in each] for each in _HEMISPHERES[axis])
    angle = " ".join(word for word in words if word not in (*positive, *negative)).strip()
    degrees = values / ((units.full_turn(angle) or 360) / 360)
    # "N/S" and "west negative" describe the usual signs.
    if positive or not negative or re.search("neg|minus|-", angle, re.IGNORECASE):
        return degrees
    if (degrees < 0).any():
        raise InputError(
            f"{name} is negative, though its units, {stated!r}, already give the hemisphere. State "
            "the hemisphere in the units or by the sign, and not by both."
        )
    return -degrees


def position_names(ds: xr.Dataset) -> dict[str, Hashable]:
    """Map ``"latitude"`` and ``"longitude"`` to their names in ``ds``, where it has them."""
    return {
        axis: name
        for axis, pattern in _POSITION_NAMES.items()
        for name, variable in ds.variables.items()
        if re.fullmatch(pattern, str(name).lower()) or variable.attrs.get("standard_name") == axis
    }


def is_at_stations(ds: xr.Dataset) -> bool:
    """Whether latitude and longitude share one dimension, or are both scalars.

    A reduced Gaussian grid is a list of points too, but it counts as a grid.
    """
    dims = [ds[name].dims for name in position_names(ds).values()]
    reduced = any("reduced" in str(array.attrs.get("GRIB_gridType")) for array in ds.values())
    return len(dims) == 2 and dims[0] == dims[1] and len(dims[0]) < 2 and not reduced


def with_stations(ds: xr.Dataset) -> xr.Dataset:
    """Put station data on the dimension ``station``, with ``latitude`` and ``longitude`` along it.

    Gridded data is returned unchanged.
    """
    if not is_at_stations(ds):
        return ds
    latitude, longitude = (ds[name] for name in position_names(ds).values())
    dim = latitude.dims[0] if latitude.ndim else STATION
    if latitude.ndim and dim in ds.coords and _holds_dates(ds[dim]):
        raise InputError(
            "The positions change with time, and xdef needs fixed stations. Give the data one "
            "dimension for the stations and another for time."
        )
    identifiers = [
        name for name in ds.variables if ds[name].attrs.get("cf_role") == "timeseries_id"
    ]
    label = next((name for name in (*identifiers, dim, STATION) if name in ds.variables), None)
    north, east = (
        in_degrees(np.ravel(x).astype(float), axis, str(x.attrs.get("units", "")), x.name)
        for axis, x in (("latitude", latitude), ("longitude", longitude))
    )
    stations = Stations.of(north, east, None if label is None else np.atleast_1d(ds[label].values))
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


def _holds_dates(axis: xr.DataArray) -> bool:
    return axis.dtype.kind == "M" or hasattr(axis.values.flat[0], "calendar")
