"""The mapping between a labelled Dataset and a (channel, latitude, longitude) array.

Gathers channels into a result's variables, with levels stacked or flat.
"""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import accumulation, coordinates, times, units
from xdef._conventions.fields import Field, choose, find, recognise, with_assumed_units
from xdef._conventions.time_axis import time_index
from xdef._conventions.variables import PRECIPITATION, may_be_masked
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, unknown, warn
from xdef._core.grid import Grid
from xdef._core.remap import Reordering, conservative_matrices, indexer, remap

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
        attrs = coordinates.descriptive(field.attrs)
        if channel.units and not field.stated_units:
            attrs["units"] = field.units or channel.units
        if channel.variable == PRECIPITATION:
            attrs[accumulation.PERIOD_ATTRIBUTE] = f"{step / times.HOUR:g}h"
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
    name, attrs = upper[0].level_name, coordinates.descriptive(entries[0].attrs)
    if keep_scalar and upper[0].level_index is None:
        return name, xr.Variable((), entries[0].values, attrs), order
    return name, xr.Variable((name,), np.array([entry.values for entry in entries]), attrs), order


_BRIDGES = dict.fromkeys(("geopotential", "orography", "z"), "gravity") | {PRECIPITATION: "water"}
_BRIDGES |= dict.fromkeys(("total_column_water", "total_column_water_vapour"), "water")
_BRIDGES |= dict.fromkeys(("snow_depth", "sd"), "water")
# A long series is packed lazily, even from a store opened without dask. A model's history is not.
_FEW_TIMES, _READ_AT_ONCE = 4, 2**26


