"""The stages that train the forecaster and the denoiser."""

from collections.abc import Iterator

from xdef._models.model import Model
from xdef._training.losses import DiffusionLoss, ForecastLoss, Loss
from xdef._training.optimise import Stage
from xdef._training.settings import NetworkSettings, Settings
from xdef._training.windows import Windows

_FINE_TUNING = 0.3  # the share of the learning rate that starting from a model takes


def stages(
    model: Model, windows: Windows, settings: Settings, fine_tuning: bool
) -> Iterator[tuple[Loss, Stage, NetworkSettings]]:
    grid, top = model._config.grid, _FINE_TUNING if fine_tuning else 1.0

    def steps(network: NetworkSettings) -> int:
        return min(network.steps, windows.steps_for(network.epochs, network.batch_size))

    if model._forecaster is not None:
        own, loss = settings.forecaster, ForecastLoss(model._forecaster, grid)
        rollouts = round(steps(own) * own.rollout_share)
        handover = 0.3 * top if rollouts else 0.0
        yield (
            loss,
            Stage("forecaster", steps(own) - rollouts, own.batch_size, 1, (top, handover)),
            own,
        )
        # Without this stage, errors that one step does not show grow over days.
        length, size = min(own.rollout_length, windows.longest), max(1, own.batch_size // 2)
        yield loss, Stage("rollouts", rollouts, size, length, (handover, 0.0)), own
    stage = Stage("denoiser", steps(settings.denoiser), settings.denoiser.batch_size, 1, (top, 0.0))
    yield DiffusionLoss(model._denoiser, grid, model._forecaster), stage, settings.denoiser
