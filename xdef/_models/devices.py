"""Where the networks run."""

import torch

from xdef._core.errors import InputError, one_line


def choose_device(device: str | torch.device | None) -> torch.device:
    """``device``, or else this process's GPU where it has one."""
    if device is None:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"Cannot use the device {device!r}: {one_line(error)}") from error
