"""The model's own deterministic forecaster: physical state in, physical state out."""

import torch
from torch import Tensor, nn

from xdef._models.config import ModelConfig
from xdef._models.sampler import spatial_moments
from xdef._models.unet import UNet


def differences(state: Tensor, periodic: bool) -> Tensor:
    """Each field's eastward and northward difference and its Laplacian, on the grid as it is.

    Weather varies mostly at large scales, so a network is slow to learn these for itself.
    """
    west, east = (
        (state[..., -1:], state[..., :1]) if periodic else (state[..., :1], state[..., -1:])
    )
    wide = torch.cat([west, state, east], -1)
    tall = torch.cat([state[..., :1, :], state, state[..., -1:, :]], -2)
    west, east, south, north = wide[..., :-2], wide[..., 2:], tall[..., :-2, :], tall[..., 2:, :]
    return torch.cat(
        [east - west, north - south, (east + west).add_(north + south).sub_(state, alpha=4)], 1
    )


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
        # The last input says whether the sample is from the auxiliary data.
        inputs = channels * (1 if self.by_instance else 4) + len(config.forcings) + 1
        self.network = UNet(inputs, channels, config.forecaster, self.periodic)
        for name in ("mean", "scale", "increment"):
            self.register_buffer(name, torch.ones(channels, 1, 1))
        self.register_buffer("difference_scale", torch.ones(3 * channels, 1, 1))

    def forward(self, state: Tensor, forcings: Tensor, auxiliary: Tensor | None = None) -> Tensor:
        """``forcings`` are one set for the batch, or one for each state."""
        flag = state.new_zeros(1) if auxiliary is None else auxiliary
        given = [
            each.expand(len(state), -1, *state.shape[-2:])
            for each in (forcings, flag.view(-1, 1, 1, 1))
        ]
        if self.by_instance:
            mean, scale = spatial_moments(state)
            return (
                self.network(torch.cat([(state - mean) / scale, *given], 1)).float() * scale + mean
            )
        # Bounded, so that a spike cannot feed on itself over a long rollout.
        slopes = 3 * torch.tanh(differences(state, self.periodic) / (3 * self.difference_scale))
        inputs = torch.cat([(state - self.mean) / self.scale, slopes, *given], 1)
        return torch.addcmul(state, self.network(inputs).float(), self.increment)
