"""The contents of a model's ``config.json``, as dataclasses.

The names of their attributes are the file's keys, so they never change. A newer format only adds
keys with defaults, which is how older folders keep opening. Each class refuses sizes that no real
model has, so that a damaged file cannot exhaust the memory.
"""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from xdef._core.channel import Channel
from xdef._core.errors import InputError, whole_number
from xdef._core.grid import Grid

FORMAT_VERSION = 3
REPORTED_METRICS = ("spread_skill", "crps_over_mae", "bias")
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
    """The noise that a field gets at the output, at each of the calibration's leads.

    Only an intermittent field has a ``gain`` and a ``cut``. `scattered` has their equation.
    """

    size: tuple[float, ...]
    gain: tuple[float, ...] = ()
    cut: tuple[float, ...] = ()


@dataclass(frozen=True)
class Tuning:
    """A perturber's calibrated settings. Sizes are in units of the forecaster's one-step error.

    Attributes:
        initial: The size of the noise for the first step.
        amplitude: Its size for later steps.
        correlation: That of the noise from one step to the next. Error sequences have their own.
        channels: A factor on each channel's noise. Only formats 1 and 2 have them.
        drift: The share of the denoiser's correction that is applied at each step.
        sigma: The noise level that the denoiser is told.
        shaping: From 0 to 1, how far the noise gathers where the flow has fine detail.
        early: A factor on ``amplitude`` within the first `EARLY_STEPS`.
        initial_channels: The channels' factors for the first step. Only format 2 has them.
        missing: By field, the size of the subgrid noise at each lead. Only format 2 has them.
        outputs: By field, the noise at the output.
        pull: The share of a value's excess over the training range that is removed at each step.
            Formats 1 and 2 lack it, and remove half wherever they have a drift.
    """

    initial: float = 1.0
    amplitude: float = 1.0
    correlation: float = 0.5
    channels: tuple[float, ...] = ()
    drift: float = 0.0
    sigma: float = 1.0
    shaping: float = 0.0
    early: float = 1.0
    initial_channels: tuple[float, ...] = ()
    missing: dict[str, tuple[float, ...]] = field(default_factory=dict)
    outputs: dict[str, OutputNoise] = field(default_factory=dict)
    pull: float | None = None

    def __post_init__(self) -> None:
        if not abs(self.correlation) <= 1 or self.sigma <= 0:
            raise InputError("A calibration needs a correlation within 1 and a positive sigma.")
        if not 0 <= (self.pull or 0) <= 1:
            raise InputError(f"A calibration's pull must be from 0 to 1, not {self.pull}.")

    def size(self, step: int) -> float:
        """The size of the noise for the step that follows ``step`` earlier ones."""
        if step == 0:
            return self.initial
        return self.amplitude * (self.early if step < EARLY_STEPS else 1)


@dataclass(frozen=True)
class ScoredField:
    """One of the forecaster's fields, and the bounds that noise must keep it within."""

    channel: Channel
    low: float | None = None
    high: float | None = None
    intermittent: bool = False  # zero over wide areas, as rain is

    def position_among(self, channels: Sequence[Channel]) -> int | None:
        """Find the field in ``channels``. Its noise would have the wrong size in other units."""
        identities = [(channel.key, channel.units) for channel in channels]
        identity = self.channel.key, self.channel.units
        return identities.index(identity) if identity in identities else None


