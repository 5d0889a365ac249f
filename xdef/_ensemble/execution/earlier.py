"""Lets a store that an earlier release began go on as it began."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from xdef._ensemble.job import Job
from xdef._models import folder


def as_begun(job: Job, held: Mapping[str, Any]) -> Job:
    """``held`` is the request that the store records, and is empty where there is no store."""
    _keep_to_the_state(job, set(held.get("variables", ())))
    ensemble, begun_with = job.runner.ensemble, held.get("model_hash")
    if begun_with in (None, job.attrs["model_hash"]):
        return job
    if (model := folder.predecessor(ensemble.model, begun_with)) is None:
        return job
    runner = replace(job.runner, ensemble=replace(ensemble, model=model))
    return replace(job, runner=runner, attrs=job.attrs | {"model_hash": begun_with})


def _keep_to_the_state(job: Job, held: set[str]) -> None:
    """Release 1.0 dropped the fields that a function only returns, so its stores go on without."""
    fields = job.runner.state_layout.fields
    names = {str(n) for f in fields for n in (f.name, f.channel.name, f.channel.variable)}
    asks_for_more = not names.issuperset(job.runner.variables or ())
    if held and held <= names and not (job.runner.knows_outputs or asks_for_more):
        job.runner.ensemble.stepper.outputs = ()
