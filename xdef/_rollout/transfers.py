"""Keeps copies from the CPU to a GPU out of the rollout's steps.

Each such copy makes the CPU wait for the GPU, which then idles until the CPU has queued more work.
So what never changes, such as an index or the orography, is uploaded once, as a `DeviceConstant`.
What changes only with time, such as sunlight, is uploaded for many steps at once, as a
`DeviceSeries`. Neither is pickled with its uploads.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xdef._conventions.times import Time
from xdef._core.remap import Reordering

# One upload of a series holds at most this many times, and this many bytes.
_TIMES_PER_UPLOAD, _BYTES_PER_UPLOAD = 64, 2**28


class DeviceConstant:
    """A tensor that is copied to each device only once."""

    def __init__(self, values: Tensor) -> None:
        self._values = values
        self._copies: dict[torch.device, Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copies": {}}

    def on(self, device: torch.device) -> Tensor:
        """Return the tensor on ``device``. It is shared, and must not be changed."""
        if device not in self._copies:
            self._copies[device] = self._values.to(device)
        return self._copies[device]


class DeviceSeries:
    """Fields that depend only on the valid time, and are uploaded ahead of the rollout."""

    def __init__(self) -> None:
        self._uploaded: dict[tuple[Time, torch.device], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_uploaded": {}}

    def at(
        self,
        time: Time,
        device: torch.device,
        compute: Callable[[Time], np.ndarray],
        later_times: Iterable[Time],
    ) -> Tensor:
        """Return ``compute(time)`` on ``device``. It is shared, and must not be changed.

        If that takes an upload, the first of ``later_times`` go with it.
        """
        if device.type == "cpu":
            return torch.from_numpy(compute(time))
        if (values := self._uploaded.get((time, device))) is not None:
            return values
        first = compute(time)
        count = min(_TIMES_PER_UPLOAD, max(1, _BYTES_PER_UPLOAD // first.nbytes))
        times = [time, *itertools.islice(later_times, count - 1)]
        upload = torch.from_numpy(np.stack([first, *map(compute, times[1:])])).to(device)
        # The previous upload stays, since a forecaster with a history still reads its last times.
        previous = list(self._uploaded.items())[-count:]
        self._uploaded = dict([*previous, *zip(((t, device) for t in times), upload, strict=True)])
        return upload[0]


class TensorSelection:
    """Takes some positions along some axes of a tensor, with no copy where a slice will do.

    Args:
        positions: The positions to take, by axis.
    """

    def __init__(self, positions: dict[int, Sequence[int] | np.ndarray]) -> None:
        self._runs: dict[int, tuple[int, int]] = {}
        self._indices: dict[int, DeviceConstant] = {}
        for axis, index in positions.items():
            if (np.diff(index) == 1).all():
                self._runs[axis] = int(index[0]), len(index)
            else:
                self._indices[axis] = DeviceConstant(torch.tensor(np.asarray(index).tolist()))

    @classmethod
    def of_planes(cls, reordering: Reordering) -> "TensorSelection":
        """Return the selection that applies ``reordering`` to the last two axes."""
        return cls({-2: reordering.rows, -1: reordering.columns})

    def __call__(self, tensor: Tensor) -> Tensor:
        for axis, (start, length) in self._runs.items():
            if length < tensor.shape[axis]:
                tensor = tensor.narrow(axis, start, length)
        for axis, index in self._indices.items():
            tensor = tensor.index_select(axis, index.on(tensor.device))
        return tensor