@dataclass(frozen=True)
class Coverage:
    """The grid, fields and prescribed forcings of the forecasts that a calibration scored."""

    grid: Grid
    fields: tuple[ScoredField, ...]
    forcings: tuple[str, ...]
    # By perturber, field and lead. None for a field that has neither spread nor error.
    spread_skill: dict[str, dict[str, tuple[float | None, ...]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        whole_number("The number of calibrated fields", len(self.fields), most=4096)
        whole_number("The longer side of the calibrated grid", max(self.grid.shape), most=16384)


@dataclass(frozen=True)
class ErrorSample:
    """How the one-step errors in ``errors.safetensors`` are laid out. They cover every field.

    Attributes:
        grid: Their grid. It is the forecaster's, unless that would take too much room.
        runs: The length of each run of errors at consecutive times.
        harmonics: How many harmonics of the daily cycle their systematic part has.
        subgrid_correlation: If their grid is the coarser, each field's correlation from one step
            to the next of the errors' finer scales.
    """

    grid: Grid
    runs: tuple[int, ...]
    harmonics: int = 0
    subgrid_correlation: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        whole_number("The shortest run of errors", min(self.runs, default=0))
        whole_number("The number of errors", sum(self.runs), most=2**16)
        whole_number("The longer side of the errors' grid", max(self.grid.shape), most=16384)
        whole_number("The errors' harmonics", self.harmonics, least=0, most=2)
        if any(abs(value) > 1 for value in self.subgrid_correlation):
            raise InputError("The subgrid errors' correlations must lie within 1.")


@dataclass(frozen=True)
class Report:
    """The measured skill of the finished model, which `xdef.Model.report` presents.

    Attributes:
        perturber: The perturber that was measured.
        members: The size of its ensemble.
        initial_times: Those of the forecasts.
        held_out: Whether calibration used none of the days that the forecasts cover.
        enough_forecasts: Whether the forecasts cover enough days for the intervals to be trusted.
        scores: By field and metric, the value and its 90% interval at each of the leads. None
            where a figure could not be measured.
    """

    perturber: str
    members: int
    initial_times: tuple[str, ...]
    held_out: bool
    enough_forecasts: bool
    scores: dict[str, dict[str, tuple[tuple[float | None, ...], ...]]]

    @property
    def description(self) -> str:
        """Say what the figures rest on, and how far to trust them."""
        count = len(self.initial_times)
        days = (
            "on days that calibration did not use."
            if self.held_out
            else "on the days that it was calibrated on, because those were too few to hold any "
            "out. Its skill on other days may be lower."
        )
        text = (
            f"Measured with perturber={self.perturber!r}, from {count} forecast{'s' * (count > 1)} "
            f"of {self.members} members, {days}"
        )
        too_few = " These forecasts are too few to tell whether the ensemble is calibrated."
        return text if self.enough_forecasts else text + too_few


@dataclass(frozen=True)
class Calibration:
    """For which forecaster and on which days the perturbers were calibrated, and the result."""

    forecaster: str
    period: tuple[str, ...]
    tunings: dict[str, Tuning]
    lead_hours: tuple[float, ...] = ()
    # Format 1 scored the model's own channels and grid, and kept the median channel's ratio.
    spread_skill: dict[str, tuple[float, ...]] = field(default_factory=dict)
    coverage: Coverage | None = None
    member_steps: int = 0
    errors: ErrorSample | None = None
    report: Report | None = None
    fingerprint: str | None = None  # of an external forecaster's code and weights
    # Summaries of the other numbers that it holds, by a digest of where it holds them.
    coefficients: dict[str, tuple[float, float]] = field(default_factory=dict)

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
        if self.errors and (
            not fields or len(self.errors.subgrid_correlation) not in (0, len(fields))
        ):
            raise InputError("The calibration's errors do not match its fields.")
        for by_metric in self.report.scores.values() if self.report else ():
            shapes = {tuple(map(len, by_metric.get(name, ()))) for name in REPORTED_METRICS}
            if shapes != {(len(self.lead_hours),) * 3}:
                raise InputError("The calibration's report does not match its leads.")

    @property
    def needs_spectra(self) -> bool:
        """Whether any perturber has subgrid noise, or noise at the output."""
        has_subgrid = bool(self.errors and self.errors.subgrid_correlation)
        return has_subgrid or any(each.missing or each.outputs for each in self.tunings.values())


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
    """The whole file. ``forecaster`` is None for a model that was fitted to an external one."""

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
    # The channels that are always NaN somewhere, as sea temperature is.
    masked: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        whole_number("The number of channels", len(self.channels), most=2048)
        whole_number("The number of forcings", len(self.forcings), most=16)
        whole_number("The number of harmonics", len(self.harmonics), least=0, most=2)
        whole_number("The longer side of the grid", max(self.grid.shape), most=8192)
        if not 1 / 60 <= self.step_hours <= 24 * 366:
            raise InputError(f"step_hours must be from a minute to a year, not {self.step_hours}.")
        if any(len(period) != 2 for period in self.training.periods):
            raise InputError("Each training period needs a start and an end.")
        if self.calibration and self.calibration.errors and self.calibration.coverage:
            scored = {each.channel.key for each in self.calibration.coverage.fields}
            if not scored.issuperset(channel.key for channel in self.channels):
                raise InputError("The calibration's errors do not cover the channels.")
        for name, tuning in self.calibration.tunings.items() if self.calibration else ():
            if {len(tuning.channels), len(tuning.initial_channels)} - {0, len(self.channels)}:
                raise InputError(f"The calibration of {name} does not match the channels.")

    @property
    def step(self) -> datetime.timedelta:
        return datetime.timedelta(hours=self.step_hours)

    @property
    def scored_positions(self) -> list[int]:
        """Where each of the model's channels is among the fields that calibration scored."""
        assert self.calibration is not None and self.calibration.coverage is not None
        keys = [each.channel.key for each in self.calibration.coverage.fields]
        return [keys.index(channel.key) for channel in self.channels]
