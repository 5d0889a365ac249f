"""Carries perturbations between the model's channels and grid, and a forecaster's."""

from collections.abc import Sequence

import torch
from torch import Tensor

from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._models.parts import ModelParts
from xdef._models.spatial import Scales, filled

_SLIVER = 1e-6  # of a cell: an overlap that is only rounding


class Bridge:
    """Only the change is remapped back, never the state, so that fine detail survives.

    The state stays on ``device``, and only its projection goes to the model's.
    """

    def __init__(
        self, channels: Sequence[Channel], grid: Grid, model: ModelParts, device: torch.device
    ) -> None:
        keys = [channel.key for channel in channels]
        self.positions = [keys.index(channel.key) for channel in model.config.channels]
        self.scales, self.model_device = Scales(grid, model.config.grid, device), model.device
        self.masked = bool(model.config.masked)
        whole = self.positions == list(range(len(channels)))
        self.same = self.scales.same and whole and not self.masked

    def project(self, state: Tensor) -> Tensor:
        """The forecaster's ``state`` as the model sees it, which may be a view of it."""
        known = state[:, : len(self.positions)] if self.same else state[:, self.positions]
        if not self.masked:
            return self.scales.coarsened(known).to(self.model_device)
        share = self.scales.coarsened(known.isfinite().to(known.dtype))
        means = self.scales.coarsened(known.nan_to_num()) / share.clamp(min=_SLIVER)
        return filled(means.where(share > _SLIVER, torch.nan)).to(self.model_device)

    def lift(self, state: Tensor, before: Tensor, after: Tensor) -> None:
        """Change ``state`` in place, as its projection changed from ``before`` to ``after``."""
        if self.same:
            state.copy_(after)
        else:
            state[:, self.positions] += self.scales.refined((after - before).to(state.device))
