"""What is added to a member after each step of the forecaster.

There are three additions, which both the user and the next step see:

1. The correction of the forecaster's systematic error.
2. Noise from the forecaster's `error_sequences`.
3. Subgrid noise, where the sequences are on a coarser grid than the forecast. It is Gaussian, with
   the spectrum of the errors' finer scales.

Precipitation gets none of them, because they would wet its dry areas. It is scattered at the
output instead, which the next step does not see.

The models of xdef 1.0 and 1.1 have no error sequences. They get only the subgrid noise and the
noise at the output, in the sizes that their calibration gives for each field.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._models.config import ScoredField
from xdef._models.devices import device_index
from xdef._models.noise import SpectralNoise, Spectrum
from xdef._models.perturbers.diffusion import SHAPING
from xdef._models.perturbers.tuned import Tuned
from xdef._models.random import DeviceRandom, HostRandom
from xdef._models.spatial import TensorRegridding

Amounts = TypeVar("Amounts", Tensor, np.ndarray)
# A perturber's stream has the walk in this place, and these are far beyond any walk.
_SUBGRID_STREAM, _OUTPUT_STREAM, _SEQUENCE_STREAM = 2**40, 2**40 + 1, 2**40 + 2
_LARGE_NOISE = 2**22  # values of a member, which are worth a thread of their own


def scattered(amounts: Amounts, noise: Amounts, size: float, gain: float, cut: float) -> Amounts:
    """Scatter amounts of something like rain by unit ``noise`` in their square roots.

    The scatter grows with the amount. The ``cut`` removes drizzle, and what is dry stays dry.
    """
    return (amounts.clip(min=0) ** 0.5 * (gain + size * noise) - cut).clip(min=0) ** 2


@dataclass(frozen=True)
class NoisyStep:
    """The step of a batch that the noise follows.

    Attributes:
        number: 1 for the first step of the forecast.
        lead_hours: The lead that it reaches.
        day_fraction: The time of day at which it begins.
        read_its_input: False within a call of a forecaster that makes several leads at once.
        memory: What the batch keeps from step to step.
        random: Gives the batch's generator on a device.
    """

    number: int
    lead_hours: float
    day_fraction: float
    read_its_input: bool
    memory: dict[Any, Any]
    random: Callable[[torch.device], HostRandom]


@dataclass(frozen=True)
class _Target:
    """A calibrated field that the forecast has."""

    field: ScoredField
    index: int  # among the calibrated fields
    position: int  # in the result of a step


class AdditiveNoise:
    """The additions for one calibrated ``perturber``.

    Args:
        perturber: It has the model and the settings.
        channels: Those of a step's result.
        grid: The forecaster's grid.
        device: The device of the forecaster's states.
        strength: The factor on all noise, which is 1 at the calibrated guidance.
        walks: How many draws of the error sequences are summed.
        corrects_bias: Whether this is the forecaster whose systematic error was measured.
    """

    def __init__(
        self,
        perturber: Tuned,
        channels: Sequence[Channel],
        grid: Grid,
        device: torch.device,
        strength: float,
        walks: int,
        corrects_bias: bool,
    ) -> None:
        self.perturber, self.model, self.tuning = perturber, perturber.model, perturber.tuning
        self.device, self.strength, self.walks = device, strength, walks
        calibration, errors, spectra = self.model.config.calibration, self.model.errors, None
        assert calibration is not None and calibration.coverage is not None
        self.lead_hours = calibration.lead_hours
        targets = [
            _Target(field, index, position)
            for index, field in enumerate(calibration.coverage.fields)
            if (position := field.position_among(channels)) is not None
        ]
        self.continuous = [target for target in targets if not target.field.intermittent]
        if calibration.coverage.grid.matches(grid):  # spectra hold for their own grid alone
            spectra = self.model.spectra
        subgrid_names: Collection[str] = self.tuning.missing
        if errors is not None:
            # More spread than was calibrated needs no more than the full correction.
            self.correction = min(strength, 1) * corrects_bias
            self._prepare_sequences(grid)
            if errors.sample.subgrid_correlation:
                subgrid_names = [target.field.channel.name for target in self.continuous]
        self.subgrid = _spectral(
            targets, subgrid_names, spectra.subgrid if spectra else None, device
        )
        self.output = _spectral(
            targets, self.tuning.outputs, spectra.total if spectra else None, device
        )
        if errors is not None and self.subgrid is not None:
            by_field = errors.sample.subgrid_correlation
            values = [[by_field[target.index]] for target in self.subgrid.targets]
            self.subgrid_correlation = torch.tensor(values, device=device)

    def _prepare_sequences(self, grid: Grid) -> None:
        model, model_grid = self.model, self.model.config.grid
        assert model.errors is not None
        error_grid = model.errors.sample.grid
        self.to_forecast = TensorRegridding.between(error_grid, grid, self.device)
        self.to_model = TensorRegridding.between(error_grid, model_grid, model.device)
        self.from_model = TensorRegridding.between(model_grid, error_grid, model.device)
        self.model_channels = device_index(model.config.scored_positions, model.device)

    def before_step(self, step: NoisyStep) -> None:
        """Start on the additions that will follow ``step``, if they are large and on a CPU.

        They do not depend on its result. So a background thread computes them while the forecaster
        runs, when the CPU may only be waiting for a GPU.
        """
        if self.model.errors is None or self.subgrid is None or self.device.type != "cpu":
            return
        if math.prod(self.subgrid.noise.white_shape) >= _LARGE_NOISE:
            thread = ThreadPoolExecutor(1, thread_name_prefix="xdef-noise")
            step.memory["coming"] = thread.submit(self._additions, step, self.subgrid)
            thread.shutdown(wait=False)

    def after_step(self, state: Tensor, step: NoisyStep) -> Tensor:
        """Make the three additions to ``state`` in place, and return it."""
        for target, add in self._changes(step):
            _change_within_bounds(state[:, target.position], add, target.field)
        return state

    def _changes(self, step: NoisyStep) -> Iterator[tuple[_Target, Callable[[Tensor], object]]]:
        """Each field that gets an addition, and the function that adds it in place."""
        if self.model.errors is None:
            if self.subgrid is not None:
                yield from self._released_subgrid_noise(step, self.subgrid)
        elif self.subgrid is None:
            increment = self._increment(step).to(self.device)
            for target in self.continuous:
                yield target, partial(self.to_forecast.add_to, fields=increment[:, target.index])
        else:
            coming = step.memory.pop("coming", None)
            fields = coming.result() if coming else self._additions(step, self.subgrid)
            for target, field in zip(self.subgrid.targets, fields, strict=True):
                yield target, partial(Tensor.add_, other=field)

    def _additions(self, step: NoisyStep, subgrid: "_Spectral") -> list[Tensor]:
        """The sum of the three additions to each field, on the forecaster's grid."""
        white, scratch = self._correlated_white(step, subgrid.noise)
        sizes = subgrid.noise.deviation * self._size(step)
        # Each field takes the place of its own waves, so that no further state is held.
        fields = [
            torch.mul(noise, size, out=waves[:, : noise[0].numel()].view_as(noise))
            for noise, size, waves in zip(
                subgrid.noise(white, scratch), sizes, scratch.unbind(1), strict=True
            )
        ]
        increment = self._increment(step).to(self.device)
        for target, field in zip(subgrid.targets, fields, strict=True):
            self.to_forecast.add_to(field, increment[:, target.index])
        return fields

    def _increment(self, step: NoisyStep) -> Tensor:
        """The correction and the noise of every calibrated field, on the errors' grid."""
        errors, memory = self.model.errors, step.memory
        assert errors is not None
        normal = partial(step.random(self.model.device).normal, (step.number, _SEQUENCE_STREAM))
        memory["weights"] = errors.next_weights(memory.get("weights"), normal)
        size = self._size(step) * (math.sqrt(self.walks) if self.perturber.uses_sequences else 1)
        known, shaping = self.model_channels, None
        if SHAPING in memory:
            shaping = memory[SHAPING].new_ones(len(memory[SHAPING]), *errors.shape)
            shaping[:, known] += self.from_model(memory[SHAPING] - 1)
        increment = errors(memory["weights"] * size, shaping)
        if not self.perturber.uses_sequences:  # it has its own noise for what the model resolves
            increment[:, known] -= self.from_model(self.to_model(increment[:, known]))
        if self.correction:
            increment.add_(errors.systematic_error(step.day_fraction), alpha=self.correction)
        if not step.read_its_input:  # so the state has lost the last increment
            increment += memory["increment"]
        memory["increment"] = increment
        return increment

    def _size(self, step: NoisyStep) -> float:
        """The size of the noise that follows ``step``, in units of the one-step error."""
        tuned = self.tuning.size(step.number - 1) if self.perturber.uses_sequences else 1
        return self.strength * tuned

    def _correlated_white(self, step: NoisyStep, noise: SpectralNoise) -> tuple[Tensor, Tensor]:
        """White noise that persists as the subgrid errors do, and a scratch tensor beside it."""
        correlation, random = self.subgrid_correlation, step.random(self.device)
        assert isinstance(random, DeviceRandom)
        if "subgrid" not in step.memory:
            white = correlation.new_zeros(len(random.members), *noise.white_shape)
            step.memory["subgrid"] = white, torch.empty_like(white)
            correlation = torch.zeros_like(correlation)
        white, scratch = step.memory["subgrid"]
        random.autoregress((step.number, _SUBGRID_STREAM), white, correlation)
        return white, scratch

    def _released_subgrid_noise(
        self, step: NoisyStep, subgrid: "_Spectral"
    ) -> Iterator[tuple[_Target, Callable[[Tensor], object]]]:
        """The `_changes` of a model of xdef 1.1, which has a size for each field and lead."""
        noise, stream = subgrid.noise, (step.number, _SUBGRID_STREAM)
        fields = noise(step.random(self.device).normal(stream, noise.white_shape))
        for target, field, deviation in zip(subgrid.targets, fields, noise.deviation, strict=True):
            size = self.strength * self._at(step, self.tuning.missing[target.field.channel.name])
            yield target, partial(Tensor.addcmul_, tensor1=field, tensor2=deviation, value=size)

    def at_output(self, state: Tensor, step: NoisyStep) -> Tensor:
        """Return ``state`` as the user gets it. ``state`` itself is left for the next step."""
        if (kind := self.output) is None:
            return state
        result, stream = state.clone(), (step.number, _OUTPUT_STREAM)
        fields = kind.noise(step.random(self.device).normal(stream, kind.noise.white_shape))
        for target, noise, deviation in zip(
            kind.targets, fields, kind.noise.deviation, strict=True
        ):
            values, settings = (
                result[:, target.position],
                self.tuning.outputs[target.field.channel.name],
            )
            size = self.strength * self._at(step, settings.size)
            if target.field.intermittent:
                share = min(self.strength, 1)  # of the correction of the amounts
                gain, cut = (self._at(step, each) for each in (settings.gain, settings.cut))
                changed = scattered(values, noise, size, 1 + share * (gain - 1), share * cut)
            else:
                changed = values.addcmul(noise, deviation, value=size)
            _change_within_bounds(values, partial(Tensor.copy_, other=changed), target.field)
        return result

    def _at(self, step: NoisyStep, values: Sequence[float]) -> float:
        """Interpolate a setting between the calibrated leads. Beyond the last, its value holds."""
        return float(np.interp(step.lead_hours, self.lead_hours, values))


@dataclass(frozen=True)
class _Spectral:
    """The fields that get one kind of spectral noise, and its source."""

    targets: list[_Target]
    noise: SpectralNoise


def _spectral(
    targets: Sequence[_Target],
    names: Collection[str],
    spectrum: Spectrum | None,
    device: torch.device,
) -> _Spectral | None:
    chosen = [target for target in targets if target.field.channel.name in names]
    if spectrum is None or not chosen:
        return None
    return _Spectral(chosen, SpectralNoise(spectrum, [each.index for each in chosen], device))


def _change_within_bounds(
    values: Tensor, change: Callable[[Tensor], object], field: ScoredField
) -> None:
    """Apply ``change`` in place, but let it carry no value past one of the field's bounds.

    A value that the forecaster itself put beyond a bound may stay there.
    """
    floor = None if field.low is None else values.clamp(max=field.low)
    ceiling = None if field.high is None else values.clamp(min=field.high)
    change(values)
    if floor is not None or ceiling is not None:
        values.clamp_(min=floor, max=ceiling)
