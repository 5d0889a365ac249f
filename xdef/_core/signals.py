"""Ctrl-C and SIGTERM, which a batch system sends some seconds before it kills."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import TypeAlias

STOPS = (signal.SIGINT, signal.SIGTERM)
Handler: TypeAlias = Callable[[int, FrameType | None], object]


class Terminated(SystemExit):
    """SIGTERM as an exception. Left uncaught, it ends Python with the shell's status for it."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """SIGTERM raises `Terminated`, so that files are left whole. A program's own handler stays."""

    def terminate(number: int, frame: FrameType | None) -> None:
        # Slurm and torchrun each send one, and the second must not cut the clearing up short.
        if not isinstance(sys.exception(), Terminated):
            raise Terminated

    unhandled = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    with _handling(signal.SIGTERM, terminate) if unhandled else contextlib.nullcontext():
        yield


class HeldSignals:
    """Stops that wait for a safe moment to reach their handlers. A second Ctrl-C does not wait."""

    def __init__(self) -> None:
        self.waiting: set[int] = set()
        self._handlers: dict[int, Handler] = {
            number: handler for number in STOPS if callable(handler := signal.getsignal(number))
        }

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        try:
            with contextlib.ExitStack() as stack:
                for number in self._handlers:
                    stack.enter_context(_handling(number, self._hold))
                yield
        finally:
            if self.waiting:
                self.deliver(max(self.waiting))

    def deliver(self, number: int) -> None:
        """Call the signal's own handler, which as a rule raises."""
        self.waiting.clear()
        if number in self._handlers:
            self._handlers[number](number, None)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in self.waiting:
            self.deliver(number)
        else:
            self.waiting.add(number)


@contextlib.contextmanager
def _handling(number: int, handler: Handler) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)
