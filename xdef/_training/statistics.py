"""A model before its training.

The statistics that a model keeps of its training period.
"""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from xdef._conventions import times
from xdef._models.config import ModelConfig, Training
from xdef._models.networks import harmonic_basis
from xdef._models.parts import ModelParts
from xdef._models.spatial import differences
from xdef._packing.forcings import CONSTANTS, Forcings, find_constants
from xdef._training.data import Selection, Series
from xdef._training.plan import Plan

_MOST_SAMPLES = 4096


def _sample(usable: np.ndarray) -> np.ndarray:
    positions = np.flatnonzero(usable)
    return np.sort(np.random.default_rng(0).permutation(positions)[:_MOST_SAMPLES])


def _deviation(variance: Tensor) -> Tensor:
    """A field that never varies gets a unit scale."""
    return torch.where(variance > 0, variance.sqrt(), 1).float().view(-1, 1, 1)


def harmonics_for(series: Series) -> tuple[Literal["day", "year"], ...]:
    """The cycles that the data resolves, and so the mean field may follow."""
    hours = np.unique(series.phase[0].round(3))
    months = np.unique((series.phase[1] * 12).astype(int))
    day: tuple[Literal["day"], ...] = ("day",) if len(hours) > 2 else ()
    return (*day, "year") if len(months) >= 12 else day


def mean_field(series: Series, harmonics: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    """The mean field's terms by least squares, and each channel's deviation from it."""
    positions = _sample(series.whole)
    basis = torch.from_numpy(harmonic_basis(series.phase[:, positions], harmonics)).double()
    origin = torch.from_numpy(series.read(positions[0])[0]).double()  # keeps the sums small
    moments = origin.new_zeros(basis.shape[1], *origin.shape)
    squares = origin.new_zeros(len(origin))
    for terms, position in zip(basis, positions, strict=True):
        state = torch.from_numpy(series.read(position)[0]) - origin
        moments += terms.view(-1, 1, 1, 1) * state
        squares += state.square().mean((1, 2))
    climate = torch.tensordot(torch.linalg.pinv(basis.T @ basis), moments, 1)
    residual = squares - (climate * moments).sum(0).mean((1, 2))
    climate[0] += origin
    return climate.float(), _deviation(residual / len(positions))


def fit_statistics(model: ModelParts, series: Series, normalise: bool) -> None:
    """Set the ranges and the mean field, and with ``normalise`` the forecaster's scales."""
    config, totals = model.config, torch.zeros(6, series.shape[0], dtype=torch.float64)
    low, high = (torch.full((series.shape[0],), bound) for bound in (torch.inf, -torch.inf))
    positions = _sample(series.reach > 0)
    for position in positions:
        pair = torch.from_numpy(series.read(position, 2))
        low, high = low.minimum(pair.amin((0, 2, 3))), high.maximum(pair.amax((0, 2, 3)))
        state, following = pair.double()
        slopes = differences(state[None], config.grid.periodic).view(3, *state.shape)
        totals += torch.stack([state, state**2, (following - state) ** 2, *slopes**2]).mean((2, 3))
    mean, square, increment, *steepness = totals / len(positions)
    model.statistics.ranges = torch.stack([low, high])
    model.denoiser.climate, model.denoiser.scale = mean_field(series, config.harmonics)
    if normalise and (forecaster := model.forecaster) is not None:
        forecaster.mean = mean.float().view(-1, 1, 1)
        forecaster.scale = _deviation(square - mean**2)
        forecaster.increment = _deviation(increment)
        forecaster.difference_scale = _deviation(torch.cat(steepness))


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
    fit_statistics(model, series, normalise=base is None)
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
        harmonics=harmonics_for(series),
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
