"""The mapping between a labelled Dataset and a (channel, latitude, longitude) array."""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing
from xdef._core.grid import Grid
from xdef._core.remap import conservative_matrices, remap
from xdef._data.packing.levels import Group, group_channels
from xdef._data.recognition import axes, precipitation, units
from xdef._data.recognition.fields import Field, choose, find, recognise
from xdef._data.recognition.tidy import time_index
from xdef._data.recognition.variables import PRECIPITATION

_BRIDGES = {"geopotential": "gravity", "orography": "gravity", PRECIPITATION: "water"}
_BRIDGES |= dict.fromkeys(("total_column_water", "total_column_water_vapour"), "water")


@dataclass(frozen=True)
class Layout:
    """Where a Dataset keeps each of some channels, and how to spell them its way again.

    Arrays are in the channels' units and on ``grid``, with latitude ascending.
    """

    channels: tuple[Channel, ...]
    fields: tuple[Field, ...]
    source: axes.Horizontal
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
        source = axes.Horizontal.find(ds)
        if grid is not None and not source.grid.covers(grid):
            raise InputError(f"The {role} is {source.grid}, which does not cover {grid}.")
        fields = find(recognise(ds, source), channels, role)
        layout = cls(tuple(channels), tuple(fields), source, grid or source.grid, step)
        layout.conversions  # noqa: B018  (refuses wrong units before any data is read)
        return layout

    @classmethod
    def infer(
        cls, ds: xr.Dataset, step: datetime.timedelta, variables: Iterable[str] | None = None
    ) -> "Layout":
        """The layout of all that ``ds`` holds but its constants, or of ``variables``."""
        fields = recognise(ds, axes.Horizontal.find(ds))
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
        return cls(tuple(channels), fields, axes.Horizontal.of(grid), grid, step)

    @property
    def remapped(self) -> bool:
        return not self.source.grid.matches(self.grid)

    @cached_property
    def output(self) -> axes.Horizontal:
        """How results spell the grid."""
        return axes.Horizontal.of(self.grid) if self.remapped else self.source

    @cached_property
    def conversions(self) -> np.ndarray:
        """Scales and offsets, ``(2, channel)``, from the user's units to the channels'."""
        seconds = self.step.total_seconds()
        pairs = [
            units.conversion(
                str(field.name),
                field.units,
                channel.units,
                _BRIDGES.get(channel.variable, ""),
                seconds if channel.variable == PRECIPITATION else 0,
            )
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
        member = axes.member_dimension(ds)
        kept = (member, *keep, *self.source.dims)
        timed = {} if when is None else _at_times(ds, self.fields, when)
        planes = []
        for field, (scale, offset) in zip(self.fields, self.conversions.T.tolist(), strict=True):
            array = field.read(timed if field.name in timed else ds)
            if when is not None and "time" not in array.dims:
                array = array.expand_dims(time=len(when))
            elif when is not None and field.channel.variable == PRECIPITATION:
                array = precipitation.over_step(array, field, when, self.step)
            plane = self._on_grid(_squeezed(array, field, kept))
            planes.append(plane if (scale, offset) == (1, 0) else plane * scale + offset)
        found = {dim: size for plane in planes for dim, size in plane.sizes.items()}
        sizes = {dim: found[dim] for dim in kept if dim in found}
        packed = np.stack([plane.set_dims(sizes).data.astype("float32") for plane in planes], -3)
        dims = ["member" if dim == member else dim for dim in sizes][:-2]
        return xr.DataArray(packed, dims=(*dims, "channel", "latitude", "longitude"))

    def _on_grid(self, plane: xr.Variable) -> xr.Variable:
        latitude, longitude = self.source.dims
        order = {latitude: _indexer(self.source.rows), longitude: _indexer(self.source.columns)}
        plane = plane.isel(order).transpose(..., latitude, longitude)
        if not self.remapped:
            return plane
        return xr.apply_ufunc(
            remap,
            plane,
            kwargs={"matrices": self._matrices},
            input_core_dims=[[latitude, longitude]],
            output_core_dims=[[latitude, longitude]],
            exclude_dims={latitude, longitude},
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={
                "output_sizes": dict(zip(self.source.dims, self.grid.shape, strict=True)),
                "allow_rechunk": True,
            },
        )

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

    def values(self, array: Any, group: Group) -> Any:
        """One output variable's share of ``array``, in the user's units and orientation."""
        present = [position for position in group.positions if position is not None]
        filled = [present[0] if position is None else position for position in group.positions]
        scale, offset = self.conversions[:, filled, None, None].astype("float32")
        scale[[position is None for position in group.positions]] = np.nan
        values = array[..., _indexer(np.array(filled)), :, :]
        if (scale != 1).any() or offset.any():
            values = (values - offset) / scale
        values = values[..., _indexer(self.output.user_rows), :]
        values = values[..., _indexer(self.output.user_columns)]
        return values if group.sizes else values[..., 0, :, :]

    def groups(self, levels: str | None = None) -> list[Group]:
        """The output variables for a ``levels`` option, or with none just as the input has them."""
        return group_channels(self.channels, self.fields, levels, self.step)


def _at_times(ds: xr.Dataset, fields: Sequence[Field], when: pd.Index) -> dict[Any, xr.DataArray]:
    """The variables that are read at single times, each selected once for all of its levels."""
    positions, arrays = time_index(ds).get_indexer(when), {}
    for name in {field.name for field in fields if field.channel.variable != PRECIPITATION}:
        if "time" in ds[name].dims:
            array = ds[name].isel(time=positions)
            # A store that was opened without dask would be read again for each level.
            large = array.chunks is None and array.nbytes > 2**26
            arrays[name] = array.chunk(time=1) if large else array
    return arrays


def _squeezed(array: xr.DataArray, field: Field, kept: Sequence[Hashable]) -> xr.Variable:
    others = [dim for dim in array.dims if dim not in kept]
    if long := [dim for dim in others if array.sizes[dim] > 1]:
        raise InputError(
            f"{field.name} varies along {listing(long)}, which is not a time, a pressure level "
            "or an ensemble member. Select one entry of it first."
        )
    return array.variable.squeeze(others)


def _indexer(positions: np.ndarray) -> slice | np.ndarray:
    """A slice where one will do, since a slice copies nothing."""
    first, last = int(positions[0]), int(positions[-1])
    if np.array_equal(positions, np.arange(first, last + 1)):
        return slice(first, last + 1)
    if np.array_equal(positions, np.arange(first, last - 1, -1)):
        return slice(first, last - 1 if last else None, -1)
    return positions
