"""The text that ``xdef info`` prints about data.

It says which grid, times and variables xdef recognises, which units it would convert, and whether
a model can forecast from the data. It is apart from ``info.py`` because it imports the
conventions and packing layers, which ``--help`` does not need.
"""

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


def describe_data(ds: xr.Dataset) -> str:
    """Describe the grid, the times, the members and the variables of ``ds``."""
    try:
        ds = tidy(ds)
        when = _describe_times(time_index(ds)) if "time" in ds.coords else "none"
    except InputError as error:
        when = str(error)
    horizontal = coordinates.Horizontal.find(ds)
    lines = [f"Grid: {horizontal.grid}{_describe_reordering(horizontal)}", f"Time: {when}"]
    if (member := coordinates.member_dimension(ds)) is not None:
        lines.append(f"Members: {ds.sizes[member]}, along {member}")
    by_name: dict[object, list[fields.Field]] = {}
    for field in fields.recognise(ds, horizontal):
        by_name.setdefault(field.name, []).append(field)
    known = {
        name: levels for name, levels in by_name.items() if levels[0].channel.variable in VARIABLES
    }
    lines.append("Recognised:" if known else "Recognised: nothing")
    for name, levels in known.items():
        variable, conversion = (
            levels[0].channel.variable,
            _describe_units(ds, levels[0], horizontal),
        )
        lines.append(f"  {name}: {variable}{_describe_levels(levels)}, {conversion}")
    if others := [
        f"{name}{_describe_levels(levels)}" for name, levels in by_name.items() if name not in known
    ]:
        lines.append(f"Unknown, and trainable under their own names: {'; '.join(others)}")
    return "\n".join(lines)


def describe_compatibility(
    ds: xr.Dataset, name: str, channels: Sequence[Channel], grid: Grid, step: datetime.timedelta
) -> str:
    """Say whether the model ``name`` can forecast from ``ds``, with every reason if it cannot."""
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


def _describe_times(index: pd.Index) -> str:
    text = times.extent(index)
    if (gap := times.spacing(index)) is not None:
        text += f", {len(index)} times, every {gap / times.HOUR:g} h"
        if gaps := int((index[1:] - index[:-1] > gap).sum()):
            text += f", with {gaps} gaps"
    return text + (f", {index[0].calendar} calendar" if hasattr(index[0], "calendar") else "")


def _describe_reordering(horizontal: coordinates.Horizontal) -> str:
    notes = {
        "latitude descends": horizontal.rows[0] != 0,
        "longitudes would be reordered": list(horizontal.columns) != sorted(horizontal.columns),
        "a meridian is repeated": len(horizontal.columns) < len(horizontal.user_columns),
    }
    return "".join(f"; {note}" for note, applies in notes.items() if applies)


def _describe_levels(levels: list[fields.Field]) -> str:
    values = [f"{field.channel.level:g}" for field in levels if field.channel.level is not None]
    return f" at {', '.join(values)} hPa" if values else ""


def _describe_units(ds: xr.Dataset, field: fields.Field, horizontal: coordinates.Horizontal) -> str:
    target = field.channel.units
    layout = Layout((field.channel,), (field,), horizontal, horizontal.grid, _STEP)
    try:
        scale, offset = layout.conversions[:, 0]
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
