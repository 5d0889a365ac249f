"""Maps in one of cartopy's projections.

Fields are sampled on a raster of the projected plane and contoured there. To project finished
contours, as cartopy would, is slow, and can fill the wrong side of one that crosses the map's edge.
"""

import inspect
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.path import Path
from scipy import ndimage

from xdef._core.errors import InputError, require, unknown
from xdef._data.recognition.axes import Horizontal
from xdef._plots.maps.coastlines import coastlines
from xdef._plots.maps.view import Box, PlainView, Surface, box_of, only_where

_PIXELS = 500
_POLAR_EDGE = 20  # the latitude where a polar map of a global field ends


class ProjectedView:
    def __init__(self, horizontal: Horizontal, box: Box, projection: Any, cells: bool) -> None:
        crs = require("cartopy.crs", "A projection", "xdef[maps]")
        self.projection = _projection(crs, projection, box)
        self.subplot = {"projection": self.projection}
        self._degrees = crs.PlateCarree(globe=self.projection.globe)
        self._is_round = (
            isinstance(self.projection, crs.Stereographic) and box.east - box.west == 360
        )
        if self._is_round and box.south < 0 < box.north:
            northern = self.projection.proj4_params["lat_0"] >= 0
            box = box._replace(south=_POLAR_EDGE) if northern else box._replace(north=-_POLAR_EDGE)
        self._box = box
        self._limits = left, right, bottom, top = self._limits_of(box)
        self.shape = (top - bottom) / (right - left)
        self._x = np.linspace(left, right, round(_PIXELS / max(1, self.shape)) + 2)
        self._y = np.linspace(bottom, top, round(_PIXELS * min(1, self.shape)) + 2)

        whole = box_of(horizontal, None, cells)
        points = round(_PIXELS * min(3, (whole.east - whole.west) / (box.east - box.west)))
        self._plain = PlainView(horizontal, whole, points)
        east, self._north = self._places()
        self._east = (east - whole.west) % 360 + whole.west
        between = (whole.south <= self._north) & (self._north <= whole.north)
        self._on_grid = between & (self._east <= whole.east)

    def _projected(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        points = self.projection.transform_points(self._degrees, east.ravel(), north.ravel())[:, :2]
        return np.where(np.isfinite(points), points, np.nan)

    def _limits_of(self, box: Box) -> tuple[float, float, float, float]:
        (left, right), (bottom, top) = self.projection.x_limits, self.projection.y_limits
        if box == (-90, 90, box.west, box.west + 360):
            return left, right, bottom, top
        mesh = np.meshgrid(np.linspace(*box[2:], 181), np.linspace(*box[:2], 91))
        points = self._projected(*mesh).clip((left, bottom), (right, top))
        if np.isnan(points).all():
            raise InputError("The projection shows no part of the region.")
        (left, bottom), (right, top) = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        return left, right, bottom, top

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's longitude and latitude. Off the globe, its neighbour's: a clean edge."""
        x, y = np.meshgrid(self._x, self._y)
        east, north, _ = np.moveaxis(self._degrees.transform_points(self.projection, x, y), -1, 0)
        # Some inverses give a place for a pixel beyond the edge, which then projects elsewhere.
        miss = np.hypot(*(self._projected(east, north) - np.c_[x.ravel(), y.ravel()]).T)
        off = ~(miss.reshape(x.shape) < self._x[1] - self._x[0])
        if self._is_round:
            off |= np.hypot(x - self._x.mean(), y - self._y.mean()) > np.ptp(self._x) / 2
        nearest = ndimage.distance_transform_edt(off, return_distances=False, return_indices=True)
        return east[*nearest], north[*nearest]

    def prepare(self, axes: Axes, inches: float, at_left: bool, at_bottom: bool) -> None:
        axes.set(xlim=self._limits[:2], ylim=self._limits[2:])
        geographic: Any = axes  # cartopy's subclass
        if self._is_round:
            angles = np.linspace(0, 2 * np.pi, 361)
            circle = Path(0.5 + 0.5 * np.c_[np.cos(angles), np.sin(angles)])
            geographic.set_boundary(circle, axes.transAxes)
        if not self._plain.horizontal.grid.periodic:  # a border, which hides the raster's steps
            south, north, west, east = self._plain.box
            corners = [(west, south), (east, south), (east, north), (west, north), (west, south)]
            border = self._projected(*np.asarray(Path(corners).interpolated(90).vertices).T)
            axes.plot(*self._unbroken(border).T, color="0.25", lw=1.2, zorder=4)
        geographic.gridlines(color="0.3", linewidth=0.3, alpha=0.5, linestyle=":")

    def coast(self) -> np.ndarray:
        return self._unbroken(self._projected(*coastlines(self._box.east - self._box.west).T))

    def _unbroken(self, points: np.ndarray) -> np.ndarray:
        """The stretches of a line that are near the map, and do not leap across its seam."""
        left, right, bottom, top = self._limits
        size = np.array([right - left, top - bottom])
        near = (abs(points - (self._x.mean(), self._y.mean())) < size).all(axis=1)
        whole_width = np.ptp(self.projection.x_limits)
        leaps = np.hypot(*np.diff(points, axis=0, prepend=points[:1]).T) > whole_width / 20
        return only_where(points, near & ~leaps)

    def smooth(self, array: xr.DataArray) -> Surface:
        x, y, values = self._plain.smooth(array)
        rows = np.interp(self._north, y, np.arange(len(y)))
        columns = np.interp(self._east, x, np.arange(len(x)))
        sampled = ndimage.map_coordinates(values, [rows, columns], order=1, mode="nearest")
        sampled = sampled.astype(
            "float32"
        )  # or rounding would speckle a plateau that is at a level
        return Surface(self._x, self._y, np.where(self._on_grid, sampled, np.nan))

    def _cell_of_each_pixel(self, cells: Surface) -> tuple[np.ndarray, np.ndarray]:
        return np.searchsorted(cells.y[1:-1], self._north), np.searchsorted(
            cells.x[1:-1], self._east
        )

    def cells(self, array: xr.DataArray) -> Surface:
        cells = self._plain.cells(array)
        sampled = cells.values[self._cell_of_each_pixel(cells)]
        return Surface(self._x, self._y, np.where(self._on_grid, sampled, np.nan))

    def visible(self, array: xr.DataArray) -> np.ndarray:
        cells = self._plain.cells(array)
        rows, columns = self._cell_of_each_pixel(cells)
        seen = np.zeros(cells.values.shape[-2:], bool)
        seen[rows[self._on_grid], columns[self._on_grid]] = True
        return cells.values[..., seen]


def _projection(crs: Any, given: Any, box: Box) -> Any:
    """``given``, or cartopy's projection of that name, centred on ``box``."""
    if isinstance(given, crs.Projection):
        return given
    if not isinstance(given, str):
        raise InputError(f"projection must be one of cartopy's or its name, not {given!r:.60}.")
    kinds = {
        name: kind
        for name, kind in vars(crs).items()
        if inspect.isclass(kind)
        and issubclass(kind, crs.Projection)
        and "central_longitude" in inspect.signature(kind).parameters
    }
    spelled = given.replace("_", "").replace("-", "").lower()
    kind = next((kind for name, kind in kinds.items() if name.lower() == spelled), None)
    if kind is None:
        raise unknown("projection", given, [name for name in kinds if name[0] != "_"])
    latitude = (box.south + box.north) / 2
    centred: dict[str, Any] = {
        "central_longitude": ((box.west + box.east) / 2 + 180) % 360 - 180,
        "central_latitude": latitude,
    }
    if abs(latitude) > 1:  # a cone cannot touch the equator
        centred |= {"standard_parallels": (latitude, latitude), "cutoff": -30 * np.sign(latitude)}
    taken = inspect.signature(kind).parameters
    return kind(**{name: value for name, value in centred.items() if name in taken})
