"""Noise from summaries of a forecaster's errors: their spectra, or their leading modes.

`Spectrum` keeps a few numbers for each latitude, so it is small enough for a 0.25° grid. It shapes
the subgrid noise and the scatter of precipitation. `ErrorModes` is the main noise of the models
that xdef 1.0 and 1.1 calibrated. Later models use `error_sequences` in its place.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor, nn

from xdef._core.grid import Grid

_ZONAL_MODES, _REGIONAL_MODES = 32, 192
_PADDING = 1.1  # an axis that does not close is lengthened, or its two ends would be neighbours
_CHUNK_VALUES = 2**21  # worked on at once


def chunks(count: int, values_each: int) -> Iterator[slice]:
    """Slices of ``count`` things, each small enough to make several copies of."""
    size = max(1, _CHUNK_VALUES // values_each)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


class WaveBands:
    """The Fourier waves of a grid, gathered into bands half an octave wide."""

    def __init__(self, grid: Grid) -> None:
        rows, columns = self.grid_shape = grid.shape
        self.shape = _padded(rows), columns if grid.periodic else _padded(columns)
        height, width = self.shape
        # The band of each meridional and of each zonal wave.
        self.meridional = _bands(np.minimum(np.arange(height), height - np.arange(height)))
        self.zonal = _bands(np.arange(width // 2 + 1))
        self.is_real = 2 * np.arange(width // 2 + 1) % width == 0  # the mean and Nyquist waves

    @property
    def band_counts(self) -> tuple[int, int]:
        return int(self.meridional.max()) + 1, int(self.zonal.max()) + 1


def _padded(size: int) -> int:
    return int(scipy.fft.next_fast_len(math.ceil(_PADDING * size) + 2, real=True))


def _bands(wavenumbers: np.ndarray) -> np.ndarray:
    half_octaves = np.floor(2 * np.log2(wavenumbers + 0.5))
    return np.unique(half_octaves, return_inverse=True)[1]


class Spectrum(nn.Module):
    """The spectra of some fields' errors, scaled for noise of unit variance at each latitude."""

    deviation: Tensor  # (field, latitude, 1), in the fields' units
    zonal: Tensor  # (field, latitude, zonal band)
    meridional: Tensor  # (field, meridional band, zonal band)
    correlation: Tensor  # (field, field)

    def __init__(self, fields: int, grid: Grid) -> None:
        super().__init__()
        self.waves, rows = WaveBands(grid), grid.shape[0]
        meridional_bands, zonal_bands = self.waves.band_counts
        self.register_buffer("deviation", torch.zeros(fields, rows, 1))
        self.register_buffer("zonal", torch.zeros(fields, rows, zonal_bands))
        self.register_buffer("meridional", torch.zeros(fields, meridional_bands, zonal_bands))
        self.register_buffer("correlation", torch.zeros(fields, fields))


class Spectra(nn.Module):
    """The spectra of the total one-step errors and of their subgrid part.

    Model folders store them under the names ``whole`` and ``missing``.
    """

    def __init__(self, fields: int, grid: Grid) -> None:
        super().__init__()
        self.whole, self.missing = Spectrum(fields, grid), Spectrum(fields, grid)

    @property
    def total(self) -> Spectrum:
        return self.whole

    @property
    def subgrid(self) -> Spectrum:
        return self.missing


