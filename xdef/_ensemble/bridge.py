"""Carries perturbations between the model's channels and grid, and a forecaster's."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._core.remap import conservative_matrices, linear_matrices
from xdef._models.config import ModelConfig


class Bridge:
    """Only the change is remapped back, never the state, so that fine detail survives."""

    def __init__(
        self, channels: Sequence[Channel], grid: Grid, config: ModelConfig, device: torch.device
    ) -> None:
        keys = [channel.key for channel in channels]
        self.positions = [keys.index(channel.key) for channel in config.channels]

        def placed(matrices: Sequence[np.ndarray]) -> list[Tensor]:
            return [torch.tensor(each, dtype=torch.float32, device=device) for each in matrices]

        self.down = self.up = None
        if not grid.matches(config.grid):
            self.down = placed(conservative_matrices(grid, config.grid))
            self.up = placed(linear_matrices(config.grid, grid))
        self.same = self.down is None and self.positions == list(range(len(channels)))

    def project(self, state: Tensor) -> Tensor:
        """The forecaster's ``state`` as the model sees it."""
        if self.same:
            return state
        known = state[:, self.positions]
        return known if self.down is None else self.down[0] @ known @ self.down[1].T

    def lift(self, state: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """``state``, changed as its projection was from ``before`` to ``after``."""
        if self.same:
            return after
        change = after - before if self.up is None else self.up[0] @ (after - before) @ self.up[1].T
        moved = state.expand(len(after), -1, -1, -1).clone()
        moved[:, self.positions] += change
        return moved
