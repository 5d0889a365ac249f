"""Moves horizontal planes between orders of their points, and between grids.

A *plane* is the last two axes of an array: rows of latitude and columns of longitude.
`Reordering` picks rows and columns, and so flips latitude or rolls longitude without changing a
value. `Regridding` multiplies by one matrix on each side, which averages or interpolates. Both
take numpy and dask arrays.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xdef._core.grid import Grid

Index = slice | np.ndarray
_MOST_RUNS = 4  # with more runs than this, one gather is quicker than a copy for each run
_NEGLIGIBLE_WEIGHT = 1e-9  # an overlap of two cells that is only floating-point error
_EDGE_ROUNDING = 1e-3  # the share of a cell that comes from the rounding of its edges in a file


def indexer(positions: Sequence[int] | np.ndarray) -> Index:
    """Return ``positions`` as a slice if they are evenly spaced, since a slice copies nothing."""
    positions = np.asarray(positions)
    stride = int(positions[1] - positions[0]) if len(positions) > 1 else 1
    if not len(positions) or not stride or (np.diff(positions) != stride).any():
        return positions
    stop = int(positions[-1]) + stride
    return slice(int(positions[0]), stop if stop >= 0 else None, stride)


@dataclass(frozen=True, eq=False)
class Reordering:
    """For each row and column of the result, its position in the original plane."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the result."""
        return len(self.rows), len(self.columns)

    @cached_property
    def is_view(self) -> bool:
        """Whether `apply` copies nothing."""
        return all(isinstance(index, slice) for index in self._indexers)

    def then(self, second: "Reordering") -> "Reordering":
        """Return the reordering that does this one and then ``second``."""
        return Reordering(self.rows[second.rows], self.columns[second.columns])

    def apply(self, array: Any) -> Any:
        """Return a numpy or dask array with its planes in the new order."""
        rows, columns = self._indexers
        return array[..., rows, :][..., columns]

    def indexers(self, dims: Sequence[Hashable]) -> dict[Hashable, Index]:
        """Return the argument of xarray's ``isel`` that reorders the two dimensions ``dims``."""
        return dict(zip(dims, self._indexers, strict=True))

    def pieces(self, array: np.ndarray, out: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return blocks of ``array``, each with the view of ``out`` where it belongs.

        This lets a caller reorder and convert units in one pass, with no temporary array.
        """
        return [
            (array[..., rows, :][..., columns], out[..., new_rows, new_columns])
            for (new_rows, rows), (new_columns, columns) in self._blocks
        ]

    @cached_property
    def _indexers(self) -> tuple[Index, Index]:
        return indexer(self.rows), indexer(self.columns)

    @cached_property
    def _blocks(self) -> list[tuple[tuple[slice, Index], tuple[slice, Index]]]:
        return list(itertools.product(_runs(self.rows), _runs(self.columns)))


def _runs(positions: np.ndarray) -> list[tuple[slice, Index]]:
    """Pair each contiguous run of the result with its source. Rolled longitudes have two runs."""
    cuts = [0, *(np.flatnonzero(np.abs(np.diff(positions)) != 1) + 1).tolist(), len(positions)]
    if len(cuts) > _MOST_RUNS + 1:
        return [(slice(None), positions)]
    return [(slice(a, b), indexer(positions[a:b])) for a, b in itertools.pairwise(cuts)]


@dataclass(frozen=True, eq=False)
class Regridding:
    """Two matrices such that ``rows @ plane @ columns.T`` is the plane on another grid."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def conservative(cls, source: Grid, target: Grid) -> "Regridding":
        """Average the cells of ``source`` by the area that they share with each of ``target``."""

        def overlap(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            shared = np.minimum.outer(new[1:], old[1:]) - np.maximum.outer(new[:-1], old[:-1])
            return shared.clip(min=0)

        rows = overlap(*(np.sin(np.deg2rad(grid.latitude_edges)) for grid in (source, target)))
        turns = [source.longitude_edges + turn for turn in (-360, 0, 360)]
        columns = np.sum([overlap(edges, target.longitude_edges) for edges in turns], axis=0)
        return cls(_normalised(rows), _normalised(columns))

    @classmethod
    def linear(cls, source: Grid, target: Grid) -> "Regridding":
        """Interpolate bilinearly. Points outside the cells of ``source`` become zero."""

        def weights(new: np.ndarray, old: tuple[float, ...], period: float | None) -> np.ndarray:
            return np.array([np.interp(new, old, unit, period=period) for unit in np.eye(len(old))])

        south, north = source.latitude_edges[[0, -1]]
        west, east = source.longitude_edges[[0, -1]]
        latitude = np.array(target.latitude)
        longitude = (np.array(target.longitude) - west) % 360 + west
        rows = weights(latitude, source.latitude, None)
        columns = weights(longitude, source.longitude, 360 if source.periodic else None)
        rows_inside, columns_inside = (south <= latitude) & (latitude <= north), longitude <= east
        return cls((rows * rows_inside).T, (columns * columns_inside).T)

    def by_blocks(self) -> "Regridding":
        """Return unweighted means if every target cell is a whole block of source cells.

        That is what xarray's ``coarsen`` computes. Otherwise the regridding is unchanged.
        """
        blocks = [matrix > _EDGE_ROUNDING for matrix in (self.rows, self.columns)]
        is_tiling = all(block.sum(0).max() == 1 for block in blocks)
        return Regridding(*map(_normalised, blocks)) if is_tiling else self

    def then(self, reordering: Reordering) -> "Regridding":
        """Return the regridding whose result is also reordered."""
        return Regridding(self.rows[reordering.rows], self.columns[reordering.columns])

    def apply(self, array: Any, masked: bool = False) -> Any:
        """Return a numpy or dask array with its planes on the target grid.

        A target cell that overlaps a NaN is NaN. In a ``masked`` field, such as sea surface
        temperature, it is the mean of the valid points instead.
        """
        if isinstance(array, np.ndarray):
            return self._in_memory(array, masked)
        whole = array.rechunk({array.ndim - 2: -1, array.ndim - 1: -1})
        chunks = (*whole.chunks[:-2], len(self.rows), len(self.columns))
        function = partial(self._in_memory, masked=masked)
        return whole.map_blocks(function, chunks=chunks, meta=np.empty((0,) * array.ndim))

    def _in_memory(self, values: np.ndarray, masked: bool) -> np.ndarray:
        valid = np.isfinite(values)
        if valid.all():
            return self._product(values)
        # NaN times a weight of zero would spoil every cell, not only those that overlap it.
        total = self._product(np.where(valid, values, 0))
        if not masked:
            return np.where(self._product(~valid) > _NEGLIGIBLE_WEIGHT, np.nan, total)
        valid_share = self._product(valid)
        return total / np.where(valid_share > _NEGLIGIBLE_WEIGHT, valid_share, np.nan)

    def _product(self, values: np.ndarray) -> np.ndarray:
        return self.rows @ values @ self.columns.T


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(1, keepdims=True)
