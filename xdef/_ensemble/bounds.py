"""The limits on a job's counts, which refuse one that could never end."""

import datetime
import itertools
from collections.abc import Iterable

import pandas as pd

from xdef._core.errors import InputError
from xdef._ensemble.job import Job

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