@dataclass(frozen=True)
class Layout:
    """Where a Dataset keeps each of some channels, and how to spell them its way again.

    Arrays are in the channels' units and on ``grid``, with latitude ascending.
    """

    channels: tuple[Channel, ...]
    fields: tuple[Field, ...]
    source: coordinates.Horizontal
    grid: Grid
    step: datetime.timedelta  # the period of precipitation totals

    @classmethod
    def match(
        cls,
        ds: xr.Dataset,
        channels: Sequence[Channel],
        grid: Grid | None,
        step: datetime.timedelta,
        role: str = "data",
    ) -> "Layout":
        """Find ``channels`` in ``ds``. With no ``grid``, its own is kept."""
        source = coordinates.Horizontal.find(ds)
        if grid is not None and not source.grid.covers(grid):
            raise InputError(f"The {role} is {source.grid}, which does not cover {grid}.")
        fields = find(recognise(ds, source), channels, role, step / times.HOUR)
        fields = with_assumed_units(ds, source, fields, channels)
        layout = cls(tuple(channels), tuple(fields), source, grid or source.grid, step)
        layout.conversions  # noqa: B018  (refuses wrong units before any data is read)
        return layout

    @classmethod
    def infer(
        cls, ds: xr.Dataset, step: datetime.timedelta, variables: Iterable[str] | None = None
    ) -> "Layout":
        """The layout of all that ``ds`` holds but its constants, or of ``variables``."""
        fields = recognise(ds, coordinates.Horizontal.find(ds))
        if variables is not None:
            fields = choose(fields, variables)
        else:
            fields = [field for field in fields if not field.is_constant]
            if "time" in ds.dims:
                fields = [field for field in fields if "time" in ds[field.name].dims]
        if not fields:
            raise InputError("The data has no variable over time, latitude and longitude.")
        return cls.match(ds, list({f.channel.key: f.channel for f in fields}.values()), None, step)

    @classmethod
    def plain(cls, channels: Sequence[Channel], grid: Grid, step: datetime.timedelta) -> "Layout":
        """The layout that spells ``channels`` in their own units, and as WeatherBench 2 does."""
        names = {PRECIPITATION: f"{PRECIPITATION}_{step.total_seconds() / 3600:g}hr"}
        fields = tuple(
            Field(c, c.name if c.level else names.get(c.variable, c.variable), {"units": c.units})
            for c in channels
        )
        return cls(tuple(channels), fields, coordinates.Horizontal.of(grid), grid, step)

    @cached_property
    def remapped(self) -> bool:
        return not self.source.grid.matches(self.grid)

    @cached_property
    def output(self) -> coordinates.Horizontal:
        """How results spell the grid."""
        return coordinates.Horizontal.of(self.grid) if self.remapped else self.source

    @cached_property
    def conversions(self) -> np.ndarray:
        """Scales and offsets, ``(2, channel)``, from the user's units to the channels'."""
        pairs = [
            unit_change(replace(field, channel=channel), field.units, channel.units, self.step)
            for channel, field in zip(self.channels, self.fields, strict=True)
        ]
        return np.array(pairs).T

    def subset(self, variables: Iterable[str]) -> tuple["Layout", list[int]]:
        """The layout of some of the channels, and their positions."""
        chosen = {id(field) for field in choose(self.fields, variables)}
        positions = [index for index, field in enumerate(self.fields) if id(field) in chosen]
        return self.take(positions), positions

    def take(self, positions: Sequence[int]) -> "Layout":
        channels = tuple(self.channels[index] for index in positions)
        fields = tuple(self.fields[index] for index in positions)
        return replace(self, channels=channels, fields=fields)

    def pack(
        self, ds: xr.Dataset, when: pd.Index | None = None, keep: Sequence[Hashable] = ("time",)
    ) -> xr.DataArray:
        """``ds`` over ``([member,] *keep, channel, latitude, longitude)``, lazy where it is.

        ``when`` picks times of a tidy Dataset, and nothing later is read. Without it, ``ds`` is
        taken as it stands.
        """
        member = coordinates.member_dimension(ds)
        leading = [dim for dim in (member, *keep) if dim is not None]
        found, planes = self._planes(ds, when, leading)
        sizes = {dim: found[dim] for dim in leading if dim in found}
        absent = tuple(slice(None) if dim in sizes else 0 for dim in leading)
        planes = [plane[absent] for plane in planes]
        shape = tuple(sizes.values())
        if all(isinstance(plane, np.ndarray) for plane in planes):
            packed = np.empty((*shape, len(planes), *self.grid.shape), "float32")
            for position, plane in enumerate(planes):
                self._write(plane, position, packed[..., position, :, :])
        else:
            converted = [self._converted(plane, index) for index, plane in enumerate(planes)]
            whole = [np.broadcast_to(each, (*shape, *self.grid.shape)) for each in converted]
            packed = np.stack([each.astype("float32") for each in whole], -3)
        dims = ["member" if dim == member else dim for dim in sizes]
        return xr.DataArray(packed, dims=(*dims, "channel", "latitude", "longitude"))

    def _planes(
        self, ds: xr.Dataset, when: pd.Index | None, leading: Sequence[Hashable]
    ) -> tuple[dict[Hashable, int], list[Any]]:
        """The sizes of the dimensions in use, and each field over ``(*leading, rows, columns)``.

        A variable is selected and read once for all of its levels.
        """
        by_name: dict[Hashable, list[Field]] = {}
        for field in self.fields:
            by_name.setdefault(field.name, []).append(field)
        sizes: dict[Hashable, int] = {} if when is None else {"time": len(when)}
        planes = {}
        for name, fields in by_name.items():
            levels = [field.level_index for field in fields if field.level_index is not None]
            vertical = fields[0].level_name if levels else "level of a single plane"
            span = {vertical: slice(min(levels), max(levels) + 1)} if levels else {}
            variable = self._at_times(ds, fields[0], when, span)
            order = (vertical, *leading, *self.source.dims)
            variable = _squeezed(variable, name, order)
            sizes |= variable.sizes
            values = variable.transpose(*order, missing_dims="ignore").data
            values = values[tuple(slice(None) if dim in variable.dims else None for dim in order)]
            for field in fields:
                planes[id(field)] = values[(field.level_index or 0) - min(levels, default=0)]
        return sizes, [planes[id(field)] for field in self.fields]

    def _at_times(
        self, ds: xr.Dataset, field: Field, when: pd.Index | None, span: Mapping[Any, slice]
    ) -> xr.Variable:
        variable = ds.variables[field.name].isel(span)
        if when is None or "time" not in variable.dims:
            return variable
        if field.channel.variable == PRECIPITATION:
            return accumulation.over_step(field.read(ds), field, when, self.step).variable
        if field.attrs.get(accumulation.PERIOD_ATTRIBUTE) == "varying":
            warn(f"{field.name} holds running totals, which are taken as they stand, not as steps.")
        positions = time_index(ds).get_indexer(when)
        if (positions < 0).any():
            raise InputError(f"{field.name} lacks {listing(times.labels(when[positions < 0]))}.")
        variable = variable.isel(time=indexer(positions))
        long = len(when) > _FEW_TIMES and variable.nbytes > _READ_AT_ONCE
        return variable.chunk({"time": 1}) if long and variable.chunks is None else variable

    def _write(self, plane: np.ndarray, position: int, out: np.ndarray) -> None:
        """`_converted` of a plane in memory, into ``out`` and with no array between."""
        scale, offset = self.conversions[:, position].tolist()
        plain = (scale, offset) == (1, 0)
        if self.remapped or not (plain or plane.dtype == out.dtype):
            out[...] = self._converted(plane, position)
            return
        for piece, place in self._inward.pieces(plane, out):
            if plain:
                place[...] = piece
            else:
                np.add(np.multiply(piece, scale, out=place), offset, out=place)

    def _converted(self, plane: Any, position: int) -> Any:
        """A numpy or dask plane on the grid, and in its channel's units."""
        plane = self._inward.of(plane)
        if plane.dtype.kind == "f" and plane.dtype.itemsize < 4:
            plane = plane.astype("float32")  # 1000 hPa in Pa is beyond float16
        if self.remapped:
            plane = self._remapped(plane, may_be_masked(self.channels[position]))
        scale, offset = self.conversions[:, position].tolist()
        return plane if (scale, offset) == (1, 0) else plane * scale + offset

    def _remapped(self, plane: Any, masked: bool) -> Any:
        if isinstance(plane, np.ndarray):
            return remap(plane, self._matrices, masked)
        whole = plane.rechunk({plane.ndim - 2: -1, plane.ndim - 1: -1})
        chunks = (*whole.chunks[:-2], *self.grid.shape)
        function = partial(remap, matrices=self._matrices, masked=masked)
        return whole.map_blocks(function, chunks=chunks, meta=np.empty((0,) * plane.ndim))

    @cached_property
    def _inward(self) -> Reordering:
        return Reordering(self.source.rows, self.source.columns)

    @cached_property
    def _outward(self) -> Reordering:
        return Reordering(self.output.user_rows, self.output.user_columns)

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        return conservative_matrices(self.source.grid, self.grid)

    def unpack(
        self,
        array: np.ndarray,
        groups: Sequence[Group],
        dims: Sequence[str],
        coords: Mapping[Any, Any] | None = None,
    ) -> xr.Dataset:
        """A numpy or dask ``array`` over ``(*dims, channel, latitude, longitude)``, labelled."""
        return self.label([self.values(array, group) for group in groups], groups, dims, coords)

    def label(
        self,
        arrays: Sequence[Any],
        groups: Sequence[Group],
        dims: Sequence[str],
        coords: Mapping[Any, Any] | None = None,
    ) -> xr.Dataset:
        """The Dataset of one array for each group, as `values` gives them."""
        variables = {
            group.name: xr.Variable((*dims, *group.sizes, *self.output.dims), array, group.attrs)
            for group, array in zip(groups, arrays, strict=True)
        }
        levels = {group.level_name: group.level for group in groups if group.level is not None}
        return xr.Dataset(variables, {**(coords or {}), **levels, **self.output.coords})

    def values(
        self,
        array: Any,
        group: Group,
        out: np.ndarray | None = None,
        positions: Sequence[int] | None = None,
    ) -> Any:
        """One output variable's share of ``array``, in the user's units and orientation.

        It is written into ``out`` if that is given, and otherwise is a view where one will do.
        ``positions`` says where each channel is in an ``array`` that holds others too.
        """
        present = [position for position in group.positions if position is not None]
        filled = [present[0] if position is None else position for position in group.positions]
        scale, offset = self.conversions[:, filled, None, None].astype("float32")
        scale[[position is None for position in group.positions]] = np.nan
        plain = (scale == 1).all() and not offset.any()
        places = filled if positions is None else [positions[position] for position in filled]
        levels = indexer(places)
        is_view = plain and isinstance(levels, slice) and self._outward.is_view
        if out is None and (is_view or not isinstance(array, np.ndarray)):
            values = array[..., levels, :, :]
            values = self._outward.of(values if plain else (values - offset) / scale)
            return values if group.sizes else values[..., 0, :, :]
        if out is None:
            shape = (*array.shape[:-3], *group.sizes.values(), *self._outward.shape)
            out = np.empty(shape, np.result_type(array, scale))
        for level, place in enumerate(places):
            target = out[..., level, :, :] if group.sizes else out
            for piece, part in self._outward.pieces(array[..., place, :, :], target):
                if plain:
                    part[...] = piece
                else:
                    np.divide(np.subtract(piece, offset[level], out=part), scale[level], out=part)
        return out

    def groups(self, levels: str | None = None) -> list[Group]:
        """The output variables for a ``levels`` option, or with none just as the input has them."""
        return group_channels(self.channels, self.fields, levels, self.step)


def unit_change(
    field: Field, source: str, target: str, step: datetime.timedelta
) -> tuple[float, float]:
    """The scale and offset that take ``field`` from some units to others."""
    variable = field.channel.variable
    seconds = step.total_seconds() if variable == PRECIPITATION else 0
    return units.conversion(str(field.name), source, target, _BRIDGES.get(variable, ""), seconds)


def _squeezed(variable: xr.Variable, name: Hashable, kept: Sequence[Hashable]) -> xr.Variable:
    others = [dim for dim in variable.dims if dim not in kept]
    if long := [dim for dim in others if variable.sizes[dim] > 1]:
        raise InputError(
            f"{name} varies along {listing(long)}, which is not a time, a pressure level "
            "or an ensemble member. Select one entry of it first."
        )
    return variable.squeeze(others) if others else variable
