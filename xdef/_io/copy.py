"""Copies a period and some variables to a local zarr store, for machines with no network."""

import datetime
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xdef._conventions import accumulation, fields, times, units
from xdef._conventions import coordinates as axes
from xdef._conventions.intervals import Basis
from xdef._conventions.time_axis import time_index
from xdef._conventions.variables import PRECIPITATION
from xdef._core.errors import InputError, warn
from xdef._core.files import digest_json, reading
from xdef._core.options import progress_bar
from xdef._core.resources import require_disk
from xdef._io import cf, stores
from xdef._io.sources import open_dataset
from xdef._io.stores import Store

_CHUNK_BYTES, _PIECE_BYTES = 2**22, 2**27


def copy(
    source: Any,
    out: Path,
    period: str | None,
    variables: Iterable[str] | None,
    overwrite: bool,
    progress: bool | None,
    for_training: bool = False,
) -> None:
    """Names, units and values stay as they are. The constants always come along."""
    if stores.format_named(out) != "zarr":
        raise InputError(f"A copy is a zarr store, so end its name in .zarr, not {out.suffix}.")
    ds = open_dataset(source)
    ds = ds if period is None else _in_period(ds, period)
    ds = ds if variables is None else _of_variables(ds, variables, for_training)
    ds = ds.drop_encoding()
    ds = ds.assign_coords({name: coord.compute() for name, coord in ds.coords.items()})
    coordinates = [(name, ds[name].values.tolist()) for name in sorted(ds.indexes, key=str)]
    request = {
        "source": list(map(str, source)),
        "variables": sorted(map(str, ds)),
        "times or levels": digest_json(coordinates),
    }
    count = ds.sizes.get("time", 1)
    largest = max((array.nbytes for array in ds.values() if "time" in array.dims), default=count)
    per_time = largest // count
    chunk = min(count, max(1, _CHUNK_BYTES // per_time))
    # Pieces span many chunks, since a source's own may hold a hundred times.
    piece = chunk * max(1, _PIECE_BYTES // (chunk * per_time))
    gridded = [name for name, array in ds.items() if array.ndim > 1 and array.dtype.kind in "iuf"]
    pieces = {
        f"{number}.{first}": (name, slice(first, first + piece))
        for number, name in enumerate(sorted(gridded, key=str))
        for first in range(0, ds[name].sizes.get("time", 1), piece)
    }
    store = Store(out)
    needed = store.bytes_lacking(ds.nbytes, len(pieces), overwrite)
    require_disk(out, needed, "Make room, or narrow it with --period and --variables.")
    if store.resumable("copy", request, overwrite) is None:
        with reading("the source"):
            small = ds.drop_vars(gridded).compute()
        empty = {
            name: ds[name].variable.copy(
                data=dask.array.empty(ds[name].shape, dtype=ds[name].dtype, chunks=-1)
            )
            for name in gridded
        }
        store.create(
            cf.with_time_units(small.assign(empty)), {"time": chunk}, kind="copy", request=request
        )
    if not store.finished:
        done = store.done()
        with progress_bar(progress, len(pieces), "copy", "piece", len(done)) as bar:
            for key in (key for key in pieces if key not in done):
                _copy_piece(ds[pieces[key][0]], pieces[key][1], store)
                store.mark(key)
                bar.update()
    store.finish()


def _in_period(ds: xr.Dataset, period: str) -> xr.Dataset:
    index = time_index(ds)
    chosen = times.within(index.unique().sort_values(), period, "period")
    if "time" not in ds.dims:
        return ds
    if (gap := times.spacing(index)) and len(times.date_parts(period)) > 2:
        ds = _with_periods(ds, gap)
    return ds.isel(time=np.flatnonzero(index.isin(chosen)))


def _with_periods(ds: xr.Dataset, gap: datetime.timedelta) -> xr.Dataset:
    """After a stride, the spacing of the times no longer tells what a total spans."""
    for field in fields.recognise(ds, axes.Horizontal.find(ds)):
        array = ds[field.name]
        is_total = field.channel.variable == PRECIPITATION and not units.is_rate(field.units)
        if is_total and (accumulation.intervals_of(array).basis == Basis.UNSTATED).all():
            period = f"{gap / times.HOUR:g}h"
            warn(
                f"{field.name} states no period, so the copy calls it {period}, as its times were."
            )
            stated = array.assign_attrs({accumulation.PERIOD_ATTRIBUTE: period})
            ds = ds.assign({field.name: stated})
    return ds


def _of_variables(ds: xr.Dataset, variables: Iterable[str], for_training: bool) -> xr.Dataset:
    held = fields.recognise(ds, axes.Horizontal.find(ds))
    wanted, constants = fields.choose(held, variables), [f for f in held if f.is_constant]
    if for_training:  # which reads one of several totals, and vegetation at the first time only
        wanted = fields.find(
            wanted, list({f.channel.key: f.channel for f in wanted}.values()), "data"
        )
        drifting = [field.name for field in constants if "time" in ds[field.name].dims]
        ds = ds.assign({name: ds[name].isel(time=0, drop=True) for name in drifting})
    levels: dict[Hashable, set[int]] = {}
    for field in wanted:
        if field.level_index is not None:
            levels.setdefault(field.level_name, set()).add(field.level_index)
    names = dict.fromkeys(field.name for field in (*wanted, *constants))
    return ds[list(names)].isel({dim: sorted(indexes) for dim, indexes in levels.items()})


def _copy_piece(array: xr.DataArray, span: slice, store: Store) -> None:
    with reading(f"{array.name} from the source"):
        part = array.isel(time=span, missing_dims="ignore").compute()
    if "time" in part.dims:
        # Zarr reads a chunk that the server lacks as NaN, and says nothing.
        empty = part.isnull().all([dim for dim in part.dims if dim != "time"]).values
        if empty.sum() > 2:
            warn(
                f"{array.name} is all NaN at {empty.sum()} times, "
                f"{times.extent(time_index(part)[empty])}."
            )
    where = tuple(span if dim == "time" else slice(None) for dim in part.dims)
    store.array(array.name)[where] = part.values
