"""``xdef info``, which describes data, a forecast, a model or an unfinished fit.

Of data it says which grid, times and variables xdef recognises, which units it would convert, and
whether a model can forecast from it.
"""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from xdef._commands.arguments import command
from xdef._core.errors import InputError, listing

if TYPE_CHECKING:
    from xdef._conventions import coordinates, fields
    from xdef._conventions.contents import Contents
    from xdef._models.config import ModelConfig

_STEP = datetime.timedelta(hours=6)


def register(commands: Any) -> None:
    add = command(commands, info).add_argument
    add(
        "source",
        nargs="*",
        metavar="SOURCE",
        default=[],
        help="data, a model or a forecast (default: list the catalog)",
    )
    add("--model", help="say what this model lacks (default: $XDEF_MODEL, then starter)")


def info(source: list[str], model: str | None = None) -> None:
    """Describe data, a forecast, a model, or how far its training has got."""
    from xdef._conventions.contents import Contents
    from xdef._io.sources import open_dataset
    from xdef._model import load_model, parts_of
    from xdef._models.folder import WORK, is_unfinished, packaged_names
    from xdef._training import workspace

    if not source:
        print(load_model(model) if model else _list_packaged(packaged_names()))
        return
    first = Path(source[0]).expanduser()
    is_model = any(first.glob("*.safetensors")) or (first / "config.json").exists()
    if source[0] not in packaged_names() and (first / WORK).is_dir():
        if not is_unfinished(first):  # the model that this training is to replace
            print(load_model(source[0]))
        print(workspace.describe_progress(first))
        return
    if is_model or source[0] in packaged_names():
        print(load_model(source[0]))
        return
    ds = open_dataset(source)
    if "model_hash" in ds.attrs and "lead" in ds.coords:
        print(f"Forecast of {', '.join(map(str, ds))}")
        print("\n".join(f"  {key}: {value}" for key, value in {**ds.sizes, **ds.attrs}.items()))
        return
    parts, contents = parts_of(model), Contents.on_grid(ds)
    print(_describe_data(contents))
    print(_describe_compatibility(contents, parts.name, parts.config))


def _list_packaged(models: list[str]) -> str:
    from xdef._io.catalogs import catalog

    entries = [
        f"  {name}: {entry.describe()['description']}" for name, entry in catalog().walk().items()
    ]
    return "\n".join([f"Packaged models: {', '.join(models)}", "Catalog:", *entries])


def _describe_data(contents: Contents) -> str:
    """Describe the grid, the times, the members and the variables of a Dataset."""
    from xdef._conventions.time_axis import standardise_times, time_index
    from xdef._conventions.variables import VARIABLES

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


def _describe_compatibility(contents: Contents, name: str, config: ModelConfig) -> str:
    """Say whether the model ``name`` can forecast from the data, with every reason if it cannot."""
    from xdef._conventions.time_axis import standardise_times, time_index
    from xdef._packing.layout import Layout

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
    from xdef._conventions import times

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
    from xdef._conventions import intervals, units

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
