"""The stages that train a model's networks, and their learning rates."""

from dataclasses import dataclass

import numpy as np

from xdef._data.packing.forcings import Forcings
from xdef._models.parts import ModelParts
from xdef._training.cache import Series
from xdef._training.networks import statistics
from xdef._training.networks.losses import DiffusionLoss, ForecastLoss, Loss
from xdef._training.networks.windows import Windows
from xdef._training.settings import NetworkSettings, Settings

_FINE_TUNING = 0.3  # the share of the learning rate that starting from a model takes
# A batch without gradients costs about a third of a step, so validation takes about 3%.
_STEPS_PER_VALIDATION_BATCH = 10


@dataclass(frozen=True)
class Stage:
    name: str
    steps: int
    batch_size: int
    length: int  # of its windows, in steps
    rates: tuple[float, float]  # the first and last, as shares of the learning rate

    def rate(self, step: int) -> float:
        """A short warm-up, the first rate until a fifth of the way, and then a line to the last."""
        warmed = min(1, (step + 1) / (0.02 * self.steps))
        return warmed * float(np.interp(step, [0.2 * self.steps, self.steps], self.rates))

    def records(self, done: int) -> bool:
        """Whether the history gets a record when so many steps are done."""
        return done % self._record_every == 0 or done == self.steps

    def validates(self, done: int) -> bool:
        return done % self._validate_every == 0 or done == self.steps

    @property
    def validation_batches(self) -> int:
        return min(16, self._validate_every // _STEPS_PER_VALIDATION_BATCH)

    @property
    def _record_every(self) -> int:
        return min(100, max(1, self.steps // 100))

    @property
    def _validate_every(self) -> int:
        return max(_STEPS_PER_VALIDATION_BATCH, 5 * self._record_every)


def windows_of(model: ModelParts, series: list[Series], auxiliary_share: float) -> Windows:
    config, forcings = model.config, Forcings(model.config.grid, model.constants)
    others = [statistics.mean_field(each, config.harmonics)[0] for each in series[1:]]
    climates = [climate.numpy() for climate in (model.denoiser.climate, *others)]
    short = series[0].days < 360  # and would be learnt by heart as it is
    return Windows(config, series, climates, forcings, auxiliary_share, moved=short)


def stages(
    model: ModelParts, windows: Windows, settings: Settings, fine_tuning: bool
) -> list[tuple[Loss, Stage, NetworkSettings]]:
    """Those that have steps to take, in order."""
    course: list[tuple[Loss, Stage, NetworkSettings]] = []
    grid, top = model.config.grid, _FINE_TUNING if fine_tuning else 1.0

    def steps(network: NetworkSettings) -> int:
        return min(network.steps, windows.steps_for(network.epochs, network.batch_size))

    if model.forecaster is not None:
        own, loss = settings.forecaster, ForecastLoss(model.forecaster, grid)
        rollouts = round(steps(own) * own.rollout_share)
        handover = 0.3 * top if rollouts else 0.0
        single = Stage("forecaster", steps(own) - rollouts, own.batch_size, 1, (top, handover))
        course.append((loss, single, own))
        # Without this stage, errors that one step does not show grow over days.
        length, size = min(own.rollout_length, windows.longest), max(1, own.batch_size // 2)
        course.append((loss, Stage("rollouts", rollouts, size, length, (handover, 0.0)), own))
    stage = Stage("denoiser", steps(settings.denoiser), settings.denoiser.batch_size, 1, (top, 0.0))
    course.append((DiffusionLoss(model.denoiser, grid, model.forecaster), stage, settings.denoiser))
    return [each for each in course if each[1].steps]
