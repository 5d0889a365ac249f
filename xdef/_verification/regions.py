"""The weights that a score gives each point."""

import re
from collections.abc import Iterable, Mapping, Sequence

import xarray as xr

from xdef._conventions.places import Space, Stations
from xdef._core.errors import InputError, finite_number, listed, unknown
from xdef._packing.regrid import placed

Box = Mapping[str, slice | Sequence[float] | Sequence[slice]]
Region = str | Box | xr.DataArray
Regions = Region | Sequence[Region] | Mapping[str, Region] | None
Weighting = bool | xr.DataArray | None


def _box(south: float, north: float, west: float, east: float) -> Box:
    return {"latitude": slice(south, north), "longitude": slice(west, east)}


# WeatherBench 2's. Its hemispheres begin at 20 degrees, so each has two names.
NAMED: dict[str, Box] = {
    "global": {},
    "tropics": {"latitude": slice(-20, 20)},
    "extra_tropics": {"latitude": [slice(-90, -20), slice(20, 90)]},
    "northern_extratropics": {"latitude": slice(20, 90)},
    "southern_extratropics": {"latitude": slice(-90, -20)},
    "northern_hemisphere": {"latitude": slice(20, 90)},
    "southern_hemisphere": {"latitude": slice(-90, -20)},
    "arctic": {"latitude": slice(60, 90)},
    "antarctic": {"latitude": slice(-90, -60)},
    "europe": _box(35, 75, -12.5, 42.5),
    "north_america": _box(25, 60, -120, -75),
    "north_atlantic": _box(25, 65, -70, -10),
    "north_pacific": _box(25, 60, 145, -130),
    "east_asia": _box(25, 60, 102.5, 150),
    "ausnz": _box(-45, -12.5, 120, 175),
}


def named_region(name: str) -> Box:
    """Case, hyphens and spaces do not matter."""
    for known, box in NAMED.items():
        if known.replace("_", "") == re.sub(r"[\s_-]", "", name.lower()):
            return box
    raise unknown("region", name, NAMED)


def point_weights(
    space: Space, weights: Weighting, region: Regions, origin: Space | None = None
) -> xr.DataArray:
    """``weights`` within ``region``, and 0 outside. Several regions give a dimension ``region``.

    Where a forecast was moved to ``space``, weights and masks may be on its ``origin``.
    """
    origin, area = origin or space, space.weights
    if weights is None or weights is False:
        area = xr.ones_like(area)
    elif weights is not True:
        area = xr.ones_like(area) * _field(weights, "weights", origin, space)
        if (area < 0).any():
            raise InputError("A weight is negative.")
    several, parts = _several(region), []
    labelled: Mapping[str, Regions] = several or {"the region": region}
    for label, each in labelled.items():
        parts.append(area if each is None else area * _mask(each, origin, space))
        if not (parts[-1] > 0).any():
            points = "station" if isinstance(space, Stations) else f"point of the grid {space.grid}"
            raise InputError(f"No {points} is in {label} and has a weight.")
    return xr.concat(parts, "region").assign_coords(region=list(several)) if several else parts[0]


def _several(region: Regions) -> dict[str, Regions]:
    """By their labels, or nothing for a single region."""
    if isinstance(region, list | tuple):
        if not region:
            raise InputError("The list of regions is empty.")
        return {r if isinstance(r, str) else f"region {i + 1}": r for i, r in enumerate(region)}
    entries = region.items() if isinstance(region, Mapping) else ()
    named = {k: v for k, v in entries if isinstance(v, str | Mapping | xr.DataArray)}
    return {**named} if len(named) == len(entries) else {}


def _field(values: object, name: str, origin: Space, space: Space) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        found = placed(values.astype(float).fillna(0), name, origin, space)
        if set(found.dims) <= set(space.dims):
            return found.reset_coords(drop=True).compute()
    raise InputError(f"{name} must be a DataArray over {' and '.join(map(str, space.dims))}.")


def _mask(region: Regions, origin: Space, space: Space) -> xr.DataArray:
    box = named_region(region) if isinstance(region, str) else region
    if not isinstance(box, Mapping):
        flags = box.fillna(0) != 0 if isinstance(box, xr.DataArray) else box
        return _field(flags, "region", origin, space) >= 0.5
    inside = xr.DataArray(True)
    for name, bounds in box.items():
        several = isinstance(bounds, list) and any(isinstance(each, slice) for each in bounds)
        bands: Iterable[object] = listed(bounds) if several else [bounds]
        inside = inside & (sum(_band(name, band, space) for band in bands) > 0)
    return inside


def _band(name: str, bounds: object, space: Space) -> xr.DataArray:
    start, stop = _ends(name, bounds)
    if name in ("latitude", space.latitude.name):
        south, north = sorted((-90 if start is None else start, 90 if stop is None else stop))
        return (space.latitude >= south) & (space.latitude <= north)
    if name not in ("longitude", space.longitude.name):
        raise unknown("axis of the region", name, ("latitude", "longitude"))
    west = float(space.longitude.min()) if start is None else start
    width = (float(space.longitude.max()) if stop is None else stop) - west
    return (space.longitude - west) % 360 <= (width % 360 if width < 360 else 360)


def _ends(name: str, bounds: object) -> list[float | None]:
    ends = (bounds.start, bounds.stop) if isinstance(bounds, slice) else bounds
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"The region's {name} must be a slice of degrees, not {bounds!r}.")
    return [None if end is None else finite_number(f"A bound of {name}", end) for end in ends]
