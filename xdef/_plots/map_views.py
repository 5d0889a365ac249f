"""Maps in one of cartopy's projections.

Fields are sampled on a raster of the projected plane and contoured there. To project finished
contours, as cartopy would, is slow, and can fill the wrong side of one that crosses the map's edge.

The part of the globe that a map shows, and fields as they lie on a plain map of it.

Natural Earth's coastlines (public domain), as ``tools/make_coastlines.py`` packs them.
"""

import functools
import inspect
import math
import numbers
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator, MultipleLocator
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

from xdef._conventions.coordinates import Horizontal
from xdef._core.errors import InputError, require, unknown
from xdef._plots.page import degrees
from xdef._verification.regions import Region, named_region, point_weights

# The 1:110m lines look like polygons on a map of fewer degrees, and 1:50m a smudge on a wider one.
_WIDEST_FINE_MAP = 130


def coastlines(degrees_across: float) -> np.ndarray:
    """Rows of longitude and latitude that suit such a map, with NaN after each line."""
    return _read("50m" if degrees_across <= _WIDEST_FINE_MAP else "110m")


@functools.cache
def _read(scale: str) -> np.ndarray:
    with np.load(str(files(__package__) / "coastlines.npz")) as packed:
        return np.insert(packed[f"hundredths_{scale}"] / 100, packed[f"ends_{scale}"], np.nan, 0)


_POINTS_ACROSS = 240  # enough that contours show no corners in print


class Box(NamedTuple):
    """Degrees. ``east`` is greater than ``west``, and may pass 180."""

    south: float
    north: float
    west: float
    east: float


