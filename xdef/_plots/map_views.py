"""The area that a map shows, and how a field is resampled onto it.

A `MapView` turns a field on the user's grid into a `Raster` in the coordinates of the axes, which
matplotlib can contour directly. `LatLonView` plots longitude against latitude and needs no other
library. `ProjectedView` uses one of cartopy's projections.

`ProjectedView` samples the field on the projected plane and contours it there. cartopy would
instead project finished contours, which is slow and can fill the wrong side of a contour that
crosses the edge of the map.

The coastlines are Natural Earth's (public domain), as packed by ``tools/make_coastlines.py``.
"""

import functools
import inspect
import math
from importlib.resources import files
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.path import Path
from matplotlib.ticker import Locator, MaxNLocator, MultipleLocator
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

from xdef._conventions.coordinates import Horizontal
from xdef._conventions.regions import Band, Box, Region
from xdef._core.errors import InputError, require, unknown
from xdef._core.remap import Reordering
from xdef._plots.page import TEXT_HALO, Keywords, format_degrees
from xdef._verification.verification import point_weights

# Degrees. The 1:110m coastlines look angular on a narrower map, and 1:50m blurs on a wider one.
_WIDEST_MAP_WITH_FINE_COASTLINES = 130
_SMOOTH_POINTS = 240  # across a map: enough that printed contours show no corners
_PROJECTED_PIXELS = 500  # along the longer side of a projected map
_POLAR_EDGE = 20  # the latitude at which a polar map of a global field ends


class Extent(NamedTuple):
    """The bounds of a map in degrees. ``east`` is greater than ``west``, and may exceed 180."""

    south: float
    north: float
    west: float
    east: float


class Raster(NamedTuple):
    """Values over ``(y, x)``, with ``x`` and ``y`` in the coordinates of the axes."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray


class MapView(Protocol):
    """An area of a grid, as it appears on a map."""

    subplot_keywords: Keywords  # what matplotlib needs to create the axes
    aspect: float  # the map's height divided by its width

    def set_up(self, axes: Axes, inches: float, label_left: bool, label_bottom: bool) -> None:
        """Set the limits and ticks of a map that is ``inches`` wide."""

    def coastlines(self) -> np.ndarray:
        """Return the coastlines as rows of x and y, with a row of NaN after each line."""

    def smooth(self, array: xr.DataArray) -> Raster:
        """Interpolate a field finely, for contouring."""

    def cells(self, array: xr.DataArray) -> Raster:
        """Return a field's grid cells without interpolation, for ``pcolormesh``."""

    def visible_values(self, array: xr.DataArray) -> np.ndarray:
        """Return the values of the grid cells that are on the map."""


def map_extent(horizontal: Horizontal, region: Region | None, whole_cells: bool) -> Extent:
    """Return the part of ``region`` that the grid covers.

    A regional grid ends at its outer points, as contours do, or with ``whole_cells`` at the outer
    edges of its cells.
    """
    grid = horizontal.grid
    rows = grid.latitude_edges if whole_cells or grid.is_global else grid.latitude
    columns = grid.longitude_edges if whole_cells else grid.longitude
    west, east = (-180.0, 180.0) if grid.periodic else (columns[0], columns[-1])
    if region is None:
        return Extent(rows[0], rows[-1], west, east)
    bounds = _region_extent(horizontal, region)
    if grid.periodic:
        west, east = bounds.west, bounds.east
    elif bounds.east - bounds.west < 360:
        shift = 360 * round((west + east - bounds.west - bounds.east) / 720)
        west, east = max(west, bounds.west + shift), min(east, bounds.east + shift)
    extent = Extent(max(rows[0], bounds.south), min(rows[-1], bounds.north), west, east)
    if extent.south >= extent.north or extent.west >= extent.east:
        raise InputError(f"The region covers no area of the grid {grid}.")
    return extent


def _region_extent(horizontal: Horizontal, region: Region) -> Extent:
    """Return the bounds that ``region`` states, or else the bounds of the cells that it selects."""
    grid, mask = horizontal.grid, point_weights(horizontal, None, region) > 0
    if "region" in mask.dims:
        raise InputError("A map shows one region. Draw each region on its own axes, with ax=.")
    inside = horizontal.to_grid_order.apply(mask.transpose(*horizontal.dims).values)
    rows, columns = np.flatnonzero(inside.any(axis=1)), np.flatnonzero(inside.any(axis=0))
    south, north = grid.latitude_edges[[rows[0], rows[-1] + 1]]
    west, east = grid.longitude_edges[[columns[0], columns[-1] + 1]]
    if grid.periodic and len(columns) == len(grid.longitude):
        west, east = -180, 180
    elif grid.periodic:  # the region may wrap around the grid, so start after its widest gap
        first = np.diff(columns, prepend=columns[-1] - len(grid.longitude)).argmax()
        west, east = grid.longitude_edges[[columns[first], columns[first - 1] + 1]]

    if not isinstance(region, xr.DataArray):
        box = Box.parse(region, horizontal)
        south, north = sorted(_closed_band(box.latitudes) or (south, north))
        west, east = _closed_band(box.longitudes) or (west, east)
    start = (west + 180) % 360 - 180
    return Extent(south, north, start, start + ((east - west) % 360 or 360))


