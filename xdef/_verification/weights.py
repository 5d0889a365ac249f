"""The weight that a score gives each grid point or station: its area, within a region."""

from collections.abc import Mapping

import xarray as xr

from xdef._conventions.places import Space, Stations
from xdef._conventions.regions import Box, Region, Regions, labelled_regions
from xdef._core.errors import InputError
from xdef._packing.regrid import on_points

Weighting = bool | xr.DataArray | None


def point_weights(
    space: Space, weights: Weighting, region: Regions, origin: Space | None = None
) -> xr.DataArray:
    """Return the weight of each point, which is 0 outside the region.

    Args:
        space: The grid or the stations that are scored.
        weights: True for cell areas, False or None for equal weights, or the user's own field.
        region: One region, or several. Several add the dimension ``region``.
        origin: The forecast's own grid, if it was regridded or interpolated to ``space``. The
            user's weights and masks may be on either.
    """
    origin, everywhere = origin or space, space.weights
    if weights is None or weights is False:
        everywhere = xr.ones_like(everywhere)
    elif weights is not True:
        everywhere = xr.ones_like(everywhere) * _user_field(weights, "weights", origin, space)
        if (everywhere < 0).any():
            raise InputError("A weight is negative.")

    def within(one_region: Region | Regions, label: str) -> xr.DataArray:
        masked = everywhere if one_region is None else everywhere * _mask(one_region, origin, space)
        if not (masked > 0).any():
            points = "station" if isinstance(space, Stations) else f"point of the grid {space.grid}"
            raise InputError(f"No {points} is in {label} and has a weight.")
        return masked

    if not (regions := labelled_regions(region)):
        return within(region, "the region")
    by_region = [within(each, label) for label, each in regions.items()]
    return xr.concat(by_region, "region").assign_coords(region=list(regions))


def _mask(region: object, origin: Space, space: Space) -> xr.DataArray:
    if isinstance(region, str | Mapping):
        return Box.parse(region, space).contains(space)
    flags = region.fillna(0) != 0 if isinstance(region, xr.DataArray) else region
    # A mask that was regridded holds fractions. A cell counts if at least half of it is inside.
    return _user_field(flags, "region", origin, space) >= 0.5


def _user_field(values: object, argument: str, origin: Space, space: Space) -> xr.DataArray:
    """Return the user's weights or mask at the points of ``space``, with 0 for NaN."""
    if isinstance(values, xr.DataArray):
        field = on_points(values.astype(float).fillna(0), argument, origin, space)
        if set(field.dims) <= set(space.dims):
            return field.reset_coords(drop=True).compute()
    raise InputError(f"{argument} must be a DataArray over {' and '.join(map(str, space.dims))}.")
