"""``xdef copy`` and ``xdef export``, which write data and forecasts in another format."""

from typing import Any

from xdef._commands.arguments import SOURCE_HELP, add_quiet_flag, command
from xdef._core.errors import InputError
from xdef._core.files import local_path


def register(commands: Any) -> None:
    parser = command(commands, copy)
    add = parser.add_argument
    add("source", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add("--out", required=True, metavar="DATA.zarr")
    add("--period", default=None, metavar="START/END", help="or START/END/STRIDE, such as 12h")
    selection = parser.add_mutually_exclusive_group()
    selection.add_argument("--variables", nargs="+", default=None, metavar="NAME")
    selection.add_argument("--preset", help="copy only what training with this preset reads")
    add("--overwrite", action="store_true", default=False, help="replace a copy at --out")
    add_quiet_flag(parser)

    parser = command(commands, export)
    add = parser.add_argument
    add("forecast", metavar="FORECAST", help="a forecast, from xdef or anyone")
    add("--out", required=True, metavar="PATH", help="a folder, or a .grib2 file")
    add(
        "--packing",
        choices=("simple", "ieee"),
        help="for GRIB: simple (the default) rounds to 24 bits, and ieee keeps every bit",
    )
    add("--overwrite", action="store_true", default=False, help="replace an export at --out")
    add_quiet_flag(parser)


def copy(source: list[str], out: str, preset: str | None = None, **options: Any) -> None:
    """Copy a period and variables to a local zarr store. The same command resumes it."""
    from xdef._io import copy as copying

    if preset is not None:
        from xdef._training.settings import resolve

        options |= {"variables": resolve(None, preset=preset).variables, "for_training": True}
    copying.copy(source, local_path(out, "--out"), **options)
    print(f"{out}: complete")


def export(forecast: str, out: str, **options: Any) -> None:
    """Write a forecast as netCDF files that cdo opens, one for each member, or as GRIB 2."""
    from xdef._io.forecasts import open_forecast
    from xdef._io.stores import format_named

    path = local_path(out, "--out")
    is_grib = format_named(path) == "grib"
    if "packing" in options and not is_grib:
        raise InputError("--packing is for GRIB, so end --out in .grib2.")
    methods = open_forecast(forecast).defens
    (methods.to_grib if is_grib else methods.to_cdo)(path, **options)
    print(f"{out}: complete")
