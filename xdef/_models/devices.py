"""Where the networks run, and on how many threads."""

import contextlib
import ctypes
import functools
import os
import platform
from collections.abc import Iterator

import torch

from xdef._core.errors import InputError, one_line


def choose_device(device: str | torch.device | None) -> torch.device:
    """``device``, or else this process's GPU where it has one."""
    reuse_freed_memory()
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


@functools.cache
def reuse_freed_memory() -> None:
    """Stop glibc from returning each layer's buffers to the kernel, only to fault them in again.

    It keeps at most 256 MB so. Setting MALLOC_MMAP_THRESHOLD_ leaves malloc as the user tuned it.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 2**25)
        mallopt(trim_threshold, 2**28)
        mallopt(top_pad, 2**26)  # keeps a thread's emptied heap, too
