"""Runs a job on dask, with one task for each block.

"On dask" means on the active ``distributed`` client if there is one, and otherwise on local
threads. This module builds the graph of a lazy forecast, and holds what a stored forecast shares
with it: the checks before a job is sent, and the running of its tasks.
"""

import contextlib
import ctypes
import functools
import math
import os
import platform
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import cloudpickle
import dask
import dask.array
import distributed
import numpy as np
import xarray as xr
from dask.callbacks import Callback
from dask.delayed import Delayed
from distributed.comm import CommClosedError

from xdef._conventions.fields import Field
from xdef._core.errors import InputError, StorageError, XdefError, one_line
from xdef._core.resources import MAX_LAZY_CHUNKS, require_memory
from xdef._models.devices import choose_device
from xdef._rollout.calibration_warnings import warn_of_unchecked_results
from xdef._rollout.initial_conditions import InitialConditions
from xdef._rollout.job import TOO_LARGE_REMEDY, Job
from xdef._rollout.runner import CoreShare, Runner, StopSignal

Result = TypeVar("Result")
_CHUNK_BYTES = 2**26  # of each variable of a lazy forecast


def run_lazily(job: Job) -> xr.Dataset:
    """Return the job's result as dask arrays. The initial conditions are read at once."""
    require_runnable(job, runs_now=False)
    if not job.outputs_known:
        # A lazy forecast may ask for a device that only its later workers will have.
        runner = job.runner if active_client() else replace(job.runner, device=None)
        job = job.with_outputs(find_outputs(replace(job, runner=runner)))
    _require_small_graph(job)
    warn_of_unchecked_results(job)
    model, blocks = graph_node(job.runner, "xdef-model"), list(job.member_blocks(job.block_size))
    share, by_init = job.core_share(job.block_count(job.block_size)), []
    for init in range(len(job.inits)):
        initial, by_block = graph_node(job.initial_conditions(init), "xdef-initial"), []
        for block in blocks:
            members = job.members[block]
            task = dask.delayed(compute_block)(model, initial, members, share)
            shapes = enumerate(job.runner.shapes(len(members)))
            by_block.append(
                [dask.array.from_delayed(task[i], shape, "float32") for i, shape in shapes]
            )
        by_init.append([dask.array.concatenate(each) for each in zip(*by_block, strict=True)])
    by_variable = zip(*by_init, strict=True)
    ds = job.dataset([dask.array.stack(v) if job.has_init_dim else v[0] for v in by_variable])
    # xskillscore needs all members in one chunk, so the leads are cut to keep chunks small.
    lead_bytes = max(array.nbytes for array in ds.values()) // (len(job.inits) * ds.sizes["lead"])
    chunks = {"member": -1, "lead": max(1, _CHUNK_BYTES // lead_bytes)}
    return ds.assign({name: array.variable.chunk(chunks) for name, array in ds.items()})


def compute_block(
    runner: Runner, initial: InitialConditions, members: Sequence[int], share: CoreShare
) -> list[np.ndarray]:
    """Return one block's values of each variable."""
    arrays = [np.empty(shape, "float32") for shape in runner.shapes(len(members))]
    runner.fill(initial, members, arrays, (slice(None),), core_share_in_task(share))
    return arrays


def _require_small_graph(job: Job) -> None:
    """Refuse a lazy forecast with too many chunks, or whose blocks do not fit in memory."""
    runner, leads = job.runner, len(job.runner.saved_steps or [0])
    largest_variable = 4 * max(map(math.prod, runner.shapes(len(job.members))))
    lead_chunks = min(leads, math.ceil(largest_variable / _CHUNK_BYTES))
    chunks = job.block_count(job.block_size) * len(runner.groups) * lead_chunks
    if chunks > MAX_LAZY_CHUNKS:
        raise InputError(
            f"As a lazy forecast this has {chunks:,} chunks, and the limit is "
            f"{MAX_LAZY_CHUNKS:,}. {TOO_LARGE_REMEDY}"
        )
    if active_client() is None:  # a cluster's workers may have more memory than this machine
        block_bytes = 4 * sum(map(math.prod, runner.shapes(job.block_size)))
        require_memory(block_bytes, "One block of this lazy forecast takes", TOO_LARGE_REMEDY)


def require_runnable(job: Job, runs_now: bool) -> None:
    """Refuse a job that cannot be sent to the cluster, or whose device this machine lacks."""
    if active_client() is not None:
        _require_picklable(job.runner)
    elif runs_now:
        choose_device(job.runner.device)


def find_outputs(job: Job) -> tuple[Field, ...]:
    """Return a function's output-only fields, from one extra step of one member.

    A graph or a store needs them in advance, since it is laid out before any block runs.
    """
    return call(_outputs_of_step, job.runner, job.initial_conditions(0), job.members[0])


def _outputs_of_step(runner: Runner, initial: InitialConditions, member: int) -> tuple[Field, ...]:
    return runner.unperturbed_step(initial, member)[1]


def call(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call ``function`` on a worker of the active client, or else in this thread."""
    if active_client() is None:
        return function(*arguments)
    nodes = [graph_node(argument, "xdef-argument") for argument in arguments]
    with reporting_cluster_failures():
        return dask.delayed(function)(*nodes).compute()


def active_client() -> distributed.Client | None:
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, distributed.Client) else None


def _require_picklable(runner: Runner) -> None:
    by_name = ' Name it as forecaster="module:name", and each worker imports it for itself.'
    for role, part, remedy in (
        ("forecaster", runner.ensemble.stepper, by_name),
        ("perturber", runner.ensemble.perturber, ""),
    ):
        try:
            cloudpickle.dumps(part, protocol=5, buffer_callback=lambda _: None)
        except Exception as error:  # an object may refuse pickling with any exception
            raise InputError(
                f"The {role} cannot be pickled for the dask cluster ({one_line(error)}).{remedy}"
            ) from error


def graph_node(value: Any, label: str) -> Delayed:
    """Wrap ``value`` as one node of a graph, which dask sends to each worker once."""
    return dask.delayed(value, name=f"{label}-{uuid.uuid4().hex}", traverse=False)


def compute(tasks: list[Delayed], threads: int, bar: Any, stop: StopSignal) -> None:
    """Run ``tasks`` on the active client, or else on local ``threads``, and update ``bar``.

    On local threads, a failure or Ctrl-C sets ``stop``, which ends the tasks that are running.
    """
    if (client := active_client()) is None:
        keys = {task.key for task in tasks}
        # Leaving the pool waits for its threads, so that no write goes on after a failure.
        with (
            ThreadPoolExecutor(threads) as pool,
            Callback(posttask=lambda key, *_: bar.update(key in keys)),
            stop,
        ):
            dask.compute(*tasks, pool=pool)
        return
    futures = client.compute(tasks)
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            future.result()
            bar.update()
    finally:
        if client.status == "running":
            client.cancel(futures)


@contextlib.contextmanager
def reporting_cluster_failures() -> Iterator[None]:
    """Turn the loss of the scheduler, or of every worker that tried a block, into one message."""
    client = active_client()
    try:
        yield
    except distributed.KilledWorker as error:
        raise StorageError(
            "A block killed every worker that tried it, perhaps for lack of memory. The finished "
            "blocks are kept: run the same command again on larger workers."
        ) from error
    except Exception as error:  # a client without its scheduler fails in many ways
        if client is None or isinstance(error, XdefError) or not _lost_scheduler(client, error):
            raise
        raise StorageError(
            "The connection to the dask scheduler was lost. The finished blocks are kept: start "
            "the cluster, and run the same command again."
        ) from None


def _lost_scheduler(client: distributed.Client, error: Exception) -> bool:
    is_reported = getattr(error, "reason", None) == "scheduler-connection-lost"
    return is_reported or isinstance(error, CommClosedError) or client.status != "running"


def core_share_in_task(share: CoreShare) -> CoreShare:
    """Return ``share``, or one thread on a cluster's worker, which has a task on every core."""
    try:
        distributed.get_worker()
    except ValueError:
        return share
    _reuse_freed_memory()
    return CoreShare(workers=1, threads=1, cores=1)


@functools.cache
def _reuse_freed_memory() -> None:
    """Let glibc keep up to 256 MB of freed memory, unless the user set MALLOC_MMAP_THRESHOLD_.

    Dask tells glibc to return freed memory to the kernel at once. A network would then pay for
    page faults on every layer's buffers.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 2**25)
        mallopt(trim_threshold, 2**28)
        mallopt(top_pad, 2**26)  # also keeps a thread's emptied heap
