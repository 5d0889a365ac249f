"""What a model's ``config.json`` holds. Each part refuses sizes that no real model has."""

import datetime
from dataclasses import dataclass, field
from typing import Literal

from xdef._core.channel import Channel
from xdef._core.errors import InputError, whole_number
from xdef._core.grid import Grid

FORMAT_VERSION = 1
# "instance" is the paper's Algorithm 1: each state by its own spatial mean and deviation.
Normalisation = Literal["fixed", "instance"]


@dataclass(frozen=True)
class Architecture:
    """A U-Net's channels at each level, residual layers in a block, and levels with attention."""

    widths: tuple[int, ...]
    depth: int = 1
    attention: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        whole_number("The number of widths", len(self.widths), most=8)
        whole_number("depth", self.depth, most=16)
        for width in self.widths:
            if whole_number("A width", width, least=4, most=4096) % 4:
                raise InputError(f"widths must be multiples of 4, not {width}.")
        for level in self.attention:
            whole_number("An attention level", level, least=0, most=len(self.widths) - 1)


@dataclass(frozen=True)
class Sampler:
    """The paper's sampler. ``last_sigma`` sets the size of its noise, so it is fixed here."""

    steps: int = 10
    last_sigma: float = 0.342
    restandardise: bool = False
    conditional: Literal["closed", "learned"] = "closed"

    def __post_init__(self) -> None:
        whole_number("The sampler's steps", self.steps, least=2, most=1000)
        if not 0.01 <= self.last_sigma <= 100:
            raise InputError(f"last_sigma must be from 0.01 to 100, not {self.last_sigma}.")


@dataclass(frozen=True)
class Tuning:
    """A perturber's calibrated settings. Sizes are in units of the forecaster's one-step error."""

    initial: float = 1.0  # the size of the noise before the first step
    amplitude: float = 1.0  # and before later ones
    correlation: float = 0.5  # of the noise from one step to the next
    channels: tuple[float, ...] = ()  # a factor on each channel's noise
    drift: float = 0.0  # the share of the denoiser's correction that is applied
    sigma: float = 1.0  # the noise level that the denoiser is told
    shaping: float = 0.0  # how far the noise follows the flow

    def __post_init__(self) -> None:
        if not abs(self.correlation) <= 1 or self.sigma <= 0:
            raise InputError("A calibration needs a correlation within 1 and a positive sigma.")


@dataclass(frozen=True)
class Calibration:
    """For which forecaster and on which days the perturbers were tuned, and how they fared."""

    forecaster: str
    period: tuple[str, ...]
    tunings: dict[str, Tuning]
    lead_hours: tuple[float, ...] = ()
    spread_skill: dict[str, tuple[float, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Training:
    """What a model learnt from. ``periods`` holds a start and an end for each run of training."""

    data: tuple[str, ...]
    periods: tuple[tuple[str, ...], ...]
    auxiliary: tuple[str, ...] = ()
    preset: str = ""
    # The forecaster's RMSE over persistence's on the calibration days, by lead and channel.
    validation: dict[str, dict[str, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class ModelConfig:
    """``forecaster`` is None for a model that was fitted to someone else's."""

    channels: tuple[Channel, ...]
    grid: Grid
    step_hours: float
    forcings: tuple[str, ...]
    missing_forcings: tuple[str, ...]
    normalisation: Normalisation
    harmonics: tuple[Literal["day", "year"], ...]
    forecaster: Architecture | None
    denoiser: Architecture
    sampler: Sampler
    training: Training
    calibration: Calibration | None = None
    # Whether the forecaster sees the mean field, which stands in for constants that the data lacks.
    sees_mean_field: bool = False

    def __post_init__(self) -> None:
        whole_number("The number of channels", len(self.channels), most=2048)
        whole_number("The number of forcings", len(self.forcings), most=16)
        whole_number("The number of harmonics", len(self.harmonics), least=0, most=2)
        whole_number("The longer side of the grid", max(self.grid.shape), most=8192)
        if not 1 / 60 <= self.step_hours <= 24 * 366:
            raise InputError(f"step_hours must be from a minute to a year, not {self.step_hours}.")
        if any(len(period) != 2 for period in self.training.periods):
            raise InputError("Each training period needs a start and an end.")
        for name, tuning in self.calibration.tunings.items() if self.calibration else ():
            if len(tuning.channels) not in (0, len(self.channels)):
                raise InputError(f"The calibration of {name} does not match the channels.")

    @property
    def step(self) -> datetime.timedelta:
        return datetime.timedelta(hours=self.step_hours)
