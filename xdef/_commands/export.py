"""``xdef export``."""

from pathlib import Path
from typing import Any

from xdef._commands.arguments import add_quiet_flag, command


def register(commands: Any) -> None:
    parser = command(commands, export)
    add = parser.add_argument
    add("forecast", metavar="FORECAST", help="an ensemble, from xdef or anyone")
    add("--out", required=True, type=Path, metavar="PATH", help="a folder, or a .grib2 file")
    add("--overwrite", action="store_true", default=False, help="replace an export at --out")
    add_quiet_flag(parser)


def export(forecast: str, out: Path, overwrite: bool, progress: bool) -> None:
    """Write a forecast as netCDF files that cdo opens, one for each member, or as GRIB 2."""
    from xdef._io.forecasts import open_forecast
    from xdef._io.stores import format_named

    methods = open_forecast(forecast).defens
    write = methods.to_grib if format_named(out) == "grib" else methods.to_cdo
    write(out, overwrite=overwrite, progress=progress)
    print(f"{out}: complete")
