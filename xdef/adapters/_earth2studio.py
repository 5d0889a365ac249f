"""`from_earth2studio`: a ``PrognosticModel`` of NVIDIA's earth2studio as a forecaster.

A prognostic model declares the DataArrays that it takes and returns. `PrognosticSignature` reads
those declarations into xdef's terms, and refuses a model that a rollout cannot drive.

The stepper then drives the model as earth2studio's own iterator does: ``initialize`` at the first
call, and ``step`` after that. Before each call, the perturbed state is written into the model's
last forecast. Some models return several leads from one call, and the stepper hands those to the
rollout one step at a time.
"""

import datetime
import itertools
import re
import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from xdef._conventions import times
from xdef._conventions.contents import Contents
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.fields import Field
from xdef._conventions.times import Time
from xdef._conventions.variables import accumulation_hours, resolve
from xdef._core.errors import InputError, MissingExtraError, XdefWarning, listing, require
from xdef._core.grid import Grid
from xdef._packing.layout import Layout
from xdef._rollout.forecaster import Forecaster
from xdef._rollout.stepper import ForecasterDescription, StepContext, Stepper
from xdef.adapters._base import Adapter, device_of, member_seed
from xdef.adapters._channel_map import (
    AreaAverage,
    ChannelMap,
    FieldLink,
    GridOrder,
    ModelField,
    PlaneTransform,
)

_LEADING_DIMS = ("batch", "ensemble", "time")
_UPPER_AIR_LABEL = re.compile(r"[zqtuvwr]\d+")
# These wrappers give earth2studio's names to fields that stay in the units of their own library.
_ACE_UNITS = {"z": "m", "z500": "m", "tp": "kg m-2 s-1"}
_UNITS_BY_WRAPPER = {"ACE2ERA5": _ACE_UNITS, "SamudrACE": _ACE_UNITS}
# Attributes that mark a declaration, and must not be on an array of values.
_DECLARATION_ATTRS = (
    "earth2studio_kind",
    "earth2studio_schema_version",
    "earth2studio_dynamic_dims",
)


def from_earth2studio(model: Any, *, name: str | None = None) -> Forecaster:
    """Make a forecaster of an earth2studio ``PrognosticModel``.

    The model's own variables, step and history are used. It is driven through ``initialize`` and
    ``step``, as by its own iterator, and is given the perturbed fields before each call. The data
    must be on the model's grid, in any orientation. The fields that the model declares as forcing
    come from the rollout's ``forcings``, or else from the data's constants.

    Args:
        model: A model of earth2studio 1.0 or later. A model on a GPU stays there, and one on the
            CPU is moved to the rollout's ``device``.
        name: The name that calibrations and forecasts record. By default, the model's class.

    Returns:
        A forecaster to pass as ``forecaster=``. Called with a Dataset, it takes one step.
    """
    array_helpers()
    restore_xdef_warnings()
    if not hasattr(model, "input_coords"):
        raise InputError(f"from_earth2studio takes a PrognosticModel, not {type(model).__name__}.")
    return _PrognosticAdapter(model, PrognosticSignature.of(model), name)


def array_helpers() -> ModuleType:
    """Import earth2studio's array helpers, which also adds the ``.e2s`` accessor to DataArrays."""
    purpose, release = "The earth2studio adapter", "earth2studio 1.0 or later"
    version = str(getattr(require("earth2studio", purpose, release), "__version__", ""))
    if version.startswith("0."):  # its models take tensors, and not DataArrays
        raise MissingExtraError(f"{purpose} needs {release}, and this is {version}. Upgrade it.")
    return require("earth2studio.utils.cupy", purpose, release)


def restore_xdef_warnings() -> None:
    """Show xdef's warnings again, since importing earth2studio's models silences every warning."""
    filters = [
        (action, category)
        for action, message, category, module, _ in warnings.filters
        if not (message or module) and issubclass(XdefWarning, category)
    ]
    if filters and filters[0] == ("ignore", Warning):
        users_choices = (action for action, category in filters if category is not Warning)
        action: Any = next(users_choices, "default")
        warnings.simplefilter(action, XdefWarning)


