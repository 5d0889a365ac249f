"""A forecaster's own one-step errors, and the noise that is made from them.

The truth is the forecast plus the forecaster's errors, step after step. So a member that gets
errors with the same statistics after each step is calibrated, with nothing to tune. Calibration
measures N errors, in a few runs of consecutive times, and splits each into a systematic part and
a residual ``r``. A member's noise is a random combination of the residuals:

    noise = sum over j of weight[j] * r[j] / sqrt(N)

At the next step each weight moves on to the next error of its run, and the first error of each run
gets a new weight. The noise therefore has the errors' covariance in space, between fields and in
time. It never links two errors across a gap in the data, and it never repeats.

On a grid that closes in longitude, each zonal wavenumber has complex weights of its own. That
shifts the errors' waves east and west at random, so that a few dozen errors are enough.

Each field's area mean is kept as that of the plain combination. The errors of a physical model
conserve mass and have no mean divergence, and noise that broke this would heat the whole globe.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xdef._models.config import ErrorSample
from xdef._models.devices import small_tensor

LARGEST_SAMPLE = 127  # residuals are stored as int8


def daily_basis(day_fraction: np.ndarray, harmonics: int) -> np.ndarray:
    """A constant and the daily cycle's cosines and sines, over ``(time, term)``."""
    angles = [2 * np.pi * number * day_fraction for number in range(1, harmonics + 1)]
    waves = [wave(angle) for angle in angles for wave in (np.cos, np.sin)]
    return np.stack([np.ones_like(day_fraction), *waves], 1).astype("float32")


class ErrorSequences(nn.Module):
    """The errors of a number of ``fields``, on the grid and in the runs that ``sample`` gives."""

    # Whole numbers over (wavenumber, error, field x latitude, real and imaginary). On a regional
    # grid they are over (1, error, field x latitude x longitude, 1).
    samples: Tensor
    sample_scale: Tensor  # what turns a weighted sum of samples into noise of about unit variance
    residual_deviation: Tensor  # over (field, latitude, longitude), in the fields' units
    area_means: Tensor  # of the residuals over sqrt(N), over (error, field)
    systematic: Tensor  # over (term of `daily_basis`, field, latitude, longitude)

    def __init__(self, fields: int, sample: ErrorSample) -> None:
        super().__init__()
        self.sample, self.periodic = sample, sample.grid.periodic
        rows, columns = sample.grid.shape
        self.shape = fields, rows, columns
        self._row_weights: dict[torch.device, Tensor] = {}
        if self.periodic:
            waves, values, parts = columns // 2 + 1, fields * rows, 2
        else:
            waves, values, parts = 1, fields * rows * columns, 1
        self.register_buffer("samples", torch.zeros(waves, sum(sample.runs), values, parts))
        self.register_buffer("sample_scale", torch.zeros(waves, 1, values))
        self.register_buffer("residual_deviation", torch.zeros(self.shape))
        self.register_buffer("area_means", torch.zeros(sum(sample.runs), fields))
        self.register_buffer("systematic", torch.zeros(1 + 2 * sample.harmonics, *self.shape))

    def __getstate__(self) -> dict[str, Any]:
        """The samples travel to a cluster's workers as int8, at a quarter of their size."""
        buffers = self._buffers | {"samples": self.samples.to(torch.int8)}
        return vars(self) | {"_buffers": buffers, "_row_weights": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.samples = self.samples.float()

    def next_weights(
        self, weights: Tensor | None, normal: Callable[[Sequence[int]], Tensor]
    ) -> Tensor:
        """The weights of the step after ``weights``, or of a member's first step if that is None.

        ``normal(shape)`` draws unit normal values over ``(member, *shape)``.
        """
        (waves, count, _, parts), runs = self.samples.shape, self.sample.runs
        if weights is None:
            return normal((count, waves, parts))
        new, firsts = normal((len(runs), waves, parts)), itertools.accumulate(runs, initial=0)
        pieces = [
            (new[:, number, None], weights[:, first : first + length - 1])
            for number, (first, length) in enumerate(zip(firsts, runs, strict=False))
        ]
        return torch.cat([piece for pair in pieces for piece in pair], 1)

    def forward(self, weights: Tensor, shaping: Tensor | None = None) -> Tensor:
        """Noise over ``(member, field, latitude, longitude)``, in the fields' units.

        ``shaping`` is a factor of that shape, which moves the noise about within each field.
        """
        if self.periodic:
            by_wave = torch.view_as_complex(weights).permute(2, 0, 1).contiguous()
            waves = (by_wave @ torch.view_as_complex(self.samples)).mul_(self.sample_scale)
            unit = torch.fft.irfft(waves.permute(1, 2, 0), self.shape[-1], norm="ortho")
        else:
            unit = (weights[:, :, 0, 0] @ self.samples[0, ..., 0]).mul_(self.sample_scale[0])
        noise = unit.reshape(len(weights), *self.shape).mul_(self.residual_deviation)
        if shaping is not None:
            noise *= shaping
        deviation_mean = self._area_mean(self.residual_deviation).clamp(min=1e-30)
        missing_mean = weights[:, :, 0, 0] @ self.area_means - self._area_mean(noise)
        factor = (missing_mean / deviation_mean)[..., None, None]
        return noise.addcmul_(factor, self.residual_deviation)

    def _area_mean(self, fields: Tensor) -> Tensor:
        if fields.device not in self._row_weights:
            weights = self.sample.grid.weights / self.shape[1]
            self._row_weights[fields.device] = torch.from_numpy(weights).to(fields)
        return fields.mean(-1) @ self._row_weights[fields.device]

    def systematic_error(self, day_fraction: float) -> Tensor:
        """The truth less the forecast that is expected of a step from this time of day."""
        basis = daily_basis(np.array([day_fraction]), self.sample.harmonics)[0]
        return torch.tensordot(small_tensor(basis, self.systematic.device), self.systematic, 1)

    def set_residuals(self, residuals: Tensor, deviation: Tensor) -> None:
        """Store ``residuals``, which are over ``(error, field, latitude, longitude)``.

        Noise will have the standard ``deviation`` at each point, however its waves are shifted.
        """
        self.area_means = self._area_mean(residuals) / math.sqrt(len(residuals))
        unit = (residuals / deviation).nan_to_num_(0, 0, 0)
        shifted_over = (0, 3) if self.periodic else (0,)
        unit.div_(unit.square().mean(shifted_over, keepdim=True).sqrt()).nan_to_num_(0, 0, 0)
        if self.periodic:
            waves = torch.fft.rfft(unit, norm="ortho").flatten(1, 2).permute(2, 0, 1)
            samples = torch.view_as_real(waves.contiguous())
            # A complex weight has variance 2, of which the real mean and Nyquist waves keep half.
            samples[1 : (self.shape[-1] + 1) // 2] *= 0.5**0.5
        else:
            samples = unit.reshape(1, len(unit), -1, 1)
        # Each wave has its own scale, so that rounding does not whiten a smooth field.
        step = samples.abs().amax((1, 3), keepdim=True) / LARGEST_SAMPLE
        self.samples = (samples / step).nan_to_num_(0).round_().add_(0)  # int8 has no -0.0
        self.sample_scale = as_stored(step[..., 0] / math.sqrt(len(residuals)))
        self.residual_deviation = as_stored(deviation)


def as_stored(values: Tensor) -> Tensor:
    """``values`` rounded to bfloat16, so that a model is the same before and after it is saved."""
    return values.bfloat16().float()
