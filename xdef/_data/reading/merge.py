"""Joins the Datasets of several files, by variable and by time."""

import collections
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xdef._core.errors import InputError, one_line
from xdef._data.recognition import axes, units
from xdef._data.recognition.fields import recognise
from xdef._data.recognition.tidy import tidy


def merge(parts: Sequence[tuple[str, xr.Dataset]]) -> xr.Dataset:
    """One Dataset from ``(origin, Dataset)`` pairs, on the first one's axes.

    Where two hold the same variable, level and time, the earlier in the list wins.
    """
    first = axes.Horizontal.find(parts[0][1])
    pieces: dict[Hashable, list[xr.DataArray]] = collections.defaultdict(list)
    level: xr.DataArray | None = None
    for origin, part in parts:
        part = _on_axes(tidy(part), first, origin, parts[0][0])
        fields = recognise(part, first)
        aloft = {field.name for field in fields if field.level_axis is not None}
        constant = {field.name for field in fields if field.is_constant}
        for name, array in part.items():
            if not set(first.dims) <= set(array.dims):
                continue
            if name in aloft:
                array, level = _on_levels(array, level)
            if name in constant and array.sizes.get("time") == 1:
                array = array.squeeze("time")
            if (height := axes.height_above_ground(array)) is not None:
                array = array.assign_attrs(level_desc=f"{height:g} m")
            pieces[name].append(array.reset_coords(drop=True).assign_coords(first.coords))
    try:
        joined = [_join(name, arrays) for name, arrays in _split_namesakes(pieces).items()]
        ds = xr.merge(joined, join="outer", compat="override", combine_attrs="override")
    except (ValueError, TypeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"The files do not fit together: {one_line(error)}") from error
    ds.attrs = dict(parts[0][1].attrs)
    return ds


def _on_axes(ds: xr.Dataset, first: axes.Horizontal, origin: str, first_origin: str) -> xr.Dataset:
    own = axes.Horizontal.find(ds)
    if not own.grid.matches(first.grid):
        raise InputError(f"{origin} is on the grid {own.grid}, but {first_origin} on {first.grid}.")
    takes = (own.rows[first.user_rows], own.columns[first.user_columns])
    for dim, take in zip(own.dims, takes, strict=True):
        if not np.array_equal(take, np.arange(ds.sizes[dim])):
            ds = ds.isel({dim: take})
    ds = ds.drop_vars([own.latitude.name, own.longitude.name])
    renames = {old: new for old, new in zip(own.dims, first.dims, strict=True) if old != new}
    return ds.rename_dims(renames).assign_coords(first.coords)


def _on_levels(
    array: xr.DataArray, level: xr.DataArray | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """``array`` with a level dimension that is named and measured as ``level``, the first seen."""
    pressure = axes.pressure_axis(array)
    assert pressure is not None
    name, hpa = pressure
    if name not in array.dims:
        array = array.expand_dims(name)
    level = array[name].reset_coords(drop=True) if level is None else level
    reference = axes.pressure_axis(level)
    assert reference is not None
    values = (hpa * (level.values[0] / reference[1][0])).round(3)
    values = values.astype(level.dtype) if (values == values.round()).all() else values
    array = array.rename({name: level.name}) if name != level.name else array
    return array.assign_coords({level.name: (level.name, values, level.attrs)}), level


def _split_namesakes(
    pieces: dict[Hashable, list[xr.DataArray]],
) -> dict[Hashable, list[xr.DataArray]]:
    """ERA5's z is geopotential and orography, and NCEP's air is at 2 m and aloft."""
    split: dict[Hashable, list[xr.DataArray]] = collections.defaultdict(list)
    for name, arrays in pieces.items():
        has_levels = [axes.pressure_axis(array) is not None for array in arrays]
        for array, aloft in zip(arrays, has_levels, strict=True):
            if aloft or not any(has_levels):
                split[name].append(array)
            else:
                ds = array.to_dataset(name=name)
                known = recognise(ds, axes.Horizontal.find(ds))[0].channel.variable
                split[f"{name}_surface" if known == name else known].append(array)
    return split


def _join(name: Hashable, arrays: list[xr.DataArray]) -> xr.DataArray:
    stated = {str(array.attrs["units"]) for array in arrays if "units" in array.attrs}
    for other in stated:
        if units.conversion(str(name), other, min(stated)) != (1, 0):
            raise InputError(f"The files give {name} in both {other!r} and {min(stated)!r}.")
    # Files of the same levels and members are a run in time. Runs then fill one another's gaps.
    runs: dict[object, list[xr.DataArray]] = collections.defaultdict(list)
    for array in arrays:
        others = sorted((str(dim), tuple(array[dim].values)) for dim in array.dims if dim != "time")
        runs["time" in array.dims, tuple(others)].append(array)
    joined = None
    for run in runs.values():
        whole = run[0]
        if "time" in whole.dims and len(run) > 1:
            whole = xr.concat(run, "time", coords="minimal", compat="override", join="override")
            whole = whole.drop_duplicates("time").sortby("time")
        joined = whole if joined is None else joined.combine_first(whole)
    assert joined is not None
    joined.encoding = {}
    return joined.rename(name).assign_attrs(arrays[0].attrs)
