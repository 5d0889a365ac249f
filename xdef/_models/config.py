"""What a model's ``config.json`` holds. Each part refuses sizes that no real model has."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from xdef._core.channel import Channel
from xdef._core.errors import InputError, whole_number
from xdef._core.grid import Grid

FORMAT_VERSION = 2  # version 1 is the same, less the keys that have defaults for it
EARLY_STEPS = 4  # a day, at the usual step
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
class OutputNoise:
    """What a field gets at the output, at each of the calibration's leads.

    Only an intermittent field has a ``gain`` and a ``cut``, as `scattered` takes them.
    """

    size: tuple[float, ...]
    gain: tuple[float, ...] = ()
    cut: tuple[float, ...] = ()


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
    early: float = 1.0  # a factor on the amplitude within the first `EARLY_STEPS`
    initial_channels: tuple[float, ...] = ()  # the factors before the first step, if they differ
    # By field, the size at each lead of the noise for what the perturber's grid and channels miss.
    missing: dict[str, tuple[float, ...]] = field(default_factory=dict)
    outputs: dict[str, OutputNoise] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not abs(self.correlation) <= 1 or self.sigma <= 0:
            raise InputError("A calibration needs a correlation within 1 and a positive sigma.")


@dataclass(frozen=True)
class ScoredField:
    """One of the forecaster's fields, and the bounds that noise must keep it within."""

    channel: Channel
    low: float | None = None
    high: float | None = None
    intermittent: bool = False  # zero over wide areas, as rain is

    def position_among(self, channels: Sequence[Channel]) -> int | None:
        """In other units it would be another field, whose noise has another size."""
        spellings = [(channel.key, channel.units) for channel in channels]
        own = self.channel.key, self.channel.units
        return spellings.index(own) if own in spellings else None


@dataclass(frozen=True)
class Coverage:
    """The forecast that a calibration scored."""

    grid: Grid
    fields: tuple[ScoredField, ...]
    forcings: tuple[str, ...]
    # By perturber, field and lead. None where no trial reached, or a field never varies.
    spread_skill: dict[str, dict[str, tuple[float | None, ...]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole_number("The number of calibrated fields", len(self.fields), most=4096)
        whole_number("The longer side of the calibrated grid", max(self.grid.shape), most=16384)


@dataclass(frozen=True)
class Calibration:
    """For which forecaster and on which days the perturbers were tuned, and how they fared."""

    forecaster: str
    period: tuple[str, ...]
    tunings: dict[str, Tuning]
    lead_hours: tuple[float, ...] = ()
    # Version 1 scored the model's own channels and grid, and kept the median channel's ratio.
    spread_skill: dict[str, tuple[float, ...]] = field(default_factory=dict)
    coverage: Coverage | None = None
    member_steps: int = 0

    def __post_init__(self) -> None:
        fields = {each.channel.name: each for each in self.coverage.fields} if self.coverage else {}
        for name, tuning in self.tunings.items():
            by_lead = list(tuning.missing.values())
            for key, noise in tuning.outputs.items():
                scatters = key in fields and fields[key].intermittent
                by_lead += [noise.size, noise.gain, noise.cut] if scatters else [noise.size]
            unscored = {*tuning.missing, *tuning.outputs} - fields.keys()
            if unscored or any(len(values) != len(self.lead_hours) for values in by_lead):
                raise InputError(f"The calibration of {name} does not match its fields and leads.")

    @property
    def needs_spectra(self) -> bool:
        return any(tuning.missing or tuning.outputs for tuning in self.tunings.values())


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
    masked: tuple[
        str, ...
    ] = ()  # the channels that are always NaN somewhere, as sea temperature is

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
            if {len(tuning.channels), len(tuning.initial_channels)} - {0, len(self.channels)}:
                raise InputError(f"The calibration of {name} does not match the channels.")

    @property
    def step(self) -> datetime.timedelta:
        return datetime.timedelta(hours=self.step_hours)
