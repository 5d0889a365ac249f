"""Flags that several commands share, and their values."""

import argparse
import importlib
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from xdef._core.errors import InputError, MissingExtraError, one_line

SOURCE_HELP = "catalog entries, files, folders, globs or URLs"


def command(commands: Any, run: Callable[..., None]) -> argparse.ArgumentParser:
    """A subcommand named and described as ``run`` is. Flags that are not given are not passed."""
    parser: argparse.ArgumentParser = commands.add_parser(
        run.__name__, help=run.__doc__, description=run.__doc__, argument_default=argparse.SUPPRESS
    )
    parser.set_defaults(run=run)
    return parser


def add_ensemble_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", help="a folder or a packaged name (default: $XDEF_MODEL, then starter)")
    add_forecaster_flag(parser)
    add("--perturber", help="diffusion (the default), paper, none, gaussian, spectral, bred, ...")
    add("--init", nargs="+", metavar="TIME", help="times, or START/END")
    add("--members", type=int, metavar="N", help="the ensemble's size (default: 16)")
    add("--variables", nargs="+", metavar="NAME", help="keep only these")
    add("--seed", type=int, metavar="N")
    add_quiet_flag(parser)


def add_forecaster_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--forecaster", metavar="MODULE:NAME", help="your own function or Forecaster"
    )


def add_quiet_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--quiet", dest="progress", action="store_false", default=True, help="show no progress"
    )


def resolved(options: dict[str, Any]) -> dict[str, Any]:
    """``options`` as the Python functions take them."""
    if len(options.get("init", ())) == 1:
        options["init"] = options["init"][0]
    if "forecaster" in options:
        options["forecaster"] = _imported(options["forecaster"])
    return options


def _imported(reference: str) -> Any:
    module, _, name = reference.rpartition(":")
    if not module or not name:
        raise InputError(f"--forecaster must be MODULE:NAME, not {reference!r}.")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).resolve().parent, Path(module).stem
    sys.path.insert(0, str(folder))  # as python -m does, and an installed script does not
    try:
        loaded = importlib.import_module(module)
    except (ImportError, TypeError) as error:
        raise MissingExtraError(
            f"Cannot import the forecaster {reference}: {one_line(error)}."
        ) from error
    try:
        return operator.attrgetter(name)(loaded)
    except AttributeError as error:
        raise InputError(f"The module {module} has no {name}.") from error
