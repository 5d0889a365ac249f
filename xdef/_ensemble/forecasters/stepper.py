"""A forecaster as the rollout loop sees it."""

import datetime
from collections.abc import Sequence

import torch
from torch import Tensor

from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._data.packing.forcings import Forcings, phases
from xdef._data.recognition.times import Time
from xdef._models.model import Model


class Stepper:
    """Advances tensors of ``channels`` on ``grid``."""

    differentiable = False

    def __init__(
        self, channels: Sequence[Channel], grid: Grid, step: datetime.timedelta, history: int = 1
    ) -> None:
        self.channels, self.grid, self.step, self.history = tuple(channels), grid, step, history

    def __call__(self, window: Tensor, time: Time, members: Sequence[int]) -> Tensor:
        """The states one step after ``time``, from ``(member, history, channel, lat, lon)``."""
        raise NotImplementedError


class NetworkStepper(Stepper):
    """The model's own forecaster."""

    differentiable = True

    def __init__(self, model: Model, forcings: Forcings | None = None) -> None:
        config = model._config
        super().__init__(config.channels, config.grid, config.step)
        assert model._forecaster is not None
        self.network, self.mean_field = model._forecaster, model._denoiser.mean_field
        self.forcings = forcings or Forcings(config.grid, model._constants())

    def __call__(self, window: Tensor, time: Time, members: Sequence[int]) -> Tensor:
        phase = phases([time, time + self.step])
        forcings = torch.from_numpy(self.forcings.at(phase[:, :1])).to(window.device)
        means = self.mean_field(phase)[None] if self.network.sees_mean_field else None
        return self.network(window[:, -1], forcings, means)
