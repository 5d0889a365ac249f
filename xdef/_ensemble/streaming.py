"""Runs a job into a store on dask, and resumes one that was stopped."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dask
import dask.array
import torch
import xarray as xr
from dask.delayed import Delayed

from xdef._core.errors import ExistsError, InputError, StorageError, XdefError
from xdef._core.files import replacing, writing
from xdef._core.progress import progress_bar
from xdef._data import formats, times
from xdef._data.store import Store
from xdef._ensemble.job import Job, Runner
from xdef._ensemble.lazy import node, thread_counts
from xdef._ensemble.loop import Start

_INITS_AT_ONCE = 64  # bounds the initial states in memory


def run(
    job: Job, target: str | os.PathLike[str], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    if not isinstance(target, str | os.PathLike) or "://" in os.fspath(target):
        raise InputError(f"store must be a path on a disk that every worker sees, not {target!r}.")
    path = Path(target).expanduser().absolute()
    request = _request(job)
    if path.suffix in (".nc", ".nc4"):
        return _to_netcdf(job, path, request, overwrite, progress)
    return _to_zarr(job, Store(path), request, overwrite, progress)


def _request(job: Job) -> dict[str, Any]:
    """All that decides the result. Reading the states for it also checks each before any work."""
    states = hashlib.sha256()
    for init in range(len(job.inits)):
        start = job.start(init)
        for windows in (start.windows, *start.earlier.values()):
            states.update(windows.tobytes())
    output, saved = job.runner.layout.output, job.runner.saved
    assert saved is not None
    axes = [output.latitude, output.longitude, *(g.level for g in job.runner.groups if g.sizes)]
    request = {
        **{key: value for key, value in job.attrs.items() if key not in ("model", "xdef_version")},
        "calibration": _digest(repr(job.runner.ensemble.model._config.calibration)),
        "init": times.labels(job.inits) if job.many_inits else times.label(job.inits[0]),
        "initial states": states.hexdigest()[:16],
        "members": _digest(list(job.members)),
        "steps": [saved.start, saved[-1], saved.step],
        "variables": {str(group.name): group.attrs.get("units") for group in job.runner.groups},
        "coordinates": _digest(
            [[axis.dims, axis.values.tolist()] for axis in axes if axis is not None]
        ),
    }
    if not job.seed_was_drawn:
        request["seed"] = job.runner.ensemble.seed
    return dict(json.loads(json.dumps(request, default=str)))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:16]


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
        template = job.dataset(
            [dask.array.empty(shape, dtype="float32", chunks=-1) for shape in job.shapes]
        )
        request = request | {"seed": job.runner.ensemble.seed}
        store.create(template, chunks, kind="forecast", request=request)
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
    path: str,
    where: tuple[Any, ...],
    piece: str,
    leads: int,
    cores: int,
) -> None:
    store = Store(Path(path))
    arrays = [_Guarded(store, group.name) for group in runner.groups]
    runner.fill(start, members, arrays, where, thread_counts(runner, cores), leads)
    with writing(store.path):
        store.mark(piece)


class _Guarded:
    """A zarr array whose failures, and not the forecaster's, are reported as the disk's."""

    def __init__(self, store: Store, name: object) -> None:
        self.path = store.path
        with writing(self.path):
            self.array = store.array(name)

    def __setitem__(self, where: Any, values: Any) -> None:
        with writing(self.path):
            self.array[where] = values


def _fill(job: Job, store: Store, chunks: dict[str, int], progress: bool | None) -> None:
    done, blocks, cores = store.done(), list(job.blocks(chunks["member"])), torch.get_num_threads()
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
                    place = (str(store.path), job.place(init, block), piece, chunks["lead"], cores)
                    yield dask.delayed(_write_block)(runner, start, job.members[block], *place)

    count = len(job.inits)
    with progress_bar(progress, count * len(blocks), "forecast", "block", len(done)) as bar:
        for first in range(0, count, _INITS_AT_ONCE):
            batch = list(tasks(range(first, min(first + _INITS_AT_ONCE, count))))
            _compute(batch, job.parallelism(len(batch)), bar)


def _compute(tasks: list[Delayed], workers: int, bar: Any) -> None:
    import distributed
    from dask.callbacks import Callback

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not isinstance(client, distributed.Client):
        keys = {task.key for task in tasks}
        with (
            ThreadPoolExecutor(workers) as pool,
            Callback(posttask=lambda key, *_: bar.update(key in keys)),
        ):
            dask.compute(
                *tasks, pool=pool
            )  # leaving the pool waits, so no write outlives a failure
        return
    futures = client.compute(tasks)
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            future.result()
            bar.update()
    except distributed.KilledWorker as error:
        raise StorageError(
            "A block killed every worker that tried it, perhaps for lack of memory. What was "
            "finished is kept: run the same command again on larger workers."
        ) from error
    finally:
        client.cancel(futures)


def _to_netcdf(
    job: Job, path: Path, request: dict[str, Any], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    """Through a zarr store beside it, since netCDF cannot be written in parallel or resumed."""
    work = Store(path.with_name(f"{path.name}.unfinished.zarr"))
    seed = request.get("seed")
    digest = _digest({key: value for key, value in request.items() if key != "seed"})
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
        with replacing(path) as scratch, dask.config.set(scheduler="synchronous"):
            formats.open_zarr(str(work.path)).drop_encoding().assign_attrs(
                xdef_request=digest
            ).to_netcdf(scratch)
        shutil.rmtree(work.path)
    ds = xr.open_dataset(path, **formats.DECODING)
    ds = ds.chunk({dim: size for dim, size in (("init", 1), ("lead", 8)) if dim in ds.dims})
    del ds.attrs["xdef_request"]  # or a file that the user saves from it would pass for ours
    return _opened(ds)
