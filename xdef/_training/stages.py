"""The stages that train a model's networks, and their learning rates.

What the two networks are trained to minimise.

Draws batches of consecutive states, which never span a gap in time.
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
from xdef._training import statistics
from xdef._training.data import Series
from xdef._training.settings import NetworkSettings, Settings

_YEAR = slice(CLOCK.index("sin_time_of_year"), CLOCK.index("cos_time_of_year") + 1)
_COORDINATES = slice(len(CLOCK), len(CLOCK) + len(COORDINATES))


class Batch(NamedTuple):
    states: Tensor  # (sample, time, channel, latitude, longitude)
    forcings: Tensor  # the same, for every time but the last
    means: Tensor  # the mean field at each time
    auxiliary: Tensor


@dataclass(frozen=True)
class Windows:
    """The first series is the user's. A second is auxiliary, and fills ``share`` of a batch."""

    config: ModelConfig
    series: list[Series]
    climates: list[np.ndarray]
    forcings: Forcings
    share: float
    moved: bool = False  # about the globe, and to another date

    @cached_property
    def longest(self) -> int:
        return int(min(series.reach.max() for series in self.series))

    @cached_property
    def mirror_signs(self) -> np.ndarray | None:
        """Each channel's sign when the hemispheres are swapped, or None if they cannot be."""
        grid = self.config.grid
        known = [VARIABLES.get(channel.variable) for channel in self.config.channels]
        symmetric = np.allclose(grid.latitude, np.negative(grid.latitude[::-1]), atol=0.01)
        if not (grid.is_global and symmetric and all(known)):
            return None
        return np.array([each.mirror for each in known if each], "float32")[:, None, None]

    def steps_for(self, epochs: float, batch_size: int) -> int:
        """The steps in which the user's data is seen ``epochs`` times."""
        share = 1 - self.share if len(self.series) > 1 else 1
        return max(1, round(epochs * (self.series[0].reach > 0).sum() / (batch_size * share)))

    def draw(
        self, generators: list[np.random.Generator], auxiliary: np.ndarray, length: int
    ) -> Batch:
        """A window of ``length`` steps for each generator."""
        drawn = [
            self._one(rng, int(source), length)
            for rng, source in zip(generators, auxiliary, strict=True)
        ]
        parts = (torch.from_numpy(np.stack(part)) for part in zip(*drawn, strict=True))
        return Batch(*parts, torch.from_numpy(auxiliary).float())  # type: ignore[call-arg]

    def sources(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Which samples are auxiliary: their share of each batch, as nearly as its size allows."""
        return (np.arange(size) + rng.random()) / size < (self.share if len(self.series) > 1 else 0)

    def _one(self, rng: np.random.Generator, source: int, length: int) -> list[np.ndarray]:
        series, grid = self.series[source], self.config.grid
        first = rng.choice(np.flatnonzero(series.reach >= length))
        phase = series.phase[:, first : first + length + 1]
        states, forcings = series.read(first, length + 1), self.forcings.at(phase[:, :-1])
        means = np.tensordot(harmonic_basis(phase, self.config.harmonics), self.climates[source], 1)
        if not self.moved:
            return [states, forcings, means]

        # The date would only tell the days apart. The radiation still carries the season.
        angle = rng.uniform(0, 2 * np.pi)
        forcings[:, _YEAR] = np.array([np.sin(angle), np.cos(angle)])[:, None, None]
        moved = [states, forcings, means]
        if (signs := self.mirror_signs) is not None and rng.random() < 0.5:
            moved = [part[..., ::-1, :] for part in (states * signs, forcings, means * signs)]
        shift = rng.integers(grid.shape[1]) if grid.periodic else 0
        moved = [np.roll(part, shift, -1) for part in moved]
        moved[1][:, _COORDINATES] = forcings[:, _COORDINATES]
        return moved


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
