"""A job as a dask graph, with one task for each block.

What lazy and stored forecasts need of dask, on local threads or on a cluster.
"""

import ctypes
import functools
import os
import platform
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import cloudpickle
import dask
import dask.array
import distributed
import numpy as np
import xarray as xr
from dask.callbacks import Callback
from dask.delayed import Delayed

from xdef._conventions.fields import Field
from xdef._core.errors import InputError, StorageError, one_line
from xdef._models.devices import choose_device
from xdef._rollout.calibration_warnings import warn_of_uncalibrated_fields
from xdef._rollout.initial_conditions import Start
from xdef._rollout.job import Job
from xdef._rollout.runner import CoreShare, Runner


def prepare(job: Job, runs_now: bool) -> None:
    """Check that ``job`` can run where it will, and find the outputs that shape its result."""
    runner, client = job.runner, active_client()
    if client is not None:
        _require_picklable(runner)
    elif runs_now:
        choose_device(runner.device)
    if not runner.knows_outputs:
        # A lazy forecast may ask for a device that only later workers will have.
        rehearsing = runner if runs_now or client else replace(runner, device=None)
        runner.ensemble.stepper.outputs = _rehearsed(rehearsing, job.start(0), job.members[0])
    warn_of_uncalibrated_fields(runner, job.inputs)


def _rehearsed(runner: Runner, start: Start, member: int) -> tuple[Field, ...] | None:
    if active_client() is None:
        return runner.rehearse(start, member)
    arguments = node(runner, "xdef-model"), node(start, "xdef-start"), member
    return dask.delayed(Runner.rehearse)(*arguments).compute()


def active_client() -> distributed.Client | None:
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, distributed.Client) else None


def _require_picklable(runner: Runner) -> None:
    ensemble = runner.ensemble
    advice = ' Name it as forecaster="module:name", and each worker imports it for itself.'
    for role, part, remedy in (
        ("forecaster", ensemble.stepper, advice),
        ("perturber", ensemble.perturber, ""),
    ):
        try:
            cloudpickle.dumps(part, protocol=5, buffer_callback=lambda _: None)
        except Exception as error:  # an object may refuse with any
            raise InputError(
                f"The {role} cannot be pickled for the dask cluster ({one_line(error)}).{remedy}"
            ) from error


def node(value: Any, label: str) -> Delayed:
    """``value`` as one node of a graph, which dask sends to each worker once."""
    return dask.delayed(value, name=f"{label}-{uuid.uuid4().hex}", traverse=False)


def share_here(share: CoreShare) -> CoreShare:
    """``share`` within a task. A cluster's worker has a task on each of its cores already."""
    try:
        distributed.get_worker()
    except ValueError:
        return share
    _reuse_freed_memory()
    return CoreShare(workers=1, threads=1, cores=1)


@functools.cache
def _reuse_freed_memory() -> None:
    """Dask has glibc return each layer's buffers to the kernel, only to fault them in again.

    This keeps at most 256 MB. Setting MALLOC_MMAP_THRESHOLD_ leaves malloc as the user tuned it.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 2**25)
        mallopt(trim_threshold, 2**28)
        mallopt(top_pad, 2**26)  # keeps a thread's emptied heap, too


def compute(tasks: list[Delayed], workers: int, bar: Any) -> None:
    """Run ``tasks`` on the active client, or else on as many threads as ``workers``."""
    if (client := active_client()) is None:
        keys = {task.key for task in tasks}
        # Leaving the pool waits for its threads, so no write outlives a failure.
        with (
            ThreadPoolExecutor(workers) as pool,
            Callback(posttask=lambda key, *_: bar.update(key in keys)),
        ):
            dask.compute(*tasks, pool=pool)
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


CHUNK_BYTES = 2**26


def _block(
    runner: Runner, start: Start, members: Sequence[int], share: CoreShare
) -> list[np.ndarray]:
    arrays = [np.empty(shape, "float32") for shape in runner.shapes(len(members))]
    runner.fill(start, members, arrays, (slice(None),), share_here(share))
    return arrays


def run_lazily(job: Job) -> xr.Dataset:
    runner, blocks = node(job.runner, "xdef-model"), list(job.blocks(job.block_size))
    share, by_init = job.share(len(blocks) * len(job.inits)), []
    for init in range(len(job.inits)):
        start, parts = node(job.start(init), "xdef-start"), []
        for block in blocks:
            members = job.members[block]
            task = dask.delayed(_block)(runner, start, members, share)
            shapes = enumerate(job.runner.shapes(len(members)))
            parts.append(
                [dask.array.from_delayed(task[i], shape, "float32") for i, shape in shapes]
            )
        by_init.append([dask.array.concatenate(each) for each in zip(*parts, strict=True)])
    stacked = [
        dask.array.stack(each) if job.many_inits else each[0] for each in zip(*by_init, strict=True)
    ]
    ds = job.dataset(stacked)
    # xskillscore needs all members in one chunk, so the leads are cut to keep chunks small.
    per_lead = max(array.nbytes for array in ds.values()) // (len(job.inits) * ds.sizes["lead"])
    chunks = {"member": -1, "lead": max(1, CHUNK_BYTES // per_lead)}
    return ds.assign({name: array.variable.chunk(chunks) for name, array in ds.items()})
