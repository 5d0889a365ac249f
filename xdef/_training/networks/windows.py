"""Draws batches of consecutive states, which never span a gap in time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xdef._data.packing.forcings import CLOCK, COORDINATES, Forcings
from xdef._data.recognition.variables import VARIABLES
from xdef._models.config import ModelConfig
from xdef._models.networks.denoiser import harmonic_basis
from xdef._training.cache import Series

_YEAR = slice(CLOCK.index("sin_time_of_year"), CLOCK.index("cos_time_of_year") + 1)
_COORDINATES = slice(len(CLOCK), len(CLOCK) + len(COORDINATES))


class Batch(NamedTuple):
    states: Tensor  # (sample, time, channel, latitude, longitude)
    forcings: Tensor  # the same, for every time but the last
    means: Tensor  # the mean field at each time
    auxiliary: Tensor


@dataclass(frozen=True)
class Windows:
    """The first series is the user's. A second is auxiliary, and fills ``share`` of a batch."""

    config: ModelConfig
    series: list[Series]
    climates: list[np.ndarray]
    forcings: Forcings
    share: float
    moved: bool = False  # about the globe, and to another date

    @cached_property
    def longest(self) -> int:
        return int(min(series.reach.max() for series in self.series))

    @cached_property
    def mirror_signs(self) -> np.ndarray | None:
        """Each channel's sign when the hemispheres are swapped, or None if they cannot be."""
        grid = self.config.grid
        known = [VARIABLES.get(channel.variable) for channel in self.config.channels]
        symmetric = np.allclose(grid.latitude, np.negative(grid.latitude[::-1]), atol=0.01)
        if not (grid.is_global and symmetric and all(known)):
            return None
        return np.array([each.mirror for each in known if each], "float32")[:, None, None]

    def steps_for(self, epochs: float, batch_size: int) -> int:
        """The steps in which the user's data is seen ``epochs`` times."""
        share = 1 - self.share if len(self.series) > 1 else 1
        return max(1, round(epochs * (self.series[0].reach > 0).sum() / (batch_size * share)))

    def draw(
        self, generators: list[np.random.Generator], auxiliary: np.ndarray, length: int
    ) -> Batch:
        """A window of ``length`` steps for each generator."""
        drawn = [
            self._one(rng, int(source), length)
            for rng, source in zip(generators, auxiliary, strict=True)
        ]
        parts = (torch.from_numpy(np.stack(part)) for part in zip(*drawn, strict=True))
        return Batch(*parts, torch.from_numpy(auxiliary).float())  # type: ignore[call-arg]

    def sources(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Which samples are auxiliary: their share of each batch, as nearly as its size allows."""
        return (np.arange(size) + rng.random()) / size < (self.share if len(self.series) > 1 else 0)

    def _one(self, rng: np.random.Generator, source: int, length: int) -> list[np.ndarray]:
        series, grid = self.series[source], self.config.grid
        first = rng.choice(np.flatnonzero(series.reach >= length))
        phase = series.phase[:, first : first + length + 1]
        states, forcings = series.read(first, length + 1), self.forcings.at(phase[:, :-1])
        means = np.tensordot(harmonic_basis(phase, self.config.harmonics), self.climates[source], 1)
        if not self.moved:
            return [states, forcings, means]

        # The date would only tell the days apart. The radiation still carries the season.
        angle = rng.uniform(0, 2 * np.pi)
        forcings[:, _YEAR] = np.array([np.sin(angle), np.cos(angle)])[:, None, None]
        moved = [states, forcings, means]
        if (signs := self.mirror_signs) is not None and rng.random() < 0.5:
            moved = [part[..., ::-1, :] for part in (states * signs, forcings, means * signs)]
        shift = rng.integers(grid.shape[1]) if grid.periodic else 0
        moved = [np.roll(part, shift, -1) for part in moved]
        moved[1][:, _COORDINATES] = forcings[:, _COORDINATES]
        return moved
