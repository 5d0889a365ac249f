"""A user's request for an ensemble, checked and turned into a job."""

import secrets
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xdef._core.errors import InputError, listing, unknown, warn, whole_number
from xdef._core.version import __version__
from xdef._data.recognition import axes, times
from xdef._data.recognition.fields import recognise
from xdef._data.recognition.tidy import tidy, time_index
from xdef._ensemble.forecasters.forecaster import Forecaster, as_forecaster, label_of, name_of
from xdef._ensemble.job import Job
from xdef._ensemble.loop import Ensemble
from xdef._ensemble.runner import Runner
from xdef._ensemble.starts import Inputs
from xdef._models import perturbers
from xdef._models.devices import choose_device
from xdef._models.folder import chosen_model, default_model
from xdef._models.model import Model


def plan(
    ds: xr.Dataset,
    steps: int | None,
    members: int | Iterable[int] | None,
    guidance: float,
    *,
    walks: int,
    init: Any,
    model: Any,
    forecaster: Any,
    perturber: Any,
    control: bool,
    seed: int | None,
    variables: Iterable[str] | None,
    levels: str,
    batch_size: int | None,
    device: Any,
    when: str = "every",
    include_initial: bool = False,
    save_every: int = 1,
) -> Job:
    """The job for the accessor's arguments. With no ``steps`` it only perturbs."""
    check_method(guidance, perturber, when)
    saved = None if steps is None else _saved_steps(steps, save_every, include_initial)
    fell_back = model is None and default_model() is None
    model = chosen_model(model)
    if forecaster is not None:
        forecaster = as_forecaster(forecaster, model._config.step)
    if device is not None:
        choose_device(device)

    ds = tidy(ds)
    index = time_index(ds)
    inits = [index[-1]] if init is None else times.select(index, init, "init")
    if len(set(inits)) < len(inits):
        raise InputError("init names a time twice.")
    member_numbers, rows = _members(ds, members)
    inputs = Inputs.bind(ds, model, forecaster, perturbs=perturber != "none")
    if fell_back and forecaster is None:
        _warn_of_fallback(inputs, model)
    _warn_of_calibration(model, forecaster, perturber)

    ensemble = Ensemble(
        model,
        inputs.stepper,
        perturber,
        secrets.randbits(63) if seed is None else whole_number("seed", seed, least=0),
        float(guidance),
        whole_number("walks", walks),
        when,
        bool(control),
    )
    layout, positions = inputs.layout, list(range(len(inputs.layout.channels)))
    if variables is not None:
        layout, positions = layout.subset(variables)
    if batch_size is not None:
        batch_size = whole_number("batch_size", batch_size)
    if rows and perturber in ("lagged", "singular"):
        batch_size = 1  # each state has directions of its own
    attrs = {
        "model": model.name,
        "model_hash": model.weights_hash,
        "forecaster": label_of(forecaster),
        "perturber": perturber if isinstance(perturber, str) else name_of(perturber),
        "guidance": ensemble.guidance,
        "walks": ensemble.walks,
        "when": when,
        "control": int(ensemble.control),
        "training_periods": " ".join("/".join(each) for each in model._config.training.periods),
        "xdef_version": __version__,
    }
    if layout.remapped:
        attrs["remapped"] = f"conservatively, from the grid {layout.source.grid}"
    runner = Runner(ensemble, layout, positions, layout.groups(str(levels)), saved, device)
    many = init is not None and not times.is_single(init)
    return Job(runner, inputs, inits, many, member_numbers, rows, batch_size, attrs, seed is None)


def check_method(guidance: Any, perturber: Any, when: str) -> None:
    if not isinstance(guidance, Real) or not 0 <= float(guidance) <= 1:
        raise InputError(f"guidance must be a number from 0 to 1, not {guidance!r}.")
    if not (perturber in perturbers.NAMES if isinstance(perturber, str) else callable(perturber)):
        raise unknown("perturber", perturber, perturbers.NAMES)
    if when not in ("every", "initial"):
        raise unknown("when", when, ("every", "initial"))


def _saved_steps(steps: int, save_every: int, include_initial: bool) -> range:
    steps = whole_number("steps", steps)
    save_every = whole_number("save_every", save_every, most=steps)
    return range(0 if include_initial else save_every, steps + 1, save_every)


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
        members = np.asarray(members).tolist()
    if isinstance(members, str) or not isinstance(members, Iterable):
        count = whole_number("members", members)
        if rows and count > len(rows):
            raise InputError(f"members is {count}, but the data's ensemble has only {len(rows)}.")
        return list(rows)[:count] if rows else range(count), rows
    if isinstance(members, range) and members and min(members[0], members[-1]) >= 0 and not rows:
        return members, None  # perhaps too many to list, which the check of memory will say
    chosen = [whole_number("A member number", member, least=0) for member in members]
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"members must be distinct numbers, and at least one, not {chosen}.")
    if rows and (absent := [member for member in chosen if member not in rows]):
        raise InputError(f"The data's ensemble has no member {listing(absent)}.")
    return chosen, rows


def _warn_of_fallback(inputs: Inputs, model: Model) -> None:
    fields = recognise(inputs.ds, inputs.layout.source)
    if sum(not field.is_constant for field in fields) > len(model.channels):
        warn(
            f"No model was named, so 'starter' is used. It is small, and forecasts only "
            f"{' and '.join(model.channels)}. Pass model= to choose another, or to silence this."
        )


def _warn_of_calibration(model: Model, forecaster: Forecaster | None, perturber: Any) -> None:
    calibration = model._config.calibration
    if not isinstance(perturber, str) or perturber not in perturbers.TUNED:
        return
    used = label_of(forecaster)
    remedy = "Calibrate it with xdef.fit(data, start_from=model, calibrate_only=True, ...)."
    if calibration is None or perturber not in calibration.tunings:
        warn(f"The model {model.name} has no calibration for perturber={perturber!r}. {remedy}")
    elif calibration.forecaster != used:
        warn(
            f"The model {model.name} was calibrated for another forecaster, "
            f"{calibration.forecaster}, so the spread of {listing(model.channels)} "
            f"may be wrong for {used}. {remedy}"
        )
