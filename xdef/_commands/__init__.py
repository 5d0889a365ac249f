"""The ``xdef`` command. Each subcommand imports its work when it runs, so that help is quick."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from xdef._commands import copy, demo, export, forecast, info, plot, train, verify
from xdef._core.errors import XdefError, one_line
from xdef._core.signals import Terminated
from xdef._core.version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="xdef", description="Calibrated ensembles from neural weather models.")
    root.add_argument("--version", action="version", version=f"xdef {__version__}")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, forecast, verify, plot, train, info, copy, export):
        module.register(commands)
    return root


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(argv))
    run = options.pop("run")
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a batch job's locale may be ASCII

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"xdef: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            run(**options)
    except (XdefError, OSError) as error:
        print(f"xdef: error: {error}", file=sys.stderr)
        return 1
    except MemoryError as error:
        print(f"xdef: error: Out of memory: {one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _stopped("interrupted", 130)
    except Terminated:
        return _stopped("terminated", 143)
    return 0


def _stopped(how: str, status: int) -> int:
    if os.environ.get("RANK", "0") == "0":  # once for all of torchrun's processes
        print(f"xdef: {how}. The same command resumes a store or a training.", file=sys.stderr)
    return status
