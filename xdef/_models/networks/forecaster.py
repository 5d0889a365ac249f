"""The model's own deterministic forecaster: physical state in, physical state out."""

import torch
from torch import Tensor, nn

from xdef._models.config import ModelConfig
from xdef._models.networks.unet import UNet
from xdef._models.spatial import differences, spatial_moments


class NeuralForecaster(nn.Module):
    """With fixed normalisation it predicts the increment, and with Algorithm 1 the next state."""

    mean: Tensor
    scale: Tensor
    increment: Tensor
    difference_scale: Tensor

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        assert config.forecaster is not None
        channels = len(config.channels)
        self.periodic, self.by_instance = config.grid.periodic, config.normalisation == "instance"
        self.sees_mean_field = config.sees_mean_field
        views = 1 if self.by_instance else 6 if self.sees_mean_field else 4
        inputs = channels * views + len(config.forcings) + 1  # and the flag of auxiliary data
        self.network = UNet(inputs, channels, config.forecaster, self.periodic)
        for name in ("mean", "scale", "increment"):
            self.register_buffer(name, torch.ones(channels, 1, 1))
        self.register_buffer("difference_scale", torch.ones(3 * channels, 1, 1))

    def forward(
        self, state: Tensor, forcings: Tensor, means: Tensor | None, auxiliary: Tensor | None = None
    ) -> Tensor:
        """``means`` is the mean field now and next. It and ``forcings`` may serve a whole batch."""
        flag = state.new_zeros(1) if auxiliary is None else auxiliary
        given = [
            each.expand(len(state), -1, *state.shape[-2:])
            for each in (forcings, flag.view(-1, 1, 1, 1))
        ]
        if self.by_instance:
            mean, scale = spatial_moments(state)
            inputs = torch.cat([(state - mean) / scale, *given], 1)
            return self.network(inputs).float() * scale + mean
        if self.sees_mean_field and means is not None:
            tendency = ((means[:, 1] - means[:, 0]) / self.increment).expand_as(state)
            given += [(state - means[:, 0]) / (3 * self.increment), tendency]
        # Bounded, so that a spike cannot feed on itself over a long rollout.
        slopes = 3 * torch.tanh(differences(state, self.periodic) / (3 * self.difference_scale))
        inputs = torch.cat([(state - self.mean) / self.scale, slopes, *given], 1)
        return torch.addcmul(state, self.network(inputs).float(), self.increment)
