"""Turns a request and its data into a job.

A user's request for an ensemble, whichever way it came.
"""

import dataclasses
import os
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, times
from xdef._conventions.time_axis import tidy, time_index
from xdef._core.errors import InputError, listed, listing, unknown, whole_number
from xdef._core.version import __version__
from xdef._model import ModelSource, default_model, parts_of
from xdef._models import perturbers
from xdef._models.devices import Device, parse_device
from xdef._models.perturbers.protocol import Perturber
from xdef._rollout import calibration_warnings, limits
from xdef._rollout.binding import ForecasterSource, Foreign
from xdef._rollout.forecaster import name_of
from xdef._rollout.initial_conditions import Inputs
from xdef._rollout.job import Job
from xdef._rollout.loop import Ensemble
from xdef._rollout.runner import Runner


@dataclass(frozen=True)
class Request:
    """The arguments that ``rollout`` documents. With no ``steps`` it only perturbs.

    Those that can be judged without the data are checked here.
    """

    steps: int | None = None
    members: int | Iterable[int] | None = None
    guidance: float = 0.5
    walks: int = 1
    init: Any = None  # any spelling of a time, or of several
    model: ModelSource | None = None
    forecaster: ForecasterSource | None = None
    forcings: Any = None  # whatever open_dataset opens
    perturber: str | Perturber = "diffusion"
    when: str = "every"
    control: bool = False
    include_initial: bool = False
    seed: int | None = None
    variables: Iterable[str] | None = None
    save_every: int = 1
    levels: str = "auto"
    lazy: bool = False
    store: str | os.PathLike[str] | None = None
    overwrite: bool = False
    batch_size: int | None = None
    device: Device | None = None
    progress: bool | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Request":
        """The request that some of a function's ``arguments`` make up."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments})

    def __post_init__(self) -> None:
        guidance, perturber = self.guidance, self.perturber
        if not isinstance(guidance, Real) or not 0 <= float(guidance) <= 1:
            raise InputError(f"guidance must be a number from 0 to 1, not {guidance!r}.")
        named = isinstance(perturber, str)
        if not (perturber in perturbers.NAMES if named else callable(perturber)):
            raise unknown("perturber", perturber, perturbers.NAMES)
        for name, choices in (
            ("when", ("every", "initial")),
            ("levels", ("auto", "stack", "flat")),
        ):
            if getattr(self, name) not in choices:
                raise unknown(name, getattr(self, name), choices)
        self.saved  # noqa: B018  (checks the steps)
        whole_number("walks", self.walks)
        for name, least in (("seed", 0), ("batch_size", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)
        parse_device(self.device)

    @property
    def saved(self) -> range | None:
        """The steps that the result holds."""
        if self.steps is None:
            return None
        steps = whole_number("steps", self.steps)
        every = whole_number("save_every", self.save_every, most=steps)
        return range(0 if self.include_initial else every, steps + 1, every)


def plan(ds: xr.Dataset, request: Request) -> Job:
    model, foreign = parts_of(request.model), None
    if request.forecaster is not None:
        foreign = Foreign.of(request.forecaster, lambda: model.config.step)
    ds = tidy(ds)
    index = time_index(ds)
    inits = [index[-1]] if request.init is None else times.select(index, request.init, "init")
    if len(set(inits)) < len(inits):
        raise InputError("init names a time twice.")
    members, rows = _members(ds, request.members)
    inputs = Inputs.bind(ds, model, foreign, request.forcings, request.perturber != "none")
    if request.model is None and default_model() is None and foreign is None:
        calibration_warnings.warn_of_fallback(inputs, model)

    ensemble = Ensemble(
        model,
        inputs.stepper,
        request.perturber,
        secrets.randbits(63) if request.seed is None else int(request.seed),
        float(request.guidance),
        int(request.walks),
        request.when,
        bool(request.control),
    )
    batch_size = None if request.batch_size is None else int(request.batch_size)
    if rows and request.perturber in ("lagged", "singular"):
        batch_size = 1  # each state has directions of its own
    variables = None if request.variables is None else tuple(listed(request.variables))
    runner = Runner(
        ensemble,
        inputs.layout,
        variables,
        request.levels,
        request.saved,
        request.device,
        batch_size,
    )
    many = request.init is not None and not times.is_single(request.init)
    attrs = _attributes(ensemble, inputs)
    job = Job(runner, inputs, inits, many, members, rows, attrs, request.seed is None)
    limits.require_bounded(job, in_memory=request.store is None and not request.lazy)
    calibration_warnings.warn_of_calibration(runner, inputs)
    for init in inits:
        inputs.require_forcings(init, job.steps)
    return job


def _attributes(ensemble: Ensemble, inputs: Inputs) -> dict[str, Any]:
    model, perturber = ensemble.model, ensemble.perturber
    attrs = {
        "model": model.name,
        "model_hash": model.weights_hash,
        "forecaster": inputs.forecaster,
        "perturber": perturber if isinstance(perturber, str) else name_of(perturber),
        "guidance": ensemble.guidance,
        "walks": ensemble.walks,
        "when": ensemble.when,
        "control": int(ensemble.control),
        "training_periods": " ".join("/".join(each) for each in model.config.training.periods),
        "xdef_version": __version__,
    }
    if inputs.layout.remapped:
        attrs["remapped"] = f"conservatively, from the grid {inputs.layout.source.grid}"
    if inputs.prescribed is not None:
        attrs["forcings"] = (
            f"{', '.join(inputs.prescribed.names)}: prescribed through the forecast, "
            "and so read after its initial time"
        )
    return attrs


def _members(ds: xr.Dataset, members: Any) -> tuple[Sequence[int], dict[int, int] | None]:
    """The member numbers, and each one's place in the input where that is an ensemble."""
    dim, rows = coordinates.member_dimension(ds), None
    if dim is not None and (ds.sizes[dim] > 1 or members is None):
        labels = ds[dim].values
        usable = labels.dtype.kind in "iu" and labels.min() >= 0 and len(set(labels)) == len(labels)
        numbers = labels.tolist() if usable else range(len(labels))
        rows = {number: row for row, number in enumerate(numbers)}
    if members is None:
        if rows is None:
            raise InputError("members is needed, since the data has no ensemble dimension.")
        return list(rows), rows
    if hasattr(members, "ndim"):
        members = np.asarray(members)
        members = (members[: limits.MOST_MEMBERS + 1] if members.ndim else members).tolist()
    if isinstance(members, str) or not isinstance(members, Iterable):
        count = whole_number("members", members)
        if rows and count > len(rows):
            raise InputError(f"members is {count}, but the data's ensemble has only {len(rows)}.")
        return list(rows)[:count] if rows else range(count), rows
    if isinstance(members, range) and members and min(members[0], members[-1]) >= 0 and not rows:
        return members, None  # perhaps too many to list, which the limits will say
    members = limits.few_members(members)
    chosen = [whole_number("A member number", member, least=0) for member in members]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"members must be distinct numbers, and at least one, not {chosen}.")
    if rows and (absent := [member for member in chosen if member not in rows]):
        raise InputError(f"The data's ensemble has no member {listing(absent)}.")
    return chosen, rows
