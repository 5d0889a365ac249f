"""A ``PrognosticModel`` of NVIDIA's earth2studio 1.0 as a forecaster.

What a ``PrognosticModel`` of earth2studio 1.0 declares, in xdef's terms.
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
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.fields import Field
from xdef._conventions.times import Time
from xdef._conventions.variables import accumulation_hours, lookup, meaning
from xdef._core.errors import InputError, XdefWarning, listing, require
from xdef._core.grid import Grid
from xdef._packing.layout import Layout
from xdef._rollout.forecaster import Forecaster
from xdef._rollout.stepper import Call, Stepper
from xdef.adapters._base import Adapter, device_of, seed_of
from xdef.adapters._channel_map import Frame, Move, Port, Tap, Wiring, averaging

_LEADING = ("batch", "ensemble", "time")
_ALOFT = re.compile(r"[zqtuvwr]\d+")
# These wrappers give earth2studio's names to fields that stay in the units of their library.
_ACE_UNITS = {"z": "m", "z500": "m", "tp": "kg m-2 s-1"}
_OWN_UNITS = {"ACE2ERA5": _ACE_UNITS, "SamudrACE": _ACE_UNITS}


@dataclass(frozen=True)
class Slot:
    """One array that a model takes or gives. ``leads`` are in steps, and None if it is static."""

    declared: xr.DataArray
    axes: Horizontal
    ports: tuple[Port, ...]
    leads: tuple[int, ...] | None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """Those after the members and the initial time, in xdef's order."""
        return (*(() if self.leads is None else ("lead_time",)), "variable", *self.axes.dims)


@dataclass(frozen=True)
class Signature:
    inputs: tuple[Slot, ...]
    forcings: tuple[Slot, ...]
    output: Slot
    step: datetime.timedelta
    history: int
    history_stride: int

    @classmethod
    def of(cls, model: Any) -> "Signature":
        """Refuses, by its name, a model that a rollout cannot drive."""
        name = type(model).__name__
        inputs = _several(model.input_coords())
        for declared in inputs:
            _axes(declared, name)  # a model on another grid need say no more
        forcings = _several(getattr(model, "forcing_coords", lambda: None)())
        outputs = _several(model.output_coords(*inputs))
        if len(outputs) != 1:
            raise InputError(f"{name} gives {len(outputs)} arrays a step, and xdef keeps one.")
        now = inputs[0]["lead_time"].values[-1]
        step = pd.Timedelta(outputs[0]["lead_time"].values[0] - now).to_pytimedelta()
        own = (_OWN_UNITS.get(kind.__name__) for kind in type(model).__mro__)
        units = next(filter(None, own), {})

        def slot(declared: xr.DataArray) -> Slot:
            labels = map(str, declared["variable"].values)
            ports = tuple(port_of(label, step, units.get(label)) for label in labels)
            return Slot(declared, _axes(declared, name), ports, _leads(declared, now, step, name))

        taken, output = tuple(map(slot, inputs)), slot(outputs[0])
        if output.leads != tuple(range(1, output.declared.sizes["lead_time"] + 1)):
            raise InputError(f"{name} gives leads that are not evenly spaced.")
        past = sorted({lead for each in taken for lead in each.leads or ()})
        stride = past[1] - past[0] if len(past) > 1 else 1
        if past != list(range(past[0], 1, stride)):
            raise InputError(f"{name} takes states that are not evenly spaced.")
        if off_step := [port.label for each in taken for port in each.ports if port.period]:
            raise InputError(
                f"{name} takes {listing(off_step)}, and xdef sums precipitation over one step, "
                f"which is {step / times.HOUR:g} h."
            )
        return cls(taken, tuple(map(slot, forcings)), output, step, len(past), stride)

    @property
    def leads_per_call(self) -> int:
        return len(self.output.leads or ())


def ports_of(slots: tuple[Slot, ...]) -> list[Port]:
    return [port for slot in slots for port in slot.ports]


