"""Declares subcommands, and the flags that several of them share."""

import argparse
from collections.abc import Callable
from typing import Any

SOURCE_HELP = "catalog entries, files, folders, globs or URLs"


def command(commands: Any, run: Callable[..., None]) -> argparse.ArgumentParser:
    """Add a subcommand that calls ``run``, with that function's name and docstring.

    A flag that the user leaves out is not passed, so the Python function's default applies.
    """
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
    add("--init", nargs="+", metavar="TIME", help="times, START/END or START/END/7D")
    add("--members", type=int, metavar="N", help="the ensemble's size (default: 16)")
    add("--variables", nargs="+", metavar="NAME", help="keep only these variables")
    add("--seed", type=int, metavar="N")
    add_quiet_flag(parser)


def add_forecaster_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--forecaster", metavar="MODULE:NAME", help="your own function or Forecaster"
    )
    parser.add_argument(
        "--forcings",
        nargs="+",
        metavar="SOURCE",
        help="fields that the forecaster is given at each step",
    )


def add_quiet_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--quiet", dest="progress", action="store_false", default=True, help="show no progress"
    )


def resolved(options: dict[str, Any]) -> dict[str, Any]:
    """Unwrap a single ``--init``, which the Python functions take as one time or period."""
    if len(options.get("init", ())) == 1:
        options["init"] = options["init"][0]
    return options
