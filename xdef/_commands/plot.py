"""``xdef plot``: saves a figure of a forecast, or of a model's training, to a file.

The flags are passed as keywords to the method of ``fc.defens.plot`` that ``--kind`` names.
"""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xdef._commands.arguments import SOURCE_HELP, command
from xdef._core.errors import InputError, unknown, whole_number
from xdef._core.files import local_path

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure

_IMAGE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def register(commands: Any) -> None:
    """Add ``xdef plot`` and its flags to the command line."""
    parser = command(commands, plot)
    add = parser.add_argument
    add("source", nargs="+", metavar="FORECAST|MODEL", help="anyone's forecast, or a model")
    add(
        "--kind",
        help="summary (the default), snapshots, stamps, scenarios, quantiles, spaghetti, "
        "probability, exceedance, animation, plume, meteogram, domain_average, member_rmse, "
        "scores, spread_skill, rank_histogram, reliability, roc or scorecard",
    )
    out_help = ".png, .pdf or .svg, or .gif for an animation"
    add("--out", type=Path, required=True, metavar="FIGURE", help=out_help)

    add = parser.add_argument_group("what to draw").add_argument
    add("--variable", help="such as z500 or temperature (default: the first)")
    add(
        "--variables", nargs="+", metavar="NAME", help="the variables of a meteogram or a scorecard"
    )
    add("--level", type=float, metavar="HPA", help="the pressure level, if there are several")
    add("--lead", help="such as 120h (default: the last, or all where they are pooled)")
    add(
        "--init", metavar="TIME", help="the initial time, if there are several (default: the first)"
    )
    add("--truth", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add("--latitude", type=float, help="the place of a plume or a meteogram")
    add("--longitude", type=float, help="the place of a plume or a meteogram")
    add("--threshold", type=float, help="for spaghetti or exceedance, in the data's units")
    for side in ("above", "below"):
        add(f"--{side}", type=float, metavar="X", help="an event's threshold, in the data's units")
    add("--panels", nargs="+", metavar="NAME", help="for a summary: mean, truth, error or spread")
    add(
        "--other",
        metavar="FORECAST",
        help="for a scorecard: a forecast, persistence or climatology",
    )
    add("--scenarios", type=int, metavar="N", help="how many scenarios to draw (default: 3)")
    add("--quantiles", nargs="+", type=float, metavar="Q", help="default: 0.1 0.5 0.9")
    add("--metrics", nargs="+", metavar="NAME", help="the metrics of a scorecard")
    area = parser.add_mutually_exclusive_group().add_argument
    area("--region", metavar="NAME", help="europe, north_america, tropics, ...")
    area("--box", nargs=4, type=float, metavar=("WEST", "EAST", "SOUTH", "NORTH"))

    add = parser.add_argument_group("how to draw it").add_argument
    add("--units", help="such as K or inch (default: the usual ones of the field)")
    add("--projection", metavar="NAME", help="cartopy's, such as Robinson or NorthPolarStereo")
    add("--cmap", metavar="NAME", help="a colour map of matplotlib's")
    add("--levels", nargs="+", type=float, metavar="X", help="contour levels, in the map's units")
    add("--vmin", type=float, metavar="X", help="the bottom of the colour scale")
    add("--vmax", type=float, metavar="X", help="the top of the colour scale")
    add("--cells", action="store_true", help="fill the grid cells instead of smooth contours")
    add("--title", help="replaces the default title")
    add("--dpi", type=int, metavar="N", help="default: 150, and 100 for an animation")


def plot(source: list[str], out: Path, dpi: int | None = None, **options: Any) -> None:
    """Draw a forecast, or a model's training and calibration."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib.figure import Figure

    out = local_path(out, "--out")
    suffixes = (".gif",) if options.get("kind") == "animation" else _IMAGE_SUFFIXES
    if (suffix := out.suffix.lower()) not in suffixes:
        raise InputError(f"--out must end in {' or '.join(suffixes)} here, not {out.name!r}.")
    dpi = dpi if dpi is None else whole_number("--dpi", dpi, least=10, most=2400)
    is_model = len(source) == 1 and _is_model(source[0])
    figure = _draw_model(source[0], options) if is_model else _draw_forecast(source, **options)
    out.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(figure, Figure):
        figure.savefig(out, dpi=dpi or 150, format=suffix[1:])
    else:
        figure.save(out, writer="pillow", dpi=dpi)
    print(out)


def _is_model(source: str) -> bool:
    """Tell a model from a forecast by its files, without the slow import of torch."""
    packaged = Path(__file__).parents[1] / "pretrained" / source
    patterns = ("config.json", ".training", "*.safetensors")
    return any(
        any(each.glob(pattern))
        for each in (Path(source).expanduser(), packaged)
        for pattern in patterns
    )


def _draw_forecast(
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
    if kind == "scenarios":
        options["n"] = options.pop("scenarios", 3)
    if kind in ("reliability", "roc"):
        options.setdefault("variable", None)
    draw = getattr(Plots(open_forecast(source)), kind)
    try:
        inspect.signature(draw).bind(**options)
    except TypeError as error:
        raise InputError(f"The flags do not fit {kind}: {error}.") from error
    return draw(**options)


def _draw_model(source: str, options: dict[str, Any]) -> "Figure":
    from xdef._model import history_of, load_model
    from xdef._models.folder import is_unfinished
    from xdef._plots.page import Style
    from xdef._plots.skill import training

    if unusable := sorted(set(options) - {"title"}):
        raise InputError(f"{source} is a model, whose figure takes no --{unusable[0]}.")
    folder = Path(source).expanduser()
    spread_skill = None if is_unfinished(folder) else load_model(source).spread_skill
    return training(folder.resolve().name, history_of(source), spread_skill, Style(**options))
