"""Stops a forecast whose members have become NaN or infinite, and says where that began.

Reading a result on a GPU makes the CPU wait for all queued work. So each step only notes, on the
device, which fields are finite. The notes are read at once on a CPU, and elsewhere every few steps
and at the end of the forecast. Either way the error names the first step that went wrong.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from xdef._core.errors import InputError

_NOTES_BETWEEN_READINGS = 128  # on a device other than the CPU


class DivergedError(InputError):
    """A member became NaN or infinite."""


class FiniteCheck:
    """The unread notes of one batch.

    Points that are NaN in the ``initial`` states, like sea temperature over land, may stay so.
    """

    def __init__(self, initial: Tensor | None = None) -> None:
        self._masks = {}
        if initial is not None:
            masked = torch.nonzero(~initial.sum((0, 2, 3)).isfinite()).flatten().tolist()
            self._masks = {channel: ~initial[:, channel].isfinite() for channel in masked}
        self._notes: list[tuple[Tensor, Callable[[int, int], str]]] = []

    def note(self, states: Tensor, message: Callable[[int, int], str], masked: bool) -> None:
        """Note whether ``states`` are finite. ``message`` takes a batch's row and a channel."""
        sums = states.sum((2, 3))  # cheaper than a test of each value
        for channel, mask in self._masks.items() if masked else ():
            if mask.device != states.device:
                mask = self._masks[channel] = mask.to(states.device)
            sums[:, channel] = states[:, channel].masked_fill(mask, 0).sum((1, 2))
        self._notes.append((sums.isfinite(), message))
        if states.device.type == "cpu" or len(self._notes) >= _NOTES_BETWEEN_READINGS:
            self.verify()

    def verify(self) -> None:
        """Raise `DivergedError` for the first note of a field that was not finite."""
        notes, self._notes = self._notes, []
        for finite, message in notes:
            if not (finite.is_meta or finite.all()):
                raise DivergedError(message(*torch.nonzero(~finite)[0].tolist()))
