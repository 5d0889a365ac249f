"""A model before training, and the stages that train its networks."""

from collections.abc import Iterator

import numpy as np
import torch

from xdef._data import times
from xdef._data.forcings import CONSTANTS, Forcings, find_constants
from xdef._models.config import ModelConfig, Training
from xdef._models.model import Model
from xdef._training import statistics
from xdef._training.cache import Series
from xdef._training.losses import DiffusionLoss, ForecastLoss, Loss
from xdef._training.optimise import Stage
from xdef._training.plan import Plan, Selection
from xdef._training.settings import NetworkSettings, Settings
from xdef._training.windows import Windows

_FINE_TUNING = 0.3  # the share of the learning rate that starting from a model takes


def untrained(plan: Plan, training: Selection, series: Series) -> Model:
    """A model with the training period's statistics, and new weights or the base model's."""
    settings, base, layout = plan.settings, plan.base, training.layout
    if base is not None:
        constants = base._constants()
    else:
        constants = {}
        for selection in filter(None, (plan.auxiliary, training)) if not plan.forecaster else ():
            first = selection.ds.sel(time=selection.times[:1])
            constants |= find_constants(first, layout.grid)
    before = base._config.training if base else Training((), ())
    config = ModelConfig(
        channels=layout.channels,
        grid=layout.grid,
        step_hours=layout.step / times.HOUR,
        forcings=Forcings(layout.grid, constants).names,
        missing_forcings=tuple(name for name in CONSTANTS if name not in constants),
        normalisation=base._config.normalisation if base else settings.normalisation,
        harmonics=statistics.harmonics_for(series),
        forecaster=None
        if plan.forecaster
        else base._config.forecaster
        if base
        else settings.forecaster.architecture,
        denoiser=base._config.denoiser if base else settings.denoiser.architecture,
        sampler=base._config.sampler if base else settings.sampler,
        training=Training(
            (*before.data, *training.names),
            (*before.periods, training.period),
            (*before.auxiliary, *(plan.auxiliary.names if plan.auxiliary else ())),
            settings.preset,
        ),
        sees_mean_field=base._config.sees_mean_field if base else not constants,
    )
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(settings.seed)
        model = Model(config, "unsaved")
    model._statistics.constants.copy_(
        torch.from_numpy(np.reshape([*constants.values()], (-1, *layout.grid.shape)))
    )
    if base is not None:
        learnt = {
            key: value for key, value in base._denoiser.state_dict().items() if key != "climate"
        }
        model._denoiser.load_state_dict(learnt, strict=False)
        if model._forecaster is not None and base._forecaster is not None:
            model._forecaster.load_state_dict(base._forecaster.state_dict())
    statistics.fit_statistics(model, series, normalise=base is None)
    return model


def windows_of(model: Model, series: list[Series], auxiliary_share: float) -> Windows:
    config, forcings = model._config, Forcings(model._config.grid, model._constants())
    others = [statistics.mean_field(each, config.harmonics)[0] for each in series[1:]]
    climates = [climate.numpy() for climate in (model._denoiser.climate, *others)]
    return Windows(config, series, climates, forcings, auxiliary_share)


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
