"""Runs a job into a zarr store on dask, and resumes one that was stopped."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import dask.array
import xarray as xr
from dask.delayed import Delayed

from xdef._core.progress import progress_bar
from xdef._data.reading import formats
from xdef._data.writing import cf
from xdef._data.writing.store import Store
from xdef._ensemble.cores import CoreShare
from xdef._ensemble.execution.scheduling import compute, node, share_here
from xdef._ensemble.job import Job
from xdef._ensemble.runner import Runner
from xdef._ensemble.starts import Start

_INITS_AT_ONCE = 64  # bounds the initial states in memory
_BLOCKS_AT_ONCE = 20_000  # bounds the graph


def run(
    job: Job, store: Store, request: dict[str, Any], overwrite: bool, progress: bool | None
) -> xr.Dataset:
    record = store.resumable("forecast", request, overwrite)
    if record is None:
        chunks = {
            "init": 1,
            "member": job.block_size,
            "lead": job.runner.leads_per_write(job.block_size),
        }
        request = request | {"seed": job.runner.ensemble.seed}
        store.create(template(job), chunks, kind="forecast", request=request)
    else:
        job, chunks = job.with_seed(record["request"]["seed"]), record["chunks"]
    if not store.finished:
        _fill(job, store, chunks, progress)
    store.finish()
    return formats.open_zarr(str(store.path))[[group.name for group in job.runner.groups]]


def template(job: Job) -> xr.Dataset:
    """The result as it is written, with no values."""
    empty = [dask.array.empty(shape, dtype="float32", chunks=-1) for shape in job.shapes]
    return cf.for_file(job.dataset(empty))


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
            waiting = tasks(range(count)[first : first + _INITS_AT_ONCE])
            while batch := list(itertools.islice(waiting, _BLOCKS_AT_ONCE)):
                compute(batch, share.workers, bar)
