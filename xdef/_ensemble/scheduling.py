"""What lazy and stored forecasts need of dask, on local threads or on a cluster."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.array
import distributed
from dask.callbacks import Callback
from dask.delayed import Delayed

from xdef._core.errors import StorageError
from xdef._ensemble.cores import Share


def node(value: Any, label: str) -> Delayed:
    """``value`` as one node of a graph, which dask sends to each worker once."""
    return dask.delayed(value, name=f"{label}-{uuid.uuid4().hex}", traverse=False)


def share_here(share: Share) -> Share:
    """``share`` within a task. A cluster's worker has a task on each of its cores already."""
    try:
        distributed.get_worker()
    except ValueError:
        return share
    return Share(workers=1, threads=1, cores=1)


def compute(tasks: list[Delayed], workers: int, bar: Any) -> None:
    """Run ``tasks`` on the active client, or else on as many threads as ``workers``."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not isinstance(client, distributed.Client):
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