class SpectralNoise:
    """Gives white noise the spectrum of some ``fields``' errors, on ``device``."""

    def __init__(self, spectrum: Spectrum, fields: Sequence[int], device: torch.device) -> None:
        self.waves, chosen = spectrum.waves, list(fields)
        self.deviation = spectrum.deviation[chosen].to(device)
        self.mixing = _symmetric_root(spectrum.correlation[chosen][:, chosen]).to(device)
        self.meridional_band, self.zonal_band = (
            torch.tensor(bands, device=device)
            for bands in (self.waves.meridional, self.waves.zonal)
        )
        # Each factor is repeated for a wave's real and imaginary part, and laid out as the waves
        # are when it is applied. Multiplying is then several times faster than broadcasting.
        meridional = spectrum.meridional[chosen].to(device)[:, :, self.zonal_band]
        self.meridional = meridional.repeat_interleave(2, -1)  # (field, band, zonal wave)
        # A complex value has variance 2, and a real wave keeps half. So each band has two rows.
        zonal = spectrum.zonal[chosen].to(device).transpose(1, 2).repeat_interleave(2, -1)
        self.zonal = torch.cat([zonal * 0.5**0.5, zonal], 1)  # (field, band, latitude)
        is_real = torch.tensor(self.waves.is_real, device=device)
        self.zonal_row = self.zonal_band + is_real * zonal.shape[1]

    @property
    def white_shape(self) -> tuple[int, int]:
        """The shape of one member's white noise: the fields, and two numbers for each wave."""
        return len(self.deviation), self.waves.shape[0] * len(self.waves.zonal) * 2

    def __call__(self, white: Tensor, scratch: Tensor | None = None) -> Iterator[Tensor]:
        """Each field's noise in turn, with unit variance, over ``(member, latitude, longitude)``.

        ``white`` is overwritten, unless a ``scratch`` tensor of its shape is given.
        """
        members, count = white.shape[:2]
        (height, width), (rows, columns) = self.waves.shape, self.waves.grid_shape
        if scratch is None:
            for points in chunks(white.shape[-1], members * count):
                white[..., points] = self.mixing @ white[..., points]
        else:
            for source, target in zip(white, scratch, strict=True):
                torch.mm(self.mixing, source, out=target)
            white = scratch
        for fields in chunks(count, members * height * width):
            waves = white[:, fields].unflatten(-1, (height, -1))
            waves *= self.meridional[fields].index_select(1, self.meridional_band)
            waves = torch.view_as_complex(waves.unflatten(-1, (-1, 2)))
            by_row = torch.fft.ifft(waves, dim=-2, norm="ortho")[:, :, :rows]
            factors = self.zonal[fields].index_select(1, self.zonal_row).unflatten(-1, (rows, 2))
            torch.view_as_real(by_row.mT).mul_(factors)  # ifft leaves the latitudes contiguous
            yield from torch.fft.irfft(by_row, width, norm="ortho")[..., :columns].unbind(1)


def _symmetric_root(correlation: Tensor) -> Tensor:
    """The symmetric square root, which unlike a basis of eigenvectors is unique."""
    if correlation.is_meta:
        return correlation
    values, vectors = np.linalg.eigh(correlation.cpu().numpy().astype(float))
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True).clip(min=1e-12)
    return torch.tensor(root, dtype=torch.float32)


class ErrorModes(nn.Module):
    """The size of the one-step errors on the model's grid, and perhaps their leading modes.

    On a periodic grid each zonal wavenumber has its own modes over channel and latitude. On a
    regional grid the modes are the errors' empirical orthogonal functions. A model that has error
    sequences keeps only the ``profile``.
    """

    modes: Tensor
    profile: Tensor  # the errors' root mean square over (channel, latitude, 1), in their units

    def __init__(self, channels: int, grid: Grid, with_modes: bool) -> None:
        super().__init__()
        self.periodic, (rows, self.columns) = grid.periodic, grid.shape
        if self.periodic:
            shape = [self.columns // 2 + 1, channels * rows, _ZONAL_MODES, 2]
        else:
            shape = [_REGIONAL_MODES, channels * rows * self.columns]
        self.register_buffer("modes", torch.zeros(shape) if with_modes else None)
        self.register_buffer("profile", torch.ones(channels, rows, 1))

    @property
    def latent_shape(self) -> tuple[int, ...]:
        return (len(self.modes), _ZONAL_MODES, 2) if self.periodic else (_REGIONAL_MODES,)

    def forward(self, latent: Tensor) -> Tensor:
        """Fields of unit variance along each latitude circle. Multiply them by ``profile``."""
        if not self.periodic:
            return (latent @ self.modes).view(len(latent), *self.profile.shape[:2], self.columns)
        waves = torch.view_as_complex(self.modes) @ torch.view_as_complex(latent).permute(1, 2, 0)
        fields = torch.fft.irfft(waves.permute(2, 1, 0), self.columns, norm="ortho")
        return fields.reshape(len(latent), *self.profile.shape[:2], self.columns)
