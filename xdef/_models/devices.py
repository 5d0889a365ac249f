"""Chooses the torch device on which the networks run."""

from typing import TypeAlias

import torch

from xdef._core.errors import InputError, one_line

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


def _unusable(device: Device | None, error: Exception) -> InputError:
    return InputError(f"Cannot use the device {device!r}: {one_line(error)}")
