"""Where the networks run."""

from typing import TypeAlias

import torch

from xdef._core.errors import InputError, one_line

Device: TypeAlias = str | int | torch.device


def parse_device(device: Device | None) -> torch.device:
    """``device``, which only a worker may have, or else this process's GPU where it has one."""
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise _unusable(device, error) from error


def choose_device(device: Device | None) -> torch.device:
    """The same, for use in this process."""
    try:
        return torch.empty(0, device=parse_device(device)).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise _unusable(device, error) from error


def _unusable(device: Device | None, error: Exception) -> InputError:
    return InputError(f"Cannot use the device {device!r}: {one_line(error)}")
