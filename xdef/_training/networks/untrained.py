"""A model before its training."""

import numpy as np
import torch

from xdef._data.packing.forcings import CONSTANTS, Forcings, find_constants
from xdef._data.recognition import times
from xdef._models.config import ModelConfig, Training
from xdef._models.parts import ModelParts
from xdef._training.cache import Series
from xdef._training.networks import statistics
from xdef._training.plan import Plan
from xdef._training.selection import Selection


def untrained(plan: Plan, training: Selection, series: Series) -> ModelParts:
    """A model with the training period's statistics, and new weights or the base model's."""
    base = plan.base
    constants = base.constants if base else _constants(plan, training)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(plan.settings.seed)
        model = ModelParts.blank(_config(plan, training, series, constants), "unsaved")
    for kept, field in zip(model.statistics.constants, constants.values(), strict=True):
        kept.copy_(torch.from_numpy(field))
    if base is not None:
        learnt = base.denoiser.state_dict()
        del learnt["climate"]  # the new data may resolve other cycles
        model.denoiser.load_state_dict(learnt, strict=False)
        if model.forecaster is not None and base.forecaster is not None:
            model.forecaster.load_state_dict(base.forecaster.state_dict())
    statistics.fit_statistics(model, series, normalise=base is None)
    return model


def _constants(plan: Plan, training: Selection) -> dict[str, np.ndarray]:
    """The training data's, and the auxiliary data's for those that it lacks."""
    constants: dict[str, np.ndarray] = {}
    if plan.forecaster is None:
        for selection in filter(None, (plan.auxiliary, training)):
            first = selection.ds.sel(time=selection.times[:1])
            constants |= find_constants(first, training.layout.grid)
    return constants


def _config(
    plan: Plan, training: Selection, series: Series, constants: dict[str, np.ndarray]
) -> ModelConfig:
    settings, layout = plan.settings, training.layout
    base = plan.base.config if plan.base else None
    before = base.training if base else Training((), ())
    forecaster = base.forecaster if base else settings.forecaster.architecture
    return ModelConfig(
        channels=layout.channels,
        grid=layout.grid,
        step_hours=layout.step / times.HOUR,
        forcings=Forcings(layout.grid, constants).names,
        missing_forcings=tuple(name for name in CONSTANTS if name not in constants),
        normalisation=(base or settings).normalisation,
        harmonics=statistics.harmonics_for(series),
        forecaster=None if plan.forecaster else forecaster,
        denoiser=base.denoiser if base else settings.denoiser.architecture,
        sampler=(base or settings).sampler,
        training=Training(
            (*before.data, *training.names),
            (*before.periods, training.period),
            (*before.auxiliary, *(plan.auxiliary.names if plan.auxiliary else ())),
            settings.preset,
        ),
        sees_mean_field=base.sees_mean_field if base else not constants,
        masked=training.masked,
    )