def port_of(label: str, step: datetime.timedelta, units: str | None = None) -> Port:
    """The field that earth2studio calls ``label``."""
    if label == "z":
        return Port(label, "orography", units or "m2 s-2")
    if label == "tprate":
        return Port(label, label, "mm h-1")
    if _ALOFT.fullmatch(label):  # its u10 is at 10 hPa, where ECMWF's is at 10 m
        return Port(label, f"{label}hPa", units)
    if hours := accumulation_hours(label):
        if hours * times.HOUR == step:
            return Port(label, "tp", "m")
        return Port(label, None, "m", f"{hours}h")
    if ":" in label:  # a mean or a sum, for which the field at an instant is no substitute
        base = port_of(label.partition(":")[0], step).meaning or ""
        known = lookup(base)[0] or meaning(base)[0]
        return Port(label, None, known.units if known else None)
    return Port(label, label, units)


def _several(declared: xr.DataArray | tuple[xr.DataArray, ...] | None) -> tuple[xr.DataArray, ...]:
    return () if declared is None else declared if isinstance(declared, tuple) else (declared,)


def _axes(declared: xr.DataArray, name: str) -> Horizontal:
    named = (
        *_LEADING,
        "lead_time",
        "variable",
        *declared.attrs.get("earth2studio_dynamic_dims", ()),
    )
    spatial = [dim for dim in declared.dims if dim not in named]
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


_SIGNATURE_ONLY = ("earth2studio_kind", "earth2studio_schema_version", "earth2studio_dynamic_dims")


def array_helpers() -> ModuleType:
    """earth2studio's array helpers. Importing them also gives DataArrays ``.e2s``."""
    return require(
        "earth2studio.utils.cupy", "The earth2studio adapter", "earth2studio 1.0 or later"
    )


def restore_our_warnings() -> None:
    """Importing earth2studio's models silences every warning in the process."""
    general = [
        (action, kind) for action, text, kind, where, _ in warnings.filters if not (text or where)
    ]
    ours = [(action, kind) for action, kind in general if issubclass(XdefWarning, kind)]
    if ours and ours[0] == ("ignore", Warning):
        chosen: Any = next((action for action, kind in ours if kind is not Warning), "default")
        warnings.simplefilter(chosen, XdefWarning)


def from_earth2studio(model: Any, *, name: str | None = None) -> Forecaster:
    """An earth2studio ``PrognosticModel`` as a forecaster, with its variables, step and history.

    It is driven as by its own iterator, through ``initialize`` and ``step``, and is handed the
    perturbed fields before each call. The data must be on the model's grid, in any orientation.
    What it declares as forcing comes from the rollout's ``forcings``, or from the data's constants.

    Args:
        model: One on a GPU stays there, and one on the CPU is moved to the rollout's ``device``.
        name: What calibrations record. By default, the model's class.
    """
    array_helpers()
    restore_our_warnings()
    if not hasattr(model, "input_coords"):
        raise InputError(f"from_earth2studio takes a PrognosticModel, not {type(model).__name__}.")
    return _PrognosticAdapter(model, Signature.of(model), name or type(model).__name__)


class _PrognosticAdapter(Adapter):
    def __init__(self, model: Any, signature: Signature, name: str) -> None:
        labels = [port.label for port in ports_of(signature.inputs)]
        super().__init__(signature.step, signature.history, labels, name)
        self._model, self._signature = model, signature

    def state_ports(self, held: Sequence[Field], prescribed: Sequence[Field]) -> list[Port]:
        # ACE forecasts its surface temperature over land, and is given it over the sea.
        both = ports_of(self._signature.forcings)
        inputs = dict.fromkeys(ports_of(self._signature.inputs))
        return [port for port in inputs if port in both or port.find(prescribed) is None]

    def stepper(self, ds: xr.Dataset, layout: Layout, prescribed: Layout | None) -> Stepper:
        return _PrognosticStepper(self._model, self._signature, ds, layout, prescribed)


@dataclass(frozen=True, eq=False)
class _Feed:
    """How one slot is filled."""

    slot: Slot
    taps: list[Tap]
    move: Move


@dataclass
class _Run:
    """Where some members have got to: the last call's forecast, and the model's own state."""

    origin: Time
    forecast: xr.DataArray
    state: Any
    steps: int = 0  # those that the rollout has been given