def _closed_band(bands: tuple[Band, ...]) -> tuple[float, float] | None:
    """Return the ends of a single band, or None for several bands or one with an open end."""
    (start, stop), *others = bands
    return None if others or start is None or stop is None else (start, stop)


class LatLonView:
    """A map of longitude against latitude. A regional map is true to shape at its centre."""

    def __init__(
        self, horizontal: Horizontal, extent: Extent, points: int = _SMOOTH_POINTS
    ) -> None:
        self.horizontal, self.extent, self._points = horizontal, extent, points
        self.subplot_keywords: Keywords = {}
        width = extent.east - extent.west
        middle = math.radians(min(abs(extent.south + extent.north) / 2, 70))
        self._stretch = 1.0 if width > 180 else 1 / math.cos(middle)
        self.aspect = self._stretch * (extent.north - extent.south) / width

        # A periodic grid is repeated to the west and east, so that any extent lies within it.
        grid = horizontal.grid
        shifts = 360 * np.arange(-3, 3)[:, None] if grid.periodic else np.zeros((1, 1))
        x = (shifts + grid.longitude).ravel()
        x_edges = np.r_[
            (shifts + grid.longitude_edges[:-1]).ravel(), shifts.max() + grid.longitude_edges[-1]
        ]
        y = np.array(grid.latitude)
        self._y = _AxisRange(y, grid.latitude_edges, horizontal.rows, *extent[:2])
        self._x = _AxisRange(x, x_edges, np.tile(horizontal.columns, len(shifts)), *extent[2:])

    def set_up(self, axes: Axes, inches: float, label_left: bool, label_bottom: bool) -> None:
        south, north, west, east = self.extent
        axes.set(xlim=(west, east), ylim=(south, north), aspect=self._stretch)
        _set_degree_ticks(axes.xaxis, east - west, "WE", inches / 0.75)
        _set_degree_ticks(axes.yaxis, north - south, "SN", inches * self.aspect / 0.4)
        axes.tick_params(labelsize=8, length=2.5, labelleft=label_left, labelbottom=label_bottom)

    def coastlines(self) -> np.ndarray:
        south, north, west, east = self.extent
        lines = _coastlines(east - west)
        points = np.concatenate([lines + np.array([shift, 0]) for shift in (-360, 0, 360, 720)])
        near = (points > (west - 10, south - 10)) & (points < (east + 10, north + 10))
        return _break_line(points, near[:, 0] & near[:, 1])

    def visible_values(self, array: xr.DataArray) -> np.ndarray:
        return self.cells(array).values

    def cells(self, array: xr.DataArray) -> Raster:
        values = self._values(array, self._y.visible, self._x.visible)
        return Raster(self._x.edges, self._y.edges, values)

    def smooth(self, array: xr.DataArray) -> Raster:
        """Interpolate by monotone cubics, which keep every grid value and add no high or low."""
        values = self._values(array, self._y.padded, self._x.padded)
        if np.isnan(values).any():
            return Raster(self._x.centres, self._y.centres, values)
        parts = math.ceil(self._points / max(len(self._x.visible), len(self._y.visible)))
        x, y = self._x.subdivide(parts), self._y.subdivide(parts)
        latitudes, values = self._add_poles(array, values)
        fine = PchipInterpolator(latitudes, values, 0)(y.clip(*latitudes[[0, -1]]))
        fine = PchipInterpolator(self._x.centres, fine, 1)(x.clip(*self._x.centres[[0, -1]]))
        return Raster(x, y, fine.clip(values.min(), values.max()))  # rounding may overshoot

    def _values(self, array: xr.DataArray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        planes = array.transpose(..., *self.horizontal.dims).values
        values = Reordering(rows, columns).apply(planes).astype(float)
        return np.where(np.isfinite(values), values, np.nan)

    def _add_poles(self, array: xr.DataArray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each pole the mean of the nearest row. Otherwise all contours would meet there."""
        horizontal, grid, latitudes = self.horizontal, self.horizontal.grid, self._y.centres
        for end, pole in ((0, -90), (-1, 90)):
            if grid.is_global and latitudes[end] == grid.latitude[end] != pole:
                nearest_row = self._values(array, horizontal.rows[[end]], horizontal.columns)
                position = len(latitudes) if end else 0
                latitudes = np.insert(latitudes, position, pole)
                values = np.insert(values, position, np.nanmean(nearest_row), axis=0)
        return latitudes, values


class _AxisRange:
    """The grid cells along one axis that lie between ``start`` and ``stop``.

    ``visible`` indexes those cells in the user's array, and ``edges`` bounds them. ``padded`` and
    ``centres`` include two more cells at each end, which cubic interpolation needs.
    """

    def __init__(
        self, centres: np.ndarray, edges: np.ndarray, indices: np.ndarray, start: float, stop: float
    ) -> None:
        self._ends = start, stop
        first, last = np.flatnonzero((edges[1:] > start) & (edges[:-1] < stop))[[0, -1]]
        self.visible, self.edges = indices[first : last + 1], edges[first : last + 2]
        with_margin = slice(max(first - 2, 0), last + 3)
        self.padded, self.centres = indices[with_margin], centres[with_margin]

    def subdivide(self, parts: int) -> np.ndarray:
        """Return points from start to stop that divide each grid step into ``parts``."""
        steps = np.arange(len(self.centres))
        points = np.interp(np.arange(steps[-1] * parts + 1) / parts, steps, self.centres)
        return np.unique(np.r_[points, self._ends].clip(*self._ends))


def _degree_locator(span: float, max_labels: float) -> Locator:
    """Choose round degrees for the ticks of a map that is ``span`` degrees across."""
    if span > 130:
        return MultipleLocator(90 if span > 200 else 45)
    return MaxNLocator(min(max(int(max_labels), 2), 6), steps=[1, 2, 3, 5, 10])


def _graticule_degrees(start: float, stop: float, max_labels: float) -> np.ndarray:
    """Choose the lines of a projected map. Those of the whole globe are 60° and 30° apart."""
    locator = _degree_locator(stop - start, max_labels)
    if stop - start in (180, 360):
        locator = MultipleLocator((stop - start) / 6)
    return np.array(locator.tick_values(start, stop))


def _set_degree_ticks(axis: Axis, span: float, hemispheres: str, max_labels: float) -> None:
    axis.set_major_locator(_degree_locator(span, max_labels))
    axis.set_major_formatter(lambda value, _: format_degrees(value, hemispheres))


class ProjectedView:
    """A map in one of cartopy's projections, which is given as an object or by its name."""

    def __init__(
        self, horizontal: Horizontal, extent: Extent, projection: Any, whole_cells: bool
    ) -> None:
        crs = require("cartopy.crs", "A projection", "xdef[maps]")
        self.projection = _find_projection(crs, projection, extent)
        self.subplot_keywords = {"projection": self.projection}
        self._lat_lon = crs.PlateCarree(globe=self.projection.globe)
        width = extent.east - extent.west
        self._is_polar = isinstance(self.projection, crs.Stereographic) and width == 360
        if self._is_polar and extent.south < 0 < extent.north:
            is_northern = self.projection.proj4_params["lat_0"] >= 0
            edge = {"south": _POLAR_EDGE} if is_northern else {"north": -_POLAR_EDGE}
            extent = extent._replace(**edge)
        self._extent = extent
        self._limits = left, right, bottom, top = self._projected_limits(extent)
        self.aspect = (top - bottom) / (right - left)
        self._x = np.linspace(left, right, round(_PROJECTED_PIXELS / max(1, self.aspect)) + 2)
        self._y = np.linspace(bottom, top, round(_PROJECTED_PIXELS * min(1, self.aspect)) + 2)

        # The corners of a projected map reach beyond ``extent``, so the whole grid is sampled.
        domain = map_extent(horizontal, None, whole_cells)
        points = round(_PROJECTED_PIXELS * min(3, (domain.east - domain.west) / width))
        self._unprojected = LatLonView(horizontal, domain, points)
        longitudes, self._latitudes = self._pixel_positions()
        self._longitudes = (longitudes - domain.west) % 360 + domain.west
        within_rows = (domain.south <= self._latitudes) & (self._latitudes <= domain.north)
        self._on_grid = within_rows & (self._longitudes <= domain.east)

    def set_up(self, axes: Axes, inches: float, label_left: bool, label_bottom: bool) -> None:
        axes.set(xlim=self._limits[:2], ylim=self._limits[2:])
        geo_axes: Any = axes  # cartopy's subclass of Axes
        if self._is_polar:
            angles = np.linspace(0, 2 * np.pi, 361)
            circle = Path(0.5 + 0.5 * np.c_[np.cos(angles), np.sin(angles)])
            geo_axes.set_boundary(circle, axes.transAxes)
        if not self._unprojected.horizontal.grid.periodic:  # a border hides the jagged pixels
            south, north, west, east = self._unprojected.extent
            corners = [(west, south), (east, south), (east, north), (west, north), (west, south)]
            border = self._project(*np.asarray(Path(corners).interpolated(90).vertices).T)
            axes.plot(*self._clip_line(border).T, color="0.25", lw=1.2, zorder=4)
        self._draw_graticule(geo_axes, inches, label_left, label_bottom)

    def _draw_graticule(self, axes: Any, inches: float, left: bool, bottom: bool) -> None:
        """Draw the parallels and meridians, and label them to the left of the map and below it.

        A round map has no such sides. A polar one has its meridians labelled around its edge.
        """
        south, north, west, east = self._extent
        labels: Any = {"left": left and "y", "bottom": bottom and "x", "top": False, "right": False}
        meridians = np.unique((_graticule_degrees(west, east, inches / 0.55) + 180) % 360 - 180)
        parallels = _graticule_degrees(
            south, north, 4 if self._is_polar else inches * self.aspect / 0.4
        )
        parallels = parallels[abs(parallels) < 90]
        if east - west == 360 and abs(self.aspect - 1) < 0.01:
            labels = "x" if self._is_polar else False
            self._label_within_map(axes, meridians, parallels)
        elif east - west == 360 and inches < 5:  # the labels would touch
            meridians = meridians[meridians % 120 == 0]
        axes.gridlines(
            draw_labels=labels,
            xlocs=meridians,
            ylocs=parallels,
            x_inline=False,
            y_inline=False,
            rotate_labels=False,
            xlabel_style={"size": 8},
            ylabel_style={"size": 8},
            color="0.3",
            linewidth=0.5,
            alpha=0.6,
            linestyle=":",
        )

    def _label_within_map(self, axes: Axes, meridians: np.ndarray, parallels: np.ndarray) -> None:
        """Label the lines of a round map on the lines themselves, midway between crossings."""
        centre = np.array([self._x.mean(), self._y.mean()])
        longitude, latitude = self._lat_lon.transform_point(*centre, self.projection)
        column, row = 60 * (longitude // 60) + 30, math.copysign(15, latitude)
        labels = [(column, each, format_degrees(each, "SN")) for each in parallels]
        if not self._is_polar:
            labels += [(each, row, format_degrees(each, "WE")) for each in meridians]
        for longitude, latitude, text in labels:
            ((x, y),) = self._project(np.array(longitude, float), np.array(latitude, float))
            if np.hypot(*(centre - (x, y))) < 0.46 * np.ptp(self._x):  # clear of the edge
                axes.text(x, y, text, size=7, ha="center", va="center", zorder=6, **TEXT_HALO)

    def coastlines(self) -> np.ndarray:
        points = _coastlines(self._extent.east - self._extent.west)
        return self._clip_line(self._project(*points.T))

    def smooth(self, array: xr.DataArray) -> Raster:
        x, y, values = self._unprojected.smooth(array)
        rows = np.interp(self._latitudes, y, np.arange(len(y)))
        columns = np.interp(self._longitudes, x, np.arange(len(x)))
        sampled = ndimage.map_coordinates(values, [rows, columns], order=1, mode="nearest")
        # In double precision, rounding would speckle a flat area that lies exactly at a level.
        sampled = sampled.astype("float32")
        return Raster(self._x, self._y, np.where(self._on_grid, sampled, np.nan))

    def cells(self, array: xr.DataArray) -> Raster:
        cells = self._unprojected.cells(array)
        sampled = cells.values[self._cell_of_each_pixel(cells)]
        return Raster(self._x, self._y, np.where(self._on_grid, sampled, np.nan))

    def visible_values(self, array: xr.DataArray) -> np.ndarray:
        cells = self._unprojected.cells(array)
        rows, columns = self._cell_of_each_pixel(cells)
        is_visible = np.zeros(cells.values.shape[-2:], bool)
        is_visible[rows[self._on_grid], columns[self._on_grid]] = True
        return cells.values[..., is_visible]

    def _project(self, longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
        """Return rows of projected x and y, which are NaN where the projection has no point."""
        transform = self.projection.transform_points
        points = transform(self._lat_lon, longitudes.ravel(), latitudes.ravel())[:, :2]
        return np.where(np.isfinite(points), points, np.nan)

    def _projected_limits(self, extent: Extent) -> tuple[float, float, float, float]:
        """Return the left, right, bottom and top of the rectangle around the projected extent."""
        (left, right), (bottom, top) = self.projection.x_limits, self.projection.y_limits
        if extent == (-90, 90, extent.west, extent.west + 360):
            return left, right, bottom, top
        mesh = np.meshgrid(np.linspace(*extent[2:], 181), np.linspace(*extent[:2], 91))
        points = self._project(*mesh).clip((left, bottom), (right, top))
        if np.isnan(points).all():
            raise InputError("The projection shows no part of the region.")
        (left, bottom), (right, top) = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        return left, right, bottom, top

    def _pixel_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the longitude and latitude of each pixel.

        A pixel beyond the edge of the globe takes the position of the nearest pixel on the globe,
        so that the fill reaches the edge.
        """
        x, y = np.meshgrid(self._x, self._y)
        inverse = self._lat_lon.transform_points(self.projection, x, y)
        longitudes, latitudes, _ = np.moveaxis(inverse, -1, 0)
        # Some inverse projections give a position for a pixel beyond the edge. Such a position
        # does not project back to its pixel.
        error = np.hypot(*(self._project(longitudes, latitudes) - np.c_[x.ravel(), y.ravel()]).T)
        outside = ~(error.reshape(x.shape) < self._x[1] - self._x[0])
        if self._is_polar:
            outside |= np.hypot(x - self._x.mean(), y - self._y.mean()) > np.ptp(self._x) / 2
        nearest = ndimage.distance_transform_edt(
            outside, return_distances=False, return_indices=True
        )
        return longitudes[*nearest], latitudes[*nearest]

    def _clip_line(self, points: np.ndarray) -> np.ndarray:
        """Drop the parts of a projected line that are far from the map or jump across it."""
        left, right, bottom, top = self._limits
        size = np.array([right - left, top - bottom])
        near = (abs(points - (self._x.mean(), self._y.mean())) < size).all(axis=1)
        globe_width = np.ptp(self.projection.x_limits)
        jumps = np.hypot(*np.diff(points, axis=0, prepend=points[:1]).T) > globe_width / 20
        return _break_line(points, near & ~jumps)

    def _cell_of_each_pixel(self, cells: Raster) -> tuple[np.ndarray, np.ndarray]:
        rows = np.searchsorted(cells.y[1:-1], self._latitudes)
        return rows, np.searchsorted(cells.x[1:-1], self._longitudes)


def _find_projection(crs: Any, projection: Any, extent: Extent) -> Any:
    """Return a projection as it is, or create the one that a name means, centred on ``extent``."""
    if isinstance(projection, crs.Projection):
        return projection
    if not isinstance(projection, str):
        raise InputError(
            f"projection must be a cartopy projection or the name of one, not {projection!r:.60}."
        )
    kinds = {
        name: kind
        for name, kind in vars(crs).items()
        if inspect.isclass(kind)
        and issubclass(kind, crs.Projection)
        and "central_longitude" in inspect.signature(kind).parameters
    }
    key = projection.replace("_", "").replace("-", "").lower()
    kind = next((kind for name, kind in kinds.items() if name.lower() == key), None)
    if kind is None:
        raise unknown("projection", projection, [name for name in kinds if name[0] != "_"])
    latitude = (extent.south + extent.north) / 2
    centre: dict[str, Any] = {
        "central_longitude": ((extent.west + extent.east) / 2 + 180) % 360 - 180,
        "central_latitude": latitude,
    }
    if abs(latitude) > 1:  # a conic projection cannot be tangent at the equator
        centre |= {"standard_parallels": (latitude, latitude), "cutoff": -30 * np.sign(latitude)}
    parameters = inspect.signature(kind).parameters
    return kind(**{name: value for name, value in centre.items() if name in parameters})


def _coastlines(degrees_across: float) -> np.ndarray:
    """Return rows of longitude and latitude, in the detail that suits a map of this width."""
    is_narrow = degrees_across <= _WIDEST_MAP_WITH_FINE_COASTLINES
    return _read_coastlines("50m" if is_narrow else "110m")


@functools.cache
def _read_coastlines(scale: str) -> np.ndarray:
    with np.load(str(files(__package__) / "coastlines.npz")) as packed:
        return np.insert(packed[f"hundredths_{scale}"] / 100, packed[f"ends_{scale}"], np.nan, 0)


def _break_line(points: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Replace each stretch of points that is not kept by one NaN, where matplotlib leaves a gap."""
    return np.where(keep[:, None], points, np.nan)[keep | np.roll(keep, 1)]
