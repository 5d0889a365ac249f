"""Merges the Datasets of several files by variable, time, member and level.

`merge` works in three stages. `file_variables` splits each Dataset into its variables and groups
them. `precedence` ranks the files that overlap. This module then concatenates the best fields of
each variable. Data in dask arrays stays lazy, and only samples of the overlaps are read.

xarray's own ``combine_by_coords`` needs files that tile a hypercube with identical coordinates.
Downloads seldom do: they overlap, mix formats, and are cut differently for each variable.
"""

import collections
import functools
import itertools
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import replace

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, units
from xdef._conventions.forecast_times import by_lead, with_valid_time
from xdef._conventions.intervals import Basis, Intervals
from xdef._conventions.time_axis import on_time_axis
from xdef._conventions.time_coordinates import REFERENCE, TimeCoordinates
from xdef._core.errors import InputError, XdefError, listing, one_line, warn
from xdef._io import file_variables
from xdef._io.file_variables import PACKING_ERROR, TIME_DIMS, CommonAxes, FileVariable
from xdef._io.precedence import (
    Precedence,
    deaccumulate_interrupted_runs,
    find_disagreement,
    renumber_repeated_members,
    repeats_members,
)

Array = np.ndarray | dask.array.Array
_NO_PART = -1  # in a table of part numbers, a position that no file has


def merge(
    files: Sequence[tuple[str, xr.Dataset]],
    ranks: Sequence[int] | None = None,
    forecast: bool = False,
) -> xr.Dataset:
    """Merge Datasets into one, with the axes and global attributes of the first.

    Args:
        files: Each Dataset, after the name that messages call it by.
        ranks: The rank of each file's source. Where files overlap, the lowest rank is used, then
            the newest forecast, and then the first file.
        forecast: Keep initial times and leads as two dimensions, in place of one valid time.
            Files that repeat member numbers with other values then add members.

    Returns:
        The merged Dataset. It is NaN where no file has a field.
    """
    counts = collections.Counter(origin for origin, _ in files)
    standardised = [
        (
            origin if counts[origin] == 1 else f"{origin} (source {number})",
            by_lead(ds) if forecast and TimeCoordinates.find(ds) is not None else on_time_axis(ds),
        )
        for number, (origin, ds) in enumerate(files, 1)
    ]
    axes = CommonAxes(*standardised[0])
    parts = [
        part
        for position, (origin, ds) in enumerate(standardised)
        for part in axes.split(origin, (ranks[position] if ranks else 0, position), ds)
    ]
    parts = file_variables.rename_extremes(parts)
    try:
        ds = _merge_variables(file_variables.expand_pressures(parts), axes, forecast)
    except (ValueError, TypeError, pd.errors.InvalidIndexError) as error:
        if isinstance(error, XdefError):
            raise
        raise InputError(f"The files do not fit together: {one_line(error)}") from error
    ds.attrs = dict(files[0][1].attrs)
    if forecast and "init" in ds.dims:
        return with_valid_time(ds)
    return _with_initial_times(ds, parts)


def _merge_variables(parts: list[FileVariable], axes: CommonAxes, forecast: bool) -> xr.Dataset:
    member = axes.member
    scalar_members = {p.scalars[member].values.item() for p in parts if member in p.scalars}
    is_ensemble = len(scalar_members) > 1 or any(member in part.array.dims for part in parts)
    state_times = _all_times([part for part in parts if not part.is_precipitation])
    variables = {}
    for name, group in file_variables.group_by_variable(parts).items():
        _require_same_units(name, group)
        group = file_variables.expand_members(group, member) if is_ensemble else group
        group = file_variables.expand_other_scalars(_align_time_stamps(group, state_times), name)
        group = [unique for part in group for unique in file_variables.split_repeated_times(part)]
        group_intervals = _intervals_to_merge(group, state_times)
        variables[name] = Precedence(group, group_intervals, axes.horizontal.dims)
    variables = _resolve_disagreements(variables, member if forecast else None)
    arrays = [
        _merge_variable(name, deaccumulate_interrupted_runs(precedence))
        for name, precedence in variables.items()
    ]
    arrays = [array.assign_coords(axes.horizontal.coords) for array in arrays]
    ds = xr.merge(arrays, join="outer", compat="override", combine_attrs="override")
    for name, precedence in variables.items():
        if error := max(part.packing_error for part in precedence.parts):
            ds.variables[name].encoding[PACKING_ERROR] = error
    if is_ensemble or scalar_members <= {0}:
        return ds
    return ds.assign_coords({member: scalar_members.pop()})


