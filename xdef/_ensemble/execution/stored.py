"""Runs a job into the format that its path names.

netCDF and GRIB cannot be written in parallel or resumed, so they go through a zarr store beside
them, and appear once they are whole.
"""

import os
import shutil
from pathlib import Path
from typing import Any

import xarray as xr

from xdef._core.digest import digest_json
from xdef._core.errors import ExistsError, InputError, XdefError
from xdef._data.reading import formats
from xdef._data.writing import cf, grib, targets
from xdef._data.writing.store import Store
from xdef._ensemble.execution import limits, scheduling, streaming
from xdef._ensemble.execution.earlier import as_begun
from xdef._ensemble.execution.identity import request_of
from xdef._ensemble.job import Job


def run(
    job: Job, target: str | os.PathLike[str], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    if not isinstance(target, str | os.PathLike) or "://" in os.fspath(target):
        raise InputError(f"store must be a path on a disk that every worker sees, not {target!r}.")
    path = Path(target).expanduser().absolute()
    kind = targets.format_named(path)
    store = Store(path if kind == "zarr" else path.with_name(f"{path.name}.unfinished.zarr"))
    if not overwrite:
        job = as_begun(job, _request_held(path if kind == "netcdf" else None, store))
    scheduling.prepare(job, runs_now=True)
    if kind == "zarr" or overwrite or not path.exists():
        limits.require_room(job, store, overwrite, converted=kind != "zarr")
    if kind == "zarr":
        ds = streaming.run(job, store, request_of(job), overwrite, progress)
    else:
        ds = _to_file(job, path, kind, store, overwrite, progress)
    # With members in one chunk, as xskillscore needs, and no encoding to block saving it.
    coords = {name: coord.variable.compute() for name, coord in ds.coords.items()}
    return ds.chunk(member=-1).assign_coords(coords).drop_encoding()


def _to_file(
    job: Job, path: Path, kind: targets.Format, work: Store, overwrite: bool, progress: bool | None
) -> xr.Dataset:
    # Made first, since it refuses what GRIB cannot hold.
    messages = grib.Messages(streaming.template(job)) if kind == "grib" else None
    request = request_of(job)
    digest = digest_json({key: value for key, value in request.items() if key != "seed"})
    same = False
    if path.exists():
        attrs = _attributes(path, kind)
        if targets.REQUEST not in attrs:
            raise ExistsError(f"{path} exists and is not a forecast, so it is left alone.")
        same = attrs[targets.REQUEST] == digest and request.get("seed") in (None, attrs["seed"])
        if not (same or overwrite):
            raise ExistsError(f"{path} holds a forecast of a different request. Use overwrite.")
    if overwrite or not same:
        whole = cf.for_file(streaming.run(job, work, request, overwrite, progress))
        whole.attrs[targets.REQUEST] = digest
        if messages is None:
            cf.write_netcdf(whole, path)
        else:
            grib.Messages(whole).write(path, progress)
        shutil.rmtree(work.path)
    if messages is None:
        ds = formats.open_netcdf(path, {"init": 1, "lead": 8})
    else:
        ds = messages.read(path).assign_attrs(_attributes(path, kind))
    del ds.attrs[targets.REQUEST]  # or a file that the user saves from it would pass for ours
    return ds


def _attributes(path: Path, kind: targets.Format) -> dict[Any, Any]:
    if kind == "grib":
        return grib.attributes_of(path) or {}
    return _netcdf_or_empty(path).attrs


def _netcdf_or_empty(path: Path) -> xr.Dataset:
    try:
        with formats.open_path(path) as found:
            return found
    except XdefError:
        return xr.Dataset()


def _request_held(netcdf: Path | None, store: Store) -> dict[Any, Any]:
    """The attributes and ``variables`` of the forecast that is there already, if any."""
    if (record := store.record()) is not None:
        return dict(record["request"])
    found = _netcdf_or_empty(netcdf) if netcdf else xr.Dataset()
    return found.attrs | {"variables": list(map(str, found))}
