"""A job as a dask graph, with one task for each block."""

import uuid
from collections.abc import Sequence
from typing import Any

import dask
import dask.array
import numpy as np
import torch
import xarray as xr
from dask.delayed import Delayed

from xdef._ensemble.job import Job, Runner
from xdef._ensemble.loop import NetworkStepper, Start

_CHUNK_BYTES = 2**26


def node(value: Any, label: str) -> Delayed:
    """``value`` as one node of a graph, which dask sends to each worker once."""
    return dask.delayed(value, name=f"{label}-{uuid.uuid4().hex}", traverse=False)


def thread_counts(runner: Runner, cores: int) -> tuple[int, int]:
    """Torch's threads within a dask task, and afterwards. Dask has a task on each core."""
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        alone = not isinstance(runner.ensemble.stepper, NetworkStepper)
        return cores if alone else 1, cores
    return 1, 1


def _block(runner: Runner, start: Start, members: Sequence[int], cores: int) -> list[np.ndarray]:
    arrays = [np.empty(shape, "float32") for shape in runner.shapes(len(members))]
    runner.fill(start, members, arrays, (slice(None),), thread_counts(runner, cores))
    return arrays


def run(job: Job) -> xr.Dataset:
    runner, cores = node(job.runner, "xdef-model"), torch.get_num_threads()
    by_init = []
    for init in range(len(job.inits)):
        start, parts = node(job.start(init), "xdef-start"), []
        for block in job.blocks(job.block_size):
            members = job.members[block]
            task = dask.delayed(_block)(runner, start, members, cores)
            shapes = enumerate(job.runner.shapes(len(members)))
            parts.append(
                [dask.array.from_delayed(task[i], shape, "float32") for i, shape in shapes]
            )
        by_init.append([dask.array.concatenate(blocks) for blocks in zip(*parts, strict=True)])
    stacked = [
        dask.array.stack(each) if job.many_inits else each[0] for each in zip(*by_init, strict=True)
    ]
    ds = job.dataset(stacked)
    # xskillscore needs all members in one chunk, so the leads are cut to keep chunks small.
    per_lead = max(array.nbytes for array in ds.values()) // (len(job.inits) * ds.sizes["lead"])
    chunks = {"member": -1, "lead": max(1, _CHUNK_BYTES // per_lead)}
    return ds.assign({name: array.variable.chunk(chunks) for name, array in ds.items()})
