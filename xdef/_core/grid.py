"""Latitude-longitude grids: their cells, the areas of those, and how two grids compare.

A `Grid` is always sorted, whatever order a file stores its points in. It may be regular or
Gaussian, and global or regional.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xdef._core.errors import InputError

# Coordinates closer than this many degrees are equal. That allows for float32 axes, and for GRIB 1,
# which stores thousandths.
TOLERANCE = 2e-3


@dataclass(frozen=True)
class Grid:
    """Cell centres in degrees, both ascending. Longitudes may pass 360 but never wrap."""

    latitude: tuple[float, ...]
    longitude: tuple[float, ...]

    def __post_init__(self) -> None:
        for name, axis in (("latitude", self.latitude), ("longitude", self.longitude)):
            if len(axis) < 2 or not (np.diff(axis) > 0).all():
                raise InputError(f"A grid needs at least two distinct, finite {name}s.")
        if max(-self.latitude[0], self.latitude[-1]) > 90 + TOLERANCE:
            raise InputError(f"Latitudes must lie within 90 degrees, but the grid is {self}.")

    @classmethod
    def equiangular(cls, columns: int, rows: int) -> "Grid":
        """Return a global grid like those of WeatherBench, with no point on a pole."""
        latitude = -90 + (np.arange(rows) + 0.5) * 180 / rows
        return cls(tuple(latitude.tolist()), tuple((np.arange(columns) * 360 / columns).tolist()))

    def resized(self, columns: int, rows: int) -> "Grid":
        """Return an evenly spaced grid of another size over the same area."""
        globe = Grid.equiangular(columns, rows)
        if self.is_global:
            return globe
        latitude, longitude = (
            tuple(np.linspace(edges[0], edges[-1], 2 * size + 1)[1::2].tolist())
            for edges, size in ((self.latitude_edges, rows), (self.longitude_edges, columns))
        )
        return Grid(latitude, globe.longitude if self.periodic else longitude)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitude), len(self.longitude)

    @cached_property
    def periodic(self) -> bool:
        """Whether the longitudes close around the globe."""
        closing_gap = self.longitude[0] + 360 - self.longitude[-1]
        return bool(closing_gap < 1.5 * np.diff(self.longitude).max())

    @property
    def is_global(self) -> bool:
        return self.periodic and bool(np.ptp(self.latitude_edges) == 180)

    @cached_property
    def latitude_edges(self) -> np.ndarray:
        """The boundaries of the rows, from south to north."""
        edges = _edges(np.array(self.latitude))
        # The outer cells of a Gaussian grid reach the poles, which are over half a step away.
        for end, inner, pole in ((0, 1, -90), (-1, -2, 90)):
            if abs(pole - edges[end]) < 0.6 * abs(edges[end] - edges[inner]):
                edges[end] = pole
        return edges.clip(-90, 90)

    @cached_property
    def longitude_edges(self) -> np.ndarray:
        """The boundaries of the columns, from west to east."""
        edges = _edges(np.array(self.longitude))
        if self.periodic:
            edges[0] = (self.longitude[0] + self.longitude[-1] - 360) / 2
            edges[-1] = edges[0] + 360
        return edges

    @cached_property
    def weights(self) -> np.ndarray:
        """Cell areas by latitude, with mean 1."""
        area = np.diff(np.sin(np.deg2rad(self.latitude_edges)))
        return area / area.mean()

    def random_points(self, count: int, seed: int | tuple[int, ...]) -> np.ndarray:
        """Draw flat indices of points by their area: ``count``, or at most twice the grid's."""
        (rows, columns), rng = self.shape, np.random.default_rng(seed)
        count = min(count, 2 * rows * columns)
        row = rng.choice(rows, count, p=self.weights / self.weights.sum())
        return row * columns + rng.integers(columns, size=count)

    def matches(self, other: "Grid") -> bool:
        """Whether both grids have the same points, within `TOLERANCE`."""
        if self.shape != other.shape:
            return False
        turn = (np.subtract(self.longitude, other.longitude) + 180) % 360 - 180
        shift = np.subtract(self.latitude, other.latitude)
        return bool(max(np.abs(turn).max(), np.abs(shift).max()) < TOLERANCE)

    def covers(self, other: "Grid") -> bool:
        """Whether every point of ``other`` lies in one of this grid's cells."""
        south, north = self.latitude_edges[[0, -1]]
        if other.latitude[0] < south - TOLERANCE or other.latitude[-1] > north + TOLERANCE:
            return False
        west, east = self.longitude_edges[[0, -1]]
        offset = (np.array(other.longitude) - west + TOLERANCE) % 360
        return self.periodic or bool(offset.max() <= east - west + 2 * TOLERANCE)

    def __str__(self) -> str:
        size = f"{len(self.longitude)}x{len(self.latitude)}"
        extent = (
            f"latitude {self.latitude[0]:g} to {self.latitude[-1]:g}, "
            f"longitude {self.longitude[0]:g} to {self.longitude[-1]:g}"
        )
        return f"{size} {'global' if self.is_global else 'regional'} ({extent})"


def _edges(centres: np.ndarray) -> np.ndarray:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
