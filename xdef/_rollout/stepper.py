"""A forecaster as the rollout loop sees it."""

import contextlib
import datetime
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from xdef._conventions.fields import Field
from xdef._conventions.times import Time
from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._models.parts import ModelParts
from xdef._models.spatial import filled
from xdef._packing.forcings import Forcings, phases
from xdef._packing.layout import Layout


@dataclass(frozen=True)
class Call:
    """What a step is told besides its states."""

    time: Time  # of the latest state
    members: Sequence[int]
    # The stepper's own notes on these members. It is empty before their first step.
    carried: dict[str, Any] = field(default_factory=dict)
    prescribed: Tensor | None = None  # (time, field, latitude, longitude), for every member
    key: tuple[int, ...] = ()  # the seed and the initial time, for a model that draws noise itself


class Stepper:
    """Advances tensors of ``channels`` on ``grid``."""

    # The attributes that a job is planned from.
    DESCRIPTION = (
        *("channels", "grid", "step", "history", "outputs", "prescribed_steps", "differentiable"),
        *("carries_state", "leads_per_call", "history_stride", "unforecast"),
    )

    differentiable = False
    carries_state = False  # whether a step depends on ``Call.carried``
    leads_per_call = 1  # a model that makes several at once reads its input only that often
    history_stride = 1  # the steps between its initial states
    unforecast: tuple[int, ...] = ()  # the positions of channels that it only repeats
    # Nothing says that someone else's model is safe in threads, or that two fit in memory.
    lock: contextlib.AbstractContextManager[Any] = threading.RLock()

    def __init__(
        self, channels: Sequence[Channel], grid: Grid, step: datetime.timedelta, history: int = 1
    ) -> None:
        self.channels, self.grid, self.step, self.history = tuple(channels), grid, step, history
        # The fields that it gives and does not take, or None until its first step shows them.
        self.outputs: tuple[Field, ...] | None = ()
        # The times at which it needs any forcings, in steps from that of its call.
        self.prescribed_steps: Sequence[int] = range(1 - history, 1)

    @property
    def result_channels(self) -> tuple[Channel, ...]:
        return (*self.channels, *(output.channel for output in self.outputs or ()))

    def forcing_steps(self, steps: range) -> list[int]:
        """The times whose forcings some ``steps`` need, in steps from the initial time."""
        calls = (step for step in steps if step % self.leads_per_call == 0)
        return sorted({call + offset for call in calls for offset in self.prescribed_steps})

    def place(self, device: torch.device) -> torch.device:
        """Get ready to step in this process, and say where the states should stay.

        ``device`` is the one that the user asked for, or this process's best.
        """
        return torch.device("cpu")

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        """The channels and then the outputs, one step on from ``window``.

        That is over ``(member, history, channel, latitude, longitude)``. It may be overwritten, and
        the loop will overwrite the result, so that neither side has to copy.
        """
        raise NotImplementedError


def with_outputs(layout: Layout, outputs: Sequence[Field]) -> Layout:
    """The layout of what a stepper returns."""
    channels = (*layout.channels, *(output.channel for output in outputs))
    return (
        replace(layout, channels=channels, fields=(*layout.fields, *outputs)) if outputs else layout
    )


class NetworkStepper(Stepper):
    """The model's own forecaster."""

    differentiable = True
    lock = contextlib.nullcontext()

    def __init__(self, model: ModelParts, forcings: Forcings | None = None) -> None:
        config = model.config
        super().__init__(config.channels, config.grid, config.step)
        assert model.forecaster is not None
        self.network, self.mean_field = model.forecaster, model.denoiser.mean_field
        self.forcings = forcings or Forcings(config.grid, model.constants)
        self.masked = bool(config.masked)

    def place(self, device: torch.device) -> torch.device:
        return device

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        phase = phases([call.time, call.time + self.step])
        forcings = torch.from_numpy(self.forcings.at(phase[:, :1])).to(window.device)
        means = self.mean_field(phase)[None] if self.network.sees_mean_field else None
        state = window[:, -1]
        if not self.masked:
            return self.network(state, forcings, means)
        return self.network(filled(state), forcings, means).where(state.isfinite(), state)
