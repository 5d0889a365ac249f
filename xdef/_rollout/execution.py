"""Carries out a request in the way that it asks for.

Runs a job at once, into memory.
"""

import collections
import math
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from xdef._core.errors import InputError
from xdef._core.options import progress_bar
from xdef._core.resources import available_memory
from xdef._io import cf
from xdef._rollout import limits
from xdef._rollout.calibration_warnings import warn_of_uncalibrated_fields
from xdef._rollout.initial_conditions import Start
from xdef._rollout.job import Job
from xdef._rollout.planning import Request, plan


class _Result:
    """The arrays of the result, which are made once the forecaster's outputs are known."""

    def __init__(self, job: Job) -> None:
        self.job = job

    @cached_property
    def arrays(self) -> list[np.ndarray]:
        size, free = 4 * sum(map(math.prod, self.job.shapes)), available_memory()
        if size > 0.9 * free:
            raise InputError(
                f"In memory this takes {format_bytes(size)}, and only {format_bytes(free)} is "
                "free. Stream it to disk with store=, or thin it with variables= or save_every=."
            )
        warn_of_uncalibrated_fields(self.job.runner, self.job.inputs)
        return [np.empty(shape, "float32") for shape in self.job.shapes]

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self.arrays)


def run_in_memory(job: Job, progress: bool | None) -> xr.Dataset:
    result = _Result(job)
    arrays = result.arrays if job.runner.knows_outputs else result
    size = job.block_size
    share = job.share(math.ceil(len(job.members) / size) * len(job.inits))
    total = len(job.inits) * len(job.members) * max(job.steps, 1)
    stopped = threading.Event()

    with progress_bar(progress, total, "forecast", "member step") as bar:

        def advanced(count: int) -> None:
            if stopped.is_set():
                raise InterruptedError
            bar.update(count)

        def fill(start: Start, init: int, block: slice) -> None:
            where = job.place(init, block)
            job.runner.fill(start, job.members[block], arrays, where, share, advanced=advanced)

        starts = ((job.start(init), init) for init in range(len(job.inits)))
        work = ((start, init, block) for start, init in starts for block in job.blocks(size))
        if share.workers == 1:  # in the caller's thread, where a foreign model keeps its state
            for arguments in work:
                fill(*arguments)
            return job.dataset(result.arrays)
        with ThreadPoolExecutor(share.workers) as pool:
            pending: collections.deque[Future[None]] = collections.deque()
            try:
                for arguments in work:
                    pending.append(pool.submit(fill, *arguments))
                    if len(pending) > 2 * share.workers:
                        pending.popleft().result()
                for future in pending:
                    future.result()
            finally:
                stopped.set()
    return job.dataset(result.arrays)


def carry_out(ds: xr.Dataset, request: Request) -> xr.Dataset:
    return cf.described(_run(plan(ds, request), request))


def _run(job: Job, request: Request) -> xr.Dataset:
    if request.store is None and not request.lazy:
        return run_in_memory(job, request.progress)
    from xdef._rollout import (
        cluster,
        stored,  # distributed is slow to load
    )

    if request.store is not None:
        return stored.run_to_store(job, request.store, request.overwrite, request.progress)
    cluster.prepare(job, runs_now=False)
    limits.require_graph(job, cluster.CHUNK_BYTES, computed_here=cluster.active_client() is None)
    return cluster.run_lazily(job)
