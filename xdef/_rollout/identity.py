"""A job's identity: the arguments and data that decide a forecast's values.

A store records the identity of the job that began it, and only a job with the same identity may
resume it. Released stores hold these keys, so none may change. A new option must be None, or be
left out, when it is at its default.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from xdef._conventions import times
from xdef._core.files import digest_bytes, digest_json
from xdef._models import folder
from xdef._models.config import Sampler, Tuning
from xdef._rollout.job import Job
from xdef._rollout.loop import Ensemble


def identity_of(job: Job) -> dict[str, Any]:
    """Return all that decides the job's values.

    This reads every initial state, and so also checks them all before any block is computed.
    """
    runner, saved = job.runner, job.runner.saved_steps
    assert saved is not None
    initial_conditions = map(job.initial_conditions, range(len(job.inits)))
    arrays = (array for initial in initial_conditions for array in initial.arrays)
    output = runner.output_layout.output
    levels = [group.level for group in runner.groups if group.level is not None and group.sizes]
    axes = [output.latitude.variable, output.longitude.variable, *levels]
    identity = {
        **{key: value for key, value in job.attrs.items() if key not in ("model", "xdef_version")},
        "calibration": digest_json(_perturber_settings(runner.ensemble)),
        "init": times.labels(job.inits) if job.has_init_dim else times.label(job.inits[0]),
        "initial states": digest_bytes(array.tobytes() for array in arrays),
        "members": digest_json(list(job.members)),
        "steps": [saved.start, saved[-1], saved.step],
        "variables": {str(group.name): group.attrs.get("units") for group in runner.groups},
        "coordinates": digest_json([[axis.dims, axis.values.tolist()] for axis in axes]),
        "keepbits": runner.keepbits,
    }
    return identity if job.seed_was_drawn else identity | {"seed": runner.ensemble.seed}


def _perturber_settings(ensemble: Ensemble) -> dict[str, Any]:
    """Return the settings that are not at their defaults, so that a new one changes no identity."""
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


def as_first_run(job: Job, recorded: Mapping[str, Any]) -> Job:
    """Return ``job`` as the release that began the store ran it, so that all blocks agree."""
    if _lacks_outputs(job, set(recorded.get("variables", ()))):
        job = job.with_outputs(())
    recorded_hash = recorded.get("model_hash")
    if recorded_hash in (None, job.attrs["model_hash"]):
        return job
    # A packaged model may have been recalibrated since, and its earlier calibrations are kept.
    if (model := folder.predecessor(job.runner.ensemble.model, recorded_hash)) is None:
        return job
    return replace(job.with_ensemble(model=model), attrs=job.attrs | {"model_hash": recorded_hash})


def _lacks_outputs(job: Job, stored_names: set[str]) -> bool:
    """Say whether a function's store holds only the state, as every store of release 1.0 does."""
    fields = job.runner.state_layout.fields
    state_names = {str(n) for f in fields for n in (f.name, f.channel.name, f.channel.variable)}
    asks_for_outputs = not state_names.issuperset(job.runner.variables or ())
    if job.outputs_known or asks_for_outputs:
        return False
    return bool(stored_names) and stored_names <= state_names
