"""Refuses, before any work, a job that would not fit in dask, in memory or on disk."""

import math

from dask.utils import format_bytes

from xdef._core.errors import InputError
from xdef._core.resources import available_memory, require_disk
from xdef._data.writing.store import Store
from xdef._ensemble.job import Job

MOST_LAZY_PIECES = 2_000_000  # dask takes minutes and gigabytes for the graph alone
_THIN = "variables= or save_every="


def require_graph(job: Job, chunk_bytes: int, computed_here: bool) -> None:
    """For a lazy forecast, whose blocks are computed whole and then cut along their leads."""
    runner, leads = job.runner, len(job.runner.saved or [0])
    blocks = len(job.inits) * math.ceil(len(job.members) / job.block_size)
    largest = 4 * max(map(math.prod, runner.shapes(len(job.members))))
    pieces = blocks * len(runner.groups) * min(leads, math.ceil(largest / chunk_bytes))
    if pieces > MOST_LAZY_PIECES:
        raise InputError(
            f"As a lazy forecast this has {pieces:,} pieces, and the limit is "
            f"{MOST_LAZY_PIECES:,}. Stream it to disk with store=, or thin it with {_THIN}."
        )
    block = 4 * sum(map(math.prod, runner.shapes(job.block_size)))
    if computed_here and block > (free := available_memory()):
        raise InputError(
            f"One block of this lazy forecast takes {format_bytes(block)}, and only "
            f"{format_bytes(free)} is free. Stream it to disk with store=, or thin it with {_THIN}."
        )


def require_room(job: Job, store: Store, overwrite: bool, converted: bool) -> None:
    """For what ``store`` still lacks, and for a file that it is then ``converted`` to."""
    size, record = 4 * sum(map(math.prod, job.shapes)), store.record()
    block = record["chunks"].get("member", 1) if record else job.block_size
    blocks = len(job.inits) * math.ceil(len(job.members) / block)
    needed = store.bytes_lacking(size, blocks, overwrite) + size * converted
    require_disk(store.path, needed, f"Make room, or thin it with {_THIN}.")
