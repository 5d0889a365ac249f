"""Moves horizontal planes between two orders of their rows and columns, in one pass.

The matrices that move fields between grids.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xdef._core.grid import Grid

_SLIVER = 1e-9  # an overlap of two cells that is only rounding


def conservative_matrices(source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """``rows, columns`` such that ``rows @ field @ columns.T`` averages by area onto ``target``."""

    def overlap(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        shared = np.minimum.outer(new[1:], old[1:]) - np.maximum.outer(new[:-1], old[:-1])
        return shared.clip(min=0)

    rows = overlap(*(np.sin(np.deg2rad(grid.latitude_edges)) for grid in (source, target)))
    columns = np.sum(
        [overlap(source.longitude_edges + turn, target.longitude_edges) for turn in (-360, 0, 360)],
        axis=0,
    )
    return rows / rows.sum(1, keepdims=True), columns / columns.sum(1, keepdims=True)


def linear_matrices(source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The same for bilinear interpolation. Points outside the source's cells get zero."""

    def weights(new: np.ndarray, old: tuple[float, ...], period: float | None) -> np.ndarray:
        return np.array([np.interp(new, old, unit, period=period) for unit in np.eye(len(old))])

    south, north = source.latitude_edges[[0, -1]]
    west, east = source.longitude_edges[[0, -1]]
    latitude = np.array(target.latitude)
    longitude = (np.array(target.longitude) - west) % 360 + west
    rows = weights(latitude, source.latitude, None)
    columns = weights(longitude, source.longitude, 360 if source.periodic else None)
    return (rows * ((south <= latitude) & (latitude <= north))).T, (columns * (longitude <= east)).T


def remap(
    values: np.ndarray, matrices: tuple[np.ndarray, np.ndarray], masked: bool = False
) -> np.ndarray:
    """``values`` on another grid. A cell that touches a NaN is NaN.

    In a ``masked`` field, such as sea temperature, it is the mean of its valid points instead.
    """
    rows, columns = matrices
    valid = np.isfinite(values)
    if valid.all():
        return rows @ values @ columns.T
    # A NaN times a weight of zero would spoil every cell, not only those that it touches.
    total = rows @ np.where(valid, values, 0) @ columns.T
    if not masked:
        return np.where(rows @ ~valid @ columns.T > _SLIVER, np.nan, total)
    share = rows @ valid @ columns.T
    return total / np.where(share > _SLIVER, share, np.nan)


Index = slice | np.ndarray
_MOST_RUNS = 4  # beyond these, a gather is quicker than a copy for each run


def indexer(positions: Sequence[int] | np.ndarray) -> Index:
    """A slice where one will do, since a slice copies nothing."""
    positions = np.asarray(positions)
    stride = int(positions[1] - positions[0]) if len(positions) > 1 else 1
    if not len(positions) or not stride or (np.diff(positions) != stride).any():
        return positions
    stop = int(positions[-1]) + stride
    return slice(int(positions[0]), stop if stop >= 0 else None, stride)


def _runs(positions: np.ndarray) -> list[tuple[slice, Index]]:
    """Pairs of a stretch of the result and where it comes from. A turned globe has two."""
    cuts = [0, *(np.flatnonzero(np.abs(np.diff(positions)) != 1) + 1).tolist(), len(positions)]
    if len(cuts) > _MOST_RUNS + 1:
        return [(slice(None), positions)]
    return [(slice(a, b), indexer(positions[a:b])) for a, b in itertools.pairwise(cuts)]


@dataclass(frozen=True, eq=False)
class Reordering:
    """Takes ``rows`` and ``columns`` of the last two axes of an array."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @cached_property
    def is_view(self) -> bool:
        return all(isinstance(index, slice) for index in self._indexers)

    def of(self, array: Any) -> Any:
        """A numpy or dask ``array`` in the new order."""
        rows, columns = self._indexers
        return array[..., rows, :][..., columns]

    def pieces(self, array: np.ndarray, out: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Parts of ``array``, each with the view of ``out`` that it belongs in."""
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
