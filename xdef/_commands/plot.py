"""``xdef plot``."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xdef._commands.arguments import SOURCE_HELP, command
from xdef._core.errors import InputError, unknown, whole_number

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

_STILLS = (".png", ".pdf", ".svg", ".jpg")


def register(commands: Any) -> None:
    parser = command(commands, plot)
    add = parser.add_argument
    add("source", nargs="+", metavar="FORECAST|MODEL", help="anyone's forecast, or a model")
    add(
        "--kind",
        help="summary (the default), snapshots, stamps, spaghetti, probability, exceedance, "
        "animation, plume, meteogram, domain_average, member_rmse, scores, spread_skill, "
        "rank_histogram, reliability, roc or scorecard",
    )
    out_help = ".png, .pdf or .svg, or .gif for an animation"
    add("--out", type=Path, required=True, metavar="FIGURE", help=out_help)

    add = parser.add_argument_group("what to draw").add_argument
    add("--variable", help="such as z500 or temperature (default: the first)")
    add("--variables", nargs="+", metavar="NAME", help="of a meteogram or a scorecard")
    add("--level", type=float, metavar="HPA")
    add("--lead", help="such as 120h (default: the last, or all where they are pooled)")
    add("--init", metavar="TIME", help="of several (default: the first)")
    add("--truth", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add("--latitude", type=float, help="of a plume or a meteogram")
    add("--longitude", type=float, help="of a plume or a meteogram")
    add("--threshold", type=float, help="of spaghetti or exceedance, in the data's units")
    for side in ("above", "below"):
        add(f"--{side}", type=float, metavar="X", help="an event, in the data's units")
    add("--panels", nargs="+", metavar="NAME", help="of a summary: mean, truth, error or spread")
    add("--other", metavar="FORECAST", help="of a scorecard. Or persistence, or climatology")
    add("--metrics", nargs="+", metavar="NAME", help="of a scorecard")
    area = parser.add_mutually_exclusive_group().add_argument
    area("--region", metavar="NAME", help="europe, north_america, tropics, ...")
    area("--box", nargs=4, type=float, metavar=("WEST", "EAST", "SOUTH", "NORTH"))

    add = parser.add_argument_group("how to draw it").add_argument
    add("--units", help="such as K or inch (default: the usual ones of the field)")
    add("--projection", metavar="NAME", help="cartopy's, such as Robinson or NorthPolarStereo")
    add("--cmap", metavar="NAME", help="a colour map of matplotlib's")
    add("--levels", nargs="+", type=float, metavar="X", help="of the colours, in the map's units")
    add("--vmin", type=float, metavar="X")
    add("--vmax", type=float, metavar="X")
    add("--cells", action="store_true", help="fill the grid's cells, and not contours")
    add("--title")
    add("--dpi", type=int, metavar="N", help="default: 150, and 100 for an animation")


def plot(source: list[str], out: Path, dpi: int | None = None, **options: Any) -> None:
    """Draw a forecast, or a model's training and calibration."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib.figure import Figure

    suffixes = (".gif",) if options.get("kind") == "animation" else _STILLS
    if (suffix := out.suffix.lower()) not in suffixes:
        raise InputError(f"--out must end in {' or '.join(suffixes)} here, not {out.name!r}.")
    dpi = dpi if dpi is None else whole_number("--dpi", dpi, least=10, most=2400)
    is_model = len(source) == 1 and _is_model(source[0])
    drawn = _of_model(source[0], options) if is_model else _of_forecast(source, **options)
    out.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(drawn, Figure):
        drawn.savefig(out, dpi=dpi or 150, format=suffix[1:])
    else:
        drawn.save(out, writer="pillow", dpi=dpi)
    print(out)


def _is_model(source: str) -> bool:
    """Told without torch, which takes seconds to import and is not needed for a forecast."""
    packaged = Path(__file__).parents[1] / "pretrained" / source
    marks = ("config.json", ".training", "*.safetensors")
    return any(
        any(each.glob(mark)) for each in (Path(source).expanduser(), packaged) for mark in marks
    )


def _of_forecast(
    source: list[str], kind: str = "summary", box: list[float] | None = None, **options: Any
) -> "Figure | FuncAnimation":
    from xdef._io.forecasts import open_forecast
    from xdef._plots import KINDS, Plots

    if (kind := kind.replace("-", "_")) not in KINDS:
        raise unknown("kind of plot", kind, KINDS)
    if box is not None:
        options["region"] = {"longitude": box[:2], "latitude": box[2:]}
    if kind in ("meteogram", "scorecard") and "variable" in options:
        options["variables"] = [*options.get("variables", []), options.pop("variable")]
    if kind in ("reliability", "roc"):
        options.setdefault("variable", None)
    draw = getattr(Plots(open_forecast(source)), kind)
    try:
        inspect.signature(draw).bind(**options)
    except TypeError as error:
        raise InputError(f"The flags do not fit {kind}: {error}.") from error
    return draw(**options)


def _of_model(source: str, options: dict[str, Any]) -> "Figure":
    from xdef._model import history_of, load_model
    from xdef._models.folder import is_unfinished
    from xdef._plots.page import Style
    from xdef._plots.skill import training

    if stray := sorted(set(options) - {"title"}):
        raise InputError(f"{source} is a model, whose figure takes no --{stray[0]}.")
    folder = Path(source).expanduser()
    ratios = None if is_unfinished(folder) else load_model(source).spread_skill
    return training(folder.resolve().name, history_of(source), ratios, Style(**options))
