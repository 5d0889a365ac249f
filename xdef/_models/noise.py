"""Noise with the covariance of a forecaster's errors."""

import torch
from torch import Tensor, nn

from xdef._core.grid import Grid

_ZONAL_RANK, _REGIONAL_RANK = 32, 192


def rank_on(grid: Grid) -> int:
    """The number of modes, which each take as much memory as a state."""
    return _ZONAL_RANK if grid.periodic else _REGIONAL_RANK


class ErrorNoise(nn.Module):
    """Gaussian fields that vary as a forecaster's errors do, across channels and in space.

    On a periodic grid the errors are taken as alike at every longitude, so each zonal wavenumber
    has its own leading modes over (channel, latitude). On a regional grid the modes are the
    errors' empirical orthogonal functions.
    """

    modes: Tensor
    profile: Tensor

    def __init__(self, channels: int, grid: Grid) -> None:
        super().__init__()
        self.periodic, (rows, self.columns) = grid.periodic, grid.shape
        if self.periodic:
            shape = [self.columns // 2 + 1, channels * rows, _ZONAL_RANK, 2]
        else:
            shape = [_REGIONAL_RANK, channels * rows * self.columns]
        self.register_buffer("modes", torch.zeros(shape))
        # The errors' root mean square by channel and latitude, in the channels' units.
        self.register_buffer("profile", torch.ones(channels, rows, 1))

    @property
    def latent_shape(self) -> tuple[int, ...]:
        return (len(self.modes), _ZONAL_RANK, 2) if self.periodic else (_REGIONAL_RANK,)

    def forward(self, latent: Tensor) -> Tensor:
        """Fields of unit variance along each latitude circle: multiply them by ``profile``."""
        if not self.periodic:
            return (latent @ self.modes).view(len(latent), *self.profile.shape[:2], self.columns)
        waves = torch.view_as_complex(self.modes) @ torch.view_as_complex(latent).permute(1, 2, 0)
        fields = torch.fft.irfft(waves.permute(2, 1, 0), self.columns, norm="ortho")
        return fields.reshape(len(latent), *self.profile.shape[:2], self.columns)
