"""The ``xdef`` command: builds its parser, runs a subcommand, and reports errors in one line.

Each module of this package has a ``register`` function that adds its subcommands. A subcommand
imports its implementation only when it runs, so that ``--help`` is quick.
"""

import argparse
import io
import os
import select
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from xdef._commands import convert, demo, forecast, info, plot, train, verify
from xdef._core.errors import XdefError, one_line
from xdef._core.signals import Terminated
from xdef._core.version import __version__


class _Parser(argparse.ArgumentParser):
    """A parser that reports a wrong argument in one line, without the whole usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="xdef", description="Calibrated ensembles from neural weather models.")
    root.add_argument("--version", action="version", version=f"xdef {__version__}")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, forecast, verify, plot, train, info, convert):
        module.register(commands)
    return root


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line ``argv``, by default this process's, and return the exit status."""
    try:
        try:
            return _run(argv)
        finally:
            sys.stdout.flush()  # now and not at exit, so that a closed pipe is caught below
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain when it flushes at exit.
        for stream in _closed_streams():
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        return 141  # as the shell gives for SIGPIPE


def _run(argv: Sequence[str] | None) -> int:
    options = vars(parser().parse_args(argv))
    run = options.pop("run")
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a batch job's locale may be ASCII

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        print(f"xdef: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            run(**options)
    except (XdefError, OSError) as error:
        if isinstance(error, BrokenPipeError) and _closed_streams():  # and not a lost connection
            raise
        print(f"xdef: error: {error}", file=sys.stderr)
        return 1
    except MemoryError as error:
        print(f"xdef: error: Out of memory: {one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _report_stop("interrupted", 130)
    except Terminated:
        return _report_stop("terminated", 143)
    return 0


def _closed_streams() -> list[int]:
    """Return the file descriptors, of standard output and error, whose reader has gone."""
    if not hasattr(select, "poll"):  # Windows
        return [1]
    poll = select.poll()
    for descriptor in (1, 2):
        poll.register(descriptor, select.POLLERR | select.POLLHUP)
    return [descriptor for descriptor, _ in poll.poll(0)]


def _report_stop(how: str, status: int) -> int:
    if os.environ.get("RANK", "0") == "0":  # once for all of torchrun's processes
        print(f"xdef: {how}. The same command resumes a store or a training.", file=sys.stderr)
    return status
