"""Handles Ctrl-C and SIGTERM so that a long job stops cleanly and can be resumed.

A batch system such as Slurm sends SIGTERM some seconds before it kills a job. By default Python
ends at once on SIGTERM, without running any ``finally`` block.
"""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import TypeAlias

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
Handler: TypeAlias = Callable[[int, FrameType | None], object]


class Terminated(SystemExit):
    """SIGTERM as an exception. Left uncaught, it ends Python with the shell's status for it."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Make SIGTERM raise `Terminated` within the block, unless the program has its own handler."""

    def terminate(number: int, frame: FrameType | None) -> None:
        # Slurm and torchrun each send one, and the second must not interrupt the clean-up.
        if not isinstance(sys.exception(), Terminated):
            raise Terminated

    unhandled = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    with _handling(signal.SIGTERM, terminate) if unhandled else contextlib.nullcontext():
        yield


class DeferredSignals:
    """Holds back Ctrl-C and SIGTERM until a safe moment. A second Ctrl-C takes effect at once.

    Attributes:
        pending: The signals that have arrived, and have not reached their handlers yet.
    """

    def __init__(self) -> None:
        self.pending: set[int] = set()
        self._handlers: dict[int, Handler] = {
            number: handler
            for number in STOP_SIGNALS
            if callable(handler := signal.getsignal(number))
        }

    @contextlib.contextmanager
    def deferring(self) -> Iterator[None]:
        """Defer the signals within the block, and deliver any that is pending at its end."""
        try:
            with contextlib.ExitStack() as stack:
                for number in self._handlers:
                    stack.enter_context(_handling(number, self._defer))
                yield
        finally:
            if self.pending:
                self.deliver(max(self.pending))

    def deliver(self, number: int) -> None:
        """Call the signal's original handler, which usually raises an exception."""
        self.pending.clear()
        if number in self._handlers:
            self._handlers[number](number, None)

    def _defer(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in self.pending:
            self.deliver(number)
        else:
            self.pending.add(number)


@contextlib.contextmanager
def _handling(number: int, handler: Handler) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # only it receives signals
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)
