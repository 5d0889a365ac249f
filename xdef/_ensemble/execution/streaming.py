"""Runs a job into a store on dask, and resumes one that was stopped."""

import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask
import dask.array
import xarray as xr
from dask.delayed import Delayed

from xdef._core.digest import digest_json
from xdef._core.errors import ExistsError, InputError, XdefError
from xdef._core.files import replacing
from xdef._core.progress import progress_bar
from xdef._data.reading import formats
from xdef._data.writing.store import Store
from xdef._ensemble.cores import CoreShare
from xdef._ensemble.execution.identity import request_of
from xdef._ensemble.execution.scheduling import compute, node, share_here
from xdef._ensemble.job import Job
from xdef._ensemble.runner import Runner
from xdef._ensemble.starts import Start

_INITS_AT_ONCE = 64  # bounds the initial states in memory


def run(
    job: Job, target: str | os.PathLike[str], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    if not isinstance(target, str | os.PathLike) or "://" in os.fspath(target):
        raise InputError(f"store must be a path on a disk that every worker sees, not {target!r}.")
    path = Path(target).expanduser().absolute()
    request = request_of(job)
    if path.suffix in (".nc", ".nc4"):
        return _to_netcdf(job, path, request, overwrite, progress)
    return _to_zarr(job, Store(path), request, overwrite, progress)


def _to_zarr(
    job: Job, store: Store, request: dict[str, Any], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    record = store.resumable("forecast", request, overwrite)
    if record is None:
        chunks = {
            "init": 1,
            "member": job.block_size,
            "lead": job.runner.leads_per_write(job.block_size),
        }
        empty = [dask.array.empty(shape, dtype="float32", chunks=-1) for shape in job.shapes]
        request = request | {"seed": job.runner.ensemble.seed}
        store.create(job.dataset(empty), chunks, kind="forecast", request=request)
    else:
        job, chunks = job.with_seed(record["request"]["seed"]), record["chunks"]
    if not store.finished:
        _fill(job, store, chunks, progress)
    store.finish()
    return _opened(formats.open_zarr(str(store.path)))


def _opened(ds: xr.Dataset) -> xr.Dataset:
    """With members in one chunk, as xskillscore needs, and no encoding to block saving it."""
    coords = {name: coord.variable.compute() for name, coord in ds.coords.items()}
    return ds.chunk(member=-1).assign_coords(coords).drop_encoding()


def _write_block(
    runner: Runner,
    start: Start,
    members: Sequence[int],
    store: Store,
    where: tuple[Any, ...],
    piece: str,
    leads: int,
    share: CoreShare,
) -> None:
    arrays = [store.array(group.name) for group in runner.groups]
    runner.fill(start, members, arrays, where, share_here(share), leads)
    store.mark(piece)


def _fill(job: Job, store: Store, chunks: dict[str, int], progress: bool | None) -> None:
    done, blocks, count = store.done(), list(job.blocks(chunks["member"])), len(job.inits)
    share = job.share(count * len(blocks) - len(done))
    # Persisted, so that a cluster keeps its copies from one batch of tasks to the next.
    (runner,) = dask.persist(node(job.runner, "xdef-model"))

    def tasks(inits: range) -> Iterator[Delayed]:
        for init in inits:
            pieces = {f"{init}.{block.start}": block for block in blocks}
            if pieces.keys() <= done:
                continue
            start = node(job.start(init), "xdef-start")
            for piece, block in pieces.items():
                if piece not in done:
                    place = (store, job.place(init, block), piece, chunks["lead"], share)
                    yield dask.delayed(_write_block)(runner, start, job.members[block], *place)

    with progress_bar(progress, count * len(blocks), "forecast", "block", len(done)) as bar:
        for first in range(0, count, _INITS_AT_ONCE):
            compute(list(tasks(range(count)[first : first + _INITS_AT_ONCE])), share.workers, bar)


def _to_netcdf(
    job: Job, path: Path, request: dict[str, Any], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    """Through a zarr store beside it, since netCDF cannot be written in parallel or resumed."""
    work = Store(path.with_name(f"{path.name}.unfinished.zarr"))
    seed = request.get("seed")
    digest = digest_json({key: value for key, value in request.items() if key != "seed"})
    same = False
    if path.exists():
        try:
            with formats.open_path(path) as found:
                attrs = found.attrs
        except XdefError:
            attrs = {}
        if "xdef_request" not in attrs:
            raise ExistsError(f"{path} exists and is not a forecast, so it is left alone.")
        same = attrs["xdef_request"] == digest and seed in (None, attrs["seed"])
        if not (same or overwrite):
            raise ExistsError(f"{path} holds a forecast of a different request. Use overwrite.")
    if overwrite or not same:
        _to_zarr(job, work, request, overwrite, progress)
        whole = formats.open_zarr(str(work.path)).drop_encoding().assign_attrs(xdef_request=digest)
        with replacing(path) as scratch, dask.config.set(scheduler="synchronous"):
            whole.to_netcdf(scratch)
        shutil.rmtree(work.path)
    ds = xr.open_dataset(path, **formats.DECODING)
    ds = ds.chunk({dim: size for dim, size in (("init", 1), ("lead", 8)) if dim in ds.dims})
    del ds.attrs["xdef_request"]  # or a file that the user saves from it would pass for ours
    return _opened(ds)
