"""Defines what the networks learn: the training samples, the losses and the order of the stages.

A sample is a *window* of consecutive states. Training has up to three stages:

1. ``forecaster``: the forecaster learns one step.
2. ``rollouts``: it goes on to learn several steps, through its own output.
3. ``denoiser``: the diffusion model learns to remove noise from states.

`training_loop.py` runs the stages that `plan_stages` lists.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from xdef._conventions.variables import VARIABLES
from xdef._core.grid import Grid
from xdef._models.config import ModelConfig
from xdef._models.networks import Denoiser, NeuralForecaster, harmonic_basis
from xdef._models.parts import ModelParts
from xdef._models.sampler import ALPHA_BARS, SIGMAS
from xdef._models.spatial import spatial_moments
from xdef._packing.forcings import CLOCK, COORDINATES, Forcings
from xdef._training.data import CachedStates
from xdef._training.initialisation import fit_mean_field
from xdef._training.settings import NetworkSettings, Settings

Generators: TypeAlias = Sequence[np.random.Generator]

_TIME_OF_YEAR_FORCINGS = slice(CLOCK.index("sin_time_of_year"), CLOCK.index("cos_time_of_year") + 1)
_COORDINATE_FORCINGS = slice(len(CLOCK), len(CLOCK) + len(COORDINATES))
_UNCONDITIONAL_FRACTION = 0.1  # of the denoiser's samples, for classifier-free guidance
_FINE_TUNING_RATE_FACTOR = 0.3
# A batch without gradients costs about a third of a step, so validation takes about 3%.
_STEPS_PER_VALIDATION_BATCH = 10


class TrainingBatch(NamedTuple):
    """Windows of consecutive states, with the inputs that the networks need beside them."""

    states: Tensor  # (sample, time, channel, latitude, longitude)
    forcings: Tensor  # (sample, time - 1, forcing, latitude, longitude)
    mean_fields: Tensor  # shaped as the states
    auxiliary: Tensor  # (sample,): 1 for a sample of the auxiliary data, and otherwise 0


@dataclass(frozen=True)
class WindowSampler:
    """Draws random windows of consecutive states. A window never spans a gap in time or a NaN.

    Attributes:
        config: The model that is being trained.
        datasets: The user's data, and then the auxiliary data if there is any.
        mean_field_terms: The coefficients of each dataset's mean field.
        forcings: Computes the forcings at any time.
        auxiliary_share: The fraction of each batch that comes from the auxiliary data.
        augment: Whether windows are moved about the globe, with their date hidden.
    """

    config: ModelConfig
    datasets: list[CachedStates]
    mean_field_terms: list[np.ndarray]
    forcings: Forcings
    auxiliary_share: float
    augment: bool = False

    @classmethod
    def for_model(
        cls, model: ModelParts, datasets: list[CachedStates], auxiliary_share: float
    ) -> "WindowSampler":
        """Make the sampler. Less than a year of data is augmented, lest it be memorised."""
        config, forcings = model.config, Forcings(model.config.grid, model.constants)
        auxiliary_terms = [fit_mean_field(states, config.harmonics)[0] for states in datasets[1:]]
        terms = [each.numpy() for each in (model.denoiser.climate, *auxiliary_terms)]
        share = auxiliary_share if len(datasets) > 1 else 0
        return cls(config, datasets, terms, forcings, share, augment=datasets[0].days < 360)

    @cached_property
    def max_length(self) -> int:
        """The most steps in a window that every dataset can supply."""
        return int(min(states.steps_ahead.max() for states in self.datasets))

    def steps_for(self, epochs: float, batch_size: int) -> int:
        """Return the number of steps in which the user's data is seen ``epochs`` times."""
        windows = (self.datasets[0].steps_ahead > 0).sum()
        return max(1, round(epochs * windows / (batch_size * (1 - self.auxiliary_share))))

    def choose_auxiliary(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Flag the samples of a batch that are auxiliary, as near their share as ``size`` lets."""
        return (np.arange(size) + rng.random()) / size < self.auxiliary_share

    def draw(self, generators: Generators, auxiliary: np.ndarray, length: int) -> TrainingBatch:
        """Draw one window of ``length`` steps with each generator."""
        windows = [
            self._draw_window(rng, int(dataset), length)
            for rng, dataset in zip(generators, auxiliary, strict=True)
        ]
        states, forcings, means = (
            torch.from_numpy(np.stack(x)) for x in zip(*windows, strict=True)
        )
        return TrainingBatch(states, forcings, means, torch.from_numpy(auxiliary).float())

    def _draw_window(self, rng: np.random.Generator, dataset: int, length: int) -> list[np.ndarray]:
        cache, grid = self.datasets[dataset], self.config.grid
        first = rng.choice(np.flatnonzero(cache.steps_ahead >= length))
        phase = cache.phase[:, first : first + length + 1]
        states, forcings = cache.read(first, length + 1), self.forcings.at(phase[:, :-1])
        basis = harmonic_basis(phase, self.config.harmonics)
        means = np.tensordot(basis, self.mean_field_terms[dataset], 1)
        window = [states, forcings, means]
        if not self.augment:
            return window

        # In under a year of data the date identifies the sample, so it is replaced with a random
        # one. The solar radiation still tells the season.
        angle = rng.uniform(0, 2 * np.pi)
        forcings[:, _TIME_OF_YEAR_FORCINGS] = np.array([np.sin(angle), np.cos(angle)])[
            :, None, None
        ]
        if (signs := self._mirror_signs) is not None and rng.random() < 0.5:
            window = [part[..., ::-1, :] for part in (states * signs, forcings, means * signs)]
        shift = rng.integers(grid.shape[1]) if grid.periodic else 0
        window = [np.roll(part, shift, -1) for part in window]
        window[1][:, _COORDINATE_FORCINGS] = forcings[:, _COORDINATE_FORCINGS]  # they do not move
        return window

    @cached_property
    def _mirror_signs(self) -> np.ndarray | None:
        """Each channel's sign when the hemispheres are swapped, or None if they cannot be."""
        grid = self.config.grid
        known = [VARIABLES.get(channel.variable) for channel in self.config.channels]
        symmetric = np.allclose(grid.latitude, np.negative(grid.latitude[::-1]), atol=0.01)
        if not (grid.is_global and symmetric and all(known)):
            return None
        return np.array([each.mirror for each in known if each], "float32")[:, None, None]


class Loss(nn.Module):
    """An area-weighted loss of a `TrainingBatch`.

    It is a module that holds the trained ``network``, so that DistributedDataParallel sees one
    forward pass for each step, however often the loss calls the network.
    """

    area: Tensor

    def __init__(self, network: nn.Module, grid: Grid) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("area", torch.tensor(grid.weights, dtype=torch.float32)[:, None])

    def random_inputs(self, generators: Generators, shape: Sequence[int]) -> dict[str, Tensor]:
        """Draw the random arguments of ``forward``, with one generator for each sample."""
        return {}


class ForecastLoss(Loss):
    """The normalised MSE along a rollout. The error after ``n`` steps is divided by ``n``."""

    network: NeuralForecaster

    def forward(self, batch: TrainingBatch) -> Tensor:
        state, losses = batch.states[:, 0], []
        scale = spatial_moments(state)[1] if self.network.by_instance else self.network.increment
        for lead in range(1, batch.states.shape[1]):
            means = batch.mean_fields[:, lead - 1 : lead + 1]
            state = self.network(state, batch.forcings[:, lead - 1], means, batch.auxiliary)
            error = (state - batch.states[:, lead]) / scale
            losses.append((error.square() * self.area).mean() / lead)
        return torch.stack(losses).mean()


class DiffusionLoss(Loss):
    """The paper's Algorithm 3: the squared error of the noise estimate, over diffusion times.

    Diffusion times are drawn in proportion to alpha-bar, and the error is divided by alpha-bar.
    Up to a constant that is the same objective as with uniform draws, but few samples are spent
    on states that are almost pure noise.
    """

    network: Denoiser

    def __init__(self, network: Denoiser, grid: Grid, forecaster: NeuralForecaster | None) -> None:
        super().__init__(network, grid)
        # The method and not the module, so that the forecaster's weights are not trained here.
        self.forecast = None if forecaster is None else forecaster.forward

    def random_inputs(self, generators: Generators, shape: Sequence[int]) -> dict[str, Tensor]:
        def per_sample(draw: Callable[[np.random.Generator], ArrayLike]) -> Tensor:
            return torch.from_numpy(np.array([draw(rng) for rng in generators], "float32"))

        inputs = {}
        if self.network.conditional:
            conditioned = per_sample(lambda rng: rng.random()) >= _UNCONDITIONAL_FRACTION
            inputs["conditioned"] = conditioned
            if self.forecast is not None:
                # The unconditional branch sees only real states, so it learns to correct forecasts.
                inputs["use_forecast"] = conditioned & (per_sample(lambda rng: rng.random()) < 0.5)
        probabilities = ALPHA_BARS / ALPHA_BARS.sum()
        inputs["sigma"] = per_sample(lambda rng: rng.choice(SIGMAS, p=probabilities))
        inputs["noise"] = per_sample(lambda rng: rng.standard_normal(tuple(shape), "float32"))
        return inputs

    def forward(
        self,
        batch: TrainingBatch,
        sigma: Tensor,
        noise: Tensor,
        conditioned: Tensor | None = None,
        use_forecast: Tensor | None = None,
    ) -> Tensor:
        """Return the loss at the noise level ``sigma`` of each sample.

        ``conditioned`` flags the samples for which the denoiser is shown the clean state, and
        ``use_forecast`` those whose state is replaced with its one-step forecast.
        """
        denoiser, state, mean = self.network, batch.states[:, 0], batch.mean_fields[:, 0]
        if self.forecast is not None and use_forecast is not None:
            with torch.no_grad():
                forecast = self.forecast(
                    state, batch.forcings[:, 0], batch.mean_fields, batch.auxiliary
                )
            use_forecast = use_forecast.view(-1, 1, 1, 1)
            state = forecast.where(use_forecast, state)
            mean = batch.mean_fields[:, 1].where(use_forecast, mean)
        centre, scale = spatial_moments(state) if denoiser.by_instance else (mean, denoiser.scale)
        clean, sigma = (state - centre) / scale, sigma.view(-1, 1, 1, 1)
        error = denoiser(clean + sigma * noise, sigma, clean, conditioned) - clean
        return (error.square() * (1 + sigma**-2) * self.area).mean()


@dataclass(frozen=True)
class Stage:
    """The schedule of one stage of training.

    Attributes:
        name: "forecaster", "rollouts" or "denoiser".
        steps: The number of gradient steps.
        batch_size: The windows in a batch, over all processes.
        length: The time steps in a window.
        rate_factors: The factor on the learning rate at the start and at the end of the stage.
    """

    name: str
    steps: int
    batch_size: int
    length: int
    rate_factors: tuple[float, float]

    def rate_factor(self, step: int) -> float:
        """Warm up over 2% of the stage, hold until 20%, and then go linearly to the last factor."""
        warm_up = min(1, (step + 1) / (0.02 * self.steps))
        return warm_up * float(np.interp(step, [0.2 * self.steps, self.steps], self.rate_factors))

    def records_after(self, done: int) -> bool:
        """Return whether the history gets a record once ``done`` steps are done."""
        return done % self._record_every == 0 or done == self.steps

    def validates_after(self, done: int) -> bool:
        """Return whether that record also holds a validation loss."""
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


def plan_stages(
    model: ModelParts, sampler: WindowSampler, settings: Settings, fine_tuning: bool
) -> list[tuple[Loss, Stage, NetworkSettings]]:
    """List the stages that have steps to take, each with its loss and its network's settings."""
    stages: list[tuple[Loss, Stage, NetworkSettings]] = []
    grid, peak = model.config.grid, _FINE_TUNING_RATE_FACTOR if fine_tuning else 1.0

    def steps_of(network: NetworkSettings) -> int:
        return min(network.steps, sampler.steps_for(network.epochs, network.batch_size))

    if model.forecaster is not None:
        forecaster, loss = settings.forecaster, ForecastLoss(model.forecaster, grid)
        rollout_steps = round(steps_of(forecaster) * forecaster.rollout_share)
        single_steps = steps_of(forecaster) - rollout_steps
        handover = 0.3 * peak if rollout_steps else 0.0
        stage = Stage("forecaster", single_steps, forecaster.batch_size, 1, (peak, handover))
        stages.append((loss, stage, forecaster))
        # Without this stage, errors that one step does not show grow over days.
        length = min(forecaster.rollout_length, sampler.max_length)
        batch_size = max(1, forecaster.batch_size // 2)
        stage = Stage("rollouts", rollout_steps, batch_size, length, (handover, 0.0))
        stages.append((loss, stage, forecaster))
    denoiser = settings.denoiser
    stage = Stage("denoiser", steps_of(denoiser), denoiser.batch_size, 1, (peak, 0.0))
    stages.append((DiffusionLoss(model.denoiser, grid, model.forecaster), stage, denoiser))
    return [(loss, stage, network) for loss, stage, network in stages if stage.steps]
