"""``xdef train`` and ``python -m xdef.train``, the command line of `xdef.fit`."""

import os
from typing import Any

from xdef._commands.arguments import SOURCE_HELP, add_forecaster_flag, add_quiet_flag, command
from xdef._core.errors import InputError


def register(commands: Any) -> None:
    parser = command(commands, train)
    add = parser.add_argument
    add("--data", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add("--out", metavar="MODEL", help="the model's folder")
    add("--preset", help="tiny, small (the default) or paper")
    add("--train", metavar="START/END", help="the days to train on")
    add("--calibrate", metavar="START/END", help="the days to calibrate on (default: the last)")
    add("--variables", nargs="+", metavar="NAME", help="the variables to learn (default: all)")
    add("--grid", metavar="64x32", help="remap to this many longitudes by latitudes")
    add("--from", dest="start_from", metavar="MODEL", help="fine-tune this model")
    add("--calibrate-only", action="store_true", help="keep the networks of --from")
    add_forecaster_flag(parser)
    add(
        "--auxiliary", nargs="+", metavar="SOURCE", help="more data to mix in, such as a simulation"
    )
    add("--config", metavar="FILE", help="settings in TOML; flags take precedence")
    add("--cache", metavar="FOLDER", help="keep the local copy of the data here")
    add(
        "--budget", type=int, metavar="N", help="the most steps of the forecaster, over all members"
    )
    add(
        "--batch-size",
        type=int,
        metavar="N",
        help="the most members that the forecaster gets at once",
    )
    add("--seed", type=int, metavar="N")
    add("--device", help="a torch device (default: the GPU where there is one)")
    add("--overwrite", action="store_true", help="replace a model at --out")
    add_quiet_flag(parser)


def train(**options: Any) -> None:
    """Train and calibrate a model. The same command resumes it."""
    from xdef._training.fit import fit
    from xdef._training.settings import resolve

    if "out" not in options and resolve(options.get("config")).out is None:
        raise InputError("Training needs --out, or out in the config.")
    model = fit(**options)
    if os.environ.get("RANK", "0") == "0":
        print(model)
