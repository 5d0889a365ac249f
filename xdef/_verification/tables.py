"""Scores as text tables, one for each channel."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

PAPER_METRICS = {"energy": "Energy", "crps": "CRPS", "rmse": "RMSE", "sc": "SC"}


def _by_channel(scores: xr.Dataset, dims: set[str]) -> Iterator[tuple[str, xr.DataArray]]:
    for name, array in scores.items():
        units = f" ({array.attrs['units']})" if "units" in array.attrs else ""
        if levels := [dim for dim in array.dims if dim not in dims]:
            for level, part in array.groupby(str(levels[0])):
                unit = array[levels[0]].attrs.get("units", "hPa")
                yield f"{name} at {level:g} {unit}{units}", part.squeeze(levels[0])
        else:
            yield f"{name}{units}", array


def _hours(scores: xr.Dataset) -> list[str]:
    return [f"{hours:g} h" for hours in scores["lead"].values / np.timedelta64(1, "h")]


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")


def _text(title: str, values: np.ndarray, rows: Sequence[str], columns: pd.Index) -> str:
    return f"{title}\n{pd.DataFrame(values, rows, columns).map(_number).to_string()}"


def score_table(scores: xr.Dataset) -> str:
    """A row for each lead, and a column for each metric."""
    columns = pd.Index([*scores["metric"].values])
    tables = [
        _text(title, array.transpose("lead", "metric").values, _hours(scores), columns)
        for title, array in _by_channel(scores, {"lead", "metric"})
    ]
    low, high = int(scores["count"].min()), int(scores["count"].max())
    counts = f"{low} to {high}" if high > low else low
    return "\n\n".join([*tables, f"Initial times at each lead: {counts}"])


def paper_table(sweep: xr.Dataset) -> str:
    """A row for each ensemble, and the paper's four scores at two leads side by side."""
    sweep, rows = sweep.sel(metric=list(PAPER_METRICS)), list(sweep["ensemble"].values)
    tables = []
    for title, array in _by_channel(sweep, {"ensemble", "lead", "metric"}):
        for first in range(0, sweep.sizes["lead"], 2):
            pair = slice(first, first + 2)
            values = array.isel(lead=pair).transpose("ensemble", "lead", "metric").values
            columns = pd.MultiIndex.from_product([_hours(sweep)[pair], [*PAPER_METRICS.values()]])
            heading = "" if first else f"\n{title}"
            tables.append(_text(heading, values.reshape(len(rows), -1), rows, columns))
    return "\n".join(tables).strip("\n")
