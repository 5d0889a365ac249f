"""Runs a job at once, into memory."""

import collections
import math
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from dask.utils import format_bytes

from xdef._core.errors import InputError
from xdef._core.progress import progress_bar
from xdef._ensemble.job import Job
from xdef._ensemble.starts import Start


def available_memory() -> int:
    """Free bytes, within the limit of a container or batch job where there is one."""
    limit = Path("/sys/fs/cgroup/memory.max")
    stated = limit.read_text().strip() if limit.is_file() else ""
    free = int(psutil.virtual_memory().available)
    return min(free, int(stated)) if stated.isdigit() else free


def run(job: Job, progress: bool | None) -> xr.Dataset:
    size, free = 4 * sum(map(math.prod, job.shapes)), available_memory()
    if size > 0.9 * free:
        raise InputError(
            f"In memory this takes {format_bytes(size)}, and only {format_bytes(free)} is free. "
            "Stream it to disk with store=, or thin it with variables= or save_every=."
        )
    arrays = [np.empty(shape, "float32") for shape in job.shapes]
    blocks = list(job.blocks(job.block_size))
    share = job.share(len(blocks) * len(job.inits))
    total = len(job.inits) * len(job.members) * (job.runner.saved or [1])[-1]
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
        work = ((start, init, block) for start, init in starts for block in blocks)
        if share.workers == 1:  # in the caller's thread, where a foreign model keeps its state
            for arguments in work:
                fill(*arguments)
            return job.dataset(arrays)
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
    return job.dataset(arrays)
