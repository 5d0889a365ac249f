"""All that decides a forecast, which a store records to tell whether a job may resume it."""

import dataclasses
from typing import Any

from xdef._core.digest import digest_bytes, digest_json
from xdef._data.recognition import times
from xdef._ensemble.job import Job
from xdef._ensemble.loop import Ensemble
from xdef._models.config import Sampler, Tuning


def request_of(job: Job) -> dict[str, Any]:
    """Reading the states for it also checks each of them before any work is done."""
    runner, saved = job.runner, job.runner.saved
    assert saved is not None
    starts = map(job.start, range(len(job.inits)))
    states = (each for start in starts for each in start.arrays)
    output = runner.layout.output
    levels = [group.level for group in runner.groups if group.level is not None and group.sizes]
    axes = [output.latitude.variable, output.longitude.variable, *levels]
    request = {
        **{key: value for key, value in job.attrs.items() if key not in ("model", "xdef_version")},
        "calibration": digest_json(_perturber_settings(runner.ensemble)),
        "init": times.labels(job.inits) if job.many_inits else times.label(job.inits[0]),
        "initial states": digest_bytes(each.tobytes() for each in states),
        "members": digest_json(list(job.members)),
        "steps": [saved.start, saved[-1], saved.step],
        "variables": {str(group.name): group.attrs.get("units") for group in runner.groups},
        "coordinates": digest_json([[axis.dims, axis.values.tolist()] for axis in axes]),
    }
    return request if job.seed_was_drawn else request | {"seed": runner.ensemble.seed}


def _perturber_settings(ensemble: Ensemble) -> dict[str, Any]:
    """Without those at their defaults, so that a new setting leaves old stores able to resume."""
    config, name = ensemble.model.config, ensemble.perturber
    settings: Sampler | Tuning | None = None
    if name == "paper":
        settings = config.sampler
    elif isinstance(name, str) and config.calibration:
        settings = config.calibration.tunings.get(name)
    if settings is None:
        return {}
    defaults = dataclasses.asdict(type(settings)())
    values = dataclasses.asdict(settings)
    return {key: value for key, value in values.items() if value != defaults[key]}
