"""Noise with the covariance of a forecaster's errors."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from xdef._core.grid import Grid

_ZONAL_RANK, _REGIONAL_RANK = 32, 192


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

    @torch.no_grad()
    def fit(self, errors: Tensor) -> None:
        """Take the covariance from ``errors``, over ``(sample, channel, latitude, longitude)``."""
        self.profile = errors.double().square().mean((0, 3)).sqrt()[..., None].float()
        errors = (errors / self.profile).nan_to_num(0, 0, 0)
        if self.periodic:
            modes = _zonal_modes(errors)
        else:
            modes = _leading(errors.flatten(1).T, (), _REGIONAL_RANK).T
        self.modes = modes.half().float().contiguous()  # as it is stored


def _zonal_modes(errors: Tensor) -> Tensor:
    waves = torch.fft.rfft(errors, norm="ortho").flatten(1, 2).permute(2, 1, 0)
    modes = []
    for number, wave in enumerate(waves):
        # Neighbouring wavenumbers are alike, and pooling them triples a short sample.
        neighbours = waves[max(number - 1, 1) : number + 2] if number else ()
        # A complex latent has variance 2, of which the real mean and Nyquist waves keep half.
        is_real = 2 * number % errors.shape[-1] == 0
        modes.append(_leading(wave, neighbours, _ZONAL_RANK) * (1 if is_real else 0.5**0.5))
    return torch.view_as_real(torch.stack(modes))


def _leading(samples: Tensor, neighbours: Iterable[Tensor], rank: int) -> Tensor:
    """``rank`` modes of ``(variable, sample)``, scaled so that each variable keeps its variance."""
    left, values, _ = torch.linalg.svd(torch.cat([samples, *neighbours], 1), full_matrices=False)
    modes = (left * values)[:, :rank]
    size = samples.norm(dim=1, keepdim=True) / samples.shape[1] ** 0.5
    modes = modes * size / modes.norm(dim=1, keepdim=True).clamp(min=1e-12)
    return nn.functional.pad(modes, (0, rank - modes.shape[1]))