# What a model declares


def model_field(label: str, step: datetime.timedelta, units: str | None = None) -> ModelField:
    """Return the field that earth2studio calls ``label``, in a model with this ``step``."""
    if label == "z":
        return ModelField(label, "orography", units or "m2 s-2")
    if label == "tprate":
        return ModelField(label, label, "mm h-1")
    if _UPPER_AIR_LABEL.fullmatch(label):  # earth2studio's u10 is at 10 hPa, and ECMWF's at 10 m
        return ModelField(label, f"{label}hPa", units)
    if hours := accumulation_hours(label):
        if hours * times.HOUR == step:
            return ModelField(label, "tp", "m")
        return ModelField(label, None, "m", hours * times.HOUR)
    if ":" in label:  # a mean or a sum, which the instantaneous field must not stand in for
        instant = model_field(label.partition(":")[0], step).alias or ""
        variable = resolve(instant).variable
        return ModelField(label, None, variable.units if variable else None)
    return ModelField(label, label, units)


@dataclass(frozen=True)
class DeclaredArray:
    """One DataArray that a model takes or returns.

    Attributes:
        declared: earth2studio's declaration, which has coordinates and no values.
        axes: Its latitude and longitude.
        fields: The field of each entry of its ``variable`` dimension.
        leads: Its lead times, in steps from the latest input state. None if it is static.
    """

    declared: xr.DataArray
    axes: Horizontal
    fields: tuple[ModelField, ...]
    leads: tuple[int, ...] | None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """Its dimensions after the members and the initial time, in xdef's order."""
        return (*(() if self.leads is None else ("lead_time",)), "variable", *self.axes.dims)


def fields_of(arrays: Sequence[DeclaredArray]) -> list[ModelField]:
    return [field for array in arrays for field in array.fields]


@dataclass(frozen=True)
class PrognosticSignature:
    """All that a prognostic model declares. The last three are as in `ForecasterDescription`."""

    inputs: tuple[DeclaredArray, ...]
    forcings: tuple[DeclaredArray, ...]
    output: DeclaredArray
    step: datetime.timedelta
    history: int
    history_stride: int

    @classmethod
    def of(cls, model: Any) -> "PrognosticSignature":
        """Read the declarations of ``model``, and refuse one that a rollout cannot drive."""
        name = type(model).__name__
        declared_inputs = _as_tuple(model.input_coords())
        for declared in declared_inputs:
            _axes(declared, name)  # refuses another kind of grid before anything else is asked
        declared_forcings = _as_tuple(getattr(model, "forcing_coords", lambda: None)())
        outputs = _as_tuple(model.output_coords(*declared_inputs))
        if len(outputs) != 1:
            raise InputError(f"{name} gives {len(outputs)} arrays a step, and xdef keeps one.")
        now = declared_inputs[0]["lead_time"].values[-1]
        step = pd.Timedelta(outputs[0]["lead_time"].values[0] - now).to_pytimedelta()
        by_class = (_UNITS_BY_WRAPPER.get(base.__name__) for base in type(model).__mro__)
        units = next(filter(None, by_class), {})

        def read(declared: xr.DataArray) -> DeclaredArray:
            labels = map(str, declared["variable"].values)
            fields = tuple(model_field(label, step, units.get(label)) for label in labels)
            axes, leads = _axes(declared, name), _leads(declared, now, step, name)
            return DeclaredArray(declared, axes, fields, leads)

        inputs, output = tuple(map(read, declared_inputs)), read(outputs[0])
        if output.leads != tuple(range(1, output.declared.sizes["lead_time"] + 1)):
            raise InputError(f"{name} gives leads that are not evenly spaced.")
        past = sorted({lead for array in inputs for lead in array.leads or ()})
        stride = past[1] - past[0] if len(past) > 1 else 1
        if past != list(range(past[0], 1, stride)):
            raise InputError(f"{name} takes states that are not evenly spaced.")
        if other_totals := [field.label for field in fields_of(inputs) if field.period]:
            raise InputError(
                f"{name} takes {listing(other_totals)}, and xdef sums precipitation over one step, "
                f"which is {step / times.HOUR:g} h."
            )
        return cls(inputs, tuple(map(read, declared_forcings)), output, step, len(past), stride)

    @property
    def leads_per_call(self) -> int:
        return len(self.output.leads or ())


