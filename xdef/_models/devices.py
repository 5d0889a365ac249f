"""Where the networks run, and on how many threads."""

import contextlib
from collections.abc import Iterator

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


@contextlib.contextmanager
def threads(count: int, afterwards: int) -> Iterator[None]:
    """Limit torch in this thread.

    A new thread inherits the last count set in any, so it cannot read the one to go back to.
    """
    torch.get_num_threads()  # settles a new thread's count, which would later overwrite ours
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(afterwards)
