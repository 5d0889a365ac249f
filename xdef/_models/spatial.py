"""Moves tensors of fields between a forecaster's grid and the model's coarser one.

Differences, smoothing and moments of fields over ``(..., latitude, longitude)``.
"""

import torch
from torch import Tensor

from xdef._core.grid import Grid
from xdef._core.remap import conservative_matrices, linear_matrices


def neighbours(field: Tensor, dim: int, wraps: bool) -> tuple[Tensor, Tensor]:
    """The values before and after each point along ``dim``. An edge that does not wrap repeats."""
    size = field.shape[dim]
    first, last = field.narrow(dim, 0, 1), field.narrow(dim, size - 1, 1)
    padded = torch.cat([last, field, first] if wraps else [first, field, last], dim)
    return padded.narrow(dim, 0, size), padded.narrow(dim, 2, size)


def differences(state: Tensor, periodic: bool) -> Tensor:
    """Each field's eastward and northward difference and its Laplacian, on the grid as it is.

    Weather varies mostly at large scales, so a network is slow to learn these for itself.
    """
    west, east = neighbours(state, -1, periodic)
    south, north = neighbours(state, -2, False)
    laplacian = (east + west).add_(north + south).sub_(state, alpha=4)
    return torch.cat([east - west, north - south, laplacian], 1)


def smoothing(size: int, wraps: bool) -> Tensor:
    """The symmetric matrix of a 1-2-1 filter."""
    identity = torch.eye(size)
    return (torch.add(*neighbours(identity, 0, wraps)) + 2 * identity) / 4


def spatial_moments(state: Tensor) -> tuple[Tensor, Tensor]:
    """Algorithm 1's mean and deviation of each field. Its epsilon spares a constant field."""
    mean = state.mean((-2, -1), keepdim=True)
    return mean, (state - mean).square().mean((-2, -1), keepdim=True).add(1e-24).sqrt()


def unit_size(fields: Tensor) -> Tensor:
    """``fields`` with a mean square of 1 in each member."""
    return fields / fields.square().mean((-3, -2, -1), keepdim=True).sqrt().clamp(min=1e-12)


def filled(fields: Tensor) -> Tensor:
    """``fields`` with each one's mean in place of its NaN, which no network can take."""
    return fields.where(fields.isfinite(), fields.nanmean((-2, -1), keepdim=True))


class Scales:
    def __init__(self, fine: Grid, coarse: Grid, device: torch.device) -> None:
        self.same = fine.matches(coarse)
        pairs = (
            ()
            if self.same
            else (conservative_matrices(fine, coarse), linear_matrices(coarse, fine))
        )
        self._matrices = [
            [torch.tensor(matrix, dtype=torch.float32, device=device) for matrix in pair]
            for pair in pairs
        ]

    def coarsened(self, fields: Tensor) -> Tensor:
        """Averaged by area."""
        return fields if self.same else _remapped(fields, *self._matrices[0])

    def refined(self, fields: Tensor) -> Tensor:
        """Interpolated."""
        return fields if self.same else _remapped(fields, *self._matrices[1])


def _remapped(fields: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return rows @ fields @ columns.T
