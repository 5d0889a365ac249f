"""Refuses, before any work, a job that would not fit in dask, in memory or on disk.

The limits on a job's counts, which refuse one that could never end.
"""

import datetime
import itertools
import math
from collections.abc import Iterable

import pandas as pd
from dask.utils import format_bytes

from xdef._core.errors import InputError
from xdef._core.resources import available_memory, require_disk
from xdef._io.stores import Store
from xdef._rollout.job import Job

# Each is ten or more times a very large use: thousands of members, decades of six-hour steps,
# and the paper's 7 walks.
MOST_MEMBERS, MOST_STEPS, MOST_WALKS = 100_000, 1_000_000, 1_000


def few_members(numbers: Iterable[int]) -> list[int]:
    """``numbers`` as a list, of which no more are read than the limit."""
    listed = list(itertools.islice(numbers, MOST_MEMBERS + 1))
    if len(listed) > MOST_MEMBERS:
        raise InputError(f"members lists more than the limit of {MOST_MEMBERS:,}.")
    return listed


def require_bounded(job: Job, in_memory: bool) -> None:
    """The members of a forecast ``in_memory`` are bounded by that instead."""
    for name, count, most in (
        ("steps", job.steps, MOST_STEPS),
        ("walks", job.runner.ensemble.walks, MOST_WALKS),
        ("members", 0 if in_memory else len(job.members), MOST_MEMBERS),
    ):
        if count > most:
            raise InputError(f"{name} is {count:,}, and the limit is {most:,}.")
    # Leads, and dates of the usual calendar, are nanoseconds, which would wrap round in silence.
    last, reach = max(job.inits), pd.Timedelta.max.to_pytimedelta()
    if isinstance(last, pd.Timestamp):
        reach = min(reach, datetime.datetime(2262, 4, 11) - last.to_pydatetime(warn=False))
    if job.steps > (most := reach // job.inputs.stepper.step):
        raise InputError(
            f"steps is {job.steps:,}, and the limit from this date is {max(most, 0):,}: "
            "a lead ends at 292 years, and the usual calendar in 2262."
        )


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
