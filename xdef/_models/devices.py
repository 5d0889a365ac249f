"""Chooses the torch device on which the networks run, and keeps small data from waiting for it."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from xdef._core.errors import InputError, one_line
from xdef._core.remap import indexer

Device: TypeAlias = str | int | torch.device


def parse_device(device: Device | None) -> torch.device:
    """Interpret ``device``. The default is the GPU if this process has one, and else the CPU.

    The device is not tested, because it may exist only on the workers of a cluster.
    """
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise _unusable(device, error) from error


def choose_device(device: Device | None) -> torch.device:
    """Interpret ``device`` as `parse_device` does, and check that this process can use it."""
    try:
        return torch.empty(0, device=parse_device(device)).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise _unusable(device, error) from error


def small_tensor(values: np.ndarray, device: torch.device) -> Tensor:
    """Put a few float32 ``values`` on ``device`` without a copy from the CPU.

    A copy would wait for all the work that a GPU has queued. A fill is only queued behind it.
    """
    if device.type == "cpu":
        return torch.from_numpy(values)
    scalars = [torch.full((), value, device=device) for value in values.ravel().tolist()]
    return torch.stack(scalars).view(values.shape)


def device_index(positions: Sequence[int], device: torch.device) -> slice | Tensor:
    """Turn ``positions`` into an index that is not copied to ``device`` at each use."""
    index = indexer(positions)
    if isinstance(index, slice) and index.step > 0:
        return index
    return torch.tensor(positions, dtype=torch.int64, device=device)


def _unusable(device: Device | None, error: Exception) -> InputError:
    return InputError(f"Cannot use the device {device!r}: {one_line(error)}")
