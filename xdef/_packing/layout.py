"""Packs a Dataset into the array that a model takes, and unpacks a model's array again.

A model's state is one float32 array over ``(channel, latitude, longitude)``, in standard units and
with both axes ascending. A `Layout` knows where a Dataset keeps each channel. `Layout.pack`
selects the fields, converts their units, reorders their points and, if the model's grid differs,
remaps them. `Layout.unpack` gives a result the user's names, units, levels and order of points.
"""

import datetime
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals
from xdef._conventions.contents import ChannelMatch, Contents, at_least_float32
from xdef._conventions.coordinates import Horizontal, descriptive, not_a_grid
from xdef._conventions.fields import Field
from xdef._conventions.variables import PRECIPITATION, may_be_masked
from xdef._core.channel import Channel
from xdef._core.errors import InputError, unknown
from xdef._core.grid import Grid
from xdef._core.remap import Regridding, indexer

_LEVEL_ATTRS = {"standard_name": "air_pressure", "units": "hPa"}


@dataclass(frozen=True)
class ResultVariable:
    """One variable of an unpacked Dataset.

    Attributes:
        name: Its name.
        attrs: Its attributes.
        positions: The position of the channel at each of its levels, or None for a level of NaN.
        level_name: The name of its pressure coordinate.
        level: That coordinate, or None for a single field.
    """

    name: Hashable
    attrs: dict[str, Any]
    positions: Sequence[int | None]
    level_name: Hashable = "level"
    level: xr.Variable | None = None

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The size of its level dimension, if it has one."""
        return {} if self.level is None else dict(self.level.sizes)


@dataclass(frozen=True)
class Layout(ChannelMatch):
    """A match of channels with the fields of a gridded Dataset, and the ``grid`` of the arrays."""

    source: Horizontal
    grid: Grid

    @classmethod
    def match(
        cls,
        data: Contents | xr.Dataset,
        channels: Sequence[Channel],
        grid: Grid | None,
        step: datetime.timedelta,
        role: str = "data",
    ) -> "Layout":
        """Find ``channels`` in ``data``, as `Contents.match` does. With no grid, keep its own."""
        contents = _recognised(data)
        if grid is not None and not contents.horizontal.grid.covers(grid):
            raise InputError(
                f"The {role} is {contents.horizontal.grid}, which does not cover {grid}."
            )
        return cls.on_grid(contents.match(channels, step, role), grid)

    @classmethod
    def on_grid(cls, match: ChannelMatch, grid: Grid | None = None) -> "Layout":
        """Return the layout that packs a match onto ``grid``, or onto the data's own grid."""
        if not isinstance(match.source, Horizontal):
            raise not_a_grid()
        grid = grid or match.source.grid
        return cls(
            match.channels, match.fields, match.source, match.step, grid, method=match.method
        )

    @classmethod
    def infer(
        cls,
        data: Contents | xr.Dataset,
        step: datetime.timedelta,
        variables: Iterable[str] | None = None,
    ) -> "Layout":
        """Return the layout of ``variables``, or of every field that changes with time."""
        contents = _recognised(data)
        if variables is not None:
            fields = contents.choose(variables)
        else:
            fields = [field for field in contents.fields if not field.is_constant]
            if "time" in contents.ds.dims:
                fields = [field for field in fields if "time" in contents.ds[field.name].dims]
        if not fields:
            raise InputError("The data has no variable over time, latitude and longitude.")
        channels = {field.channel.key: field.channel for field in fields}
        return cls.match(contents, list(channels.values()), None, step)

    @classmethod
    def plain(cls, channels: Sequence[Channel], grid: Grid, step: datetime.timedelta) -> "Layout":
        """Return a layout with no Dataset behind it, which unpacks to WeatherBench 2's names."""
        names = {PRECIPITATION: f"{PRECIPITATION}_{step.total_seconds() / 3600:g}hr"}
        fields = tuple(
            Field(c, c.name if c.level else names.get(c.variable, c.variable), {"units": c.units})
            for c in channels
        )
        return cls(tuple(channels), fields, Horizontal.of(grid), step, grid)

    @cached_property
    def remapped(self) -> bool:
        """Whether the Dataset is on another grid than the arrays."""
        return not self.source.grid.matches(self.grid)

    @cached_property
    def output(self) -> Horizontal:
        """The horizontal axes of an unpacked result."""
        return Horizontal.of(self.grid) if self.remapped else self.source

    @cached_property
    def _regridding(self) -> Regridding:
        return Regridding.conservative(self.source.grid, self.grid)

    def pack(
        self,
        ds: xr.Dataset,
        when: pd.Index | None = None,
        keep: Sequence[Hashable] = ("time",),
        allocate: Callable[[tuple[int, ...], str], np.ndarray] = np.empty,
    ) -> xr.DataArray:
        """Return ``ds`` as one array over ``([member,] *keep, channel, latitude, longitude)``.

        It is lazy if ``ds`` is. Otherwise its memory comes from ``allocate``. The other arguments
        are those of `ChannelMatch.planes`.
        """
        sizes, planes = self.planes(ds, when, keep)
        shape = tuple(sizes.values())
        if all(isinstance(plane, np.ndarray) for plane in planes):
            packed = allocate((*shape, len(planes), *self.grid.shape), "float32")
            for position, plane in enumerate(planes):
                self._convert_into(packed[..., position, :, :], plane, position)
        else:
            converted = [self._converted(plane, index) for index, plane in enumerate(planes)]
            whole = [np.broadcast_to(plane, (*shape, *self.grid.shape)) for plane in converted]
            packed = np.stack([plane.astype("float32") for plane in whole], -3)
        return xr.DataArray(packed, dims=(*sizes, "channel", "latitude", "longitude"))

    def _converted(self, plane: Any, position: int) -> Any:
        """Return a numpy or dask plane on the grid, and in its channel's units."""
        plane = at_least_float32(self.source.to_grid_order.apply(plane))
        if self.remapped:
            plane = self._regridding.apply(plane, may_be_masked(self.channels[position]))
        return self.in_channel_units(plane, position)

    def _convert_into(self, out: np.ndarray, plane: np.ndarray, position: int) -> None:
        """Do what `_converted` does, but straight into ``out`` with no temporary array."""
        scale, offset = self.conversions[:, position].tolist()
        same_units = (scale, offset) == (1, 0)
        if self.remapped or not (same_units or plane.dtype == out.dtype):
            out[...] = self._converted(plane, position)
            return
        for block, target in self.source.to_grid_order.pieces(plane, out):
            if same_units:
                target[...] = block
            else:
                np.add(np.multiply(block, scale, out=target), offset, out=target)

    def unpack(
        self,
        array: np.ndarray,
        groups: Sequence[ResultVariable],
        dims: Sequence[str],
        coords: Mapping[Any, Any] | None = None,
    ) -> xr.Dataset:
        """Return the Dataset of an array over ``(*dims, channel, latitude, longitude)``."""
        return self.label([self.values(array, group) for group in groups], groups, dims, coords)

    def label(
        self,
        arrays: Sequence[Any],
        groups: Sequence[ResultVariable],
        dims: Sequence[str],
        coords: Mapping[Any, Any] | None = None,
    ) -> xr.Dataset:
        """Return the Dataset of one array for each variable, as `values` gives them."""
        variables = {
            group.name: xr.Variable((*dims, *group.sizes, *self.output.dims), array, group.attrs)
            for group, array in zip(groups, arrays, strict=True)
        }
        levels = {group.level_name: group.level for group in groups if group.level is not None}
        return xr.Dataset(variables, {**(coords or {}), **levels, **self.output.coords})

    def values(
        self,
        array: Any,
        group: ResultVariable,
        out: np.ndarray | None = None,
        positions: Sequence[int] | None = None,
    ) -> Any:
        """Return one variable's channels of ``array``, in the user's units and order of points.

        Args:
            array: A numpy or dask array over ``(..., channel, latitude, longitude)``.
            group: The variable.
            out: An array to write into. Without it, the result is a view where that is possible.
            positions: Where each channel of this layout is, if ``array`` holds other channels too.
        """
        reordering = self.output.to_user_order
        present = [position for position in group.positions if position is not None]
        filled = [present[0] if position is None else position for position in group.positions]
        scale, offset = self.conversions[:, filled, None, None].astype("float32")
        scale[[position is None for position in group.positions]] = np.nan
        same_units = (scale == 1).all() and not offset.any()
        channels = filled if positions is None else [positions[position] for position in filled]
        levels = indexer(channels)
        is_view = same_units and isinstance(levels, slice) and reordering.is_view
        if out is None and (is_view or not isinstance(array, np.ndarray)):
            values = array[..., levels, :, :]
            values = reordering.apply(values if same_units else (values - offset) / scale)
            return values if group.sizes else values[..., 0, :, :]
        if out is None:
            shape = (*array.shape[:-3], *group.sizes.values(), *reordering.shape)
            out = np.empty(shape, np.result_type(array, scale))
        for level, channel in enumerate(channels):
            target = out[..., level, :, :] if group.sizes else out
            for block, part in reordering.pieces(array[..., channel, :, :], target):
                if same_units:
                    part[...] = block
                else:
                    np.divide(np.subtract(block, offset[level], out=part), scale[level], out=part)
        return out

    def groups(self, levels: str | None = None) -> list[ResultVariable]:
        """Group the channels into the variables of a result.

        Args:
            levels: ``"stack"`` gives upper-air variables a level dimension, and ``"flat"`` gives
                each level a variable such as ``z500``. ``"auto"`` stacks if the input does and
                all variables have the same levels. None keeps each variable as the input has it.
        """
        if levels not in (None, "auto", "stack", "flat"):
            raise unknown("levels", levels, ("auto", "stack", "flat"))
        pairs = list(zip(self.channels, self.fields, strict=True))
        by_level: dict[str, dict[float, int]] = {}
        for position, channel in enumerate(self.channels):
            if channel.level is not None:
                by_level.setdefault(channel.variable, {})[channel.level] = position
        upper = [self.fields[at] for positions in by_level.values() for at in positions.values()]
        same_levels = len({frozenset(positions) for positions in by_level.values()}) == 1
        stack = levels == "stack" or (levels == "auto" and same_levels and _share_an_axis(upper))

        # ERA5's u100 is at 100 m, and must give up its name to the wind at 100 hPa.
        flat = not stack and levels is not None
        flat_names = {channel.name for channel, field in pairs if flat and field.level_name}
        groups: dict[Hashable, ResultVariable] = {}
        for position, (channel, field) in enumerate(pairs):
            attrs, has_axis = self._attributes(channel, field), field.level_axis is not None
            if channel.level is None or not (stack or (levels is None and has_axis)):
                name = channel.name if has_axis or field.name in flat_names else field.name
                groups[name] = ResultVariable(name, attrs, [position])
                continue
            name = field.name if has_axis else channel.variable
            peers = [other for other in upper if stack or other.level_name == field.level_name]
            level_name, axis, order = _level_axis(peers, keep_scalar=levels != "stack")
            positions = [by_level[channel.variable].get(level) for level in order]
            if len({self.fields[at].units for at in positions if at is not None}) > 1:
                raise InputError(f"The levels of {name} differ in their units: use levels='flat'.")
            stacked = ResultVariable(name, attrs, positions, level_name, axis)
            groups.setdefault((channel.variable, "stacked"), stacked)
        return list(groups.values())

    def _attributes(self, channel: Channel, field: Field) -> dict[str, Any]:
        attrs = descriptive(field.attrs)
        if channel.units and not field.stated_units:
            attrs["units"] = field.units or channel.units
        if channel.variable == PRECIPITATION:
            return intervals.with_period(attrs, self.step)
        # A model takes any other total as it is stored, so its forecast has the same period.
        attrs = intervals.without_intervals(attrs)
        period = field.period if field.is_accumulated else None
        return intervals.with_period(attrs, period) if period else attrs


def _recognised(data: Contents | xr.Dataset) -> Contents:
    return data if isinstance(data, Contents) else Contents.on_grid(data)


def _share_an_axis(fields: list[Field]) -> bool:
    return len({field.level_name for field in fields}) == 1 and fields[0].level_axis is not None


def _level_axis(upper: list[Field], keep_scalar: bool) -> tuple[Hashable, xr.Variable, list[float]]:
    """Return the name and the coordinate of a result's levels, and their pressures in hPa."""
    by_level = {field.channel.level or 0.0: field for field in upper}
    if not _share_an_axis(upper):
        return "level", xr.Variable("level", sorted(by_level), _LEVEL_ATTRS), sorted(by_level)
    order = sorted(by_level, key=lambda level: by_level[level].level_index or 0)
    entries = [entry for level in order if (entry := by_level[level].level_axis) is not None]
    name, attrs = upper[0].level_name, descriptive(entries[0].attrs)
    if keep_scalar and upper[0].level_index is None:
        return name, xr.Variable((), entries[0].values, attrs), order
    return name, xr.Variable((name,), np.array([entry.values for entry in entries]), attrs), order
