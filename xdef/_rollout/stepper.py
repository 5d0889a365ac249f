"""A forecaster as the rollout loop sees it: a function of tensors, with a frozen description.

Every kind of forecaster becomes a `Stepper`: the model's own U-Net, a user's function of Datasets,
and each adapter. Its `ForecasterDescription` holds all that is needed to plan a job, and never
changes.

A function of Datasets does not declare its output-only fields, such as precipitation. Its first
stepper therefore has ``outputs_known=False``, and forecasts the state alone.
`Stepper.step_and_find_outputs` reads those fields off one step, and `Stepper.with_outputs` makes
a new stepper that returns them.
"""

import contextlib
import datetime
import itertools
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xdef._conventions.fields import Field
from xdef._conventions.times import Time
from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._models.parts import ModelParts
from xdef._models.spatial import filled
from xdef._packing.forcings import CLOCK, Forcings, phases
from xdef._packing.layout import Layout
from xdef._rollout.transfers import DeviceConstant, DeviceSeries


@dataclass(frozen=True)
class ForecasterDescription:
    """What a forecaster takes and returns.

    Attributes:
        channels: The fields of its state, which each step takes and returns.
        grid: The grid of its state.
        step: How far one step advances.
        history: How many states it takes.
        history_stride: The number of steps between the states that it starts from.
        outputs: Its output-only fields, which follow the channels in a step's result.
        outputs_known: False for a function that has not yet shown its output-only fields.
        input_only: The positions of the channels that it takes but does not forecast.
        leads_per_call: How many leads one call of the underlying model yields. Such a model reads
            its input, and so any perturbation, only that often.
        forcing_offsets: The times at which a call needs its forcings, in steps from the call's
            own time. By default, they are the times of the states that it takes.
        differentiable: Whether gradients pass through a step.
        carries_state: Whether a step depends on `StepContext.carried`.
    """

    channels: tuple[Channel, ...]
    grid: Grid
    step: datetime.timedelta
    history: int = 1
    history_stride: int = 1
    outputs: tuple[Field, ...] = ()
    outputs_known: bool = True
    input_only: tuple[int, ...] = ()
    leads_per_call: int = 1
    forcing_offsets: tuple[int, ...] | None = None
    differentiable: bool = False
    carries_state: bool = False

    @classmethod
    def of(cls, layout: Layout, **details: Any) -> "ForecasterDescription":
        """Describe a forecaster whose state has the channels, grid and step of ``layout``."""
        return cls(layout.channels, layout.grid, layout.step, **details)

    @property
    def result_channels(self) -> tuple[Channel, ...]:
        """The channels of a step's result: the state, and then the output-only fields."""
        return (*self.channels, *(output.channel for output in self.outputs))

    @property
    def forecast_positions(self) -> list[int]:
        """The positions in a step's result of every field that is not input-only."""
        return [i for i in range(len(self.result_channels)) if i not in self.input_only]

    def window_times(self, time: Time) -> list[Time]:
        """Return the times of the states that start a forecast from ``time``, oldest first."""
        spacing = self.history_stride * self.step
        return [time - back * spacing for back in reversed(range(self.history))]

    def forcing_steps(self, steps: range) -> list[int]:
        """Return the times whose forcings ``steps`` need, in steps from the initial time."""
        offsets: Sequence[int] | None = self.forcing_offsets
        if offsets is None:
            offsets = range(1 - self.history, 1)
        calls = (step for step in steps if step % self.leads_per_call == 0)
        return sorted({call + offset for call in calls for offset in offsets})


@dataclass(frozen=True)
class StepContext:
    """What a step is told besides its states.

    Attributes:
        time: The valid time of the latest state.
        members: The member number of each state.
        carried: What the stepper keeps for these members between steps. It starts empty.
        forcings: The prescribed fields over ``(time, field, latitude, longitude)``, which all
            members share.
        noise_key: The seed and the initial time, for a model that draws noise of its own.
    """

    time: Time
    members: Sequence[int]
    carried: dict[str, Any] = field(default_factory=dict)
    forcings: Tensor | None = None
    noise_key: tuple[int, ...] = ()


class Stepper:
    """Advances a batch of states by one step. Each kind of forecaster has a subclass."""

    # An external model may not be thread-safe, and two of its steps may not fit in memory.
    lock: contextlib.AbstractContextManager[Any] = threading.RLock()

    def __init__(self, description: ForecasterDescription) -> None:
        self.description = description

    def load(self) -> None:
        """Import the forecaster, if this process has not. Call it before any tensor is on a GPU.

        earth2studio replaces torch's GPU allocator on import, and fails if that is in use.
        """

    def place(self, device: torch.device) -> torch.device:
        """Prepare to step in this process, and return the device on which to keep the states.

        ``device`` is the one that the user asked for, or else this process's GPU if it has one.
        """
        return torch.device("cpu")

    def __call__(self, window: Tensor, context: StepContext) -> Tensor:
        """Return the result of one step, over ``(member, result channel, latitude, longitude)``.

        ``window`` holds the past states over ``(member, history, channel, latitude, longitude)``,
        oldest first. To avoid copies, the stepper may overwrite ``window``, and the loop may
        overwrite the result.
        """
        raise NotImplementedError

    def step_and_find_outputs(
        self, window: Tensor, context: StepContext
    ) -> tuple[Tensor, tuple[Field, ...]]:
        """Take one step, and return its result with the output-only fields that it holds."""
        return self(window, context), self.description.outputs

    def with_outputs(self, outputs: tuple[Field, ...]) -> "Stepper":
        """Return a stepper that returns ``outputs``. One that declares its own returns itself."""
        return self


def result_layout(layout: Layout, outputs: Sequence[Field]) -> Layout:
    """Return the layout of a step's result: that of the state, and then ``outputs``."""
    if not outputs:
        return layout
    channels = (*layout.channels, *(output.channel for output in outputs))
    return replace(layout, channels=channels, fields=(*layout.fields, *outputs))


class UNetStepper(Stepper):
    """Steps with the U-Net forecaster that a model folder holds."""

    lock = contextlib.nullcontext()

    def __init__(self, model: ModelParts, forcings: Forcings | None = None) -> None:
        config = model.config
        super().__init__(
            ForecasterDescription(config.channels, config.grid, config.step, differentiable=True)
        )
        assert model.forecaster is not None
        self.network, self.mean_field = model.forecaster, model.denoiser.mean_field
        self.forcings = forcings or Forcings(config.grid, model.constants)
        self.masked = bool(config.masked)
        any_time = self.forcings.at(np.zeros((2, 1)))
        self._static_forcings = DeviceConstant(torch.from_numpy(any_time[:, len(CLOCK) :]))
        self._clock_forcings = DeviceSeries()

    def place(self, device: torch.device) -> torch.device:
        return device

    def __call__(self, window: Tensor, context: StepContext) -> Tensor:
        time, step, device = context.time, self.description.step, window.device
        later_times = (time + ahead * step for ahead in itertools.count(1))
        clock = self._clock_forcings.at(time, device, self._clock_forcings_at, later_times)
        forcings = torch.cat([clock, self._static_forcings.on(device)], 1)
        phase = phases([time, time + step])
        means = self.mean_field(phase)[None] if self.network.sees_mean_field else None
        state = window[:, -1]
        if not self.masked:
            return self.network(state, forcings, means)
        return self.network(filled(state), forcings, means).where(state.isfinite(), state)

    def _clock_forcings_at(self, time: Time) -> np.ndarray:
        return self.forcings.at(phases([time]))[:, : len(CLOCK)]
