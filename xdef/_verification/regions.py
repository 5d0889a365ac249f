"""The weights that a score gives each point."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xdef._core.errors import InputError, finite_number, unknown
from xdef._data.recognition.axes import Horizontal

# WeatherBench 2's bands.
NAMED: dict[str, dict[str, slice]] = {
    "global": {},
    "tropics": {"latitude": slice(-20, 20)},
    "northern_extratropics": {"latitude": slice(20, 90)},
    "southern_extratropics": {"latitude": slice(-90, -20)},
}


def point_weights(horizontal: Horizontal, weights: Any, region: Any) -> xr.DataArray:
    """``weights`` within ``region``, and 0 outside."""
    area = horizontal.weights
    if weights is None or weights is False:
        area = xr.ones_like(area)
    elif weights is not True:
        area = _on_grid(weights, area, "weights")
    if region is not None:
        area = area * _mask(horizontal, region)
    if not (area > 0).any() or (area < 0).any():
        raise InputError(
            f"No point of the grid {horizontal.grid} is in the region, or a weight is negative."
        )
    return area


def _on_grid(values: Any, like: xr.DataArray, name: str) -> xr.DataArray:
    if not isinstance(values, xr.DataArray) or not set(values.dims) <= set(like.dims):
        raise InputError(f"{name} must be a DataArray over {' and '.join(map(str, like.dims))}.")
    placed = values.reset_coords(drop=True).astype(float).fillna(0)
    placed = placed.reindex(
        {dim: like[dim] for dim in values.indexes}, method="nearest", tolerance=0.01
    )
    if placed.isnull().any():
        raise InputError(f"{name} is not on the forecast's grid.")
    return placed.compute().broadcast_like(like)


def _mask(horizontal: Horizontal, region: Any) -> xr.DataArray:
    if isinstance(region, str):
        if region not in NAMED:
            raise unknown("region", region, NAMED)
        region = NAMED[region]
    if not isinstance(region, Mapping):
        return _on_grid(region, horizontal.weights, "region") != 0
    inside = xr.DataArray(True)
    for name, bounds in region.items():
        start, stop = _ends(name, bounds)
        if name in ("latitude", horizontal.latitude.name):
            south, north = sorted((-90 if start is None else start, 90 if stop is None else stop))
            inside = inside & (horizontal.latitude >= south) & (horizontal.latitude <= north)
        elif name in ("longitude", horizontal.longitude.name):
            west = float(horizontal.longitude.min()) if start is None else start
            width = (float(horizontal.longitude.max()) if stop is None else stop) - west
            width = width % 360 if width < 360 else 360
            inside = inside & ((horizontal.longitude - west) % 360 <= width)
        else:
            raise unknown("axis of the region", name, ("latitude", "longitude"))
    return inside


def _ends(name: str, bounds: Any) -> list[float | None]:
    ends = (bounds.start, bounds.stop) if isinstance(bounds, slice) else bounds
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"The region's {name} must be a slice of degrees, not {bounds!r}.")
    return [None if end is None else finite_number(f"A bound of {name}", end) for end in ends]
