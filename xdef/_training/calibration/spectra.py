"""Sums the spectra of errors as they come, on the device that holds them.

The result is a `Spectrum`: the zonal spectrum by latitude, the meridional spectrum by zonal band,
and the correlation between fields. Sums of separate sets of errors add up.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from xdef._core.grid import Grid
from xdef._models.noise import WaveBands

_CORRELATED_POINTS = 2**13  # of each error, which is plenty for the correlation between fields


class SpectrumSums:
    """Add each time's errors with `add`, and pass the `sums` of all times to `spectrum_of`."""

    def __init__(self, fields: int, grid: Grid, device: torch.device) -> None:
        self.waves, (rows, columns) = WaveBands(grid), grid.shape
        meridional_bands, zonal_bands = self.waves.band_counts
        shapes = {
            "squares": (fields, rows, 1),
            "points": (fields, rows, 1),
            "zonal": (fields, rows, zonal_bands),
            "meridional": (fields, meridional_bands, zonal_bands),
            "products": (fields, fields),
        }
        self.sums = {name: torch.zeros(shape, device=device) for name, shape in shapes.items()}
        self._band_means = [
            _band_means(bands).to(device) for bands in (self.waves.meridional, self.waves.zonal)
        ]
        self._zonal_taper = None if grid.periodic else _taper(columns).to(device)
        self._meridional_taper = _taper(rows)[:, None].to(device)
        points = grid.random_points(_CORRELATED_POINTS, seed=0)
        self._sampled = torch.from_numpy(points).to(device)
        self.sample = torch.zeros(fields, len(points), device=device)  # of the latest time's errors

    def add(self, fields: slice, errors: Tensor, valid: Tensor) -> None:
        """Add some ``fields`` of one time's errors, which are 0 where they are not ``valid``.

        The fields of one time must come in their order.
        """
        (height, width), (meridional, zonal), sums = self.waves.shape, self._band_means, self.sums
        sums["squares"][fields] += errors.square().sum(-1, keepdim=True)
        sums["points"][fields] += valid.sum(-1, keepdim=True)
        tapered = errors if self._zonal_taper is None else errors * self._zonal_taper
        by_row = torch.fft.rfft(tapered, width, norm="ortho")
        both = torch.fft.fft(by_row * self._meridional_taper, height, dim=-2, norm="ortho")
        sums["zonal"][fields] += _power(by_row) @ zonal
        sums["meridional"][fields] += meridional.T @ _power(both) @ zonal
        self.sample[fields] = errors.flatten(1)[:, self._sampled]
        if fields.stop >= len(self.sample):
            sums["products"] += self.sample @ self.sample.T


def spectrum_of(sums: Mapping[str, np.ndarray], grid: Grid) -> dict[str, Tensor]:
    """The buffers of a `Spectrum`, from the sums of all errors."""
    waves = WaveBands(grid)
    # Each complex wave stands for its mirror image too.
    per_wave = np.where(waves.is_real, 1, 2) / waves.shape[1]
    variance = sums["zonal"][..., waves.zonal] @ per_wave
    mean_power = sums["meridional"][:, waves.meridional].mean(1, keepdims=True)
    sizes = np.sqrt(sums["products"].diagonal())
    correlation = ratio(sums["products"], np.outer(sizes, sizes))
    np.fill_diagonal(correlation, 1)
    arrays = {
        "deviation": np.sqrt(ratio(sums["squares"], sums["points"])),
        "zonal": np.sqrt(ratio(sums["zonal"], variance[..., None])),
        "meridional": np.sqrt(ratio(sums["meridional"], mean_power)),
        "correlation": correlation,
    }
    return {name: torch.from_numpy(array).float() for name, array in arrays.items()}


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """``top / bottom``, or 0 where ``bottom`` is not positive."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _power(waves: Tensor) -> Tensor:
    return waves.real.square().addcmul_(waves.imag, waves.imag)


def _band_means(bands: np.ndarray) -> Tensor:
    """The matrix, over ``(wave, band)``, that averages the waves of each band."""
    belongs = bands[:, None] == np.arange(bands.max() + 1)
    return torch.from_numpy(belongs / belongs.sum(0)).float()


def _taper(size: int) -> Tensor:
    """Fade the outer quarters of an axis that does not close, whose ends would be a jump."""
    along = (torch.arange(size) + 0.5) / size
    return (2 * torch.pi * torch.minimum(along, 1 - along).clamp(max=0.25)).sin().square()
