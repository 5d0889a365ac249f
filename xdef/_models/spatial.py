"""Operations on tensors of fields over ``(..., latitude, longitude)``.

They are finite differences, smoothing, moments and regridding, for the networks and the perturbers.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from xdef._core.grid import Grid
from xdef._core.remap import Regridding

_BAND_ROWS = 128


def neighbours(field: Tensor, dim: int, wraps: bool) -> tuple[Tensor, Tensor]:
    """The values before and after each point along ``dim``. An edge that does not wrap repeats."""
    size = field.shape[dim]
    first, last = field.narrow(dim, 0, 1), field.narrow(dim, size - 1, 1)
    padded = torch.cat([last, field, first] if wraps else [first, field, last], dim)
    return padded.narrow(dim, 0, size), padded.narrow(dim, 2, size)


def differences(state: Tensor, periodic: bool) -> Tensor:
    """Each field's eastward and northward difference and its Laplacian, in grid units.

    Weather varies mostly at large scales, so a network is slow to learn these for itself.
    """
    west, east = neighbours(state, -1, periodic)
    south, north = neighbours(state, -2, False)
    laplacian = (east + west).add_(north + south).sub_(state, alpha=4)
    return torch.cat([east - west, north - south, laplacian], 1)


def smoothing(size: int, wraps: bool) -> Tensor:
    """The symmetric matrix of a 1-2-1 filter along an axis of ``size`` points."""
    identity = torch.eye(size)
    return (torch.add(*neighbours(identity, 0, wraps)) + 2 * identity) / 4


def spatial_moments(state: Tensor) -> tuple[Tensor, Tensor]:
    """Each field's mean and standard deviation, as in the paper's Algorithm 1.

    The deviation of a constant field is tiny and not zero, so that it can be divided by.
    """
    mean = state.mean((-2, -1), keepdim=True)
    return mean, (state - mean).square().mean((-2, -1), keepdim=True).add(1e-24).sqrt()


def unit_size(fields: Tensor) -> Tensor:
    """``fields`` scaled to a mean square of 1 in each member."""
    return fields / fields.square().mean((-3, -2, -1), keepdim=True).sqrt().clamp(min=1e-12)


def filled(fields: Tensor) -> Tensor:
    """``fields`` with each one's mean in place of its NaN, which no network can take."""
    return fields.where(fields.isfinite(), fields.nanmean((-2, -1), keepdim=True))


class TensorRegridding:
    """A `Regridding` whose matrices are on a torch device. None leaves the fields as they are."""

    def __init__(self, regridding: Regridding | None, device: torch.device) -> None:
        self.is_identity = regridding is None
        if regridding is not None:
            self.rows, self.columns = (
                torch.tensor(matrix, dtype=torch.float32, device=device)
                for matrix in (regridding.rows, regridding.columns)
            )
            # A row is made from its few neighbours. A CPU gains by skipping the zeros, where a GPU
            # would only have more calls to launch.
            height = _BAND_ROWS if device.type == "cpu" else len(self.rows)
            self._bands = [
                (targets, sources, self.rows[targets, sources].contiguous())
                for targets, sources in _bands(regridding.rows, height)
            ]

    @classmethod
    def averaging(cls, source: Grid, target: Grid, device: torch.device) -> "TensorRegridding":
        same = source.matches(target)
        return cls(None if same else Regridding.conservative(source, target), device)

    @classmethod
    def interpolating(cls, source: Grid, target: Grid, device: torch.device) -> "TensorRegridding":
        return cls(None if source.matches(target) else Regridding.linear(source, target), device)

    @classmethod
    def between(cls, source: Grid, target: Grid, device: torch.device) -> "TensorRegridding":
        """Average if ``target`` has fewer points and lies within ``source``. Else interpolate."""
        coarser = target.shape[0] < source.shape[0] and source.covers(target)
        return (cls.averaging if coarser else cls.interpolating)(source, target, device)

    def __call__(self, fields: Tensor) -> Tensor:
        return fields if self.is_identity else self.rows @ fields @ self.columns.T

    def add_to(self, target: Tensor, fields: Tensor) -> None:
        """Add one field of each member to ``target`` in place, with no temporary of its size."""
        if self.is_identity:
            target.add_(fields)
            return
        for plane, wide in zip(target, fields @ self.columns.T, strict=True):
            for targets, sources, weights in self._bands:
                plane[targets].addmm_(weights, wide[sources])


def _bands(matrix: np.ndarray, height: int) -> Iterator[tuple[slice, slice]]:
    """Cut a matrix into bands of rows, each with the span of columns outside which it is zero."""
    for first in range(0, len(matrix), height):
        rows = slice(first, first + height)
        if (used := np.flatnonzero(matrix[rows].any(0))).size:
            yield rows, slice(int(used[0]), int(used[-1]) + 1)
