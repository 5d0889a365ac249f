"""Formats the results of `score`, `compare` and `sweep` as text, with a table for each field."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import coordinates
from xdef._core.errors import listing

_LAST_IN_TITLE = ("region", "threshold")
PAPER_METRICS = {"energy": "Energy", "crps": "CRPS", "rmse": "RMSE", "sc": "SC"}


def _by_field(scores: xr.Dataset, dims: set[str]) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield a title and the scores over ``dims``, for each variable, level, region and so on."""
    for name, array in scores.items():
        units = array.attrs.get("field_units", array.attrs.get("units", "1"))
        pressure = coordinates.pressure_axis(array)
        others = sorted(
            (dim for dim in array.dims if dim not in dims), key=lambda dim: dim in _LAST_IN_TITLE
        )
        for index in np.ndindex(*(array.sizes[dim] for dim in others)):
            title = str(name)
            for dim, position in zip(others, index, strict=True):
                if pressure and dim == pressure[0]:
                    title += f" at {pressure[1][position]:g} hPa"
                else:
                    title += f", {dim} {array[dim].values[position]}"
            part = array.isel(dict(zip(others, index, strict=True)))
            if part.notnull().any() or array.isnull().all():
                yield title if units == "1" else f"{title} ({units})", part


def _lead_labels(scores: xr.Dataset) -> list[str]:
    return [f"{hours:g} h" for hours in scores["lead"].values / np.timedelta64(1, "h")]


def _format_number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")


def _format_table(title: str, values: np.ndarray, rows: Sequence[str], columns: pd.Index) -> str:
    return f"{title}\n{pd.DataFrame(values, rows, columns).map(_format_number).to_string()}"


def _format_interval(values: np.ndarray) -> str:
    value, lower, upper = (_format_number(each) for each in values)
    return value if np.isnan(values[1]) else f"{value} ({lower} to {upper})"


def score_table(scores: xr.Dataset) -> str:
    """Format the result of `score` or `compare`: a row for each lead, a column for each metric."""
    scores = scores if "lead" in scores.dims else scores.expand_dims("lead")
    tables = []
    for title, array in _by_field(scores, {"lead", "metric", "statistic"}):
        values = array.transpose("lead", "metric", ...).values
        cell = _format_interval if "statistic" in array.dims else _format_number
        cells = [[cell(each) for each in row] for row in values]
        frame = pd.DataFrame(cells, _lead_labels(scores), scores["metric"].values)
        tables.append(f"{title}\n{frame.to_string()}")
    return "\n\n".join([*tables, "\n".join(_footnotes(scores))])


def _footnotes(scores: xr.Dataset) -> Iterator[str]:
    if "other" in scores.attrs:
        yield (
            f"Each is this forecast's score over that of {scores.attrs['other']}, with its "
            f"{scores.attrs['confidence']:.0%} interval."
        )
    if mixed := [array for array in scores.values() if "field_units" in array.attrs]:
        yield f"Without units: {listing(mixed[0].attrs['dimensionless_metrics'].split())}"
    if "event" in scores.attrs:
        yield f"Event: {scores.attrs['event']}"
    if "scored_on" in scores.attrs:
        yield f"Scored on {scores.attrs['scored_on']}"
    if "stations" in scores.attrs:
        yield f"Stations: {scores.attrs['stations']}"
        yield f"Reports: {scores.attrs['reports']}"
    if "left_out" in scores.attrs:
        yield f"Left out: {scores.attrs['left_out']}"
    if "left_out_on_reading" in scores.attrs:
        yield f"Left out on reading: {scores.attrs['left_out_on_reading']}"
    low, high = int(scores["count"].min()), int(scores["count"].max())
    yield f"Initial times at each lead: {f'{low} to {high}' if high > low else low}"


def paper_table(sweep: xr.Dataset) -> str:
    """Format the result of `sweep` as the paper does: four scores at two leads, by ensemble."""
    sweep, rows = sweep.sel(metric=list(PAPER_METRICS)), list(sweep["ensemble"].values)
    tables = []
    for title, array in _by_field(sweep, {"ensemble", "lead", "metric"}):
        for first in range(0, sweep.sizes["lead"], 2):
            pair = slice(first, first + 2)
            values = array.isel(lead=pair).transpose("ensemble", "lead", "metric").values
            columns = pd.MultiIndex.from_product(
                [_lead_labels(sweep)[pair], [*PAPER_METRICS.values()]]
            )
            heading = "" if first else f"\n{title}"
            tables.append(_format_table(heading, values.reshape(len(rows), -1), rows, columns))
    return "\n".join(tables).strip("\n")