class _PrognosticStepper(Stepper):
    def __init__(
        self,
        model: Any,
        signature: Signature,
        ds: xr.Dataset,
        layout: Layout,
        prescribed: Layout | None,
    ) -> None:
        super().__init__(layout.channels, layout.grid, layout.step, signature.history)
        self.model, self.output = model, signature.output
        self.carries_state = hasattr(model, "initialize")
        self.leads_per_call = signature.leads_per_call
        self.history_stride = signature.history_stride
        name = type(model).__name__
        _frame(signature.inputs[0], layout.grid, f"{name} runs on")
        self.frame = _frame(self.output, layout.grid, f"{name} forecasts")
        ports = ports_of(signature.inputs), ports_of(signature.forcings), self.output.ports
        self.wiring = Wiring(ds, layout, prescribed, *ports)
        self.outputs, self.unforecast = tuple(self.wiring.outputs), self.wiring.unforecast
        self.inputs = _feeds(signature.inputs, iter(self.wiring.inputs), layout.grid)
        self.forcings = _feeds(signature.forcings, iter(self.wiring.forcings), layout.grid)
        needed: set[int] = set()
        for feed in (*self.inputs, *self.forcings):
            if any(tap.origin == "forcings" for tap in feed.taps):
                needed.update(feed.slot.leads or [0])
                needed.update(self._newest(feed) or [] if feed in self.forcings else [])
        self.prescribed_steps = sorted(needed)

    def place(self, device: torch.device) -> torch.device:
        # The wrappers of ONNX graphs have no weights to tell by.
        own = torch.device(getattr(self.model, "device", None) or device_of(self.model))
        if own.type != "cpu":
            return own
        if device.type != "cuda":  # earth2studio's arrays know no other
            return torch.device("cpu")
        self.model.to(device)
        return device

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        # A model's own noise would otherwise depend on who else is in the batch.
        size = 1 if getattr(self.model, "stochastic", False) else len(window)
        runs: dict[int, _Run] = call.carried.setdefault("runs", {})
        result = self.wiring.result_like(window[:, -1])
        for first in range(0, len(window), size):
            rows, run = slice(first, first + size), runs.get(first)
            members = call.members[rows]
            if run is None or (not self.carries_state and run.steps % self.leads_per_call == 0):
                run = runs[first] = self._initialized(window[rows], members, call)
            elif run.steps % self.leads_per_call == 0:
                self._advance(run, window[rows], members, call)
            planes = self._tensor(run.forecast)[:, 0, run.steps % self.leads_per_call]
            self.wiring.receive(planes.unbind(1), self.frame.to_state, result[rows])
            run.steps += 1
        return result

    def _initialized(self, window: Tensor, members: Sequence[int], call: Call) -> _Run:
        arrays = [
            self._array(feed, feed.slot.leads, window, members, call, call.time)
            for feed in (*self.inputs, *self.forcings)
        ]
        if getattr(self.model, "stochastic", False):
            self.model.set_rng(seed_of(call, members[0]), reset=True)
        if not self.carries_state:
            return _Run(call.time, self.model(*arrays), None)
        forecast, state = self.model.initialize(*arrays)
        return _Run(call.time, self._hooked("rear_hook", forecast), state)

    def _advance(self, run: _Run, window: Tensor, members: Sequence[int], call: Call) -> None:
        run.forecast = self._hooked("front_hook", self._ending_in(run.forecast, window, call))
        forcings = [
            self._array(feed, self._newest(feed), window, members, call, run.origin)
            for feed in self.forcings
            if feed.slot.leads is not None
        ]
        forecast, run.state = self.model.step(run.forecast, *forcings, state=run.state)
        run.forecast = self._hooked("rear_hook", forecast)

    def _ending_in(self, forecast: xr.DataArray, window: Tensor, call: Call) -> xr.DataArray:
        """``forecast`` with the rollout's fields at its last lead. The model may still hold it."""
        values = self._tensor(forecast).clone()
        now = self._prescribed(call, 0)
        for plane, tap in zip(values[:, 0, -1].unbind(1), self.wiring.returned, strict=True):
            if tap.origin == "outputs":
                continue
            ours = self.frame.to_model(self.wiring.plane(tap, window[:, -1], now)).to(plane)
            if tap.origin == "state" and self.channels[tap.index].non_negative:
                # Only the result is clipped. The model goes on from its own values, as published.
                ours = torch.where((ours == 0) & (plane < 0), plane / tap.scale, ours)
            tap.send(ours, plane)
        ordered = forecast.transpose("ensemble", "time", *self.output.dims)
        return array_helpers().from_torch(values, ordered).transpose(*forecast.dims)

    def _tensor(self, forecast: xr.DataArray) -> Tensor:
        return forecast.transpose("ensemble", "time", *self.output.dims).e2s.to_torch()[0]

    def _hooked(self, hook: str, forecast: xr.DataArray) -> xr.DataArray:
        return getattr(self.model, hook)(forecast) if hasattr(self.model, hook) else forecast

    def _prescribed(self, call: Call, lead: int) -> Tensor | None:
        if call.prescribed is None or lead not in self.prescribed_steps:
            return None
        return call.prescribed[self.prescribed_steps.index(lead)]

    def _newest(self, feed: _Feed) -> Sequence[int] | None:
        """The frames of a forcing that a later call has not seen."""
        if feed.slot.leads is None:
            return None
        return range(feed.slot.leads[-1] + 1 - self.leads_per_call, feed.slot.leads[-1] + 1)

    def _array(
        self,
        feed: _Feed,
        leads: Sequence[int] | None,
        window: Tensor,
        members: Sequence[int],
        call: Call,
        origin: Time,
    ) -> xr.DataArray:
        """A slot at ``leads`` from the time of ``call``, in a forecast from ``origin``."""
        slot, declared = feed.slot, feed.slot.declared
        grid = [declared.sizes[dim] for dim in slot.axes.dims]
        values = window.new_empty(len(window), 1, len(leads or [0]), len(feed.taps), *grid)
        for position, lead in enumerate(leads or [0]):
            states = window[:, lead // self.history_stride - 1 if feed in self.inputs else -1]
            given = self._prescribed(call, lead)
            self.wiring.send(feed.taps, states, given, feed.move, values[:, 0, position])
        coords = {"ensemble": np.array(members), "time": _datetimes(origin)}
        for dim in slot.dims:
            coords[str(dim)] = declared[dim].values
        if leads is not None:
            ahead = [call.time - origin + lead * self.step for lead in leads]
            coords["lead_time"] = np.array([np.timedelta64(each) for each in ahead], "m8[ns]")
        attrs = {key: value for key, value in declared.attrs.items() if key not in _SIGNATURE_ONLY}
        placed = values[:, :, 0] if leads is None else values
        array = array_helpers().from_torch(placed, coords, attrs=attrs)
        constant = set(slot.dims) - {"lead_time"}
        others = {n: c.variable for n, c in declared.coords.items() if set(c.dims) <= constant}
        order = [dim for dim in declared.dims if dim in slot.dims]
        return array.assign_coords(others).transpose("ensemble", "time", *order)


def _datetimes(time: Time) -> np.ndarray:
    try:
        return np.array([times.label(time)], "M8[ns]")
    except ValueError as error:
        raise InputError(f"earth2studio's calendar has no {times.label(time)}.") from error


def _fitting(slot: Slot, grid: Grid) -> Frame | None:
    return Frame.between(grid, slot.axes.latitude.values, slot.axes.longitude.values)


def _frame(slot: Slot, grid: Grid, subject: str) -> Frame:
    if (frame := _fitting(slot, grid)) is None:
        raise InputError(f"{subject} {slot.axes.grid}, and the data is {grid}.")
    return frame


def _feeds(slots: Sequence[Slot], taps: Iterator[Tap], grid: Grid) -> list[_Feed]:
    feeds = []
    for slot in slots:
        if (frame := _fitting(slot, grid)) is None and not grid.covers(slot.axes.grid):
            raise InputError(f"The model takes fields on {slot.axes.grid}, and the data is {grid}.")
        move = frame.to_model if frame else averaging(grid, slot.axes)
        feeds.append(_Feed(slot, list(itertools.islice(taps, len(slot.ports))), move))
    return feeds