def _resolve_disagreements(
    variables: dict[Hashable, Precedence], member: Hashable | None
) -> dict[Hashable, Precedence]:
    """Warn of files that overlap and differ. If they are ensembles along ``member``, keep all."""
    disagreements = {
        name: origins
        for name, ranking in variables.items()
        if (origins := find_disagreement(ranking))
    }
    if not disagreements:
        return variables
    if repeated := [name for name in disagreements if repeats_members(variables[name], member)]:
        first, second = disagreements[repeated[0]]
        warn(
            f"{first} and {second} hold different members under the same numbers. All are kept, "
            "and the repeats get higher numbers. To join ensembles, use xdef.pool."
        )
        numbers = [n for ranking in variables.values() for n in ranking.labels.get(member, ())]
        stride = max(numbers) - min(numbers) + 1
        return {
            name: renumber_repeated_members(ranking, member, stride)
            for name, ranking in variables.items()
        }
    first, second = next(iter(disagreements.values()))
    advice = "" if member is None else " To keep the members of both, use xdef.pool."
    warn(
        f"The files overlap and disagree in {listing(disagreements)}. The first is used: "
        f"for instance {first}, and not {second}.{advice}"
    )
    return variables


def _require_same_units(name: Hashable, parts: list[FileVariable]) -> None:
    stated = {str(part.array.attrs["units"]) for part in parts if "units" in part.array.attrs}
    for other in stated:
        if units.conversion(str(name), other, min(stated)) != (1, 0):
            raise InputError(f"The files give {name} in both {other!r} and {min(stated)!r}.")


def _all_times(parts: list[FileVariable]) -> pd.Index:
    indexes = [part.array.indexes["time"] for part in parts if "time" in part.array.dims]
    return indexes[0].append(indexes[1:]).unique() if indexes else pd.Index([])


def _align_time_stamps(parts: list[FileVariable], state_times: pd.Index) -> list[FileVariable]:
    """Move the time stamps of precipitation to the ends of their intervals.

    They stay if all have the same offset and the other variables have the same stamps, as in daily
    data that is stamped at noon.
    """
    if not all(part.is_precipitation and "time" in part.array.dims for part in parts):
        return parts
    moved = [replace(p, array=intervals.stamped_at_ends(p.array, p.array.name)) for p in parts]
    if all(new.array is old.array for new, old in zip(moved, parts, strict=True)):
        return parts
    offsets = np.concatenate([intervals.read(part.array).after.values.ravel() for part in parts])
    return parts if np.ptp(offsets) == 0 and _all_times(parts).isin(state_times).all() else moved


def _intervals_to_merge(parts: list[FileVariable], state_times: pd.Index) -> list[Intervals] | None:
    """Return each part's intervals, or None if the merged variable needs no record of them.

    It needs none if all parts state one period, or if their times alone tell the intervals.
    """
    has_coordinates = [bool(intervals.interval_coordinates(part.array)) for part in parts]
    periods = [part.array.attrs.get(intervals.PERIOD) for part in parts]
    if (False, intervals.VARYING) in zip(has_coordinates, periods, strict=True):
        return None  # the intervals were lost, which is refused when the variable is used
    if any(has_coordinates) or len(set(map(str, periods))) > 1:
        return [intervals.read(part.array) for part in parts]
    # Other variables add times to the axis, which must not be taken for this variable's spacing.
    gains_times = not state_times.isin(_all_times(parts)).all()
    if parts[0].method != "point" and periods[0] is None and gains_times:
        unstated = [intervals.read(part.array) for part in parts]
        return unstated if unstated[0].basis == Basis.UNSTATED else None
    return None


def _merge_variable(name: Hashable, precedence: Precedence) -> xr.DataArray:
    """Combine one variable's parts, with their intervals and the attributes that still hold."""
    all_attrs = [part.array.attrs for part in precedence.parts]
    attrs, periods = dict(all_attrs[0]), [each.get(intervals.PERIOD) for each in all_attrs]
    if len({each.get("GRIB_level") for each in all_attrs}) > 1:
        attrs.pop("GRIB_level", None)
    if len({each.get("level_desc") for each in all_attrs} - {None}) > 1:
        attrs.pop("level_desc", None)
    if intervals.VARYING in periods:
        attrs[intervals.PERIOD] = intervals.VARYING
    array = _combine(precedence).rename(name).assign_attrs(attrs)
    if precedence.parts[0].is_constant:
        return array.squeeze([dim for dim in TIME_DIMS if array.sizes.get(dim) == 1], drop=True)
    if precedence.intervals is None:
        return array
    return intervals.write_intervals(array, precedence.merged_intervals(), any(periods))


