"""The spread that a perturber cannot give, because of its grid, its channels or the forecaster.

Scales and fields that the perturber is missing get noise after each step, which the next step
sees. Fields that are made anew at each step get theirs at the output, which it does not.
"""

from collections.abc import Collection, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._models.config import ScoredField, Tuning
from xdef._models.noise import SpectralNoise, Spectrum
from xdef._models.parts import ModelParts

Key = tuple[int, ...]
Amounts = TypeVar("Amounts", Tensor, np.ndarray)
# Where a perturber's keys have the walk, and so far beyond any walk.
_MISSING_STREAM, _OUTPUT_STREAM = 2**40, 2**40 + 1


def scattered(amounts: Amounts, noise: Amounts, size: float, gain: float, cut: float) -> Amounts:
    """Amounts of something like rain, scattered by unit ``noise`` in their square roots.

    The scatter grows with the amount. Drizzle falls to the ``cut``, and what is dry stays dry.
    """
    return (amounts.clip(min=0) ** 0.5 * (gain + size * noise) - cut).clip(min=0) ** 2


class _Targets:
    """The fields of a forecaster that get one kind of noise."""

    def __init__(
        self,
        names: Collection[str],
        scored: Sequence[ScoredField],
        channels: Sequence[Channel],
        spectrum: Spectrum,
        device: torch.device,
    ) -> None:
        found = {index: field.position_among(channels) for index, field in enumerate(scored)}
        chosen = [i for i in found if found[i] is not None and scored[i].channel.name in names]
        self.fields = [scored[index] for index in chosen]
        self.positions = [found[index] for index in chosen]
        self.noise = SpectralNoise(spectrum, chosen, device)


class Supplement:
    """``strength`` is 1 at the calibrated guidance. Each of the ``keys`` names a member's step."""

    def __init__(
        self,
        model: ModelParts,
        tuning: Tuning,
        channels: Sequence[Channel],
        strength: float,
        device: torch.device,
    ) -> None:
        calibration, spectra = model.config.calibration, model.spectra
        assert calibration and calibration.coverage and spectra
        self.tuning, self.strength, self.lead_hours = tuning, strength, calibration.lead_hours
        scored = calibration.coverage.fields
        self.missing = _Targets(tuning.missing, scored, channels, spectra.missing, device)
        self.outputs = _Targets(tuning.outputs, scored, channels, spectra.whole, device)

    @staticmethod
    def applies(model: ModelParts, tuning: Tuning, grid: Grid) -> bool:
        """Its spectra hold for the grid that they were measured on."""
        coverage = model.config.calibration and model.config.calibration.coverage
        return bool((tuning.missing or tuning.outputs) and coverage and coverage.grid.matches(grid))

    def add_missing(self, state: Tensor, keys: Sequence[Key], hours: float) -> Tensor:
        """``state``, with the noise that follows a step added in place."""
        targets = self.missing
        if not targets.fields:
            return state
        for index, noise in targets.noise([(*key, _MISSING_STREAM) for key in keys]):
            field, values = targets.fields[index], state[:, targets.positions[index]]
            size = self.strength * self._at(hours, self.tuning.missing[field.channel.name])
            _move(values, values.addcmul(noise, targets.noise.deviation[index], value=size), field)
        return state

    def finished(self, state: Tensor, keys: Sequence[Key], hours: float) -> Tensor:
        """``state`` as the user gets it. It is left as it is, for the next step."""
        targets = self.outputs
        if not targets.fields:
            return state
        shown = state.clone()
        for index, noise in targets.noise([(*key, _OUTPUT_STREAM) for key in keys]):
            field, values = targets.fields[index], shown[:, targets.positions[index]]
            settings = self.tuning.outputs[field.channel.name]
            size = self.strength * self._at(hours, settings.size)
            if field.intermittent:
                # More spread than was calibrated needs no more correction of the amounts.
                share = min(self.strength, 1)
                gain, cut = (self._at(hours, each) for each in (settings.gain, settings.cut))
                moved = scattered(values, noise, size, 1 + share * (gain - 1), share * cut)
            else:
                moved = values.addcmul(noise, targets.noise.deviation[index], value=size)
            _move(values, moved, field)
        return shown

    def _at(self, hours: float, values: Sequence[float]) -> float:
        """Beyond the last calibrated lead, its value holds."""
        return float(np.interp(hours, self.lead_hours, values))


def _move(values: Tensor, moved: Tensor, field: ScoredField) -> None:
    """Noise carries no value past a bound, but one that the forecaster put there stays."""
    if field.low is not None:
        moved.clamp_(min=values.clamp(max=field.low))
    if field.high is not None:
        moved.clamp_(max=values.clamp(min=field.high))
    values.copy_(moved)
