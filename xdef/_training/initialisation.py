"""Builds the model that training starts from: its config, first weights and data statistics.

The statistics are each channel's range, the scales that normalise the networks' inputs, and the
*mean field*. The mean field is a small climatology: at each grid point, the time mean plus the
first harmonic of the daily and of the annual cycle, where the training data resolves them.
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
from xdef._training.data import CachedStates, DataSelection
from xdef._training.plan import FitPlan

_MAX_SAMPLED_STATES = 4096


def untrained_model(plan: FitPlan, training: DataSelection, states: CachedStates) -> ModelParts:
    """Return a model with the statistics of ``states``, and random weights or the base model's."""
    base = plan.base
    constants = base.constants if base else _constant_fields(plan, training)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(plan.settings.seed)
        model = ModelParts.blank(_model_config(plan, training, states, constants), "unsaved")
    for buffer, field in zip(model.statistics.constants, constants.values(), strict=True):
        buffer.copy_(torch.from_numpy(field))
    if base is not None:
        denoiser_weights = base.denoiser.state_dict()
        del denoiser_weights["climate"]  # the new data may resolve other harmonics
        model.denoiser.load_state_dict(denoiser_weights, strict=False)
        if model.forecaster is not None and base.forecaster is not None:
            model.forecaster.load_state_dict(base.forecaster.state_dict())
    _set_statistics(model, states, set_forecaster_scales=base is None)
    return model


def _constant_fields(plan: FitPlan, training: DataSelection) -> dict[str, np.ndarray]:
    """Find orography and the other constants in the training data, or else the auxiliary data."""
    constants: dict[str, np.ndarray] = {}
    if plan.forecaster is None:
        for selection in filter(None, (plan.auxiliary, training)):
            first = selection.ds.sel(time=selection.times[:1])
            constants |= find_constants(first, training.layout.grid)
    return constants


def _model_config(
    plan: FitPlan, training: DataSelection, states: CachedStates, constants: dict[str, np.ndarray]
) -> ModelConfig:
    """Describe the new model. A fine-tuned model keeps the base model's architecture."""
    settings, layout = plan.settings, training.layout
    base = plan.base.config if plan.base else None
    earlier = base.training if base else Training((), ())
    forecaster = base.forecaster if base else settings.forecaster.architecture
    return ModelConfig(
        channels=layout.channels,
        grid=layout.grid,
        step_hours=layout.step / times.HOUR,
        forcings=Forcings(layout.grid, constants).names,
        missing_forcings=tuple(name for name in CONSTANTS if name not in constants),
        normalisation=(base or settings).normalisation,
        harmonics=_resolved_harmonics(states),
        forecaster=None if plan.forecaster else forecaster,
        denoiser=base.denoiser if base else settings.denoiser.architecture,
        sampler=(base or settings).sampler,
        training=Training(
            (*earlier.data, *training.sources),
            (*earlier.periods, training.period),
            (*earlier.auxiliary, *(plan.auxiliary.sources if plan.auxiliary else ())),
            settings.preset,
        ),
        sees_mean_field=base.sees_mean_field if base else not constants,
        masked=training.masked,
    )


def _resolved_harmonics(states: CachedStates) -> tuple[Literal["day", "year"], ...]:
    """Return "day" if the data has three times of day or more, and "year" if it has all months."""
    hours = np.unique(states.phase[0].round(3))
    months = np.unique((states.phase[1] * 12).astype(int))
    day: tuple[Literal["day"], ...] = ("day",) if len(hours) > 2 else ()
    return (*day, "year") if len(months) >= 12 else day


def _set_statistics(model: ModelParts, states: CachedStates, set_forecaster_scales: bool) -> None:
    """Set the channels' ranges and the mean field, and if asked the forecaster's normalisation."""
    config, sums = model.config, torch.zeros(6, states.shape[0], dtype=torch.float64)
    low, high = (torch.full((states.shape[0],), bound) for bound in (torch.inf, -torch.inf))
    positions = _sample_positions(states.steps_ahead > 0)
    for position in positions:
        pair = torch.from_numpy(states.read(position, 2))
        low, high = low.minimum(pair.amin((0, 2, 3))), high.maximum(pair.amax((0, 2, 3)))
        state, following = pair.double()
        slopes = differences(state[None], config.grid.periodic).view(3, *state.shape)
        sums += torch.stack([state, state**2, (following - state) ** 2, *slopes**2]).mean((2, 3))
    mean, mean_square, increment_variance, *slope_variances = sums / len(positions)
    model.statistics.ranges = torch.stack([low, high])
    model.denoiser.climate, model.denoiser.scale = fit_mean_field(states, config.harmonics)
    if set_forecaster_scales and (forecaster := model.forecaster) is not None:
        forecaster.mean = mean.float().view(-1, 1, 1)
        forecaster.scale = _scale_from_variance(mean_square - mean**2)
        forecaster.increment = _scale_from_variance(increment_variance)
        forecaster.difference_scale = _scale_from_variance(torch.cat(slope_variances))


def fit_mean_field(states: CachedStates, harmonics: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    """Fit the mean field by least squares.

    Returns:
        Its coefficients ``(term, channel, latitude, longitude)`` for the terms of
        `harmonic_basis`, and each channel's standard deviation about it, ``(channel, 1, 1)``.
    """
    positions = _sample_positions(states.finite)
    basis = torch.from_numpy(harmonic_basis(states.phase[:, positions], harmonics)).double()
    # Departures from one state keep the sums of squares small, and so accurate.
    origin = torch.from_numpy(states.read(positions[0])[0]).double()
    moments = origin.new_zeros(basis.shape[1], *origin.shape)
    squares = origin.new_zeros(len(origin))
    for terms, position in zip(basis, positions, strict=True):
        state = torch.from_numpy(states.read(position)[0]) - origin
        moments += terms.view(-1, 1, 1, 1) * state
        squares += state.square().mean((1, 2))
    coefficients = torch.tensordot(torch.linalg.pinv(basis.T @ basis), moments, 1)
    residual = squares - (coefficients * moments).sum(0).mean((1, 2))
    coefficients[0] += origin
    return coefficients.float(), _scale_from_variance(residual / len(positions))


def _sample_positions(usable: np.ndarray) -> np.ndarray:
    """Choose a fixed random sample of the positions where ``usable`` is true, in order of time."""
    positions = np.flatnonzero(usable)
    return np.sort(np.random.default_rng(0).permutation(positions)[:_MAX_SAMPLED_STATES])


def _scale_from_variance(variance: Tensor) -> Tensor:
    """Return the standard deviation as ``(channel, 1, 1)``, or 1 for a field that never varies."""
    return torch.where(variance > 0, variance.sqrt(), 1).float().view(-1, 1, 1)
