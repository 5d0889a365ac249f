"""Moves states and perturbations between a forecaster's grid and the perturbation model's.

A forecaster may have a finer grid and more fields than the model that perturbs it. The perturber
is given a projection of the state: the model's channels, averaged onto the model's grid. Only the
change that it makes is interpolated back, so that the fine detail of the state survives.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._models.parts import ModelParts
from xdef._models.spatial import Scales, filled

_MIN_VALID_FRACTION = 1e-6  # of a cell's area; anything less is rounding


class Projection:
    """The projection of a forecaster's ``channels`` and ``grid`` onto those of ``model``.

    The full state stays on ``device``. Only its projection goes to the model's device.

    Attributes:
        positions: Where the forecaster's state has each of the model's channels.
    """

    def __init__(
        self, channels: Sequence[Channel], grid: Grid, model: ModelParts, device: torch.device
    ) -> None:
        keys = [channel.key for channel in channels]
        self.positions = [keys.index(channel.key) for channel in model.config.channels]
        self._scales, self._model_device = Scales(grid, model.config.grid, device), model.device
        self._masked = bool(model.config.masked)
        same_channels = self.positions == list(range(len(channels)))
        self._is_identity = self._scales.same and same_channels and not self._masked

    def project(self, state: Tensor) -> Tensor:
        """Return ``state`` on the model's channels and grid. The result may be a view of it."""
        fields = state[:, : len(self.positions)] if self._is_identity else state[:, self.positions]
        if not self._masked:
            return self._scales.coarsened(fields).to(self._model_device)
        valid = self._scales.coarsened(fields.isfinite().to(fields.dtype))
        means = self._scales.coarsened(fields.nan_to_num()) / valid.clamp(min=_MIN_VALID_FRACTION)
        return filled(means.where(valid > _MIN_VALID_FRACTION, torch.nan)).to(self._model_device)

    def apply_change(self, state: Tensor, before: Tensor, after: Tensor) -> None:
        """Add to ``state``, in place, the change of its projection from ``before`` to ``after``."""
        if self._is_identity:
            state.copy_(after)
        else:
            state[:, self.positions] += self._scales.refined((after - before).to(state.device))
