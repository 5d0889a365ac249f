"""The two neural networks of a model, and the U-Net on which both are built.

`NeuralForecaster` steps a state forward in time. `Denoiser` is the diffusion model, which estimates
a clean anomaly from a noisy one. Every tensor of fields is ``(sample, channel, latitude,
longitude)``. The names of the layers and buffers are the keys of the saved weights, so they are
part of the model format.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from xdef._models.config import Architecture, ModelConfig
from xdef._models.devices import small_tensor
from xdef._models.spatial import differences, spatial_moments


def _wrapped(x: Tensor) -> Tensor:
    """Pad each side with the column from the other side. The result has its channels last."""
    return F.pad(x.permute(0, 2, 3, 1), (0, 0, 1, 1), "circular").permute(0, 3, 1, 2)


class _PeriodicPadding(torch.autograd.Function):
    """`_wrapped`, with its gradient by hand, since autograd's fills three full-size tensors."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        return _wrapped(x)

    @staticmethod
    def backward(ctx: Any, padded: Tensor) -> Tensor:
        gradient = padded[..., 1:-1].clone(memory_format=torch.channels_last)
        gradient[..., -1] += padded[..., 0]
        gradient[..., 0] += padded[..., -1]
        return gradient


class Conv(nn.Conv2d):
    """A 3x3 convolution. Longitude wraps around if ``periodic``, and other edges see zeros."""

    def __init__(self, inputs: int, outputs: int, periodic: bool, stride: int = 1) -> None:
        super().__init__(inputs, outputs, 3, stride, padding=(1, 0 if periodic else 1))
        self.periodic = periodic

    def forward(self, x: Tensor, bias: Tensor | None = None) -> Tensor:
        """Convolve ``x``. A ``bias`` takes the place of the layer's own."""
        if self.periodic:
            x = _PeriodicPadding.apply(x) if x.requires_grad else _wrapped(x)
        return self._conv_forward(x, self.weight, self.bias if bias is None else bias)


# What tells the residual layers the noise level: a vector for each sample, or None for a network
# that takes none. For one fixed level it is each layer's bias, with that level's shift added.
Embedding: TypeAlias = Tensor | Mapping[nn.Module, Tensor] | None


