"""Turns a request and its data into a job."""

import secrets
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xdef._core.errors import InputError, listed, listing, whole_number
from xdef._core.version import __version__
from xdef._data.recognition import axes, times
from xdef._data.recognition.tidy import tidy, time_index
from xdef._ensemble import bounds, cautions
from xdef._ensemble.forecasters.forecaster import name_of
from xdef._ensemble.forecasters.foreign import Foreign
from xdef._ensemble.job import Job
from xdef._ensemble.loop import Ensemble
from xdef._ensemble.request import Request
from xdef._ensemble.runner import Runner
from xdef._ensemble.starts import Inputs
from xdef._model import default_model, parts_of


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
        cautions.warn_of_fallback(inputs, model)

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
    bounds.require_bounded(job, in_memory=request.store is None and not request.lazy)
    cautions.warn_of_calibration(runner, inputs)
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
    dim, rows = axes.member_dimension(ds), None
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
        members = (members[: bounds.MOST_MEMBERS + 1] if members.ndim else members).tolist()
    if isinstance(members, str) or not isinstance(members, Iterable):
        count = whole_number("members", members)
        if rows and count > len(rows):
            raise InputError(f"members is {count}, but the data's ensemble has only {len(rows)}.")
        return list(rows)[:count] if rows else range(count), rows
    if isinstance(members, range) and members and min(members[0], members[-1]) >= 0 and not rows:
        return members, None  # perhaps too many to list, which the limits will say
    members = bounds.few_members(members)
    chosen = [whole_number("A member number", member, least=0) for member in members]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"members must be distinct numbers, and at least one, not {chosen}.")
    if rows and (absent := [member for member in chosen if member not in rows]):
        raise InputError(f"The data's ensemble has no member {listing(absent)}.")
    return chosen, rows
