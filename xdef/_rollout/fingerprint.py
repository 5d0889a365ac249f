"""Tells whether the user's forecaster and perturber are the ones that began a store.

A label cannot: two lambdas, or two networks of one class, may have the same. So a store also
records a `Fingerprint`, which holds two kinds of evidence.

- The *definition* is a digest of the code, and of the values that the code can reach: closures,
  globals, arguments of a partial, attributes, weights and files. It cannot see inside compiled
  libraries, and it changes with edits that change no result.
- The *first step* summarises what the forecaster does to the first initial state. It sees through
  anything, but only for that one step.

`Fingerprint.compare` weighs the two. Where they disagree, the store's own values decide.
"""

import enum
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np

from xdef._conventions.fields import Field
from xdef._core.files import digest_json
from xdef._rollout import cluster
from xdef._rollout.definition import DefinitionReader, unchanged_parts
from xdef._rollout.initial_conditions import InitialConditions
from xdef._rollout.job import Job
from xdef._rollout.runner import Runner

# For each field: its mean magnitude, and its change's root mean square, mean and a few values.
StepSummary: TypeAlias = dict[str, list[float]]
_SAMPLED_POINTS = 6
# Other hardware rounds differently. These are fractions of a step's change, and of the field.
_CHANGE_TOLERANCE, _FIELD_TOLERANCE = 1e-2, 1e-5


class Verdict(enum.Enum):
    SAME = enum.auto()
    DIFFERENT = enum.auto()
    UNDECIDED = enum.auto()  # the definition differs, but the first step does not


@dataclass(frozen=True)
class Fingerprint:
    """What a store records of the user's forecaster and perturber."""

    definition: str
    first_step: StepSummary

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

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
        change, size = (np.where(np.isfinite(x), x, 0) for x in (change, np.abs(after)))
        moments = size.mean(), np.sqrt(np.square(change, dtype=float).mean()), change.mean()
        summary[channel.name] = [float(f"{x:.6g}") for x in (*moments, *change[points])]
    return outputs, summary


def _differing_fields(one: StepSummary, other: StepSummary, tolerance: float = 1) -> set[str]:
    """Return the fields of both that differ by more than ``tolerance`` times rounding."""
    differing = set()
    for name in one.keys() & other.keys():
        (size, *change), (_, *other_change) = one[name], other[name]
        rounding = _CHANGE_TOLERANCE * change[0] + _FIELD_TOLERANCE * size
        if np.abs(np.subtract(change, other_change)).max() > tolerance * rounding:
            differing.add(name)
    return differing
