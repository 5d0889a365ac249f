"""Ctrl-C and SIGTERM, which a batch system sends some seconds before it kills."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import NoReturn


class Terminated(SystemExit):
    """SIGTERM as an exception. Left uncaught, it ends Python with the shell's status for it."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """SIGTERM raises `Terminated`, so that files are left whole. A program's own handler stays."""

    def terminate(number: int, frame: FrameType | None) -> NoReturn:
        # Slurm and torchrun each send one, and the second must not cut the clearing up short.
        signal.signal(number, signal.SIG_IGN)
        raise Terminated

    unhandled = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    with _handling(signal.SIGTERM, terminate) if unhandled else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def _handling(number: int, handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)
