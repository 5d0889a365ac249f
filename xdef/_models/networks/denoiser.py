"""The diffusion model, and the standardised anomalies that it works on."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from xdef._models.config import ModelConfig
from xdef._models.networks.unet import UNet
from xdef._models.spatial import spatial_moments

_FREQUENCIES = 8


def harmonic_basis(phase: np.ndarray, harmonics: Sequence[str]) -> np.ndarray:
    """The regressors of the mean field, ``(time, term)``, from fractions of the day and year."""
    angles = [2 * np.pi * phase[("day", "year").index(name)] for name in harmonics]
    waves = [wave(angle) for angle in angles for wave in (np.sin, np.cos)]
    return np.stack([np.ones(phase.shape[1]), *waves], 1).astype("float32")


class Denoiser(nn.Module):
    """``D(z, sigma)``, the expected clean anomaly. The noise estimate is ``(z - D) / sigma``.

    With a learned conditional branch, the network also takes the condition and a flag for it.
    """

    climate: Tensor
    scale: Tensor
    latitude: Tensor

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        channels, width = len(config.channels), 2 * config.denoiser.widths[-1]
        self.harmonics, self.by_instance = config.harmonics, config.normalisation == "instance"
        self.conditional = config.sampler.conditional == "learned"
        inputs = (channels + 1) * (2 if self.conditional else 1)
        self.embed = nn.Sequential(nn.Linear(2 * _FREQUENCIES, width), nn.SiLU())
        self.network = UNet(inputs, channels, config.denoiser, config.grid.periodic, width)
        terms = 1 + 2 * len(self.harmonics)
        self.register_buffer("climate", torch.zeros(terms, channels, *config.grid.shape))
        self.register_buffer("scale", torch.ones(channels, 1, 1))
        self.register_buffer("latitude", torch.tensor(config.grid.latitude).float()[:, None] / 45)

    def frame(self, state: Tensor, phase: np.ndarray) -> tuple[Tensor, Tensor]:
        """``centre, scale`` such that the denoiser's anomaly is ``(state - centre) / scale``."""
        if self.by_instance:
            return spatial_moments(state)
        return self.mean_field(phase), self.scale

    def mean_field(self, phase: np.ndarray) -> Tensor:
        basis = torch.from_numpy(harmonic_basis(phase, self.harmonics)).to(self.climate.device)
        return torch.tensordot(basis, self.climate, 1)

    def forward(
        self,
        z: Tensor,
        sigma: Tensor | float,
        condition: Tensor | None = None,
        given: Tensor | None = None,
    ) -> Tensor:
        """``given`` marks the samples whose ``condition`` counts. By default all do."""
        sigma = torch.as_tensor(sigma, dtype=z.dtype, device=z.device).view(-1, 1, 1, 1)
        alpha = (1 + sigma**2).rsqrt()
        inputs = [alpha * z, self.latitude.expand_as(z[:, :1])]
        if self.conditional:
            flag = z.new_full((1,), condition is not None) if given is None else given.to(z.dtype)
            flag = flag.view(-1, 1, 1, 1).expand_as(z[:, :1])
            inputs += [flag * (z if condition is None else condition), flag]
        frequencies = torch.arange(1, _FREQUENCIES + 1, device=z.device) * (math.pi / 16)
        angles = sigma.view(-1, 1).log() * frequencies
        embedding = self.embed(torch.cat([angles.sin(), angles.cos()], 1))
        # It corrects the denoiser of white noise, so its target has unit size at any sigma.
        correction = self.network(torch.cat(inputs, 1), embedding).float()
        return alpha * torch.addcmul(inputs[0], correction, sigma)
