"""Sums the spectrum of errors as they come."""

import numpy as np
import torch
from torch import Tensor

from xdef._core.grid import Grid
from xdef._models.noise import Waves

_CORRELATED_POINTS = 2**13  # of each error, which is plenty for the correlation between fields


class SpectrumSums:
    def __init__(self, fields: int, grid: Grid) -> None:
        self.waves, (rows, columns) = Waves(grid), grid.shape
        down, across = self.waves.band_counts
        self.squares, self.valid = np.zeros((2, fields, rows, 1))
        self.zonal, self.meridional = (
            np.zeros((fields, rows, across)),
            np.zeros((fields, down, across)),
        )
        self.products = np.zeros((fields, fields))
        self._in_band = [_averaging(each) for each in (self.waves.meridional, self.waves.zonal)]
        self._zonal_taper = 1 if grid.periodic else _taper(columns)
        self._meridional_taper = _taper(rows)[:, None]
        rng, chances = np.random.default_rng(0), grid.weights / grid.weights.sum()
        count = min(_CORRELATED_POINTS, 2 * rows * columns)
        self._points = rng.choice(rows, count, p=chances), rng.integers(columns, size=count)
        self._picked = np.zeros((fields, count))

    def add(self, fields: slice, errors: Tensor, valid: Tensor) -> None:
        """The errors of some ``fields``, on the CPU. One time's fields come in their order."""
        (height, width), (down, across) = self.waves.shape, self._in_band
        self.squares[fields] += errors.double().square().sum(-1, keepdim=True).numpy()
        self.valid[fields] += valid.sum(-1, keepdim=True).numpy()
        by_row = torch.fft.rfft(errors * self._zonal_taper, width, norm="ortho")
        both = torch.fft.fft(by_row * self._meridional_taper, height, dim=-2, norm="ortho")
        self.zonal[fields] += by_row.abs().double().square().numpy() @ across
        self.meridional[fields] += down.T @ both.abs().double().square().numpy() @ across
        self._picked[fields] = errors.numpy()[:, *self._points]
        if fields.stop >= len(self._picked):
            self.products += self._picked @ self._picked.T

    def arrays(self) -> dict[str, np.ndarray]:
        """The buffers of a `Spectrum`."""
        waves = self.waves
        # Each complex wave stands for its mirror image too.
        per_wave = np.where(waves.is_real, 1, 2) / waves.shape[1]
        variance = self.zonal[..., waves.zonal] @ per_wave
        mean_power = self.meridional[:, waves.meridional].mean(1, keepdims=True)
        sizes = np.sqrt(self.products.diagonal())
        correlation = _ratio(self.products, np.outer(sizes, sizes))
        np.fill_diagonal(correlation, 1)
        return {
            "deviation": np.sqrt(_ratio(self.squares, self.valid)),
            "zonal": np.sqrt(_ratio(self.zonal, variance[..., None])),
            "meridional": np.sqrt(_ratio(self.meridional, mean_power)),
            "correlation": correlation,
        }


def _averaging(bands: np.ndarray) -> np.ndarray:
    """The matrix, ``(wave, band)``, of the mean over each band."""
    members = bands[:, None] == np.arange(bands.max() + 1)
    return members / members.sum(0)


def _taper(size: int) -> Tensor:
    """Fades the outer quarters of an axis that does not close, whose ends would be a jump."""
    along = (torch.arange(size) + 0.5) / size
    return (2 * torch.pi * torch.minimum(along, 1 - along).clamp(max=0.25)).sin().square()


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
