"""Runs a request: in memory here, or else lazily or into a store through dask."""

import collections
import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np
import xarray as xr

from xdef._core.options import progress_bar
from xdef._core.resources import require_memory
from xdef._io import cf
from xdef._rollout.calibration_warnings import warn_of_unchecked_results
from xdef._rollout.job import TOO_LARGE_REMEDY, Job
from xdef._rollout.planning import Request, plan
from xdef._rollout.runner import BlockStopped, StopSignal


def run_request(ds: xr.Dataset, request: Request) -> xr.Dataset:
    """Plan and run the forecast that ``request`` asks for from ``ds``."""
    job = plan(ds, request)
    if request.store is None and not request.lazy:
        return cf.with_metadata(_run_in_memory(job, request.progress))
    # Imported only here, because dask's distributed is slow to load.
    from xdef._rollout.cluster import run_lazily
    from xdef._rollout.stored import run_to_store

    if request.store is None:
        return cf.with_metadata(run_lazily(job))
    return cf.with_metadata(run_to_store(job, request.store, request.overwrite, request.progress))


def _run_in_memory(job: Job, progress: bool | None) -> xr.Dataset:
    size, initial, begun = job.block_size, None, None
    if not job.outputs_known:
        # The first batch's own first step shows the output-only fields, so no step is added.
        initial = job.initial_conditions(0)
        begun, outputs = job.runner.first_step(initial, job.members[:size])
        job = job.with_outputs(outputs)
    require_memory(job.nbytes, "This forecast takes", TOO_LARGE_REMEDY, fraction=0.9)
    warn_of_unchecked_results(job)
    arrays = [np.empty(shape, "float32") for shape in job.shapes]
    share, stop = job.core_share(job.block_count(size)), StopSignal()

    def blocks() -> Iterator[Callable[[], None]]:
        nonlocal initial, begun
        for init in range(len(job.inits)):
            initial = initial or job.initial_conditions(init)
            for members in job.member_blocks(size):
                block = initial, job.members[members], arrays, job.block_index(init, members)
                yield partial(
                    job.runner.fill, *block, share, on_step=bar.update, begun=begun, stop=stop
                )
                begun = None
            initial = None

    member_steps = len(job.inits) * len(job.members) * max(job.steps, 1)
    with progress_bar(progress, member_steps, "forecast", "member step") as bar:
        if share.workers > 1:
            _run_in_threads(blocks(), share.workers, stop)
        else:  # in the caller's thread, where an external model may keep thread-local state
            for compute_block in blocks():
                compute_block()
    return job.dataset(arrays)


def _run_in_threads(tasks: Iterator[Callable[[], None]], workers: int, stop: StopSignal) -> None:
    """Run ``tasks``, with only a few waiting. A failure or Ctrl-C sets ``stop``."""

    def run(task: Callable[[], None]) -> None:
        with contextlib.suppress(BlockStopped):  # the block that failed reports the cause
            task()

    with ThreadPoolExecutor(workers) as pool, stop:
        pending: collections.deque[Future[None]] = collections.deque()
        for task in tasks:
            pending.append(pool.submit(run, task))
            if len(pending) > 2 * workers:
                pending.popleft().result()
        for future in pending:
            future.result()