def _with_initial_times(ds: xr.Dataset, parts: list[FileVariable]) -> xr.Dataset:
    """Add the initial time of the newest forecast at each time, if every part states its own."""
    arrays = [part.array for part in parts if "time" in part.array.dims]
    if not arrays or not all(REFERENCE in array.coords for array in arrays):
        return ds
    inits = pd.concat(
        pd.Series(np.broadcast_to(array[REFERENCE], array["time"].shape), array.indexes["time"])
        for array in arrays
    )
    newest = inits.groupby(level=0).max().reindex(ds.indexes["time"])
    return ds if newest.hasnans else ds.assign_coords({REFERENCE: ("time", newest.to_numpy())})


def _combine(precedence: Precedence) -> xr.DataArray:
    """Take the best field at each position, or the next best where that field is all NaN.

    An all-NaN field is padding: a GRIB file gets it for a level or time that one variable lacks.
    """
    worst = int(precedence.candidates["priority"].to_numpy().max(initial=0))
    layers = [
        _concatenate(precedence, precedence.table("part", priority, _NO_PART), ())
        for priority in range(worst, -1, -1)
    ]
    coords = {
        dim: ((dim,), np.asarray(index), attrs[0])
        for dim, index in precedence.labels.items()
        if (attrs := [p.array[dim].attrs for p in precedence.parts if dim in p.array.coords])
    }
    dims = (*precedence.labels, *precedence.horizontal_dims)
    array = xr.DataArray(functools.reduce(_overlay, layers), coords, dims)
    first_dims = precedence.parts[0].array.dims
    return array.transpose(*(dim for dim in dims if dim not in first_dims), *first_dims)


def _concatenate(precedence: Precedence, numbers: np.ndarray, region: tuple[slice, ...]) -> Array:
    """Assemble ``region`` from the parts that ``numbers`` names, in as few blocks as possible.

    ``region`` slices the leading dimensions. It is cut along the next dimension, recursively,
    until each block comes from a single part.
    """
    block, axis = numbers[region], len(region)
    if (block == block.flat[0]).all():
        return _read_block(precedence, int(block.flat[0]), region)
    rows = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
    cuts = [0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(1)) + 1), len(rows)]
    blocks = [
        _concatenate(precedence, numbers, (*region, slice(start, stop)))
        for start, stop in itertools.pairwise(cuts)
    ]
    return np.concatenate(blocks, axis) if len(blocks) > 1 else blocks[0]


def _read_block(precedence: Precedence, number: int, region: tuple[slice, ...]) -> Array:
    """Select ``region`` from one part, and broadcast it along any dimension that it lacks."""
    labels = {
        dim: index[span or slice(None)]
        for (dim, index), span in itertools.zip_longest(precedence.labels.items(), region)
    }
    sizes = {dim: len(index) for dim, index in labels.items()} | precedence.grid_sizes
    if number == _NO_PART:
        shape = tuple(sizes.values())
        if not precedence.is_lazy:
            return np.full(shape, np.nan, "float32")
        chunks = (*["auto"] * len(labels), -1, -1)
        return dask.array.full(shape, np.nan, dtype="float32", chunks=chunks)
    array = precedence.parts[number].array
    indexers = {
        dim: _slice_if_contiguous(array.get_index(dim).get_indexer(index))
        for dim, index in labels.items()
        if dim in array.dims
    }
    variable = array.variable.isel(indexers)
    if precedence.is_lazy:
        outer_chunks = dict.fromkeys(indexers if variable.chunks is None else (), "auto")
        variable = variable.chunk({**outer_chunks, **dict.fromkeys(precedence.horizontal_dims, -1)})
    data: Array = variable.set_dims(sizes).data
    return data


def _slice_if_contiguous(indexer: np.ndarray) -> slice | np.ndarray:
    return slice(indexer[0], indexer[-1] + 1) if (np.diff(indexer) == 1).all() else indexer


def _overlay(fallback: Array, preferred: Array) -> Array:
    """Replace the all-NaN fields of ``preferred`` by ``fallback``, which is read only for those."""
    if preferred.dtype.kind != "f":
        return preferred
    if isinstance(preferred, np.ndarray):
        return _fill_empty_fields(fallback, preferred)
    # Bound by partial, since dask would compute every block of an argument.
    result: Array = dask.array.map_blocks(
        functools.partial(_fill_empty_fields, fallback),
        preferred,
        name=f"overlay-{uuid.uuid4().hex}",
        dtype=preferred.dtype,
        meta=np.empty((0,) * preferred.ndim, preferred.dtype),
    )
    return result


def _fill_empty_fields(
    fallback: Array, block: np.ndarray, block_info: Sequence[dict[str, list]] | None = None
) -> np.ndarray:
    is_empty = np.isnan(block).all((-2, -1), keepdims=True)
    if not is_empty.any():
        return block
    if block_info is not None:
        fallback = fallback[tuple(slice(*span) for span in block_info[0]["array-location"])]
    (values,) = dask.compute(fallback, scheduler="synchronous")
    return np.where(is_empty, values, block).astype(block.dtype)
