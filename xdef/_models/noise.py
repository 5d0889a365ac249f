"""Noise on a forecaster's own grid, with the spectrum of its errors.

`ErrorNoise` keeps modes, which cost 32 states. This keeps a few numbers for each row, so it serves
at 0.25° too: the zonal spectrum by latitude, the meridional one by zonal wavenumber, and the
correlation between fields.

Noise with the covariance of a forecaster's errors.

Random numbers that depend on a key alone, and on no generator's state.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import scipy.fft
import torch
from torch import Tensor, nn

from xdef._core.grid import Grid


def keyed_normal(keys: Sequence[Sequence[int]], shape: Sequence[int]) -> Tensor:
    """Unit normal values over ``(key, *shape)``. Each row depends on its key alone."""
    values = np.empty((len(keys), *shape), "float32")
    for row, key in zip(values, keys, strict=True):
        # Fixed-width words, or SeedSequence would take (1, 0) and (1,) for the same key.
        words = np.array(key, "uint64").view("uint32")
        np.random.default_rng(words).standard_normal(dtype="float32", out=row.reshape(-1))
    return torch.from_numpy(values)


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


_MARGIN = 1.1  # an axis that does not close is lengthened, or its two ends would be neighbours
_CHUNK_VALUES = 2**21  # worked on at once


class Waves:
    """The waves of a grid, gathered into bands half an octave wide."""

    def __init__(self, grid: Grid) -> None:
        rows, columns = self.grid_shape = grid.shape
        self.shape = _lengthened(rows), columns if grid.periodic else _lengthened(columns)
        height, width = self.shape
        self.meridional = _bands(np.minimum(np.arange(height), height - np.arange(height)))
        self.zonal = _bands(np.arange(width // 2 + 1))
        self.is_real = 2 * np.arange(width // 2 + 1) % width == 0  # the mean and Nyquist waves

    @property
    def band_counts(self) -> tuple[int, int]:
        return int(self.meridional.max()) + 1, int(self.zonal.max()) + 1


def _lengthened(size: int) -> int:
    return int(scipy.fft.next_fast_len(math.ceil(_MARGIN * size) + 2, real=True))


def _bands(wavenumbers: np.ndarray) -> np.ndarray:
    halves = np.floor(2 * np.log2(wavenumbers + 0.5))
    return np.unique(halves, return_inverse=True)[1]


def chunks(count: int, values_each: int) -> Iterator[slice]:
    """Slices of ``count`` things that are small enough to make several copies of."""
    size = max(1, _CHUNK_VALUES // values_each)
    return (slice(first, first + size) for first in range(0, count, size))


class Spectrum(nn.Module):
    """Of some fields' errors. The amplitudes are scaled for noise of unit variance in each row."""

    deviation: Tensor  # (field, latitude, 1), in the fields' units
    zonal: Tensor  # (field, latitude, zonal band)
    meridional: Tensor  # (field, meridional band, zonal band)
    correlation: Tensor  # (field, field)

    def __init__(self, fields: int, grid: Grid) -> None:
        super().__init__()
        self.waves, rows = Waves(grid), grid.shape[0]
        down, across = self.waves.band_counts
        self.register_buffer("deviation", torch.zeros(fields, rows, 1))
        self.register_buffer("zonal", torch.zeros(fields, rows, across))
        self.register_buffer("meridional", torch.zeros(fields, down, across))
        self.register_buffer("correlation", torch.zeros(fields, fields))


class Spectra(nn.Module):
    """Of the one-step errors: ``whole``, and the part that the perturber is ``missing``."""

    def __init__(self, fields: int, grid: Grid) -> None:
        super().__init__()
        self.whole, self.missing = Spectrum(fields, grid), Spectrum(fields, grid)


class SpectralNoise:
    """Draws the ``chosen`` fields of a spectrum, on ``device``."""

    def __init__(self, spectrum: Spectrum, chosen: Sequence[int], device: torch.device) -> None:
        self.waves, self.device = spectrum.waves, device
        self.deviation, self.zonal, self.meridional = (
            each[list(chosen)].to(device)
            for each in (spectrum.deviation, spectrum.zonal, spectrum.meridional)
        )
        self.correlation = spectrum.correlation[list(chosen)][:, list(chosen)]

    @cached_property
    def _mixing(self) -> Tensor:
        """The symmetric root of the correlation, which unlike its eigenvectors is unique."""
        values, vectors = np.linalg.eigh(self.correlation.cpu().numpy().astype(float))
        root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
        root /= np.linalg.norm(root, axis=1, keepdims=True).clip(min=1e-12)
        return torch.tensor(root, dtype=torch.float32, device=self.device)

    def __call__(self, keys: Sequence[Sequence[int]]) -> Iterator[tuple[int, Tensor]]:
        """Each field's place among the chosen, and its unit noise over ``(key, lat, lon)``."""
        waves, count = self.waves, len(self.deviation)
        (height, width), (rows, columns) = waves.shape, waves.grid_shape
        white = keyed_normal(keys, (count, height * len(waves.zonal) * 2)).to(self.device)
        for points in chunks(white.shape[-1], len(keys) * count):  # in place, to hold one copy
            white[..., points] = self._mixing @ white[..., points]
        down, across = (
            torch.tensor(b, device=self.device) for b in (waves.meridional, waves.zonal)
        )
        # A complex latent has variance 2, of which a real wave keeps half.
        share = white.new_tensor(np.where(waves.is_real, 1, 0.5**0.5).tolist())
        for chunk in chunks(count, len(keys) * height * width):
            mixed = white[:, chunk].view(len(keys), -1, height, len(across), 2)
            mixed *= self.meridional[chunk][:, :, across][:, down, :, None]
            by_row = torch.fft.ifft(torch.view_as_complex(mixed), dim=-2, norm="ortho")[:, :, :rows]
            by_row *= self.zonal[chunk][:, :, across] * share
            fields = torch.fft.irfft(by_row, width, norm="ortho")[..., :columns]
            yield from enumerate(fields.unbind(1), chunk.start)
