"""Tells whether a job is the one that began a store, and so may resume it.

A job's *identity* is the arguments and data that decide its values. Released stores hold its keys,
so none may change, and a new option must be None when it is at its default.

The identity knows the user's forecaster only by its label, which two lambdas, or two networks of
one class, may share. So a store also records a `Fingerprint`, with two kinds of evidence:

- The *definition* is a digest of the code, and of the values that the code can reach. It cannot
  see inside compiled libraries, and it changes with edits that change no result.
- The *first step* summarises what the forecaster does to the first initial state. It sees through
  anything, but only for that one step.

`Fingerprint.compare` weighs the two. Where they disagree, the store's own values decide.
"""

import dataclasses
import enum
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from xdef._conventions import times
from xdef._conventions.fields import Field
from xdef._core.files import digest_bytes, digest_json
from xdef._models import folder
from xdef._models.config import Sampler, Tuning
from xdef._rollout import cluster
from xdef._rollout.definition import DefinitionReader, unchanged_parts
from xdef._rollout.initial_conditions import InitialConditions
from xdef._rollout.job import Job
from xdef._rollout.loop import Ensemble
from xdef._rollout.runner import Runner

# For each field: its mean magnitude, and its change's root mean square, mean and a few values.
StepSummary: TypeAlias = dict[str, list[float]]
_SAMPLED_POINTS = 6
# Other hardware rounds differently. These are fractions of a step's change, and of the field.
_CHANGE_TOLERANCE, _FIELD_TOLERANCE = 1e-2, 1e-5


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
        "initial states": digest_bytes(np.ascontiguousarray(array).data for array in arrays),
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


# The fingerprint of the user's forecaster and perturber


class Verdict(enum.Enum):
    SAME = enum.auto()
    DIFFERENT = enum.auto()
    UNDECIDED = enum.auto()  # the definition differs, but the first step does not


@dataclass(frozen=True)
class Fingerprint:
    """What a store records of the user's forecaster and perturber."""

    definition: str
    first_step: StepSummary

    def compare(self, recorded: Mapping[str, Any], job: Job) -> Verdict:
        """Compare this fingerprint of ``job`` with the one that a store has ``recorded``."""
        same_definition = self.definition == recorded["definition"]
        differing = _differing_fields(self.first_step, recorded["first_step"])
        if not differing:
            return Verdict.SAME if same_definition else Verdict.UNDECIDED
        if not same_definition:
            return Verdict.DIFFERENT
        # A forecaster that draws its own random numbers does not repeat even itself.
        _, repeat = _first_step(job)
        is_random = _differing_fields(self.first_step, repeat, tolerance=0.1) >= differing
        return Verdict.SAME if is_random else Verdict.DIFFERENT


def take_fingerprint(job: Job) -> tuple[Job, Fingerprint | None]:
    """Return ``job`` with its output-only fields known, and its fingerprint.

    An external forecaster takes one step of one member. The fingerprint is None if the forecaster
    and the perturber are both xdef's own, since the model's hash then identifies them.
    """
    forecaster, perturber = job.inputs.forecaster, job.runner.ensemble.perturber
    if forecaster is None and isinstance(perturber, str):
        return job, None
    reader, subject = DefinitionReader(), {"forecaster": forecaster, "perturber": perturber}
    definition, first_step = reader.read(subject), StepSummary()
    if forecaster is not None:
        outputs, first_step = _first_step(job)
        job = job if job.outputs_known else job.with_outputs(outputs)
        definition = unchanged_parts(definition, reader.read(subject))
    return job, Fingerprint(digest_json(definition), first_step)


def _first_step(job: Job) -> tuple[tuple[Field, ...], StepSummary]:
    return cluster.call(_summarise_step, job.runner, job.initial_conditions(0), job.members[0])


def _summarise_step(
    runner: Runner, initial: InitialConditions, member: int
) -> tuple[tuple[Field, ...], StepSummary]:
    """Take one unperturbed step, and return the output-only fields and the step's summary."""
    batch, outputs = runner.unperturbed_step(initial, member)
    channels = runner.ensemble.with_outputs(outputs).description.result_channels
    before = initial.windows[initial.member_rows[member] if initial.member_rows else 0, -1]
    # The golden ratio spreads the points over the grid, whatever its shape.
    fractions = np.arange(1, _SAMPLED_POINTS + 1) * 0.6180339887 % 1
    points, summary = (fractions * before[0].size).astype(int), {}
    for position, channel in enumerate(channels):
        after = batch.state[0, position].cpu().numpy().ravel()
        change = after - before[position].ravel() if position < len(before) else after
        change, size = (_without_gaps(values) for values in (change, np.abs(after)))
        moments = size.mean(), np.sqrt(np.square(change, dtype=float).mean()), change.mean()
        summary[channel.name] = [float(f"{x:.6g}") for x in (*moments, *change[points])]
    return outputs, summary


def _without_gaps(values: np.ndarray) -> np.ndarray:
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0)


def _differing_fields(one: StepSummary, other: StepSummary, tolerance: float = 1) -> set[str]:
    """Return the fields of both that differ by more than ``tolerance`` times rounding."""
    differing = set()
    for name in one.keys() & other.keys():
        (size, *change), (_, *other_change) = one[name], other[name]
        rounding = _CHANGE_TOLERANCE * change[0] + _FIELD_TOLERANCE * size
        if np.abs(np.subtract(change, other_change)).max() > tolerance * rounding:
            differing.add(name)
    return differing
