"""The ``region`` of a rollout: the box of the grid that is returned and stored.

The forecaster still runs on its whole grid. The box keeps the data's own order and labels, so the
result equals the same points selected from a forecast of the whole grid.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._conventions.coordinates import Horizontal
from xdef._conventions.regions import Box, BoxBounds, labelled_regions
from xdef._core.errors import InputError
from xdef._core.remap import Reordering


@dataclass(frozen=True)
class Cutout:
    """A box of a grid.

    Attributes:
        axes: The latitude and longitude of the box, as the result labels them.
        points: Takes the grid of ``axes`` from a plane of the whole grid.
    """

    axes: Horizontal
    points: Reordering

    @classmethod
    def of(cls, region: str | BoxBounds, whole: Horizontal) -> "Cutout":
        """Cut ``region`` from the axes ``whole``, and refuse a region that is not one box."""
        if not isinstance(region, str | Mapping) or labelled_regions(region):
            raise InputError(
                "A rollout's region must be one name, or a dict of latitude and longitude bounds. "
                "A mask, or several regions, can be given to score."
            )
        box = Box.parse(region, whole)
        rows = np.flatnonzero(box.has_latitude(whole.latitude))
        columns = np.flatnonzero(box.has_longitude(whole.longitude))
        if min(len(rows), len(set(whole.user_columns[columns]))) < 2:
            raise InputError(
                f"The region holds {len(rows)} latitudes and {len(columns)} longitudes of the grid "
                f"{whole.grid}, and a forecast needs at least two of each."
            )
        coords = xr.Dataset(coords=whole.coords)
        axes = Horizontal.find(coords.isel(dict(zip(whole.dims, (rows, columns), strict=True))))
        points = whole.to_user_order.then(Reordering(rows, columns)).then(axes.to_grid_order)
        # A gap would stretch the cells beside it, and so spoil every area mean of the result.
        column_gaps = np.diff(points.columns) % len(whole.grid.longitude)
        if (np.diff(points.rows) != 1).any() or (column_gaps != 1).any():
            raise InputError(
                "The region has separate parts, and a forecast's grid cannot have a gap. Choose a "
                "box around them all, and give the region to score."
            )
        return cls(axes, points)
