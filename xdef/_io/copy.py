"""Implements ``xdef copy``: saves a period and some variables of a source as a local zarr store.

It is meant for machines with no network. The store is filled block by block, where a block is a
run of times of one variable, so the same command resumes a copy that was stopped.
"""

import datetime
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xdef._conventions import fields, intervals, times
from xdef._conventions.contents import Contents
from xdef._conventions.intervals import Basis
from xdef._conventions.time_axis import time_index
from xdef._core.errors import InputError, warn
from xdef._core.files import digest_json, reading
from xdef._core.options import progress_bar
from xdef._core.resources import require_disk
from xdef._io import cf, stores
from xdef._io.sources import open_dataset
from xdef._io.stores import Store

_CHUNK_BYTES = 2**22
_BLOCK_BYTES = 2**27  # many of our chunks, since one chunk of a source may hold a hundred times


def copy(
    source: Any,
    out: Path,
    period: str | None,
    variables: Iterable[str] | None,
    overwrite: bool,
    progress: bool | None,
    for_training: bool = False,
) -> None:
    """Copy data to a zarr store, with its names, units and values unchanged.

    Args:
        source: Whatever `xdef.open_dataset` opens.
        out: The store.
        period: The times to copy, as ``START/END`` or ``START/END/STRIDE``. None copies all.
        variables: The variables to copy, besides the constants. None copies all.
        overwrite: Replace an earlier copy at ``out``.
        progress: Show a progress bar.
        for_training: Keep only what training reads of ``variables``.
    """
    if stores.format_named(out) != "zarr":
        raise InputError(f"A copy is a zarr store, so end its name in .zarr, not {out.suffix}.")
    ds = open_dataset(source)
    ds = ds if period is None else _select_period(ds, period)
    ds = ds if variables is None else _select_variables(ds, variables, for_training)
    ds = ds.drop_encoding()
    ds = ds.assign_coords({name: coord.compute() for name, coord in ds.coords.items()})
    labels = [(name, ds[name].values.tolist()) for name in sorted(ds.indexes, key=str)]
    request = {
        "source": list(map(str, source)),
        "variables": sorted(map(str, ds)),
        "times or levels": digest_json(labels),
    }
    times_per_chunk, times_per_block = _chunk_and_block_lengths(ds)
    gridded = [name for name, array in ds.items() if array.ndim > 1 and array.dtype.kind in "iuf"]
    blocks = {
        f"{number}.{first}": (name, slice(first, first + times_per_block))
        for number, name in enumerate(sorted(gridded, key=str))
        for first in range(0, ds[name].sizes.get("time", 1), times_per_block)
    }
    store = Store(out)
    needed = store.bytes_lacking(ds.nbytes, len(blocks), overwrite)
    require_disk(out, needed, "Make room, or select less with --period and --variables.")
    if store.resumable("copy", request, overwrite) is None:
        store.create(
            _template(ds, gridded), {"time": times_per_chunk}, kind="copy", request=request
        )
    if not store.finished:
        done = store.done()
        with progress_bar(progress, len(blocks), "copy", "block", len(done)) as bar:
            for key, (name, span) in blocks.items():
                if key not in done:
                    _copy_block(ds[name], span, store)
                    store.mark(key)
                    bar.update()
    store.finish()


def _select_period(ds: xr.Dataset, period: str) -> xr.Dataset:
    index = time_index(ds)
    selected = times.within(index.unique().sort_values(), period, "period")
    if "time" not in ds.dims:
        return ds
    if (spacing := times.spacing(index)) and len(times.date_parts(period)) > 2:  # with a stride
        ds = _state_periods(ds, spacing)
    return ds.isel(time=np.flatnonzero(index.isin(selected)))


def _state_periods(ds: xr.Dataset, spacing: datetime.timedelta) -> xr.Dataset:
    """Record ``spacing`` as the period of totals that state none, before a stride changes it."""
    for field in Contents.on_grid(ds).fields:
        array = ds[field.name]
        if field.method == "sum" and (intervals.read(array).basis == Basis.UNSTATED).all():
            warn(
                f"{field.name} states no period, so the copy records {spacing / times.HOUR:g}h, "
                "the spacing of the source's times."
            )
            stated = array.assign_attrs(intervals.with_period(array.attrs, spacing))
            ds = ds.assign({field.name: stated})
    return ds


def _select_variables(ds: xr.Dataset, variables: Iterable[str], for_training: bool) -> xr.Dataset:
    """Keep the constants and ``variables``, on every level that any of those names."""
    contents = Contents.on_grid(ds)
    selected = contents.choose(variables)
    constants = [field for field in contents.fields if field.is_constant]
    if for_training:  # it reads one of several totals, and vegetation at the first time only
        channels = {field.channel.key: field.channel for field in selected}
        selected = fields.find(selected, list(channels.values()), "data")
        seasonal = [field.name for field in constants if "time" in ds[field.name].dims]
        ds = ds.assign({name: ds[name].isel(time=0, drop=True) for name in seasonal})
    levels: dict[Hashable, set[int]] = {}
    for field in selected:
        if field.level_index is not None:
            levels.setdefault(field.level_name, set()).add(field.level_index)
    names = dict.fromkeys(field.name for field in (*selected, *constants))
    return ds[list(names)].isel({dim: sorted(indexes) for dim, indexes in levels.items()})


def _chunk_and_block_lengths(ds: xr.Dataset) -> tuple[int, int]:
    """Return how many times one chunk of the store holds, and how many are copied at once."""
    count = ds.sizes.get("time", 1)
    largest = max((array.nbytes for array in ds.values() if "time" in array.dims), default=count)
    bytes_per_time = largest // count
    chunk = min(count, max(1, _CHUNK_BYTES // bytes_per_time))
    return chunk, chunk * max(1, _BLOCK_BYTES // (chunk * bytes_per_time))


def _template(ds: xr.Dataset, gridded: list[Hashable]) -> xr.Dataset:
    """Return ``ds`` with the ``gridded`` variables left empty, and all others loaded."""
    with reading("the source"):
        small = ds.drop_vars(gridded).compute()
    empty = {
        name: ds[name].variable.copy(
            data=dask.array.empty(ds[name].shape, dtype=ds[name].dtype, chunks=-1)
        )
        for name in gridded
    }
    return cf.with_time_units(small.assign(empty))


def _copy_block(array: xr.DataArray, span: slice, store: Store) -> None:
    with reading(f"{array.name} from the source"):
        block = array.isel(time=span, missing_dims="ignore").compute()
    if "time" in block.dims:
        # Zarr silently reads a chunk that the server lacks as NaN.
        is_empty = block.isnull().all([dim for dim in block.dims if dim != "time"]).values
        if is_empty.sum() > 2:
            warn(
                f"{array.name} is all NaN at {is_empty.sum()} times, "
                f"{times.extent(time_index(block)[is_empty])}."
            )
    region = tuple(span if dim == "time" else slice(None) for dim in block.dims)
    store.array(array.name)[region] = block.values
