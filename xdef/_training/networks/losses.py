"""What the two networks are trained to minimise."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from xdef._core.grid import Grid
from xdef._models.networks.denoiser import Denoiser
from xdef._models.networks.forecaster import NeuralForecaster
from xdef._models.networks.sampler import ALPHA_BARS, SIGMAS
from xdef._models.spatial import spatial_moments
from xdef._training.networks.windows import Batch

DROP_CONDITION = 0.1
Generators: TypeAlias = Sequence[np.random.Generator]


class Loss(nn.Module):
    """Holds the trained ``network``, so that DDP sees one forward pass for each step."""

    area: Tensor

    def __init__(self, network: nn.Module, grid: Grid) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("area", torch.tensor(grid.weights, dtype=torch.float32)[:, None])

    def draws(self, generators: Generators, shape: Sequence[int]) -> dict[str, Tensor]:
        """The random arguments of ``forward``, for a state of ``shape`` from each generator."""
        return {}


class ForecastLoss(Loss):
    """Area-weighted MSE along a rollout, each lead's divided by its number of steps."""

    network: NeuralForecaster

    def forward(self, batch: Batch) -> Tensor:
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

    def draws(self, generators: Generators, shape: Sequence[int]) -> dict[str, Tensor]:
        def each(draw: Callable[[np.random.Generator], ArrayLike]) -> Tensor:
            return torch.from_numpy(np.array([draw(rng) for rng in generators], "float32"))

        draws = {}
        if self.network.conditional:
            draws["given"] = given = each(lambda rng: rng.random()) >= DROP_CONDITION
            if self.advance is not None:
                # The unconditional branch sees only real states, which makes it a corrector.
                draws["advanced"] = given & (each(lambda rng: rng.random()) < 0.5)
        chances = ALPHA_BARS / ALPHA_BARS.sum()
        draws["sigma"] = each(lambda rng: rng.choice(SIGMAS, p=chances))
        draws["noise"] = each(lambda rng: rng.standard_normal(tuple(shape), "float32"))
        return draws

    def forward(
        self,
        batch: Batch,
        sigma: Tensor,
        noise: Tensor,
        given: Tensor | None = None,
        advanced: Tensor | None = None,
    ) -> Tensor:
        denoiser, state, mean = self.network, batch.states[:, 0], batch.means[:, 0]
        if self.advance is not None and advanced is not None:
            with torch.no_grad():
                ahead = self.advance(state, batch.forcings[:, 0], batch.means, batch.auxiliary)
            advanced = advanced.view(-1, 1, 1, 1)
            state, mean = ahead.where(advanced, state), batch.means[:, 1].where(advanced, mean)
        centre, scale = spatial_moments(state) if denoiser.by_instance else (mean, denoiser.scale)
        clean, sigma = (state - centre) / scale, sigma.view(-1, 1, 1, 1)
        error = denoiser(clean + sigma * noise, sigma, clean, given) - clean
        return (error.square() * (1 + sigma**-2) * self.area).mean()
