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
from xdef._models.devices import device_index
from xdef._models.noise import chunks
from xdef._models.parts import ModelParts
from xdef._models.spatial import TensorRegridding, filled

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
        self._index, self._model_device = device_index(self.positions, device), model.device
        self._averaged = TensorRegridding.averaging(grid, model.config.grid, device)
        self._interpolated = TensorRegridding.interpolating(model.config.grid, grid, device)
        self._masked = bool(model.config.masked)
        self._is_released = model.errors is None
        same_channels = self.positions == list(range(len(channels)))
        self._is_identity = self._averaged.is_identity and same_channels and not self._masked

    def project(self, state: Tensor) -> Tensor:
        """Return ``state`` on the model's channels and grid. The result may be a view of it."""
        fields = state[:, self._index]
        if not self._masked:
            return self._averaged(fields).to(self._model_device)
        valid = self._averaged(fields.isfinite().to(fields.dtype))
        means = self._averaged(fields.nan_to_num()) / valid.clamp(min=_MIN_VALID_FRACTION)
        return filled(means.where(valid > _MIN_VALID_FRACTION, torch.nan)).to(self._model_device)

    def apply_change(self, state: Tensor, before: Tensor, after: Tensor) -> None:
        """Add to ``state``, in place, the change of its projection from ``before`` to ``after``."""
        if self._is_identity:
            state.copy_(after)
            return
        change = (after - before).to(state.device)
        if not self._is_released:  # quicker, but it rounds differently from xdef 1.0 and 1.1
            for position, field in zip(self.positions, change.unbind(1), strict=True):
                self._interpolated.add_to(state[:, position], field)
            return
        for part in chunks(len(self.positions), state[:, 0].numel()):  # so that no state is copied
            fields = self._interpolated(change[:, part]).unbind(1)
            for position, field in zip(self.positions[part], fields, strict=True):
                state[:, position] += field
