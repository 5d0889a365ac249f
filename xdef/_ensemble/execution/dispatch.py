"""Carries out a request in the way that it asks for."""

import xarray as xr

from xdef._data.writing import cf
from xdef._ensemble.execution import eager, limits
from xdef._ensemble.job import Job
from xdef._ensemble.planning import plan
from xdef._ensemble.request import Request


def carry_out(ds: xr.Dataset, request: Request) -> xr.Dataset:
    return cf.described(_run(plan(ds, request), request))


def _run(job: Job, request: Request) -> xr.Dataset:
    if request.store is None and not request.lazy:
        return eager.run(job, request.progress)
    from xdef._ensemble.execution import lazy, scheduling, stored  # distributed is slow to load

    if request.store is not None:
        return stored.run(job, request.store, request.overwrite, request.progress)
    scheduling.prepare(job, runs_now=False)
    limits.require_graph(job, lazy.CHUNK_BYTES, computed_here=scheduling.active_client() is None)
    return lazy.run(job)
