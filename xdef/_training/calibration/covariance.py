"""Finds the modes of `ErrorNoise` from errors as they come, in bounded memory."""

import math

import torch
from torch import Tensor, nn

from xdef._core.grid import Grid
from xdef._models.noise import rank_on

_EXACT_BYTES = 2**27  # errors up to this are all kept, and give the exact modes


def errors_held(channels: int, grid: Grid) -> int:
    """The most that are in memory at once: half as many again as there are modes, or more."""
    return max(3 * rank_on(grid) // 2, _EXACT_BYTES // (4 * channels * math.prod(grid.shape)))


class Covariance:
    """Whenever it is full, it replaces the errors that it holds by their leading modes.

    Each variable's variance is summed apart, and so stays exact.
    """

    def __init__(self, channels: int, grid: Grid, expected: int) -> None:
        self.grid, self.rank, (rows, columns) = grid, rank_on(grid), grid.shape
        # On a periodic grid each zonal wavenumber has modes of its own, over (channel, latitude).
        shape = (
            (columns // 2 + 1, channels * rows) if grid.periodic else (1, channels * rows * columns)
        )
        kind = torch.complex64 if grid.periodic else torch.float32
        self.held = torch.empty(min(expected, errors_held(channels, grid)), *shape, dtype=kind)
        self.power = torch.zeros(shape, dtype=torch.float64)
        self.squares = torch.zeros(channels, rows, 1, dtype=torch.float64)
        self.filled = self.count = 0

    def add(self, error: Tensor) -> None:
        """``error`` is over ``(channel, latitude, longitude)``, on the CPU."""
        if self.filled == len(self.held):
            self._compress()
        if self.grid.periodic:
            sample = torch.fft.rfft(error, norm="ortho").flatten(0, 1).T
        else:
            sample = error.view(1, -1)
        self.held[self.filled] = sample
        self.power += sample.abs().double().square()
        self.squares += error.double().square().mean(-1, keepdim=True)
        self.filled, self.count = self.filled + 1, self.count + 1

    @property
    def profile(self) -> Tensor:
        """The errors' root mean square, by channel and latitude."""
        return (self.squares / self.count).sqrt().float()

    @property
    def _weights(self) -> Tensor:
        """What brings each variable to unit size."""
        profile = self.profile.expand(-1, -1, 1 if self.grid.periodic else self.grid.shape[1])
        return profile.flatten().reciprocal().nan_to_num(0, 0, 0)

    def _compress(self) -> None:
        weights = self._weights
        for samples in self.held.unbind(1):
            scaled = samples * weights
            leading = torch.linalg.eigh(scaled @ scaled.mH).eigenvectors[:, -self.rank :]
            samples[: self.rank] = leading.mH @ samples
        self.filled = self.rank

    def modes(self) -> Tensor:
        """In units of `profile`, and as `ErrorNoise` stores them."""
        held, weights = self.held[: self.filled], self._weights
        sizes = (self.power / self.count).sqrt().float() * weights
        if not self.grid.periodic:
            return self._leading(held[:, 0] * weights, sizes[0]).T.half().contiguous()
        modes = torch.empty(*sizes.shape, self.rank, 2, dtype=torch.float16)
        for number, size in enumerate(sizes):
            # Neighbouring wavenumbers are alike, and pooling them quadruples a short sample.
            pooled = (
                [number, *range(len(sizes))[max(number - 1, 1) : number + 2]] if number else [0]
            )
            samples = held[:, pooled].transpose(0, 1).flatten(0, 1) * weights
            # A complex latent has variance 2, of which the real mean and Nyquist waves keep half.
            share = 1 if 2 * number % self.grid.shape[1] == 0 else 0.5**0.5
            modes[number] = torch.view_as_real(self._leading(samples, size) * share)
        return modes

    def _leading(self, samples: Tensor, size: Tensor) -> Tensor:
        """Modes over ``(variable, rank)``, scaled so that each variable has its ``size``."""
        left, values, _ = torch.linalg.svd(samples.T, full_matrices=False)
        modes = (left * values)[:, : self.rank]
        modes = modes * size[:, None] / modes.norm(dim=1, keepdim=True).clamp(min=1e-12)
        return nn.functional.pad(modes, (0, self.rank - modes.shape[1]))
