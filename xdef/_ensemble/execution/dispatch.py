"""Carries out a request in the way that it asks for."""

import xarray as xr

from xdef._ensemble.execution import eager
from xdef._ensemble.planning import plan
from xdef._ensemble.request import Request


def carry_out(ds: xr.Dataset, request: Request) -> xr.Dataset:
    job = plan(ds, request)
    if request.store is None and not request.lazy:
        return eager.run(job, request.progress)
    from xdef._ensemble.execution import lazy, scheduling, streaming  # distributed is slow to load

    scheduling.prepare(job, runs_now=request.store is not None)
    if request.store is None:
        return lazy.run(job)
    return streaming.run(job, request.store, request.overwrite, request.progress)
