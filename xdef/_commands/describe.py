"""The text that ``xdef info`` prints about data.

It says which grid, times and variables xdef recognises, which units it would convert, and whether
a model can forecast from the data. It is apart from ``info.py`` because it imports the
conventions and packing layers, which ``--help`` does not need.
"""

import pandas as pd
import xarray as xr

from xdef._conventions import coordinates, fields, intervals, times, units
from xdef._conventions.contents import Contents
from xdef._conventions.time_axis import standardise_times, time_index
from xdef._conventions.variables import VARIABLES
from xdef._core.errors import InputError, listing
from xdef._models.config import ModelConfig
from xdef._packing.layout import Layout

_STEP = 6 * times.HOUR


def describe_data(contents: Contents) -> str:
    """Describe the grid, the times, the members and the variables of a Dataset."""
    ds, horizontal = contents.ds, contents.horizontal
    try:
        ds = standardise_times(ds)
        when = _describe_times(time_index(ds)) if "time" in ds.coords else "none"
    except InputError as error:
        when = str(error)
    lines = [f"Grid: {horizontal.grid}{_describe_reordering(horizontal)}", f"Time: {when}"]
    if contents.member is not None:
        lines.append(f"Members: {ds.sizes[contents.member]}, along {contents.member}")
    known, unknown = [], []
    for name, levels in contents.by_variable.items():
        if (variable := levels[0].channel.variable) in VARIABLES:
            conversion = _describe_units(ds, levels[0])
            known.append(f"  {name}: {variable}{_describe_levels(levels)}, {conversion}")
        else:
            unknown.append(f"{name}{_describe_levels(levels)}")
    lines += ["Recognised:", *known] if known else ["Recognised: nothing"]
    if unknown:
        lines.append(f"Unknown, and trainable under their own names: {'; '.join(unknown)}")
    return "\n".join(lines)


def describe_compatibility(contents: Contents, name: str, config: ModelConfig) -> str:
    """Say whether the model ``name`` can forecast from the data, with every reason if it cannot."""
    problems = []
    if missing := contents.missing(config.channels):
        problems.append(f"it lacks {listing((channel.name for channel in missing), 100)}")
    if not contents.horizontal.grid.covers(config.grid):
        problems.append(f"its grid does not cover {config.grid}")
    try:
        if not problems:
            layout = Layout.match(contents, config.channels, config.grid, config.step)
            time_index(standardise_times(contents.ds))
            remap = f", remapped conservatively to {config.grid}" if layout.remapped else ""
            names = listing(channel.name for channel in config.channels)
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


def _describe_units(ds: xr.Dataset, field: fields.Field) -> str:
    target = field.channel.units
    try:
        scale, offset = field.conversion(field.units, target, _STEP)
        text = f"in {field.units}" if field.units else f"no units stated, taken as {target}"
        if abs(scale - 1) > 1e-9 or offset:
            text += f", converted to {target}"
        if not field.is_accumulated:
            return text
        if units.is_rate(field.units):
            return f"{text} (a rate)"
        return f"{text} ({intervals.describe(ds[field.name])})"
    except InputError as error:
        return str(error)