class Residual(nn.Module):
    """A gated residual layer. The gate is a product of two fields, as advection is."""

    def __init__(self, width: int, periodic: bool, embedding: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(4, width)
        self.spatial = Conv(width, 2 * width, periodic)
        self.shift = nn.Linear(embedding, 2 * width) if embedding else None
        self.mix = nn.Conv2d(width, width, 1)
        nn.init.zeros_(self.mix.weight)

    def forward(self, x: Tensor, embedding: Embedding) -> Tensor:
        bias = embedding[self] if isinstance(embedding, Mapping) else None
        hidden = self.spatial(self.norm(x), bias)
        if self.shift is not None and bias is None:
            hidden += self.shift(embedding)[..., None, None]
        value, gate = hidden.chunk(2, 1)
        if bias is not None:  # or a narrow layer's SiLU is not vectorised. It rounds differently
            gate = gate.contiguous(memory_format=torch.channels_last)
        return self.mix(value * F.silu(gate)).add_(x)


class Attention(nn.Module):
    """Self-attention over all points of a level, through PyTorch's fused kernel."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.heads = width // 64 if width % 64 == 0 else 1
        self.norm = nn.LayerNorm(width)
        self.project = nn.Linear(width, 3 * width)
        self.mix = nn.Linear(width, width)
        nn.init.zeros_(self.mix.weight)

    def forward(self, x: Tensor) -> Tensor:
        points = x.permute(0, 2, 3, 1)
        projected = self.project(self.norm(points)).flatten(1, 2).unflatten(-1, (3, self.heads, -1))
        attended = F.scaled_dot_product_attention(*projected.permute(2, 0, 3, 1, 4))
        return x + self.mix(attended.transpose(1, 2).reshape(points.shape)).permute(0, 3, 1, 2)


class UNetBlock(nn.Module):
    """The residual layers at one level of the U-Net, followed by attention if the level has it."""

    def __init__(self, shape: Architecture, level: int, periodic: bool, embedding: int) -> None:
        super().__init__()
        width = shape.widths[level]
        self.layers = nn.ModuleList(
            Residual(width, periodic, embedding) for _ in range(shape.depth)
        )
        self.attention = Attention(width) if level in shape.attention else nn.Identity()

    def forward(self, x: Tensor, embedding: Embedding) -> Tensor:
        for layer in self.layers:
            x = layer(x, embedding)
        return self.attention(x)


class UNet(nn.Module):
    """A U-Net with attention, for a grid of any size.

    ``embedding`` is the length of a vector that every residual layer is given, or 0 for none.
    """

    def __init__(
        self, inputs: int, outputs: int, shape: Architecture, periodic: bool, embedding: int = 0
    ) -> None:
        super().__init__()
        levels, pairs = range(len(shape.widths)), list(itertools.pairwise(shape.widths))
        self.stem = Conv(inputs, shape.widths[0], periodic)
        self.down = nn.ModuleList(UNetBlock(shape, level, periodic, embedding) for level in levels)
        self.shrink = nn.ModuleList(
            Conv(fine, coarse, periodic, stride=2) for fine, coarse in pairs
        )
        self.grow = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairs)
        self.up = nn.ModuleList(
            UNetBlock(shape, level, periodic, embedding) for level in levels[:-1]
        )
        self.head = Conv(shape.widths[0], outputs, periodic)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, embedding: Embedding = None) -> Tensor:
        x, skips = self.stem(x.contiguous(memory_format=torch.channels_last)), []
        for level, shrink in enumerate(self.shrink):
            skips.append(self.down[level](x, embedding))
            x = shrink(skips[-1])
        x = self.down[-1](x, embedding)
        for level, skip in reversed(list(enumerate(skips))):
            x = F.interpolate(self.grow[level](x), skip.shape[-2:]).add_(skip)
            x = self.up[level](x, embedding)
        return self.head(x)


_FREQUENCIES = 8  # of the sines and cosines that encode the noise level


def harmonic_basis(phase: np.ndarray, harmonics: Sequence[str]) -> np.ndarray:
    """Return the mean field's regressors ``(time, term)``: 1, and each harmonic's sine and cosine.

    ``phase`` is ``(2, time)``: the fraction of the day and of the year at each time.
    """
    angles = [2 * np.pi * phase[("day", "year").index(name)] for name in harmonics]
    waves = [wave(angle) for angle in angles for wave in (np.sin, np.cos)]
    return np.stack([np.ones(phase.shape[1]), *waves], 1).astype("float32")


class NoiseLevel(NamedTuple):
    """One noise level, as a trained `Denoiser` has prepared it."""

    sigma: Tensor
    embedding: Embedding


class Denoiser(nn.Module):
    """The diffusion model ``D(z, sigma)``: the expected clean anomaly, given the noisy one ``z``.

    The estimate of the noise is ``(z - D) / sigma``. With a learned conditional branch, the network
    also takes the condition, and a flag that says whether to use it.

    Attributes:
        climate: The coefficients of the mean field, ``(term, channel, latitude, longitude)``.
        scale: Each channel's standard deviation about the mean field.
        latitude: The latitude in units of 45 degrees, which is an input of the network.
        by_instance: Whether each state is normalised by its own spatial mean and deviation.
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

    def centre_and_scale(self, state: Tensor, phase: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the normalisation: the denoiser works on ``(state - centre) / scale``."""
        if self.by_instance:
            return spatial_moments(state)
        return self.mean_field(phase), self.scale

    def mean_field(self, phase: np.ndarray) -> Tensor:
        """Return the mean field at the fractions of the day and year in ``phase``."""
        basis = small_tensor(harmonic_basis(phase, self.harmonics), self.climate.device)
        return torch.tensordot(basis, self.climate, 1)

    def forward(
        self,
        z: Tensor,
        sigma: Tensor | float | NoiseLevel,
        condition: Tensor | None = None,
        conditioned: Tensor | None = None,
    ) -> Tensor:
        """Denoise ``z``. ``conditioned`` flags the samples that use ``condition`` (default all)."""
        sigma, embedding = sigma if isinstance(sigma, NoiseLevel) else self._embedded(sigma, z)
        alpha = (1 + sigma**2).rsqrt()
        inputs = [alpha * z, self.latitude.expand_as(z[:, :1])]
        if self.conditional:
            if conditioned is None:
                conditioned = z.new_full((1,), condition is not None)
            flag = conditioned.to(z.dtype).view(-1, 1, 1, 1).expand_as(z[:, :1])
            inputs += [flag * (z if condition is None else condition), flag]
        # The network corrects the exact denoiser for white noise, so that its target has about
        # unit size at any sigma.
        correction = self.network(torch.cat(inputs, 1), embedding).float()
        return alpha * torch.addcmul(inputs[0], correction, sigma)

    def _embedded(self, sigma: Tensor | float, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the noise level over ``(sample, 1, 1, 1)``, and the vector that encodes it."""
        sigma = sigma.to(like) if isinstance(sigma, Tensor) else like.new_full((1,), sigma)
        frequencies = torch.arange(1, _FREQUENCIES + 1, device=like.device) * (math.pi / 16)
        angles = sigma.view(-1, 1).log() * frequencies
        return sigma.view(-1, 1, 1, 1), self.embed(torch.cat([angles.sin(), angles.cos()], 1))

    @torch.no_grad()
    def fixed_level(self, sigma: float) -> NoiseLevel:
        """Prepare a ``sigma`` that will be used often. It gives the same result, to rounding."""
        level, (embedding,) = self._embedded(sigma, self.scale)
        biases: dict[nn.Module, Tensor] = {
            layer: layer.shift(embedding) + layer.spatial.bias
            for layer in self.network.modules()
            if isinstance(layer, Residual) and layer.shift is not None
        }
        return NoiseLevel(level, biases)


class NeuralForecaster(nn.Module):
    """A model's own deterministic forecaster, from a physical state to the state one step later.

    With fixed normalisation the network predicts the increment. With instance normalisation, which
    is the paper's Algorithm 1, it predicts the next state.

    Attributes:
        mean: Each channel's mean in the training data.
        scale: Each channel's standard deviation.
        increment: The root mean square of each channel's change over one step.
        difference_scale: The same for the spatial differences that the network is also given.
    """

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
        per_channel = 1 if self.by_instance else 6 if self.sees_mean_field else 4
        inputs = channels * per_channel + len(config.forcings) + 1  # 1 flags auxiliary data
        self.network = UNet(inputs, channels, config.forecaster, self.periodic)
        for name in ("mean", "scale", "increment"):
            self.register_buffer(name, torch.ones(channels, 1, 1))
        self.register_buffer("difference_scale", torch.ones(3 * channels, 1, 1))

    def forward(
        self, state: Tensor, forcings: Tensor, means: Tensor | None, auxiliary: Tensor | None = None
    ) -> Tensor:
        """Step ``state`` forward.

        ``means`` is the mean field at the start and the end of the step, ``(sample, 2, ...)``. It
        and ``forcings`` may hold one sample, which then serves the whole batch.
        """
        flag = state.new_zeros(1) if auxiliary is None else auxiliary
        context = [
            each.expand(len(state), -1, *state.shape[-2:])
            for each in (forcings, flag.view(-1, 1, 1, 1))
        ]
        if self.by_instance:
            mean, scale = spatial_moments(state)
            inputs = torch.cat([(state - mean) / scale, *context], 1)
            return self.network(inputs).float() * scale + mean
        if self.sees_mean_field and means is not None:
            tendency = ((means[:, 1] - means[:, 0]) / self.increment).expand_as(state)
            context += [(state - means[:, 0]) / (3 * self.increment), tendency]
        # Bounded, so that a spike cannot feed on itself over a long rollout.
        slopes = 3 * torch.tanh(differences(state, self.periodic) / (3 * self.difference_scale))
        inputs = torch.cat([(state - self.mean) / self.scale, slopes, *context], 1)
        return torch.addcmul(state, self.network(inputs).float(), self.increment)
