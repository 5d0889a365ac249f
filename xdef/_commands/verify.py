"""``xdef score`` and ``xdef sweep``, which print scores and may save them."""

from pathlib import Path
from typing import Any

from xdef._commands.arguments import SOURCE_HELP, add_ensemble_flags, command, resolved
from xdef._core.errors import ExistsError
from xdef._core.files import replacing


def register(commands: Any) -> None:
    add = command(commands, score).add_argument
    add("forecast", metavar="FORECAST")
    add("--truth", nargs="+", required=True, metavar="SOURCE", help=SOURCE_HELP)
    add("--metrics", nargs="+", metavar="NAME", help="those to give (default: all)")
    add("--variables", nargs="+", metavar="NAME", help="those to score (default: all)")
    add("--region", help="tropics, northern_extratropics or southern_extratropics")
    add("--climatology", metavar="SOURCE", help="for the anomaly correlation")
    add("--out", type=Path, metavar="SCORES.nc", help="also save the scores, as netCDF or CSV")

    parser = command(commands, sweep)
    add = parser.add_argument
    add("data", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    add_ensemble_flags(parser)
    add("--guidance", nargs="+", type=float, metavar="W", help="default: 0.3 0.5 0.7 1")
    add("--walks", nargs="+", type=int, metavar="K", help="default: 1 3 7")
    add("--leads", nargs="+", metavar="LEAD", help="default: 60h 120h 180h 234h")
    add("--out", type=Path, metavar="SCORES.nc", help="also save the scores, as netCDF or CSV")


def score(
    forecast: str,
    truth: list[str],
    variables: list[str] | None = None,
    out: Path | None = None,
    **options: Any,
) -> None:
    """Score a forecast against the truth."""
    from xdef._data.reading.sources import open_dataset
    from xdef._verification.align import forecast_layout
    from xdef._verification.tables import score_table

    _require_free(out)
    ds = open_dataset(forecast)
    if variables is not None:
        chosen, _ = forecast_layout(ds).subset(variables)
        ds = ds[list(dict.fromkeys(field.name for field in chosen.fields))]
    scores = ds.defens.score(truth, **options)
    print(score_table(scores))
    _save(scores, out)


def sweep(out: Path | None = None, **options: Any) -> None:
    """Print the paper's tables: scores over guidance and walks."""
    from xdef import _sweep
    from xdef._verification.tables import paper_table

    _require_free(out)
    scores = _sweep.sweep(**resolved(options))
    print(paper_table(scores))
    _save(scores, out)


def _require_free(out: Path | None) -> None:
    if out is not None and out.exists():
        raise ExistsError(f"{out} exists. Remove it, or choose another path.")


def _save(scores: Any, out: Path | None) -> None:
    if out is not None:
        with replacing(out) as scratch:
            if out.suffix == ".csv":
                scores.to_dataframe().to_csv(scratch)
            else:
                scores.to_netcdf(scratch)