def _as_tuple(declared: xr.DataArray | tuple[xr.DataArray, ...] | None) -> tuple[xr.DataArray, ...]:
    return () if declared is None else declared if isinstance(declared, tuple) else (declared,)


def _axes(declared: xr.DataArray, name: str) -> Horizontal:
    """Return the latitude and longitude of a declaration, and refuse any other kind of grid."""
    dynamic = declared.attrs.get("earth2studio_dynamic_dims", ())
    not_spatial = (*_LEADING_DIMS, "lead_time", "variable", *dynamic)
    spatial = [dim for dim in declared.dims if dim not in not_spatial]
    try:
        axes = Horizontal.find(declared.coords.to_dataset())
    except InputError:
        axes = None
    if axes is None or set(axes.dims) != set(spatial):
        kind = declared.attrs.get("type", "grid")
        raise InputError(
            f"{name} runs on a {kind} over {listing(spatial)}, and xdef on latitude-longitude "
            "grids only."
        )
    return axes


def _leads(
    declared: xr.DataArray, now: np.timedelta64, step: datetime.timedelta, name: str
) -> tuple[int, ...] | None:
    if "lead_time" not in declared.dims:
        return None
    steps = (declared["lead_time"].values - now) / np.timedelta64(step)
    if (steps % 1).any():
        raise InputError(f"{name} has lead times that are not whole steps of {step}.")
    return tuple(int(each) for each in steps)


# Driving a model


class _PrognosticAdapter(Adapter):
    def __init__(self, model: Any, signature: PrognosticSignature, name: str | None) -> None:
        labels = [field.label for field in fields_of(signature.inputs)]
        super().__init__(signature.step, signature.history, labels, name, type(model).__name__)
        self._model, self._signature = model, signature

    def _fixed_parts(self) -> dict[str, Any]:
        return {"model": self._model}

    def state_fields(self, data: Sequence[Field], prescribed: Sequence[Field]) -> list[ModelField]:
        # A field may be both: ACE forecasts surface temperature over land, and is given it at sea.
        forcings = fields_of(self._signature.forcings)
        inputs = dict.fromkeys(fields_of(self._signature.inputs))
        return [field for field in inputs if field in forcings or field.find(prescribed) is None]

    def stepper(self, others: Contents, layout: Layout, forcings: Layout | None) -> Stepper:
        return _PrognosticStepper(self._model, self._signature, others, layout, forcings)


@dataclass(frozen=True, eq=False)
class _LinkedArray:
    """An array that the model takes, with the source of each field and the way onto its grid."""

    array: DeclaredArray
    links: list[FieldLink]
    to_model: PlaneTransform


@dataclass
class _ModelRun:
    """The progress of the members that the model steps together.

    Attributes:
        init: Their initial time.
        forecast: What the model returned from its last call.
        state: The model's own hidden state.
        steps: How many steps have been handed to the rollout.
    """

    init: Time
    forecast: xr.DataArray
    state: Any
    steps: int = 0


