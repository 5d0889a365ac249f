"""The attention U-Net of both networks: periodic in longitude on grids that close."""

import itertools
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from xdef._models.config import Architecture


class _Wrap(torch.autograd.Function):
    """Adds the far column to each side. Autograd's own backward would fill three whole tensors."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        shape = (*x.shape[:-1], x.shape[-1] + 2)
        wide = torch.empty(shape, dtype=x.dtype, device=x.device, memory_format=torch.channels_last)
        wide[..., 1:-1], wide[..., 0], wide[..., -1] = x, x[..., -1], x[..., 0]
        return wide

    @staticmethod
    def backward(ctx: Any, wide: Tensor) -> Tensor:
        gradient = wide[..., 1:-1].clone(memory_format=torch.channels_last)
        gradient[..., -1] += wide[..., 0]
        gradient[..., 0] += wide[..., -1]
        return gradient


class Conv(nn.Conv2d):
    """A 3x3 convolution. The kernel pads with zeros for free, so only a wrap costs a copy."""

    def __init__(self, inputs: int, outputs: int, periodic: bool, stride: int = 1) -> None:
        super().__init__(inputs, outputs, 3, stride, padding=(1, 0 if periodic else 1))
        self.periodic = periodic

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(_Wrap.apply(x) if self.periodic else x)


class Residual(nn.Module):
    """A gated residual layer. The gate is a product of two fields, as advection is."""

    def __init__(self, width: int, periodic: bool, embedding: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(4, width)
        self.spatial = Conv(width, 2 * width, periodic)
        self.shift = nn.Linear(embedding, 2 * width) if embedding else None
        self.mix = nn.Conv2d(width, width, 1)
        nn.init.zeros_(self.mix.weight)

    def forward(self, x: Tensor, embedding: Tensor | None) -> Tensor:
        hidden = self.spatial(self.norm(x))
        if self.shift is not None:
            hidden += self.shift(embedding)[..., None, None]
        value, gate = hidden.chunk(2, 1)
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


class Block(nn.Module):
    def __init__(self, shape: Architecture, level: int, periodic: bool, embedding: int) -> None:
        super().__init__()
        width = shape.widths[level]
        self.layers = nn.ModuleList(
            Residual(width, periodic, embedding) for _ in range(shape.depth)
        )
        self.attention = Attention(width) if level in shape.attention else nn.Identity()

    def forward(self, x: Tensor, embedding: Tensor | None) -> Tensor:
        for layer in self.layers:
            x = layer(x, embedding)
        return self.attention(x)


class UNet(nn.Module):
    """Takes grids of any size. ``embedding`` is the width of a vector given to every layer."""

    def __init__(
        self, inputs: int, outputs: int, shape: Architecture, periodic: bool, embedding: int = 0
    ) -> None:
        super().__init__()
        levels, pairs = range(len(shape.widths)), list(itertools.pairwise(shape.widths))
        self.stem = Conv(inputs, shape.widths[0], periodic)
        self.down = nn.ModuleList(Block(shape, level, periodic, embedding) for level in levels)
        self.shrink = nn.ModuleList(
            Conv(fine, coarse, periodic, stride=2) for fine, coarse in pairs
        )
        self.grow = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in pairs)
        self.up = nn.ModuleList(Block(shape, level, periodic, embedding) for level in levels[:-1])
        self.head = Conv(shape.widths[0], outputs, periodic)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, embedding: Tensor | None = None) -> Tensor:
        x, skips = self.stem(x.contiguous(memory_format=torch.channels_last)), []
        for level, shrink in enumerate(self.shrink):
            skips.append(self.down[level](x, embedding))
            x = shrink(skips[-1])
        x = self.down[-1](x, embedding)
        for level, skip in reversed(list(enumerate(skips))):
            x = F.interpolate(self.grow[level](x), skip.shape[-2:]).add_(skip)
            x = self.up[level](x, embedding)
        return self.head(x)
