"""Moves horizontal planes between two orders of their rows and columns, in one pass."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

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
