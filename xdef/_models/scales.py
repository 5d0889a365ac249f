"""Moves tensors of fields between a forecaster's grid and the model's coarser one."""

import torch
from torch import Tensor

from xdef._core.grid import Grid
from xdef._core.remap import conservative_matrices, linear_matrices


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
