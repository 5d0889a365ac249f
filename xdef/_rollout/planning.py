"""Checks the arguments of a rollout, and turns them and the data into a `Job`.

The accessor, the ``forecast`` command and ``sweep`` all state what they want as a `Request`.
`plan` loads the model, binds the forecaster to the data and chooses the initial times and members.
It takes no step and reads no state.
"""

import dataclasses
import itertools
import os
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, times
from xdef._conventions.regions import BoxBounds
from xdef._conventions.time_axis import standardise_times, time_index
from xdef._core.errors import InputError, listed, listing, unknown, whole_number
from xdef._core.resources import MAX_MEMBERS
from xdef._core.version import __version__
from xdef._io.stores import MANTISSA_BITS
from xdef._model import ModelSource, default_model, parts_of
from xdef._models import perturbers
from xdef._models.devices import Device, parse_device
from xdef._models.perturbers.protocol import Perturber
from xdef._rollout import calibration_warnings
from xdef._rollout.binding import ExternalForecaster, ForecasterSource
from xdef._rollout.forecaster import name_of
from xdef._rollout.initial_conditions import ForecastInputs
from xdef._rollout.job import Job
from xdef._rollout.loop import Ensemble
from xdef._rollout.perturbation_check import PerturbationCheck
from xdef._rollout.runner import Cutout, Runner


