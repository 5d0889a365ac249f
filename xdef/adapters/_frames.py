"""Moves planes between the grid of a rollout's state and a model's own axes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xdef._core.grid import TOLERANCE, Grid
from xdef._core.remap import conservative_matrices, remap
from xdef._data.recognition.axes import Horizontal

Move = Callable[[Tensor], Tensor]  # of the last two axes


def _taken(rows: Tensor | None, columns: Tensor | None, planes: Tensor) -> Tensor:
    for dim, index in ((-2, rows), (-1, columns)):
        if index is not None:
            planes = planes.index_select(dim, index.to(planes.device))
    return planes


def taking(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Move:
    """Takes those rows and columns of planes of ``shape``, with no copy if that is all of them."""
    row_index, column_index = (
        None if np.array_equal(index, range(size)) else torch.tensor(index.tolist())
        for index, size in zip((rows, columns), shape, strict=True)
    )
    return partial(_taken, row_index, column_index)


@dataclass(frozen=True)
class Frame:
    """The state's points in a model's order. ``shape`` is that of the model's planes."""

    to_model: Move
    to_state: Move
    shape: tuple[int, int]

    @classmethod
    def of(cls, grid: Grid, north_first: bool) -> "Frame":
        rows, columns = (np.arange(size) for size in grid.shape)
        move = taking(rows[::-1] if north_first else rows, columns, grid.shape)
        return cls(move, move, grid.shape)

    @classmethod
    def between(cls, grid: Grid, latitude: np.ndarray, longitude: np.ndarray) -> "Frame | None":
        """None unless the model has the points of ``grid``.

        It may lack the row at a pole, which then comes back as a copy of the next.
        """
        north = np.abs(np.subtract.outer(latitude, grid.latitude))
        east = np.abs((np.subtract.outer(longitude, grid.longitude) + 180) % 360 - 180)
        lacking = north.min(0) > TOLERANCE
        off_the_poles = np.abs(grid.latitude)[lacking] < 90 - TOLERANCE
        apart = max(north.min(1).max(), east.min(1).max(), east.min(0).max())
        if apart > TOLERANCE or off_the_poles.any():
            return None
        shape = len(latitude), len(longitude)
        to_model = taking(north.argmin(1), east.argmin(1), grid.shape)
        return cls(to_model, taking(north.argmin(0), east.argmin(0), shape), shape)


def averaging(grid: Grid, axes: Horizontal) -> Move:
    """For a side input with a grid of its own. A mask's edge keeps the mean of what is valid."""
    rows, columns = conservative_matrices(grid, axes.grid)
    return partial(_averaged, (rows[axes.user_rows], columns[axes.user_columns]))


def _averaged(matrices: tuple[np.ndarray, np.ndarray], planes: Tensor) -> Tensor:
    return torch.from_numpy(remap(planes.cpu().numpy(), matrices, masked=True)).to(planes)
