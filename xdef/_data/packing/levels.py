"""Gathers channels into a result's variables, with levels stacked or flat."""

import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdef._core.channel import Channel
from xdef._core.errors import InputError, unknown
from xdef._data.recognition import axes, precipitation, times
from xdef._data.recognition.fields import Field
from xdef._data.recognition.variables import PRECIPITATION

_LEVEL_ATTRS = {"standard_name": "air_pressure", "units": "hPa"}


@dataclass(frozen=True)
class Group:
    """One variable of a result: the channel at each of its levels, or None for NaN."""

    name: Hashable
    attrs: dict[str, Any]
    positions: Sequence[int | None]
    level_name: Hashable = "level"
    level: xr.Variable | None = None

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {} if self.level is None else dict(self.level.sizes)


def group_channels(
    channels: Sequence[Channel],
    fields: Sequence[Field],
    levels: str | None,
    step: datetime.timedelta,
) -> list[Group]:
    if levels not in (None, "auto", "stack", "flat"):
        raise unknown("levels", levels, ("auto", "stack", "flat"))
    aloft: dict[str, dict[float, int]] = {}
    for position, channel in enumerate(channels):
        if channel.level is not None:
            aloft.setdefault(channel.variable, {})[channel.level] = position
    upper = [fields[position] for each in aloft.values() for position in each.values()]
    uniform = len({frozenset(each) for each in aloft.values()}) == 1
    stack = levels == "stack" or (levels == "auto" and uniform and _share_an_axis(upper))

    # ERA5's u100 is at 100 m, and must give way to the wind at 100 hPa.
    flat = not stack and levels is not None
    flat_names = {c.name for c, f in zip(channels, fields, strict=True) if flat and f.level_name}
    groups: dict[Hashable, Group] = {}
    for position, (channel, field) in enumerate(zip(channels, fields, strict=True)):
        attrs = axes.descriptive(field.attrs)
        if channel.units and not field.stated_units:
            attrs["units"] = field.units or channel.units
        if channel.variable == PRECIPITATION:
            attrs[precipitation.PERIOD_ATTRIBUTE] = f"{step / times.HOUR:g}h"
        has_axis = field.level_axis is not None
        if channel.level is None or not (stack or (levels is None and has_axis)):
            label = channel.name if has_axis or field.name in flat_names else field.name
            groups[label] = Group(label, attrs, [position])
            continue
        label = field.name if has_axis else channel.variable
        peers = upper if stack else [each for each in upper if each.level_name == field.level_name]
        name, axis, order = _level_axis(peers, keep_scalar=levels != "stack")
        positions = [aloft[channel.variable].get(level) for level in order]
        if len({fields[each].units for each in positions if each is not None}) > 1:
            raise InputError(f"The levels of {label} differ in their units: use levels='flat'.")
        groups.setdefault((channel.variable, "aloft"), Group(label, attrs, positions, name, axis))
    return list(groups.values())


def _share_an_axis(fields: list[Field]) -> bool:
    return len({field.level_name for field in fields}) == 1 and fields[0].level_axis is not None


def _level_axis(upper: list[Field], keep_scalar: bool) -> tuple[Hashable, xr.Variable, list[float]]:
    """The name and coordinate of a result's levels, and their pressures in hPa."""
    by_level = {field.channel.level or 0.0: field for field in upper}
    if not _share_an_axis(upper):
        return "level", xr.Variable("level", sorted(by_level), _LEVEL_ATTRS), sorted(by_level)
    order = sorted(by_level, key=lambda level: by_level[level].level_index or 0)
    entries = [entry for level in order if (entry := by_level[level].level_axis) is not None]
    name, attrs = upper[0].level_name, axes.descriptive(entries[0].attrs)
    if keep_scalar and upper[0].level_index is None:
        return name, xr.Variable((), entries[0].values, attrs), order
    return name, xr.Variable((name,), np.array([entry.values for entry in entries]), attrs), order
