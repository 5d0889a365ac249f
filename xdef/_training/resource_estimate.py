"""Estimates the forecaster steps, memory and disk that a fit needs, before it starts."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from dask.utils import format_bytes

from xdef._core.resources import require_disk, require_memory
from xdef._models.config import Architecture
from xdef._models.networks import UNet
from xdef._models.noise import rank_on
from xdef._training.calibration import budget
from xdef._training.calibration.covariance import errors_held
from xdef._training.calibration.truth import KEPT_BYTES
from xdef._training.data import BLOCK_BYTES, bytes_to_cache
from xdef._training.plan import FitPlan

# Measured on a CPU, as float32 values that are alive at once.
_VALUES_PER_FEATURE = 40  # of a U-Net's level, for each point, width and residual layer
_VALUES_PER_CHANNEL = 16  # of a training sample, for each point and channel
_VALUES_PER_WEIGHT = 5  # itself, its gradient, its average and the optimiser's two moments
_STATES_PER_MEMBER = 3  # besides its history: the step's result, and the noise that follows it
_STATES_PER_TRIAL = 6  # the start, the truth, and the copies made while reading them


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
        state = 4 * channels * math.prod(grid.shape)
        names = settings.calibration.perturbers
        steps = budget.most_member_steps(settings.calibration, names, grid, layout.step)

        weights = training = 0
        for architecture, samples in _networks(plan):
            with torch.device("meta"):
                network = UNet(4 * channels, channels, architecture, grid.periodic)
            weights += 4 * sum(weight.numel() for weight in network.parameters())
            features = sum(width / 4**level for level, width in enumerate(architecture.widths))
            values = _VALUES_PER_FEATURE * features * architecture.depth * (device.type == "cpu")
            values += _VALUES_PER_CHANNEL * channels
            training = max(training, int(4 * samples * values * math.prod(grid.shape)))

        errors = min(errors_held(channels, grid), budget.error_count(settings.budget, grid))
        modes = rank_on(grid) * state
        # The modes are fitted, stored and loaded in turn, and a regional grid's SVD copies twice.
        fitting = errors * state * (1 if grid.periodic else 4) + modes
        trial = _trial_bytes(plan) + 2 * KEPT_BYTES
        memory = modes + _VALUES_PER_WEIGHT * weights + max(training, fitting + trial)
        selections = filter(None, (plan.training, plan.auxiliary, plan.calibration))
        return cls(
            min(steps, settings.budget or steps),
            memory + 4 * BLOCK_BYTES,
            sum(bytes_to_cache(selection, cache) for selection in selections),
            2 * _VALUES_PER_WEIGHT * weights + modes + KEPT_BYTES,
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


def _trial_bytes(plan: FitPlan) -> int:
    layout = plan.forecaster_layout or plan.calibration.layout
    history = plan.forecaster.forecaster.history if plan.forecaster else 1
    per_member = 2 * history - 1 + _STATES_PER_MEMBER
    states = plan.settings.calibration.members * per_member + history * _STATES_PER_TRIAL
    return states * 4 * len(layout.channels) * math.prod(layout.grid.shape)
