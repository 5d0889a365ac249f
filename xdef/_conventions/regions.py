"""Reads a ``region`` argument: a name, a latitude-longitude box, a mask, or several of those.

Names and boxes both become a `Box`, which says which rows, columns or stations lie inside it.
Scores, figures and rollouts share it, so that a region holds the same points in all of them.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from xdef._conventions.places import Space
from xdef._core.errors import InputError, finite_number, unknown

BoxBounds = Mapping[str, slice | Sequence[float] | Sequence[slice]]
Region = str | BoxBounds | xr.DataArray
Regions = Region | Sequence[Region] | Mapping[str, Region] | None

# The two ends of a range of degrees. None leaves that end open.
Band = tuple[float | None, float | None]
_UNBOUNDED: tuple[Band, ...] = ((None, None),)
# A point this many degrees outside an edge is on it. That covers the rounding of float32 axes, and
# of GRIB 1, which keeps thousandths of a degree.
_EDGE_TOLERANCE = 6e-4


@dataclass(frozen=True)
class Box:
    """The points that lie in one of the latitude bands and in one of the longitude bands.

    Points on an edge belong to the box, however their coordinates were rounded. Latitudes may be
    given in either order. Longitudes run from west to east in any convention, so ``(350, 10)`` and
    ``(-10, 10)`` are the same band.
    """

    latitudes: tuple[Band, ...] = _UNBOUNDED
    longitudes: tuple[Band, ...] = _UNBOUNDED

    @classmethod
    def parse(cls, region: str | BoxBounds, space: Space) -> "Box":
        """Read a region's name, or a dict of bounds by axis.

        The dict's keys are ``latitude`` and ``longitude``, or the names that ``space`` has for
        them. In a name, case, hyphens and spaces do not matter.
        """
        if isinstance(region, str):
            return _named_box(region)
        bands = {}
        for axis, bounds in region.items():
            if axis in ("latitude", space.latitude.name):
                bands["latitudes"] = _parse_bands(axis, bounds)
            elif axis in ("longitude", space.longitude.name):
                bands["longitudes"] = _parse_bands(axis, bounds)
            else:
                raise unknown("axis of the region", axis, ("latitude", "longitude"))
        return cls(**bands)

    def contains(self, space: Space) -> xr.DataArray:
        """Return a mask over the grid or the stations that is True inside the box."""
        return self.has_latitude(space.latitude) & self.has_longitude(space.longitude)

    def has_latitude(self, latitude: xr.DataArray) -> xr.DataArray:
        """Return whether each latitude lies in one of the box's bands."""
        inside = xr.zeros_like(latitude, bool)
        for start, stop in self.latitudes:
            south, north = sorted((-90 if start is None else start, 90 if stop is None else stop))
            beyond = abs(latitude.astype(float) - (south + north) / 2) - (north - south) / 2
            inside = inside | (beyond <= _EDGE_TOLERANCE)
        return inside

    def has_longitude(self, longitude: xr.DataArray) -> xr.DataArray:
        """Return whether each longitude lies in one of the box's bands.

        An open end stands for the least or the greatest of the longitudes.
        """
        inside = xr.zeros_like(longitude, bool)
        for start, stop in self.longitudes:
            west = float(longitude.min()) if start is None else start
            east = float(longitude.max()) if stop is None else stop
            west, east = west - _EDGE_TOLERANCE, east + _EDGE_TOLERANCE
            width = 360 if east - west >= 360 else (east - west) % 360
            inside = inside | ((longitude.astype(float) - west) % 360 <= width)
        return inside


def _box(south: float, north: float, west: float | None = None, east: float | None = None) -> Box:
    return Box(((south, north),), ((west, east),))


# The regions of WeatherBench 2. Its hemispheres begin at 20 degrees, so each has two names here.
NAMED_REGIONS = {
    "global": Box(),
    "tropics": _box(-20, 20),
    "extra_tropics": Box(latitudes=((-90, -20), (20, 90))),
    "northern_extratropics": _box(20, 90),
    "southern_extratropics": _box(-90, -20),
    "northern_hemisphere": _box(20, 90),
    "southern_hemisphere": _box(-90, -20),
    "arctic": _box(60, 90),
    "antarctic": _box(-90, -60),
    "europe": _box(35, 75, -12.5, 42.5),
    "north_america": _box(25, 60, -120, -75),
    "north_atlantic": _box(25, 65, -70, -10),
    "north_pacific": _box(25, 60, 145, -130),
    "east_asia": _box(25, 60, 102.5, 150),
    "ausnz": _box(-45, -12.5, 120, 175),
}


def labelled_regions(region: Regions) -> dict[str, Region]:
    """Return the regions of a list or a dict by their labels, or an empty dict for one region."""
    if isinstance(region, list | tuple):
        if not region:
            raise InputError("The list of regions is empty.")
        return {
            each if isinstance(each, str) else f"region {number}": each
            for number, each in enumerate(region, 1)
        }
    # A dict of regions differs from a box in that its values are not bounds.
    entries = region.items() if isinstance(region, Mapping) else ()
    regions: dict[str, Region] = {
        label: each for label, each in entries if isinstance(each, str | Mapping | xr.DataArray)
    }
    return regions if len(regions) == len(entries) else {}


def _named_box(name: str) -> Box:
    for known, box in NAMED_REGIONS.items():
        if known.replace("_", "") == re.sub(r"[\s_-]", "", name.lower()):
            return box
    raise unknown("region", name, NAMED_REGIONS)


def _parse_bands(axis: str, bounds: object) -> tuple[Band, ...]:
    """Read a slice, a pair of numbers or a list of slices."""
    if isinstance(bounds, list) and any(isinstance(each, slice) for each in bounds):
        return tuple(_parse_band(axis, each) for each in bounds)
    return (_parse_band(axis, bounds),)


def _parse_band(axis: str, bounds: object) -> Band:
    ends = (bounds.start, bounds.stop) if isinstance(bounds, slice) else bounds
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"The region's {axis} must be a slice of degrees, not {bounds!r}.")
    start, stop = (
        None if end is None else finite_number(f"A bound of {axis}", end) for end in ends
    )
    return start, stop