class _PrognosticStepper(Stepper):
    def __init__(
        self,
        model: Any,
        signature: PrognosticSignature,
        others: Contents,
        layout: Layout,
        forcings: Layout | None,
    ) -> None:
        self.model, self.output, name = model, signature.output, type(model).__name__
        _require_grid(signature.inputs[0], layout.grid, f"{name} runs on")
        self.grid_order = _require_grid(self.output, layout.grid, f"{name} forecasts")
        fields = fields_of(signature.inputs), fields_of(signature.forcings), self.output.fields
        self.channel_map = ChannelMap(others, layout, forcings, *fields)
        self.inputs = _linked(signature.inputs, iter(self.channel_map.inputs), layout.grid)
        self.forcings = _linked(signature.forcings, iter(self.channel_map.forcings), layout.grid)
        forcing_leads: set[int] = set()
        for linked in (*self.inputs, *self.forcings):
            if any(link.origin == "forcings" for link in linked.links):
                forcing_leads.update(linked.array.leads or [0])
                if linked in self.forcings:
                    forcing_leads.update(_new_leads(linked.array, signature.leads_per_call))
        super().__init__(
            ForecasterDescription.of(
                layout,
                history=signature.history,
                history_stride=signature.history_stride,
                outputs=self.channel_map.outputs,
                input_only=self.channel_map.input_only,
                leads_per_call=signature.leads_per_call,
                forcing_offsets=tuple(sorted(forcing_leads)),
                carries_state=hasattr(model, "initialize"),
            )
        )

    def place(self, device: torch.device) -> torch.device:
        # A wrapper of an ONNX graph has no weights, but has the attribute device.
        current = torch.device(getattr(self.model, "device", None) or device_of(self.model))
        if current.type != "cpu":
            return current
        if device.type != "cuda":  # earth2studio's arrays support no other accelerator
            return torch.device("cpu")
        self.model.to(device)
        return device

    def __call__(self, window: Tensor, context: StepContext) -> Tensor:
        # A model's own noise would depend on the other members of a batch, so each runs alone.
        size = 1 if getattr(self.model, "stochastic", False) else len(window)
        runs: dict[int, _ModelRun] = context.carried.setdefault("runs", {})
        result = self.channel_map.result_buffer(window[:, -1])
        for first in range(0, len(window), size):
            rows, run = slice(first, first + size), runs.get(first)
            members = context.members[rows]
            lead = 0 if run is None else run.steps % self.description.leads_per_call
            if run is None or (lead == 0 and not self.description.carries_state):
                run = runs[first] = self._initialize(window[rows], members, context)
            elif lead == 0:
                self._step(run, window[rows], members, context)
            planes = self._as_tensor(run.forecast)[:, 0, lead].unbind(1)
            self.channel_map.receive(planes, self.grid_order.to_state, result[rows])
            run.steps += 1
        return result

    def _initialize(
        self, window: Tensor, members: Sequence[int], context: StepContext
    ) -> _ModelRun:
        arrays = [
            self._build_array(linked, linked.array.leads, window, members, context, context.time)
            for linked in (*self.inputs, *self.forcings)
        ]
        if getattr(self.model, "stochastic", False):
            self.model.set_rng(member_seed(context, members[0]), reset=True)
        if not self.description.carries_state:
            return _ModelRun(context.time, self.model(*arrays), None)
        forecast, state = self.model.initialize(*arrays)
        return _ModelRun(context.time, self._apply_hook("rear_hook", forecast), state)

    def _step(
        self, run: _ModelRun, window: Tensor, members: Sequence[int], context: StepContext
    ) -> None:
        perturbed = self._with_rollout_state(run.forecast, window, context)
        run.forecast, forcings = self._apply_hook("front_hook", perturbed), []
        for linked in self.forcings:
            if leads := _new_leads(linked.array, self.description.leads_per_call):
                forcings.append(
                    self._build_array(linked, leads, window, members, context, run.init)
                )
        forecast, run.state = self.model.step(run.forecast, *forcings, state=run.state)
        run.forecast = self._apply_hook("rear_hook", forecast)

    def _with_rollout_state(
        self, forecast: xr.DataArray, window: Tensor, context: StepContext
    ) -> xr.DataArray:
        """Return ``forecast`` with the rollout's latest state at its last lead."""
        values = self._as_tensor(forecast).clone()  # the model may still hold the original
        forcings, channels = self._forcings_at(context, 0), self.description.channels
        for plane, link in zip(values[:, 0, -1].unbind(1), self.channel_map.returned, strict=True):
            if link.origin == "outputs":
                continue
            source = self.channel_map.plane(link, window[:, -1], forcings)
            latest = self.grid_order.to_model(source).to(plane)
            if link.origin == "state" and channels[link.index].non_negative:
                # Undo the rollout's clipping, so that the model runs on as it was published.
                latest = torch.where((latest == 0) & (plane < 0), plane / link.scale, latest)
            link.send(latest, plane)
        ordered = forecast.transpose("ensemble", "time", *self.output.dims)
        return array_helpers().from_torch(values, ordered).transpose(*forecast.dims)

    def _as_tensor(self, forecast: xr.DataArray) -> Tensor:
        return forecast.transpose("ensemble", "time", *self.output.dims).e2s.to_torch()[0]

    def _apply_hook(self, hook: str, forecast: xr.DataArray) -> xr.DataArray:
        return getattr(self.model, hook)(forecast) if hasattr(self.model, hook) else forecast

    def _forcings_at(self, context: StepContext, lead: int) -> Tensor | None:
        offsets = self.description.forcing_offsets or ()
        if context.forcings is None or lead not in offsets:
            return None
        return context.forcings[offsets.index(lead)]

    def _build_array(
        self,
        linked: _LinkedArray,
        leads: Sequence[int] | None,
        window: Tensor,
        members: Sequence[int],
        context: StepContext,
        init: Time,
    ) -> xr.DataArray:
        """Build one input of the model, at ``leads`` steps from the time of ``context``.

        Its ``lead_time`` coordinate counts from ``init``.
        """
        array, declared, description = linked.array, linked.array.declared, self.description
        grid = [declared.sizes[dim] for dim in array.axes.dims]
        values = window.new_empty(len(window), 1, len(leads or [0]), len(linked.links), *grid)
        for position, lead in enumerate(leads or [0]):
            past = lead // description.history_stride - 1 if linked in self.inputs else -1
            sources = window[:, past], self._forcings_at(context, lead)
            self.channel_map.send(linked.links, *sources, linked.to_model, values[:, 0, position])
        coords = {"ensemble": np.array(members), "time": _as_datetime64(init)}
        for dim in array.dims:
            coords[str(dim)] = declared[dim].values
        if leads is None:
            values = values[:, :, 0]
        else:
            from_init = [context.time - init + lead * description.step for lead in leads]
            coords["lead_time"] = np.array([np.timedelta64(each) for each in from_init], "m8[ns]")
        attrs = {k: value for k, value in declared.attrs.items() if k not in _DECLARATION_ATTRS}
        built = array_helpers().from_torch(values, coords, attrs=attrs)
        fixed_dims = set(array.dims) - {"lead_time"}
        others = {n: c.variable for n, c in declared.coords.items() if set(c.dims) <= fixed_dims}
        order = [dim for dim in declared.dims if dim in array.dims]
        return built.assign_coords(others).transpose("ensemble", "time", *order)


