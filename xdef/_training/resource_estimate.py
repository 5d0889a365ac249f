"""Estimates the forecaster steps, memory and disk that a fit needs, before it starts."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from dask.utils import format_bytes

from xdef._core.resources import require_disk, require_memory
from xdef._models.config import Architecture
from xdef._models.networks import UNet
from xdef._training.calibration import schedule
from xdef._training.calibration.days import CACHE_BYTES
from xdef._training.calibration.errors import MAX_VALUES
from xdef._training.data import BLOCK_BYTES, bytes_to_cache
from xdef._training.plan import FitPlan

# Measured on a CPU, as float32 values that are alive at once.
_VALUES_PER_FEATURE = 40  # of a U-Net's level, for each point, width and residual layer
_VALUES_PER_CHANNEL = 16  # of a training sample, for each point and channel
_VALUES_PER_WEIGHT = 5  # itself, its gradient, its average and the optimiser's two moments
_COPIES_OF_ERRORS = 5  # while they are transformed and rounded
_STATES_PER_MEMBER = 4  # besides its history: the step's result, and the noise that follows it
_STATES_PER_TRIAL = 6  # the start, the truth, and the copies made while reading them
_BUDGET_OF_PAIRS = 1000  # up to which calibration runs ensembles of two members
_SCORED_LEADS = 5  # at which a batch's states wait for the other batches


@dataclass(frozen=True)
class ResourceEstimate:
    """What a fit needs. Memory and disk are in bytes."""

    member_steps: int
    memory: int  # beyond what the process and the forecaster hold already
    cache: int  # disk for the cached data
    work: int  # disk for the checkpoints and the calibration

    @classmethod
    def of(cls, plan: FitPlan, device: torch.device, cache: Path) -> "ResourceEstimate":
        settings, layout = plan.settings, plan.calibration.layout
        channels, grid = len(layout.channels), layout.grid
        forecast = plan.forecaster_layout or layout
        state = 4 * len(forecast.channels) * math.prod(forecast.grid.shape)
        calibration, budget = settings.calibration, settings.budget
        steps = schedule.most_member_steps(calibration, forecast.grid, layout.step, budget)
        weights = training = 0
        for architecture, samples in _networks(plan):
            with torch.device("meta"):
                network = UNet(4 * channels, channels, architecture, grid.periodic)
            weights += 4 * sum(weight.numel() for weight in network.parameters())
            features = sum(width / 4**level for level, width in enumerate(architecture.widths))
            values = _VALUES_PER_FEATURE * features * architecture.depth * (device.type == "cpu")
            values += _VALUES_PER_CHANNEL * channels
            training = max(training, int(4 * samples * values * math.prod(grid.shape)))

        errors = min(
            schedule.error_count(calibration, forecast.grid, budget) * state, 4 * MAX_VALUES
        )
        truth = 2 * min(max(CACHE_BYTES, 2 * state), len(plan.calibration.times) * state)
        calibrating = _COPIES_OF_ERRORS * errors + _states_per_trial(plan) * state + truth
        memory = _VALUES_PER_WEIGHT * weights + max(training, calibrating)
        selections = filter(None, (plan.training, plan.auxiliary, plan.calibration))
        return cls(
            steps,
            memory + 4 * BLOCK_BYTES,
            sum(bytes_to_cache(selection, cache) for selection in selections),
            2 * _VALUES_PER_WEIGHT * weights + 2 * errors,
        )

    def __str__(self) -> str:
        return (
            f"This needs up to {self.member_steps:,} member steps of the forecaster, about "
            f"{format_bytes(self.memory)} of memory besides the forecaster's own, and "
            f"{format_bytes(self.cache + self.work)} of disk."
        )

    def require_room(self, work: Path, cache: Path) -> None:
        """Refuse a fit that does not fit in the free memory, or on the disks of these folders."""
        require_memory(
            self.memory,
            "This fit needs about",
            "Train the perturber on a coarser grid, such as grid='64x32', or on fewer variables. "
            "The forecast keeps its own grid and fields.",
        )
        needed = {work: self.work}
        needed[cache] = needed.get(cache, 0) + self.cache
        remedy = "Put cache= on a larger disk, or choose a coarser grid= or fewer days."
        for folder, size in needed.items():
            require_disk(folder, size, remedy)


def _networks(plan: FitPlan) -> list[tuple[Architecture, int]]:
    """List each network's architecture, and how many states it holds at once in training."""
    settings, base = plan.settings, plan.base.config if plan.base else None
    trains, forecaster = plan.training is not None, settings.forecaster
    networks = [
        (base.denoiser if base else settings.denoiser.architecture, settings.denoiser.batch_size)
    ]
    if plan.forecaster is None:
        length = forecaster.rollout_length if forecaster.rollout_share else 0
        rollouts = length * max(1, forecaster.batch_size // 2)
        architecture = base.forecaster if base and base.forecaster else forecaster.architecture
        networks.append((architecture, max(forecaster.batch_size, rollouts)))
    return [(architecture, samples if trains else 1) for architecture, samples in networks]


def _states_per_trial(plan: FitPlan) -> int:
    history = plan.forecaster.forecaster.history if plan.forecaster else 1
    per_member = max(2 * history - 1 + _STATES_PER_MEMBER, _SCORED_LEADS)
    budget, members = plan.settings.budget, plan.settings.calibration.members
    if budget is not None and budget <= _BUDGET_OF_PAIRS:
        members = 2
    return members * per_member + history * _STATES_PER_TRIAL
