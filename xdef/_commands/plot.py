"""``xdef plot``."""

import inspect
from pathlib import Path
from typing import Any

from xdef._commands.arguments import SOURCE_HELP, command
from xdef._core.errors import InputError, unknown


def register(commands: Any) -> None:
    add = command(commands, plot).add_argument
    add("forecast", metavar="FORECAST")
    add(
        "--kind",
        help="summary, snapshots, stamps, member_rmse, domain_average, scores, spread_skill, "
        "rank_histogram, plume, spaghetti, exceedance or animation (default: summary)",
    )
    add("--variable", help="such as z500 or temperature (default: the first)")
    add("--level", type=float, metavar="HPA")
    add("--lead", help="such as 120h (default: the last)")
    add("--init", metavar="TIME", help="of several (default: the first)")
    add("--truth", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add("--latitude", type=float, help="of a plume")
    add("--longitude", type=float, help="of a plume")
    add("--threshold", type=float, help="of spaghetti or exceedance")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FIGURE",
        help=".png, .pdf or .svg, or .gif for an animation",
    )


def plot(forecast: str, out: Path, kind: str = "summary", **options: Any) -> None:
    """Draw a forecast."""
    import matplotlib

    matplotlib.use("Agg")
    from xdef._data.reading.sources import open_dataset
    from xdef._plots import KINDS

    if (kind := kind.replace("-", "_")) not in KINDS:
        raise unknown("kind of plot", kind, KINDS)
    suffixes = (".gif",) if kind == "animation" else (".png", ".pdf", ".svg", ".jpg")
    if out.suffix not in suffixes:
        raise InputError(f"--out must end in {' or '.join(suffixes)} for {kind}, not {out.name!r}.")
    draw = getattr(open_dataset(forecast).defens.plot, kind)
    try:
        inspect.signature(draw).bind(**options)
    except TypeError as error:
        raise InputError(f"The flags do not fit {kind}: {error}.") from error
    figure = draw(**options)
    out.parent.mkdir(parents=True, exist_ok=True)
    if kind == "animation":
        figure.save(out, writer="pillow")
    else:
        figure.savefig(out, dpi=150)
    print(out)
