"""``xdef copy``."""

from pathlib import Path
from typing import Any

from xdef._commands.arguments import SOURCE_HELP, add_quiet_flag, command


def register(commands: Any) -> None:
    parser = command(commands, copy)
    add = parser.add_argument
    add("source", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add("--out", required=True, type=Path, metavar="DATA.zarr")
    add("--period", default=None, metavar="START/END", help="or START/END/STRIDE, such as 12h")
    chosen = parser.add_mutually_exclusive_group()
    chosen.add_argument("--variables", nargs="+", default=None, metavar="NAME")
    chosen.add_argument("--preset", help="only what training with it reads, such as paper")
    add("--overwrite", action="store_true", default=False, help="replace a copy at --out")
    add_quiet_flag(parser)


def copy(source: list[str], out: Path, preset: str | None = None, **options: Any) -> None:
    """Copy a period and variables to a local zarr store. The same command resumes it."""
    from xdef._io import copy as copying

    if preset is not None:
        from xdef._training.settings import resolve

        options |= {"variables": resolve(None, preset=preset).variables, "for_training": True}
    copying.copy(source, out.expanduser(), **options)
    print(f"{out}: complete")
