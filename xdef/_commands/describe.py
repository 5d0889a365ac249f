"""Says what xdef recognises in a Dataset, what it would convert, and what a model would lack."""

import datetime
from collections.abc import Sequence

import pandas as pd
import xarray as xr

from xdef._conventions import accumulation, coordinates, fields, times, units
from xdef._conventions.time_axis import tidy, time_index
from xdef._conventions.variables import PRECIPITATION, VARIABLES
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing
from xdef._core.grid import Grid
from xdef._packing.layout import Layout

_STEP = 6 * times.HOUR


def describe(ds: xr.Dataset) -> str:
    try:
        ds = tidy(ds)
        when = _times(time_index(ds)) if "time" in ds.coords else "none"
    except InputError as error:
        when = str(error)
    horizontal = coordinates.Horizontal.find(ds)
    lines = [f"Grid: {horizontal.grid}{_reordering(horizontal)}", f"Time: {when}"]
    if (member := coordinates.member_dimension(ds)) is not None:
        lines.append(f"Members: {ds.sizes[member]}, along {member}")
    by_name: dict[object, list[fields.Field]] = {}
    for field in fields.recognise(ds, horizontal):
        by_name.setdefault(field.name, []).append(field)
    known = {name: each for name, each in by_name.items() if each[0].channel.variable in VARIABLES}
    lines.append("Recognised:" if known else "Recognised: nothing")
    for name, each in known.items():
        variable, conversion = each[0].channel.variable, _units(ds, each[0], horizontal)
        lines.append(f"  {name}: {variable}{_levels(each)}, {conversion}")
    if others := [f"{name}{_levels(each)}" for name, each in by_name.items() if name not in known]:
        lines.append(f"Unknown, and trainable under their own names: {'; '.join(others)}")
    return "\n".join(lines)


def describe_fit(
    ds: xr.Dataset, name: str, channels: Sequence[Channel], grid: Grid, step: datetime.timedelta
) -> str:
    """Whether the model ``name`` can forecast ``ds``, with every reason if not."""
    horizontal, problems = coordinates.Horizontal.find(ds), []
    if lacking := fields.lacking(fields.recognise(ds, horizontal), channels):
        problems.append(f"it lacks {listing((channel.name for channel in lacking), 100)}")
    if not horizontal.grid.covers(grid):
        problems.append(f"its grid does not cover {grid}")
    try:
        if not problems:
            layout = Layout.match(ds, channels, grid, step)
            time_index(tidy(ds))
            remap = f", remapped conservatively to {grid}" if layout.remapped else ""
            names = listing(channel.name for channel in channels)
            return f"The model {name} can forecast {names} from it{remap}."
    except InputError as error:
        problems.append(str(error).rstrip("."))
    return f"The model {name} cannot forecast from it: {', and '.join(problems)}."


def _times(index: pd.Index) -> str:
    text = times.extent(index)
    if (gap := times.spacing(index)) is not None:
        text += f", {len(index)} times, every {gap / times.HOUR:g} h"
        if gaps := int((index[1:] - index[:-1] > gap).sum()):
            text += f", with {gaps} gaps"
    return text + (f", {index[0].calendar} calendar" if hasattr(index[0], "calendar") else "")


def _reordering(horizontal: coordinates.Horizontal) -> str:
    notes = {
        "latitude descends": horizontal.rows[0] != 0,
        "longitudes would be reordered": list(horizontal.columns) != sorted(horizontal.columns),
        "a meridian is repeated": len(horizontal.columns) < len(horizontal.user_columns),
    }
    return "".join(f"; {note}" for note, holds in notes.items() if holds)


def _levels(each: list[fields.Field]) -> str:
    levels = [f"{field.channel.level:g}" for field in each if field.channel.level is not None]
    return f" at {', '.join(levels)} hPa" if levels else ""


def _units(ds: xr.Dataset, field: fields.Field, horizontal: coordinates.Horizontal) -> str:
    target = field.channel.units
    alone = Layout((field.channel,), (field,), horizontal, horizontal.grid, _STEP)
    try:
        scale, offset = alone.conversions[:, 0]
        text = f"in {field.units}" if field.units else f"no units stated, taken as {target}"
        if abs(scale - 1) > 1e-9 or offset:
            text += f", converted to {target}"
        if field.channel.variable != PRECIPITATION:
            return text
        if units.is_rate(field.units):
            return f"{text} (a rate)"
        return f"{text} ({accumulation.in_words(ds[field.name])})"
    except InputError as error:
        return str(error)