def _new_leads(forcing: DeclaredArray, leads_per_call: int) -> Sequence[int]:
    """Return the leads of a forcing that the previous call was not given. A static one has none."""
    if forcing.leads is None:
        return ()
    return range(forcing.leads[-1] + 1 - leads_per_call, forcing.leads[-1] + 1)


def _as_datetime64(time: Time) -> np.ndarray:
    try:
        return np.array([times.label(time)], "M8[ns]")
    except ValueError as error:
        raise InputError(f"earth2studio's calendar has no {times.label(time)}.") from error


def _require_grid(array: DeclaredArray, grid: Grid, subject: str) -> GridOrder:
    if (order := GridOrder.matching(grid, array.axes)) is None:
        raise InputError(f"{subject} {array.axes.grid}, and the data is {grid}.")
    return order


def _linked(
    arrays: Sequence[DeclaredArray], links: Iterator[FieldLink], grid: Grid
) -> list[_LinkedArray]:
    """Give each array its share of ``links``. One on a grid of its own gets area averages."""
    linked = []
    for array in arrays:
        order, own_grid = GridOrder.matching(grid, array.axes), array.axes.grid
        if order is None and not grid.covers(own_grid):
            raise InputError(f"The model takes fields on {own_grid}, and the data is {grid}.")
        to_model = order.to_model if order else AreaAverage(grid, array.axes)
        linked.append(
            _LinkedArray(array, list(itertools.islice(links, len(array.fields))), to_model)
        )
    return linked
