"""Copies a period and some variables to a local zarr store, for machines with no network."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xdef._core.digest import digest_json
from xdef._core.errors import warn
from xdef._core.progress import progress_bar
from xdef._data.reading.sources import open_dataset, reading
from xdef._data.recognition import axes, fields, times
from xdef._data.recognition.tidy import time_index
from xdef._data.writing.store import Store

_CHUNK_BYTES, _PIECE_BYTES = 2**22, 2**27


def copy(
    source: Any,
    out: Path,
    period: str | None,
    variables: Iterable[str] | None,
    overwrite: bool,
    progress: bool | None,
) -> None:
    """Names, units and values stay as they are. The constants always come along."""
    ds = _selected(open_dataset(source), period, variables).drop_encoding()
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
    store = Store(out)
    if store.resumable("copy", request, overwrite) is None:
        with reading("the source"):
            small = ds.drop_vars(gridded).compute()
        empty = {
            name: ds[name].variable.copy(
                data=dask.array.empty(ds[name].shape, dtype=ds[name].dtype, chunks=-1)
            )
            for name in gridded
        }
        store.create(small.assign(empty), {"time": chunk}, kind="copy", request=request)
    if not store.finished:
        pieces = {
            f"{number}.{first}": (name, slice(first, first + piece))
            for number, name in enumerate(sorted(gridded, key=str))
            for first in range(0, ds[name].sizes.get("time", 1), piece)
        }
        done = store.done()
        with progress_bar(progress, len(pieces), "copy", "piece", len(done)) as bar:
            for key in (key for key in pieces if key not in done):
                _copy_piece(ds[pieces[key][0]], pieces[key][1], store)
                store.mark(key)
                bar.update()
    store.finish()


def _selected(ds: xr.Dataset, period: str | None, variables: Iterable[str] | None) -> xr.Dataset:
    if period is not None:
        index = time_index(ds)
        chosen = times.within(index.unique().sort_values(), period, "period")
        ds = ds.isel(time=np.flatnonzero(index.isin(chosen))) if "time" in ds.dims else ds
    if variables is None:
        return ds
    held = fields.recognise(ds, axes.Horizontal.find(ds))
    wanted = fields.choose(held, variables)
    names = dict.fromkeys(field.name for field in (*wanted, *(f for f in held if f.is_constant)))
    levels: dict[Any, set[int]] = {}
    for field in wanted:
        if field.level_index is not None:
            levels.setdefault(field.level_name, set()).add(field.level_index)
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