class Surface(NamedTuple):
    """Values over ``(y, x)``, in the coordinates of the axes."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray


class View(Protocol):
    subplot: dict[str, Any]  # what matplotlib needs to make its axes
    shape: float  # height over width

    def prepare(self, axes: Axes, inches: float, at_left: bool, at_bottom: bool) -> None: ...

    def coast(self) -> np.ndarray: ...

    def smooth(self, array: xr.DataArray) -> Surface: ...

    def cells(self, array: xr.DataArray) -> Surface: ...

    def visible(self, array: xr.DataArray) -> np.ndarray:
        """The values of the grid cells that the map shows."""


def box_of(horizontal: Horizontal, region: Region | None, whole_cells: bool) -> Box:
    """The part of ``region`` that the grid covers. Contours end at the outer grid points."""
    grid = horizontal.grid
    rows = grid.latitude_edges if whole_cells or grid.is_global else grid.latitude
    columns = grid.longitude_edges if whole_cells else grid.longitude
    west, east = (-180.0, 180.0) if grid.periodic else (columns[0], columns[-1])
    if region is None:
        return Box(rows[0], rows[-1], west, east)
    asked = _asked_box(horizontal, region)
    if grid.periodic:
        west, east = asked.west, asked.east
    elif asked.east - asked.west < 360:
        turn = 360 * round((west + east - asked.west - asked.east) / 720)
        west, east = max(west, asked.west + turn), min(east, asked.east + turn)
    box = Box(max(rows[0], asked.south), min(rows[-1], asked.north), west, east)
    if box.south >= box.north or box.west >= box.east:
        raise InputError(f"The region covers no area of the grid {grid}.")
    return box


def _asked_box(horizontal: Horizontal, region: Region) -> Box:
    """The bounds that ``region`` states, or else those of the cells that it picks."""
    grid, picked = horizontal.grid, point_weights(horizontal, None, region) > 0
    if "region" in picked.dims:
        raise InputError("A map shows one region. Draw each on an ax of its own.")
    inside = picked.transpose(*horizontal.dims).values[np.ix_(horizontal.rows, horizontal.columns)]
    rows, columns = np.flatnonzero(inside.any(axis=1)), np.flatnonzero(inside.any(axis=0))
    south, north = grid.latitude_edges[[rows[0], rows[-1] + 1]]
    west, east = grid.longitude_edges[[columns[0], columns[-1] + 1]]
    if grid.periodic and len(columns) == len(grid.longitude):
        west, east = -180, 180
    elif grid.periodic:  # start after the widest gap, which need not be at the grid's seam
        first = np.diff(columns, prepend=columns[-1] - len(grid.longitude)).argmax()
        west, east = grid.longitude_edges[[columns[first], columns[first - 1] + 1]]

    stated = named_region(region) if isinstance(region, str) else region
    for name, bounds in stated.items() if isinstance(stated, Mapping) else ():
        ends: Any = (bounds.start, bounds.stop) if isinstance(bounds, slice) else bounds
        if not all(isinstance(end, numbers.Real) for end in ends):  # open, or several slices
            continue
        if name in ("latitude", horizontal.latitude.name):
            south, north = sorted(ends)
        else:
            west, east = ends
    start = (west + 180) % 360 - 180
    return Box(south, north, start, start + ((east - west) % 360 or 360))


class PlainView:
    """Longitude against latitude, true to shape at the middle of a regional map."""

    def __init__(self, horizontal: Horizontal, box: Box, points: int = _POINTS_ACROSS) -> None:
        self.horizontal, self.box, self.points = horizontal, box, points
        self.subplot: dict[str, Any] = {}
        width = box.east - box.west
        middle = math.radians(min(abs(box.south + box.north) / 2, 70))
        self.stretch = 1.0 if width > 180 else 1 / math.cos(middle)
        self.shape = self.stretch * (box.north - box.south) / width

        grid = horizontal.grid
        turns = 360 * np.arange(-3, 3)[:, None] if grid.periodic else np.zeros((1, 1))
        x = (turns + grid.longitude).ravel()
        x_edges = np.r_[
            (turns + grid.longitude_edges[:-1]).ravel(), turns.max() + grid.longitude_edges[-1]
        ]
        self._y = _Run(np.array(grid.latitude), grid.latitude_edges, horizontal.rows, *box[:2])
        self._x = _Run(x, x_edges, np.tile(horizontal.columns, len(turns)), *box[2:])

    def prepare(self, axes: Axes, inches: float, at_left: bool, at_bottom: bool) -> None:
        south, north, west, east = self.box
        axes.set(xlim=(west, east), ylim=(south, north), aspect=self.stretch)
        _mark_degrees(axes.xaxis, east - west, "WE", inches / 0.75)
        _mark_degrees(axes.yaxis, north - south, "SN", inches * self.shape / 0.4)
        axes.tick_params(labelsize=8, length=2.5, labelleft=at_left, labelbottom=at_bottom)

    def coast(self) -> np.ndarray:
        south, north, west, east = self.box
        lines = coastlines(east - west)
        points = np.concatenate([lines + np.array([turn, 0]) for turn in (-360, 0, 360, 720)])
        near = (points > (west - 10, south - 10)) & (points < (east + 10, north + 10))
        return only_where(points, near[:, 0] & near[:, 1])

    def _values(self, array: xr.DataArray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = array.transpose(..., *self.horizontal.dims).values
        values = values[..., rows[:, None], columns].astype(float)
        return np.where(np.isfinite(values), values, np.nan)

    def visible(self, array: xr.DataArray) -> np.ndarray:
        return self.cells(array).values

    def cells(self, array: xr.DataArray) -> Surface:
        values = self._values(array, self._y.shown, self._x.shown)
        return Surface(self._x.edges, self._y.edges, values)

    def smooth(self, array: xr.DataArray) -> Surface:
        """Monotone cubics pass through every grid point, and make no new highs or lows."""
        values = self._values(array, self._y.near, self._x.near)
        if np.isnan(values).any():
            return Surface(self._x.centres, self._y.centres, values)
        parts = math.ceil(self.points / max(len(self._x.shown), len(self._y.shown)))
        x, y = self._x.divided(parts), self._y.divided(parts)
        latitudes, values = self._with_poles(array, values)
        fine = PchipInterpolator(latitudes, values, 0)(y.clip(*latitudes[[0, -1]]))
        fine = PchipInterpolator(self._x.centres, fine, 1)(x.clip(*self._x.centres[[0, -1]]))
        return Surface(x, y, fine.clip(values.min(), values.max()))  # against rounding

    def _with_poles(self, array: xr.DataArray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A pole takes the mean of the row around it, or all contours would meet there."""
        own, latitudes = self.horizontal, self._y.centres
        for end, pole in ((0, -90), (-1, 90)):
            if own.grid.is_global and latitudes[end] == own.grid.latitude[end] != pole:
                ring = self._values(array, own.rows[[end]], own.columns)
                position = len(latitudes) if end else 0
                latitudes = np.insert(latitudes, position, pole)
                values = np.insert(values, position, np.nanmean(ring), axis=0)
        return latitudes, values


class _Run:
    """The cells of one axis between two ends. ``shown`` and ``near`` index the user's axis."""

    def __init__(
        self, centres: np.ndarray, edges: np.ndarray, indices: np.ndarray, start: float, stop: float
    ) -> None:
        self.ends = start, stop
        first, last = np.flatnonzero((edges[1:] > start) & (edges[:-1] < stop))[[0, -1]]
        self.shown, self.edges = indices[first : last + 1], edges[first : last + 2]
        with_margin = slice(max(first - 2, 0), last + 3)  # a cubic needs two neighbours
        self.near, self.centres = indices[with_margin], centres[with_margin]

    def divided(self, parts: int) -> np.ndarray:
        steps = np.arange(len(self.centres))
        points = np.interp(np.arange(steps[-1] * parts + 1) / parts, steps, self.centres)
        return np.unique(np.r_[points, self.ends].clip(*self.ends))


def only_where(points: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The ``points`` to ``keep``, with one NaN for each stretch of the others."""
    return np.where(keep[:, None], points, np.nan)[keep | np.roll(keep, 1)]


def _mark_degrees(axis: Axis, extent: float, sides: str, room: float) -> None:
    """There is ``room`` for so many labels."""
    if extent > 130:
        axis.set_major_locator(MultipleLocator(90 if extent > 200 else 45))
    else:
        axis.set_major_locator(MaxNLocator(min(max(int(room), 2), 6), steps=[1, 2, 3, 5, 10]))
    axis.set_major_formatter(lambda value, _: degrees(value, sides))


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
