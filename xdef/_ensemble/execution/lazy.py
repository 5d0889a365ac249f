"""A job as a dask graph, with one task for each block."""

from collections.abc import Sequence

import dask
import dask.array
import numpy as np
import xarray as xr

from xdef._ensemble.cores import CoreShare
from xdef._ensemble.execution.scheduling import node, share_here
from xdef._ensemble.job import Job
from xdef._ensemble.runner import Runner
from xdef._ensemble.starts import Start

CHUNK_BYTES = 2**26


def _block(
    runner: Runner, start: Start, members: Sequence[int], share: CoreShare
) -> list[np.ndarray]:
    arrays = [np.empty(shape, "float32") for shape in runner.shapes(len(members))]
    runner.fill(start, members, arrays, (slice(None),), share_here(share))
    return arrays


def run(job: Job) -> xr.Dataset:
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
