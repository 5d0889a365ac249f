"""``xdef score``, ``xdef compare`` and ``xdef sweep``, which print scores and may save them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xdef._commands.arguments import SOURCE_HELP, add_ensemble_flags, command, resolved
from xdef._core.errors import ExistsError, InputError
from xdef._core.files import local_path, replacing

if TYPE_CHECKING:
    import xarray as xr


def register(commands: Any) -> None:
    """Add the three commands and their flags to the parser."""
    add = command(commands, score).add_argument
    add("forecast", nargs="*", metavar="FORECAST", help=f"a forecast, as {SOURCE_HELP}")
    _add_scoring_flags(add, "all")
    add("--confidence", type=float, metavar="P", help="add intervals of this level, such as 0.9")

    add = command(commands, compare).add_argument
    add("forecast", metavar="FORECAST")
    add("other", metavar="OTHER", help="another forecast, persistence or climatology")
    _add_scoring_flags(add, "fair_crps and rmse")
    add("--confidence", type=float, metavar="P", help="the intervals' level (default: 0.9)")
    add("--block", metavar="DURATION", help="how long errors stay correlated, such as 5D")
    add("--seed", type=int, metavar="N", help="the seed of the bootstrap")

    parser = command(commands, sweep)
    add = parser.add_argument
    add("data", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add_ensemble_flags(parser)
    add("--guidance", nargs="+", type=float, metavar="W", help="default: 0.3 0.5 0.7 1")
    add("--walks", nargs="+", type=int, metavar="K", help="default: 1 3 7")
    add("--leads", nargs="+", metavar="LEAD", help="default: 60h 120h 180h 234h")
    add("--out", metavar="SCORES.nc", help="also save the scores, as netCDF or CSV")


def _add_scoring_flags(add: Callable[..., object], default_metrics: str) -> None:
    truth_help = f"{SOURCE_HELP}, or CSV files of stations"
    add("--truth", nargs="+", required=True, metavar="SOURCE", help=truth_help)
    add("--metrics", nargs="+", metavar="NAME", help=f"such as crps (default: {default_metrics})")
    add("--variables", nargs="+", metavar="NAME", help="variables to score (default: all)")
    add("--region", nargs="+", action="extend", metavar="NAME", help="tropics, europe, arctic, ...")
    add("--climatology", metavar="SOURCE", help="for the anomaly correlation, or as a baseline")
    for side in ("above", "below"):
        add(f"--{side}", nargs="+", metavar="X", help="thresholds in the data's units, or a file")
    add("--derive", nargs="+", metavar="NAME", help="score wind_speed, thickness or anomaly")
    add("--aggregate", nargs=2, metavar=("PERIOD", "METHOD"), help="score windows, as in 24h sum")
    add("--out", metavar="SCORES.nc", help="also save the scores, as netCDF or CSV")


def score(forecast: Sequence[str] = (), out: str | None = None, **options: Any) -> None:
    """Score a forecast against the truth."""
    from xdef._verification.tables import score_table

    if not forecast and len(options.get("region", ())) > 1:  # as in: --region tropics FORECAST
        forecast = [options["region"].pop()]
    if not forecast:
        raise InputError("Name the forecast to score, before the flags.")
    path = _new_file(out)
    scores = _open_and_process(list(forecast), options).defens.score(**options)
    print(score_table(scores))
    _save(scores, path)


def compare(forecast: str, other: str, out: str | None = None, **options: Any) -> None:
    """Divide a forecast's scores by another's, with confidence intervals."""
    from xdef._verification.tables import score_table

    path = _new_file(out)
    ratios = _open_and_process([forecast], options).defens.compare(other, **options)
    print(score_table(ratios))
    _save(ratios, path)


def _open_and_process(sources: list[str], options: dict[str, Any]) -> "xr.Dataset":
    """Open a forecast, and derive, select and aggregate as the flags ask.

    Those flags are removed from ``options``, which then holds the arguments of ``score``.
    """
    from xdef._conventions.forecasts import Forecast
    from xdef._io.forecasts import open_forecast

    if len(options.get("region", ())) == 1:
        options["region"] = options["region"][0]
    for side in {"above", "below"} & set(options):
        options[side] = _thresholds(side, options[side])
    forecast, quantities = open_forecast(sources), options.pop("derive", [])
    if physical := [name for name in quantities if name != "anomaly"]:
        forecast = forecast.defens.derive(physical)
    if "variables" in options:
        forecast = Forecast.of(forecast).select(options.pop("variables")).ds
    if "aggregate" in options:
        forecast = forecast.defens.aggregate(*options.pop("aggregate"))
    if "anomaly" in quantities:
        forecast = forecast.defens.derive("anomaly", climatology=options.get("climatology"))
    return forecast


def _thresholds(side: str, words: list[str]) -> "float | list[float] | xr.Dataset":
    """Read ``--above`` or ``--below``: numbers, or one file with thresholds for each variable."""
    from xdef._io.sources import open_dataset

    try:
        numbers = [float(word) for word in words]
    except ValueError:
        if len(words) > 1:
            raise InputError(
                f"--{side} takes numbers or one file, not {' '.join(words)}."
            ) from None
        return open_dataset(words[0])
    return numbers if len(numbers) > 1 else numbers[0]


def sweep(out: str | None = None, **options: Any) -> None:
    """Print the paper's tables: scores over guidance and walks."""
    from xdef import _sweep
    from xdef._verification.tables import paper_table

    path = _new_file(out)
    scores = _sweep.sweep(**resolved(options))
    print(paper_table(scores))
    _save(scores, path)


def _new_file(out: str | None) -> Path | None:
    """Check ``--out`` before the work begins: it must be a local path that does not exist."""
    path = None if out is None else local_path(out, "--out")
    if path is not None and path.exists():
        raise ExistsError(f"{path} exists. Remove it, or choose another path.")
    return path


def _save(scores: "xr.Dataset", out: Path | None) -> None:
    from xdef._io.cf import with_metadata

    if out is not None:
        with replacing(out) as scratch:
            if out.suffix.lower() == ".csv":
                scores.to_dataframe().to_csv(scratch)
            else:
                with_metadata(scores, scores.attrs.get("title", "Scores")).to_netcdf(scratch)