@dataclass(frozen=True)
class Request:
    """The arguments of ``rollout``, which documents them. With no ``steps``, it is ``perturb``.

    The arguments that can be judged without the data are checked when a request is made.
    """

    steps: int | None = None
    members: int | Iterable[int] | None = None
    guidance: float = 0.5
    walks: int = 1
    init: Any = None
    model: ModelSource | None = None
    forecaster: ForecasterSource | None = None
    forcings: Any = None
    perturber: str | Perturber = "diffusion"
    when: str = "every"
    control: bool = False
    include_initial: bool = False
    seed: int | None = None
    variables: Iterable[str] | None = None
    save_every: int = 1
    levels: str = "auto"
    region: str | BoxBounds | None = None
    keepbits: int | None = None
    lazy: bool = False
    store: str | os.PathLike[str] | None = None
    overwrite: bool = False
    batch_size: int | None = None
    device: Device | None = None
    progress: bool | None = None

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> "Request":
        """Make a request from a function's ``arguments``, ignoring those that are not its own."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments})

    def __post_init__(self) -> None:
        guidance, perturber = self.guidance, self.perturber
        if not isinstance(guidance, Real) or not 0 <= float(guidance) <= 1:
            raise InputError(f"guidance must be a number from 0 to 1, not {guidance!r}.")
        is_name = isinstance(perturber, str)
        if not (perturber in perturbers.NAMES if is_name else callable(perturber)):
            raise unknown("perturber", perturber, perturbers.NAMES)
        for name, choices in (
            ("when", ("every", "initial")),
            ("levels", ("auto", "stack", "flat")),
        ):
            if getattr(self, name) not in choices:
                raise unknown(name, getattr(self, name), choices)
        self.saved_steps()  # checks steps and save_every
        whole_number("walks", self.walks)
        for name, least in (("seed", 0), ("batch_size", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)
        if self.keepbits is not None:
            whole_number("keepbits", self.keepbits, least=0, most=MANTISSA_BITS)
            if self.store is None:
                raise InputError("keepbits rounds the values in a store, so it needs store=.")
        parse_device(self.device)

    def saved_steps(self) -> range | None:
        """Return the steps that the result holds, or None for ``perturb``."""
        if self.steps is None:
            return None
        steps = whole_number("steps", self.steps)
        every = whole_number("save_every", self.save_every, most=steps)
        return range(0 if self.include_initial else every, steps + 1, every)


def plan(ds: xr.Dataset, request: Request) -> Job:
    """Return the job that forecasts ``request`` from ``ds``, or refuse it with the reason."""
    model, forecaster = parts_of(request.model), None
    if request.forecaster is not None:
        forecaster = ExternalForecaster.of(request.forecaster, lambda: model.config.step)
    ds = standardise_times(ds)
    index = time_index(ds)
    inits = [index[-1]] if request.init is None else times.select(index, request.init, "init")
    if len(set(inits)) < len(inits):
        raise InputError("init names a time twice.")
    member_rows = _member_rows(ds, request.members)
    members = _member_numbers(request.members, member_rows)
    perturbs = request.perturber != "none"
    inputs = ForecastInputs.bind(ds, model, forecaster, request.forcings, perturbs)
    if request.model is None and default_model() is None and forecaster is None:
        calibration_warnings.warn_of_default_model(inputs, model)

    ensemble = Ensemble(
        model,
        inputs.stepper,
        request.perturber,
        secrets.randbits(63) if request.seed is None else int(request.seed),
        float(request.guidance),
        int(request.walks),
        request.when,
        bool(request.control),
        corrects_bias=calibration_warnings.is_calibrated_for(model, inputs),
    )
    batch_size = None if request.batch_size is None else int(request.batch_size)
    if member_rows and request.perturber in ("lagged", "singular"):
        batch_size = 1  # each member's own state decides the directions of its perturbation
    runner = Runner(
        ensemble,
        inputs.layout,
        None if request.variables is None else tuple(listed(request.variables)),
        request.levels,
        request.saved_steps(),
        request.device,
        batch_size,
        PerturbationCheck(inputs.label, inits[0]) if inputs.is_external else None,
        None if request.region is None else Cutout.of(request.region, inputs.layout.output),
        None if request.keepbits is None else int(request.keepbits),
    )
    job = Job(
        runner,
        inputs,
        inits,
        has_init_dim=request.init is not None and not times.is_single(request.init),
        members=members,
        member_rows=member_rows,
        attrs=_attributes(runner, inputs),
        seed_was_drawn=request.seed is None,
    )
    job.require_bounded(in_memory=request.store is None and not request.lazy)
    calibration_warnings.warn_of_other_calibration(job)
    for init in inits:
        inputs.require_forcings(init, job.steps)
    return job


def _attributes(runner: Runner, inputs: ForecastInputs) -> dict[str, Any]:
    """Return the attributes that record how a forecast was made."""
    ensemble = runner.ensemble
    model, perturber = ensemble.model, ensemble.perturber
    attrs = {
        "model": model.name,
        "model_hash": model.weights_hash,
        "forecaster": inputs.label,
        "perturber": perturber if isinstance(perturber, str) else name_of(perturber),
        "guidance": ensemble.guidance,
        "walks": ensemble.walks,
        "when": ensemble.when,
        "control": int(ensemble.control),
        "training_periods": " ".join("/".join(each) for each in model.config.training.periods),
        "xdef_version": __version__,
    }
    if runner.keepbits is not None:
        attrs["keepbits"] = runner.keepbits
    # A store compares these texts when it resumes, so they must stay as they were released.
    if inputs.layout.remapped:
        attrs["remapped"] = f"conservatively, from the grid {inputs.layout.source.grid}"
    if inputs.forcings is not None:
        attrs["forcings"] = (
            f"{', '.join(inputs.forcings.names)}: prescribed through the forecast, "
            "and so read after its initial time"
        )
    return attrs


def _member_rows(ds: xr.Dataset, members: Any) -> dict[int, int] | None:
    """Return the position of each member number in ``ds``, or None if it is not an ensemble."""
    dim = coordinates.member_dimension(ds)
    if dim is None or (ds.sizes[dim] == 1 and members is not None):
        return None
    labels = ds[dim].values
    are_numbers = (
        labels.dtype.kind in "iu" and labels.min() >= 0 and len(set(labels)) == len(labels)
    )
    numbers = labels.tolist() if are_numbers else range(len(labels))
    return {number: row for row, number in enumerate(numbers)}


def _member_numbers(members: Any, rows: dict[int, int] | None) -> Sequence[int]:
    """Read the ``members`` argument, which is a count, some member numbers, or None for all."""
    if members is None:
        if rows is None:
            raise InputError("members is needed, since the data has no ensemble dimension.")
        return list(rows)
    if hasattr(members, "ndim"):
        members = np.asarray(members)
        members = (members[: MAX_MEMBERS + 1] if members.ndim else members).tolist()
    if isinstance(members, str) or not isinstance(members, Iterable):
        count = whole_number("members", members)
        if rows and count > len(rows):
            raise InputError(f"members is {count}, but the data's ensemble has only {len(rows)}.")
        return list(rows)[:count] if rows else range(count)
    if isinstance(members, range) and members and min(members[0], members[-1]) >= 0 and not rows:
        return members  # not listed, since it may be too long: the job checks its length
    members = list(itertools.islice(members, MAX_MEMBERS + 1))
    if len(members) > MAX_MEMBERS:
        raise InputError(f"members lists more than the limit of {MAX_MEMBERS:,}.")
    numbers = [whole_number("A member number", member, least=0) for member in members]
    if not numbers or len(set(numbers)) < len(numbers):
        raise InputError(f"members must be distinct numbers, and at least one, not {numbers}.")
    if rows and (missing := [number for number in numbers if number not in rows]):
        raise InputError(f"The data's ensemble has no member {listing(missing)}.")
    return numbers
