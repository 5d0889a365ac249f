"""The statistics that a model keeps of its training period."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from xdef._models.networks.denoiser import harmonic_basis
from xdef._models.parts import ModelParts
from xdef._models.spatial import differences
from xdef._training.cache import Series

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
