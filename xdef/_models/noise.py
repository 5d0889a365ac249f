"""Keyed random numbers, and noise with the covariance of a forecaster's errors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from xdef._core.grid import Grid

_ZONAL_RANK, _REGIONAL_RANK = 32, 192


def keyed_normal(keys: Sequence[Sequence[int]], shape: Sequence[int]) -> Tensor:
    """Unit normal values over ``(key, *shape)``. Each row depends on its key alone."""
    values = np.empty((len(keys), *shape), "float32")
    for row, key in zip(values, keys, strict=True):
        # Fixed-width words, or SeedSequence would take (1, 0) and (1,) for the same key.
        words = np.array(key, "uint64").view("uint32")
        np.random.default_rng(words).standard_normal(dtype="float32", out=row.reshape(-1))
    return torch.from_numpy(values)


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
            waves = torch.fft.rfft(errors, norm="ortho").flatten(1, 2).permute(2, 1, 0)
            # Neighbouring wavenumbers are alike, and pooling them triples a short sample.
            last = len(waves) - 1
            modes = [
                _leading(
                    waves[m], waves[max(m - 1, 1) : min(m + 2, last + 1) if m else 0], _ZONAL_RANK
                )
                for m in range(last + 1)
            ]
            # A complex latent has variance 2, of which the real mean and Nyquist waves keep half.
            halves = torch.tensor(
                [1 if 2 * m % self.columns == 0 else 0.5**0.5 for m in range(last + 1)]
            )
            fitted = torch.view_as_real(torch.stack(modes) * halves[:, None, None])
        else:
            flat = errors.flatten(1).T
            fitted = _leading(flat, flat[None][:0], _REGIONAL_RANK).T
        self.modes = fitted.half().float().contiguous()  # as it is stored


def _leading(samples: Tensor, neighbours: Tensor, rank: int) -> Tensor:
    """``rank`` modes of ``(variable, sample)``, scaled so that each variable keeps its variance."""
    left, values, _ = torch.linalg.svd(torch.cat([samples, *neighbours], 1), full_matrices=False)
    modes = (left * values)[:, :rank]
    size = samples.norm(dim=1, keepdim=True) / samples.shape[1] ** 0.5
    modes = modes * size / modes.norm(dim=1, keepdim=True).clamp(min=1e-12)
    return nn.functional.pad(modes, (0, rank - modes.shape[1]))
