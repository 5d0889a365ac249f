"""What the two networks are trained to minimise."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xdef._core.grid import Grid
from xdef._models.networks.denoiser import Denoiser
from xdef._models.networks.forecaster import NeuralForecaster
from xdef._models.networks.sampler import ALPHA_BARS, SIGMAS
from xdef._models.spatial import spatial_moments
from xdef._training.networks.windows import Batch

DROP_CONDITION = 0.1


class Loss(nn.Module):
    """Holds the trained ``network``, so that DDP sees one forward pass for each step."""

    area: Tensor

    def __init__(self, network: nn.Module, grid: Grid) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("area", torch.tensor(grid.weights, dtype=torch.float32)[:, None])


class ForecastLoss(Loss):
    """Area-weighted MSE along a rollout, each lead's divided by its number of steps."""

    network: NeuralForecaster

    def forward(self, batch: Batch, generators: list[np.random.Generator]) -> Tensor:
        state, losses = batch.states[:, 0], []
        scale = spatial_moments(state)[1] if self.network.by_instance else self.network.increment
        for lead in range(1, batch.states.shape[1]):
            means = batch.means[:, lead - 1 : lead + 1]
            state = self.network(state, batch.forcings[:, lead - 1], means, batch.auxiliary)
            error = (state - batch.states[:, lead]) / scale
            losses.append((error.square() * self.area).mean() / lead)
        return torch.stack(losses).mean()


class DiffusionLoss(Loss):
    """Algorithm 3: the error of the noise estimate, over diffusion times.

    Times are drawn in proportion to alpha-bar and the error is divided by it. That is the same
    objective as with even draws, up to a constant, without samples that teach nothing.
    """

    network: Denoiser

    def __init__(self, network: Denoiser, grid: Grid, forecaster: NeuralForecaster | None) -> None:
        super().__init__(network, grid)
        self.advance = None if forecaster is None else forecaster.forward  # not a trained part

    def forward(self, batch: Batch, generators: list[np.random.Generator]) -> Tensor:
        denoiser, state, mean = self.network, batch.states[:, 0], batch.means[:, 0]

        def each(draw: Callable[[np.random.Generator], Any]) -> Tensor:
            values = np.array([draw(rng) for rng in generators], "float32")
            return torch.from_numpy(values).to(state.device)

        given = None
        if denoiser.conditional:
            given = each(lambda rng: rng.random()) >= DROP_CONDITION
            if self.advance is not None:
                # The unconditional branch sees only real states, which makes it a corrector.
                advanced = (given & (each(lambda rng: rng.random()) < 0.5)).view(-1, 1, 1, 1)
                with torch.no_grad():
                    ahead = self.advance(state, batch.forcings[:, 0], batch.means, batch.auxiliary)
                state, mean = ahead.where(advanced, state), batch.means[:, 1].where(advanced, mean)
        centre, scale = spatial_moments(state) if denoiser.by_instance else (mean, denoiser.scale)
        clean = (state - centre) / scale
        chances = ALPHA_BARS / ALPHA_BARS.sum()
        sigma = each(lambda rng: rng.choice(SIGMAS, p=chances)).view(-1, 1, 1, 1)
        noisy = clean + sigma * each(lambda rng: rng.standard_normal(clean.shape[1:], "float32"))
        error = denoiser(noisy, sigma, clean, given) - clean
        return (error.square() * (1 + sigma**-2) * self.area).mean()
